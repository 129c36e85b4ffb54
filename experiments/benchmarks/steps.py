"""A training step of each network at the paper's sizes, beside the same network in PyTorch.

Both have every core. jsleep runs the loop's own compiled step with a fold on each core, as it does in
cross-validation; PyTorch runs one fold on all of them. The time is that of one step of one fold: the forward
pass, the loss, the gradients and the update. The inputs are random, since time does not depend on them.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmarks.timing import Comparison, in_turn, peak_mb, timed
from jsleep import STAGES, Phase, Plan, Source, load_experiment, runtime
from jsleep.kernels.numerics import Numerics
from jsleep.training import loop, network
from jsleep.training.dataset import aligned_empty
from jsleep.training.feed import Feed, Supply
from jsleep.training.stack import Stack
from jsleep.training.trees import unstacked

_TOLERANCE = 1e-3


class Job(NamedTuple):
    """A phase, the shape of one epoch's input, what the phase would have fitted, and the steps to time."""

    phase: Phase
    input_shape: tuple[int, ...]
    fitted: dict[str, Any]
    n_steps: int


class Trainer:
    """`job.n_steps` steps of each fold, at every call. There is one fold on each device.

    `inputs` and `labels` are the steps' batches, with the classes as the network counts them.
    """

    def __init__(self, job: Job) -> None:
        phase, rng = job.phase, np.random.default_rng(0)
        shape = network.batch_shape(phase, job.input_shape)
        rows = np.arange(job.n_steps * shape[0] * shape[1]).reshape(job.n_steps, *shape[:2])
        inputs = rng.standard_normal(dtype=np.float32, out=aligned_empty((rows.size, *job.input_shape)))
        n_classes = getattr(phase.network, "n_classes", len(STAGES))
        classes = np.arange(len(phase.targets) if phase.targets else n_classes)
        labels = rng.choice(classes[phase.classes_of(classes) >= 0], rows.size)
        self.inputs, self.labels = inputs.reshape(job.n_steps, *shape), phase.classes_of(labels)[rows]
        self.stack = stack = Stack(jax.device_count())

        def begin(fold: jax.Array) -> loop.State:
            key = loop.fold_key(0, fold, 0)
            return loop.initial_state(
                phase, key, network.initial_variables(phase, key, job.fitted, shape), shape
            )

        self._state = stack.map(begin, once=True)(stack.put(np.arange(stack.size, dtype=np.int32)))
        self.variables = unstacked(stack.get(self._state.variables))[0]
        feed = Feed(stack, Supply(inputs, labels, resident=True), [Plan(rows)] * stack.n_folds)
        self._table, self._chunk = feed.chunk(0, job.n_steps)
        self._train = stack.map(functools.partial(loop.train_steps, phase, vmapped=False), donate=1, shared=1)
        self._phase = phase

    def logits(self) -> np.ndarray:
        """Of the first batch, with the first fold's starting weights."""
        apply = jax.jit(functools.partial(network.apply, self._phase))
        with Numerics().applied():  # With the fast kernels, as in the steps.
            return np.asarray(
                apply(self.variables, self.inputs[0], np.ones(self.labels.shape[1:], bool)).logits
            )

    def __call__(self) -> None:
        self._state, totals = self._train(self._table, self._state, self._chunk)
        if not np.isfinite(totals).all():
            raise AssertionError("The loss is not finite.")


class Peer(NamedTuple):
    """The same steps of one fold in PyTorch, and the largest relative difference in a logit before them."""

    train: Callable[[], None]
    difference: float


def _difference(name: str, ours: np.ndarray, theirs: np.ndarray) -> float:
    if not (difference := np.abs(theirs - ours).max() / np.abs(ours).max()) < _TOLERANCE:
        raise AssertionError(f"{name}: the logits differ from PyTorch's by {difference}.")
    return float(difference)


def _paper_peer(job: Job, trainer: Trainer) -> Peer:
    import torch

    from experiments.benchmarks import torch_networks

    module, params = job.phase.network, trainer.variables["params"]
    kind, inputs = type(module).__name__, torch.tensor(trainer.inputs)
    if kind == "BlockLSTM":  # A fold on its own needs no masked inputs, so PyTorch has only the chosen ones.
        n = int(job.fitted["mixing"].sum())
        narrow = {**params["lstm_0"], "forward_input_kernel": params["lstm_0"]["forward_input_kernel"][:n]}
        params, inputs = {**params, "lstm_0": narrow}, inputs[..., :n].contiguous()
    peer = getattr(torch_networks, "CNNLSTM" if kind == "CNNClassifier" else kind)(module, params)
    with torch.no_grad():
        difference = _difference(kind, trainer.logits(), peer.eval()(inputs[0]).numpy())
    weights = [weight for weight in peer.train().parameters() if weight.requires_grad]
    if kind == "SleepEEGNet":
        optimizer: Any = torch.optim.RMSprop(weights, 1e-4, alpha=0.9, weight_decay=1e-3)
    else:
        optimizer = torch.optim.Adam(
            weights, 1e-4, weight_decay=1e-4 if kind == "BlockLSTM" else 0, fused=True
        )
    labels = torch.tensor(trainer.labels).long()

    def train() -> None:
        for x, y in zip(inputs, labels, strict=True):
            optimizer.zero_grad()
            logits = peer(x, y).flatten(0, 1)
            if kind == "SleepEEGNet":
                (torch_networks.mean_false_error(logits, y.flatten()) + peer.end_loss).backward()
            else:
                torch.nn.functional.cross_entropy(logits, y.flatten()).backward()
            if kind == "CNNLSTM":
                torch.nn.utils.clip_grad_norm_(weights, 10.0)
            optimizer.step()

    return Peer(train, difference)


def _baseline_peer(job: Job, trainer: Trainer) -> Peer:
    """PyTorch is spared the augmentation and scaling, which its users leave to a data loader."""
    import torch

    from experiments.benchmarks.torch_baselines import PEERS

    name, inputs, labels = job.phase.name, torch.tensor(trainer.inputs), torch.tensor(trainer.labels).long()
    peer = PEERS[name](job.phase.network, trainer.variables)
    with torch.no_grad():  # U-Sleep's votes are normalised, so both sides are.
        both = trainer.logits(), peer.eval()(inputs[0]).numpy()
    difference = _difference(name, *(logits - logits.mean(axis=-1, keepdims=True) for logits in both))
    weights = list(peer.train().parameters())
    settings = {"amsgrad": True} if name == "usleep" else {"weight_decay": 1e-3}
    adam = torch.optim.Adam(weights, 1e-4, fused=True, **settings)

    def train() -> None:
        for x, y in zip(inputs, labels, strict=True):
            adam.zero_grad()
            torch.nn.functional.cross_entropy(peer(x).flatten(0, 1), y.flatten()).backward()
            if name == "tinysleepnet":
                torch.nn.utils.clip_grad_norm_(weights, 5.0)
            adam.step()

    return Peer(train, difference)


def compare(
    name: str, jobs: Sequence[Job], make_peer: Callable[[Job, Trainer], Peer] = _paper_peer
) -> Comparison:
    runtime.configure(cpu_devices=runtime.cpu_count())
    trainers = [Trainer(job) for job in jobs]
    compiling = sum(timed(trainer)[0] for trainer in trainers)
    peak = peak_mb()

    import torch

    torch.set_num_threads(runtime.cpu_count())
    torch.set_flush_denormal(True)
    ours = theirs = worst = 0.0
    rates = []
    for job, trainer in zip(jobs, trainers, strict=True):
        peer, difference = make_peer(job, trainer)
        peer()
        seconds, peer_seconds = in_turn(trainer, peer)
        compiling, worst = compiling - seconds, max(worst, difference)
        seconds /= trainer.stack.size
        ours, theirs = ours + seconds / job.n_steps, theirs + peer_seconds / job.n_steps
        rates.append(
            f"{job.phase.name} {trainer.labels.size / seconds:,.0f} against {trainer.labels.size / peer_seconds:,.0f}"
        )
    return Comparison(
        work=f"Training step of {name}",
        peer="PyTorch",
        unit="a step of each phase" if len(jobs) > 1 else "a step",
        seconds=ours,
        peer_seconds=theirs,
        compile_seconds=max(compiling, 0.0),
        agreement=f"logits within {worst:.0e} of the largest",
        peak_mb=peak,
        remark=f"Examples a second: {'; '.join(rates)}.",
    )


def _phases(name: str, channels: tuple[str, ...] = ("Fpz-Cz",)) -> tuple[Phase, ...]:
    config: Any = load_experiment(name)
    return config.build(Source(channels)).phases


def cascaded_lstm(_: Path) -> Comparison:
    """With the paper's 11 features and 27 components."""
    plain = {"mean": np.zeros(55, np.float32), "scale": np.ones(55, np.float32)}
    fits = [plain | {"mixing": np.diag(np.float32(np.arange(55) < n))} for n in (11, 27)]
    jobs = [Job(phase, (30, 55), fit, 10) for phase, fit in zip(_phases("cascaded_lstm"), fits, strict=True)]
    return compare("cascaded_lstm", jobs)


def cnn1d(_: Path) -> Comparison:
    return compare("cnn1d", [Job(phase, (1, 3000), {}, 4) for phase in _phases("cnn1d")])


def cnn_lstm(_: Path) -> Comparison:
    """One channel at 200 Hz."""
    fitted = {"amplitude": np.ones(1, np.float32)}
    return compare("cnn_lstm", [Job(phase, (1, 6000), fitted, 4) for phase in _phases("cnn_lstm")])


def sleepeegnet(_: Path) -> Comparison:
    return compare("sleepeegnet", [Job(phase, (1, 3000), {}, 4) for phase in _phases("sleepeegnet")])


def tinysleepnet(_: Path) -> Comparison:
    return compare("tinysleepnet", [Job(*_phases("tinysleepnet"), (1, 3000), {}, 2)], _baseline_peer)


def usleep(_: Path) -> Comparison:
    """An EEG and an EOG channel."""
    (phase,) = _phases("usleep", ("Fpz-Cz", "EOG horizontal"))
    return compare("usleep", [Job(phase, (2, 3840), {}, 1)], _baseline_peer)


def seqsleepnet(_: Path) -> Comparison:
    fitted = {"mean": np.zeros((1, 1, 129), np.float32), "scale": np.ones((1, 1, 129), np.float32)}
    return compare("seqsleepnet", [Job(*_phases("seqsleepnet"), (1, 29, 129), fitted, 4)], _baseline_peer)
