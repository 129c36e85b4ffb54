"""A training step of each network at the paper's sizes, beside the same network in PyTorch.

Both have every core. jsleep runs the loop's own compiled step with a fold on each core, as it does in
cross-validation; PyTorch runs one fold on all of them. The time is that of one step of one fold: the forward
pass, the loss, the gradients and the update. The inputs are random, since time does not depend on them.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.timing import Comparison, in_turn, peak_mb, timed
from experiments.benchmarks.trainer import Job, Trainer
from jsleep import runtime, systems
from jsleep.models.convolution import convolve
from jsleep.training.stack import Stack
from jsleep.training.system import Phase, Source
from jsleep.training.trees import stacked

_TOLERANCE = 1e-3
# The median of fewer is at the mercy of a shared machine.
_ROUNDS = 7


def _difference(name: str, ours: np.ndarray, theirs: np.ndarray) -> float:
    if not (difference := np.abs(theirs - ours).max() / np.abs(ours).max()) < _TOLERANCE:
        raise AssertionError(f"{name}: the logits differ from PyTorch's by {difference}.")
    return float(difference)


def _peer(job: Job, trainer: Trainer) -> tuple[Callable[[], None], float]:
    """The same steps of one fold in PyTorch, and the largest relative difference in a logit before them."""
    import torch

    from experiments.benchmarks import torch_networks

    torch.set_num_threads(runtime.cpu_count())
    torch.set_flush_denormal(True)
    flax, params = job.phase.network, trainer.variables["params"]
    kind, inputs, labels = (
        type(flax).__name__,
        torch.tensor(trainer.inputs),
        torch.tensor(trainer.labels).long(),
    )
    if kind == "BlockLSTM":  # A fold on its own needs no masked inputs, so PyTorch has only the chosen ones.
        n = int(job.fitted["mixing"].sum())
        narrow = {**params["lstm_0"], "forward_input_kernel": params["lstm_0"]["forward_input_kernel"][:n]}
        params, inputs = {**params, "lstm_0": narrow}, inputs[..., :n].contiguous()
    network = getattr(torch_networks, kind)(flax, params)
    with torch.no_grad():
        difference = _difference(kind, trainer.logits(), network.eval()(inputs[0]).numpy())
    weights = [weight for weight in network.train().parameters() if weight.requires_grad]
    if kind == "SleepEEGNet":
        optimizer: Any = torch.optim.RMSprop(weights, 1e-4, alpha=0.9, weight_decay=1e-3)
    else:
        optimizer = torch.optim.Adam(weights, 1e-4, weight_decay=1e-4 * (kind == "BlockLSTM"), fused=True)

    def train() -> None:
        for x, y in zip(inputs, labels, strict=True):
            optimizer.zero_grad()
            logits = network(x, y).flatten(0, 1)
            if kind == "SleepEEGNet":
                (torch_networks.mean_false_error(logits, y.flatten()) + network.end_loss).backward()
            else:
                torch.nn.functional.cross_entropy(logits, y.flatten()).backward()
            if kind == "CNNLSTM" and flax.layers:
                torch.nn.utils.clip_grad_norm_(weights, 10.0)
            optimizer.step()

    return train, difference


def _baseline_peer(job: Job, trainer: Trainer) -> tuple[Callable[[], None], float]:
    """As `_peer`. PyTorch is spared the augmentation and scaling, which its users leave to a data loader."""
    import torch

    from experiments.benchmarks.torch_baselines import PEERS

    torch.set_num_threads(runtime.cpu_count())
    torch.set_flush_denormal(True)
    name, inputs, labels = job.phase.name, torch.tensor(trainer.inputs), torch.tensor(trainer.labels).long()
    network = PEERS[name](job.phase.network, trainer.variables)
    with torch.no_grad():  # U-Sleep's votes are normalised, so both sides are.
        both = trainer.logits(), network.eval()(inputs[0]).numpy()
    difference = _difference(name, *(logits - logits.mean(axis=-1, keepdims=True) for logits in both))
    weights, is_usleep = list(network.train().parameters()), name == "usleep"
    adam = torch.optim.Adam(weights, 1e-4, weight_decay=1e-3 * (not is_usleep), amsgrad=is_usleep, fused=True)

    def train() -> None:
        for x, y in zip(inputs, labels, strict=True):
            adam.zero_grad()
            torch.nn.functional.cross_entropy(network(x).flatten(0, 1), y.flatten()).backward()
            if name == "tinysleepnet":
                torch.nn.utils.clip_grad_norm_(weights, 5.0)
            adam.step()

    return train, difference


def _compare(name: str, jobs: Sequence[Job], make_peer: Callable[[Job, Trainer], Any] = _peer) -> Comparison:
    runtime.configure(cpu_devices=runtime.cpu_count())
    trainers = [Trainer(job) for job in jobs]
    compiling = sum(timed(trainer)[0] for trainer in trainers)
    peak = peak_mb()
    ours = theirs = worst = 0.0
    rates = []
    for job, trainer in zip(jobs, trainers, strict=True):
        peer, difference = make_peer(job, trainer)
        peer()
        own, other = in_turn(trainer, peer, _ROUNDS)
        compiling, own, worst = compiling - own, own / trainer.stack.size, max(worst, difference)
        ours, theirs = ours + own / job.n_steps, theirs + other / job.n_steps
        rates.append(
            f"{job.phase.name} {trainer.labels.size / own:,.0f} against {trainer.labels.size / other:,.0f}"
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


def _phases(name: str) -> tuple[Phase, ...]:
    return systems.default_config(name).build(Source(("Fpz-Cz",))).phases


def cascaded_lstm(_: Path) -> Comparison:
    """With the paper's 11 features and 27 components."""
    plain = {"mean": np.zeros(55, np.float32), "scale": np.ones(55, np.float32)}
    fits = [plain | {"mixing": np.diag(np.float32(np.arange(55) < n))} for n in (11, 27)]
    jobs = [Job(phase, (30, 55), fit, 10) for phase, fit in zip(_phases("cascaded_lstm"), fits, strict=True)]
    return _compare("cascaded_lstm", jobs)


def cnn1d(_: Path) -> Comparison:
    return _compare("cnn1d", [Job(phase, (1, 3000), {}, 8) for phase in _phases("cnn1d")])


def cnn_lstm(_: Path) -> Comparison:
    """One channel at 200 Hz."""
    fitted = {"amplitude": np.ones(1, np.float32)}
    return _compare("cnn_lstm", [Job(phase, (1, 6000), fitted, 6) for phase in _phases("cnn_lstm")])


def sleepeegnet(_: Path) -> Comparison:
    return _compare("sleepeegnet", [Job(phase, (1, 3000), {}, 8) for phase in _phases("sleepeegnet")])


def tinysleepnet(_: Path) -> Comparison:
    return _compare("tinysleepnet", [Job(*_phases("tinysleepnet"), (1, 3000), {}, 3)], _baseline_peer)


def usleep(_: Path) -> Comparison:
    """An EEG and an EOG channel."""
    (phase,) = systems.default_config("usleep").build(Source(("Fpz-Cz", "EOG horizontal"))).phases
    return _compare("usleep", [Job(phase, (2, 3840), {}, 2)], _baseline_peer)


def seqsleepnet(_: Path) -> Comparison:
    fitted = {"mean": np.zeros((1, 1, 129), np.float32), "scale": np.ones((1, 1, 129), np.float32)}
    return _compare("seqsleepnet", [Job(*_phases("seqsleepnet"), (1, 29, 129), fitted, 4)], _baseline_peer)


def convolutions(_: Path) -> Comparison:
    """cnn1d's three large convolutions and their gradients, against a square product of as many operations."""
    runtime.configure(cpu_devices=runtime.cpu_count())
    stack, rng = Stack(jax.device_count()), np.random.default_rng(0)
    repeats, side = 8, 2048
    # (length, size, channels, features) of layers 5, 6 and 8.
    layers = [(498, 13, 128, 128), (486, 7, 128, 256), (240, 8, 256, 128)]
    pairs = [
        tuple(rng.standard_normal(s, np.float32) for s in [(32, n, c), (k, c, f)]) for n, k, c, f in layers
    ]
    operations = sum(3 * 2 * 32 * (n - k + 1) * k * c * f for n, k, c, f in layers)

    def repeated(step: Callable[[Any], Any], start: Any) -> Callable[[], Any]:
        run = stack.map(lambda value: jax.lax.fori_loop(0, repeats, lambda _, value: step(value), value))
        value = stack.put(stacked([start] * stack.size))
        return lambda: jax.block_until_ready(run(value))

    def descend(pairs: Any) -> Any:
        gradients = jax.grad(lambda pairs: sum(jnp.square(convolve(*pair)).mean() for pair in pairs))(pairs)
        return jax.tree.map(lambda value, gradient: value - 1e-3 * gradient, pairs, gradients)

    square = np.linalg.qr(rng.standard_normal((side, side), np.float32))[0]  # Its powers stay in range.
    ours, peer = repeated(descend, pairs), repeated(lambda matrix: matrix @ matrix, square)
    first, peak = timed(ours)[0], peak_mb()
    peer()
    own, other = in_turn(ours, peer)
    calls = repeats * stack.size
    matmul_rate = 2 * side**3 * calls / other

    x, kernel = pairs[0][0][:1], pairs[0][1]
    direct = np.einsum("bnck,kcf->bnf", np.lib.stride_tricks.sliding_window_view(x, len(kernel), 1), kernel)
    error = np.abs(jax.jit(convolve)(x, kernel) - direct).max() / np.abs(direct).max()
    if not error < _TOLERANCE:
        raise AssertionError(f"The convolution differs from the direct sum by {error}.")
    return Comparison(
        work="cnn1d's large convolutions, with gradients",
        peer="a matmul of as many operations",
        unit="a batch",
        seconds=own / calls,
        peer_seconds=operations / matmul_rate,
        compile_seconds=max(first - own, 0.0),
        agreement=f"within {error:.0e} of the direct sum",
        peak_mb=peak,
        remark=f"{operations * calls / own / 1e9:.0f} GFLOP/s, counting the direct sum's operations, of which the "
        f"Fourier tiles need about a third; the matmul reaches {matmul_rate / 1e9:.0f}.",
    )


CASES = {
    case.__name__: case
    for case in (cascaded_lstm, cnn1d, cnn_lstm, sleepeegnet, tinysleepnet, usleep, seqsleepnet, convolutions)
}
