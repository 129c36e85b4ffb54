"""The loop: one phase trained for a stack of folds, from its latest checkpoint to its end."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsleep.config import Config
from jsleep.errors import InputError
from jsleep.training import steps
from jsleep.training.batches import Plan
from jsleep.training.checkpoints import Checkpoints, nested, shaped_like
from jsleep.training.dataset import Dataset, Examples, Rows
from jsleep.training.feed import Feed, steps_that_fit
from jsleep.training.monitor import Preempted, hearing_sigterm, progress_bar, say
from jsleep.training.predictor import Predictor, batch_shape, prediction_plan
from jsleep.training.stack import Stack, any_process, stacked
from jsleep.training.system import Phase, PyTree


@dataclasses.dataclass
class FoldRecord:
    """One fold's history. `totals` sums loss, correct epochs and epochs over the pass under way."""

    loss: list[float] = dataclasses.field(default_factory=list)
    accuracy: list[float] = dataclasses.field(default_factory=list)
    validation_accuracy: list[float] = dataclasses.field(default_factory=list)
    totals: list[float] = dataclasses.field(default_factory=lambda: [0.0, 0.0, 0.0])
    best_score: list[float] = dataclasses.field(default_factory=lambda: [-1.0, 0.0])
    best_epoch: int = 0
    stopped: bool = False


@dataclasses.dataclass
class Progress:
    """The host's half of a checkpoint."""

    folds: list[FoldRecord]
    epoch: int = 0
    step: int = 0
    seconds: float = 0.0
    planned_updates: int = 0
    finished: bool = False


@dataclasses.dataclass(frozen=True)
class FoldExamples:
    number: int
    train: Examples
    validation: Examples


# `(place in the stack, fresh variables) -> variables to start from`
Start = Callable[[int, PyTree], PyTree]


class PhaseLoop:
    """Trains and runs one phase's network for any group of folds that fills `stack`."""

    def __init__(
        self, config: Config, phase: Phase, number: int, stack: Stack, dataset: Dataset, whole_nights: bool
    ) -> None:
        self.phase, self.stack = phase, stack
        self.labels = dataset.labels
        if phase.targets is not None:
            self.labels = np.where(dataset.labels >= 0, np.array(phase.targets)[dataset.labels], -1)
        self._config, self._number, self._dataset, self._whole_nights = config, number, dataset, whole_nights
        self._shape = shape = batch_shape(phase, dataset.inputs.shape[1:])
        self._predictor = Predictor(phase, stack, dataset.inputs.shape[1:])

        def key(fold: jax.Array) -> jax.Array:
            return steps.fold_key(config.seed, fold, number)

        self._fresh = stack.map(lambda fold, fitted: steps.fresh_variables(phase, key(fold), fitted, shape))
        self._begin = stack.map(
            lambda fold, variables: steps.initial_state(phase, key(fold), variables, shape)
        )
        self._train = stack.map(functools.partial(steps.train_steps, phase), donate=0)
        self._unrecorded: list[jax.Array] = []
        self._choose = stack.map(lambda new, *pair: jax.tree.map(functools.partial(jnp.where, new), *pair))

    def probabilities(self, variables: PyTree, wanted: Sequence[Rows]) -> list[np.ndarray]:
        """For variables on the devices, each fold's probabilities of its wanted rows."""
        plans = [
            prediction_plan(self.phase.batches, self._dataset, rows, self._whole_nights) for rows in wanted
        ]
        return self._predictor.probabilities(variables, self._dataset.inputs, plans, wanted)

    def run(
        self, folds: Sequence[FoldExamples], start: Start | None, checkpoints: Checkpoints, title: str
    ) -> tuple[PyTree, Progress]:
        """The folds' finished variables, stacked on the host, and their history."""
        saved, progress = None, Progress([FoldRecord() for _ in folds])
        if latest := checkpoints.latest():
            saved, record = latest
            progress = Progress([FoldRecord(**fold) for fold in record.pop("folds")], **record)
            if progress.finished:
                return jax.tree.map(lambda leaf: leaf[: len(folds)], nested(saved)), progress
            say(f"{title}: resuming in epoch {progress.epoch + 1}.")

        with hearing_sigterm() as asked_to_stop, progress_bar(title) as show:
            saved_at = clock = time.monotonic()
            state = self._first_state(folds, start, saved)
            del saved, latest
            for state, done in self._chunks(folds, state, progress):  # noqa: B020
                now = time.monotonic()
                progress.seconds, clock = progress.seconds + now - clock, now
                losses = [fold.loss[-1] for fold in progress.folds if fold.loss]
                show(done, f"loss {np.mean(losses):.3f}" if losses else "")
                stop, due = any_process(
                    asked_to_stop.is_set(), now - saved_at >= self._config.checkpoint_seconds
                )
                if stop or due:
                    self._record(folds, progress)
                    checkpoints.save(state, dataclasses.asdict(progress))
                    saved_at = time.monotonic()
                if stop:
                    say("Stopped by SIGTERM and saved. The same command resumes.")
                    raise Preempted
            variables = state.best if self.phase.keep_best else state.predicting()
            if self.phase.calibrate:
                variables = self._calibrated(folds, variables)
            progress.finished = True
            checkpoints.save(variables, dataclasses.asdict(progress))
            show(1.0, "")
            if any_process(asked_to_stop.is_set())[0]:
                raise Preempted
        return self.stack.get(variables), progress

    def _first_state(self, folds: Sequence[FoldExamples], start: Start | None, saved: Any) -> steps.State:
        numbers = self.stack.put(np.array([fold.number for fold in folds], np.int32))
        if saved:
            prefix = "variables:"
            variables = nested({k.removeprefix(prefix): v for k, v in saved.items() if k.startswith(prefix)})
            template = self._begin.eval_shape(numbers, self.stack.put(variables))
            return self.stack.put(shaped_like(template, saved))
        fitted = stacked([dict(self.phase.fit(fold.train)) if self.phase.fit else {} for fold in folds])
        variables = self._fresh(numbers, self.stack.put(fitted))
        if start:
            fresh = self.stack.get(variables)
            starts = [start(i, jax.tree.map(lambda leaf, i=i: leaf[i], fresh)) for i in range(len(folds))]
            variables = self.stack.put(stacked(starts))
        return self._begin(numbers, variables)

    def _chunks(
        self, folds: Sequence[FoldExamples], state: steps.State, progress: Progress
    ) -> Iterator[tuple[steps.State, float]]:
        """Trains, and yields wherever `state` and `progress` make a checkpoint, once `_record` has caught up."""
        phase = self.phase
        draws = [phase.batches.training(fold.train) if len(fold.train.rows) else None for fold in folds]
        length = 0

        def plan(place: int) -> Plan:
            draw = draws[place]
            if draw is None or progress.folds[place].stopped:
                return phase.batches.prediction([])
            seed = [self._config.seed, folds[place].number, self._number, progress.epoch]
            return draw(np.random.default_rng(seed))

        while progress.epoch < phase.epochs:
            feed = Feed(self.stack, self._dataset.inputs, [plan(place) for place in range(len(folds))])
            if not feed.n_steps:
                return
            if not length:  # Chunks of one length, so that the step compiles once.
                n_chunks = -(-feed.n_steps // steps_that_fit(self.stack, self._shape))
                length = -(-feed.n_steps // n_chunks)
                progress.planned_updates = progress.planned_updates or feed.n_steps * phase.epochs
                doubt = schedule_doubt(self._config, progress.planned_updates)
                if doubt and self._number == folds[0].number == 0:
                    say(doubt)
            while progress.step < feed.n_steps:
                chunk = feed.training_chunk(progress.step, length, self.labels, progress.epoch, phase.epochs)
                state, totals = self._train(state, chunk)
                self._unrecorded.append(totals)
                progress.step += length
                # One chunk stays queued, so that no device waits for the host or for a slower device.
                self._record(folds, progress, leave=1)
                if progress.step < feed.n_steps:
                    yield state, (progress.epoch + progress.step / feed.n_steps) / phase.epochs
            self._record(folds, progress)
            state = self._end_epoch(folds, state, progress)
            yield state, progress.epoch / phase.epochs

    def _record(self, folds: Sequence[FoldExamples], progress: Progress, leave: int = 0) -> None:
        """Waits for all but the last `leave` chunks, and adds their totals to `progress`."""
        while len(self._unrecorded) > leave:
            totals = self.stack.get(self._unrecorded.pop(0))
            for fold, record, sums in zip(folds, progress.folds, totals, strict=True):
                if not np.isfinite(sums).all():
                    sign = f"the loss is not finite in epoch {progress.epoch + 1}"
                    raise diverged(fold.number, sign, self.phase)
                record.totals = (np.array(record.totals) + sums).tolist()

    def _end_epoch(
        self, folds: Sequence[FoldExamples], state: steps.State, progress: Progress
    ) -> steps.State:
        records = progress.folds
        for record in records:
            loss, correct, count = record.totals
            record.totals = [0.0, 0.0, 0.0]
            if count:
                record.loss.append(loss / count)
                record.accuracy.append(correct / count)
        better = np.array([not record.stopped for record in records])
        wanted = [
            fold.validation.rows[: None if active else 0] for fold, active in zip(folds, better, strict=True)
        ]
        if any(map(len, wanted)):
            for place, probabilities in enumerate(self.probabilities(state.predicting(), wanted)):
                if len(probabilities):
                    labels = folds[place].validation.labels
                    better[place] = self._judge(records[place], probabilities, labels, progress.epoch)
        progress.epoch, progress.step = progress.epoch + 1, 0
        if self.phase.keep_best:
            state = state._replace(best=self._choose(self.stack.put(better), state.predicting(), state.best))
        return state

    def _judge(self, record: FoldRecord, probabilities: np.ndarray, labels: np.ndarray, epoch: int) -> bool:
        """Notes a validation result, and says whether it is the best yet. The likelihood breaks ties."""
        score = [float(np.mean(probabilities.argmax(-1) == labels)), _log_likelihood(probabilities, labels)]
        record.validation_accuracy.append(score[0])
        is_best = score > record.best_score
        if is_best:
            record.best_score, record.best_epoch = score, epoch
        record.stopped = 0 < self.phase.patience <= epoch - record.best_epoch
        return is_best

    def _calibrated(self, folds: Sequence[FoldExamples], variables: PyTree) -> PyTree:
        temperatures = self.stack.get(variables[steps.TEMPERATURE])
        factors = np.geomspace(0.5, 4, 91, dtype=np.float32)
        for place, probabilities in enumerate(
            self.probabilities(variables, [f.validation.rows for f in folds])
        ):
            if len(probabilities):
                tempered = (probabilities ** (1 / factor) for factor in factors)
                labels = folds[place].validation.labels
                fits = [_log_likelihood(p / p.sum(-1, keepdims=True), labels) for p in tempered]
                temperatures[place] *= factors[np.argmax(fits)]
        return {**variables, steps.TEMPERATURE: self.stack.put(temperatures)}


def diverged(fold: int, sign: str, phase: Phase) -> InputError:
    return InputError(
        f"Training diverged in fold {fold} ({phase.name}): {sign}. Try a lower --set=learning_rate, and "
        "check the inputs for extreme values."
    )


def schedule_doubt(config: Config, updates: int) -> str | None:
    """A caution if the weights can hardly move: Adam shifts each by about the learning rate an update."""
    if config.init_from or not 0 < updates < 1000 or updates * config.learning_rate >= 0.05:
        return None
    advice = f"--set=epochs={max(40, config.epochs // 2)} --set=learning_rate=1e-3"
    if config.learning_rate >= 1e-3:
        advice = f"--set=epochs={config.epochs * -(-100 // updates)}"
    return (
        f"This cohort is too small for this schedule: {updates} updates at a learning rate of "
        f"{config.learning_rate:g} may learn little. Try {advice}, or more nights."
    )


def _log_likelihood(probabilities: np.ndarray, labels: np.ndarray) -> float:
    return float(np.log(np.maximum(probabilities[np.arange(len(labels)), labels], 1e-12)).mean())
