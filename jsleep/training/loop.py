"""The loop: one phase trained for a stack of folds, from its latest checkpoint to its end."""

import concurrent.futures
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsleep.errors import InputError
from jsleep.training import forward, steps
from jsleep.training.batches import Plan
from jsleep.training.dataset import Dataset, Examples, Rows
from jsleep.training.feed import Feed, Supply, steps_that_fit
from jsleep.training.history import FoldRecord, Progress, log_likelihood
from jsleep.training.pace import Pace
from jsleep.training.predictor import Advance, Predictor, context_of, prediction_plan
from jsleep.training.services import Checkpointer, MetricsWriter, Monitor, Options
from jsleep.training.stack import Stack, any_process
from jsleep.training.system import Phase, System
from jsleep.training.trees import PyTree, nested, shaped_like, stacked


@dataclasses.dataclass(frozen=True)
class FoldExamples:
    number: int
    train: Examples
    validation: Examples


# `(place in the stack, fresh variables) -> variables to start from`
Start = Callable[[int, PyTree], PyTree]


class PhaseLoop:
    """Trains and runs the network of a system's phase `number`, for any group of folds that fills `stack`."""

    def __init__(
        self,
        system: System,
        number: int,
        stack: Stack,
        dataset: Dataset,
        supply: Supply,
        options: Options,
        monitor: Monitor,
    ) -> None:
        self.phase = phase = system.phases[number]
        self.stack, self.supply = stack, supply
        self._number, self._dataset, self._whole_nights = number, dataset, system.whole_nights
        self._options, self._monitor = options, monitor
        self._shape = shape = forward.batch_shape(phase, supply.input_shape)
        self.predictor = Predictor(phase, stack, supply.input_shape)

        def key(fold: jax.Array) -> jax.Array:
            return steps.fold_key(options.seed, fold, number)

        self._fresh = stack.map(
            lambda fold, fitted: forward.fresh_variables(phase, key(fold), fitted, shape), once=True
        )
        self._begin = stack.map(
            lambda fold, variables: steps.initial_state(phase, key(fold), variables, shape)
        )
        train = functools.partial(steps.train_steps, phase, vmapped=stack.at_once > 1)
        self.train = stack.map(train, donate=1, shared=1)
        self._unrecorded: list[jax.Array] = []
        self._choose = stack.map(lambda new, *pair: jax.tree.map(functools.partial(jnp.where, new), *pair))

    def prediction_plans(self, wanted: Sequence[Rows]) -> list[Plan]:
        return [
            prediction_plan(self.phase.batches, self._dataset, rows, self._whole_nights) for rows in wanted
        ]

    def probabilities(
        self, variables: PyTree, wanted: Sequence[Rows], advance: Advance | None = None
    ) -> list[np.ndarray]:
        """For variables on the devices, each fold's probabilities of its wanted rows."""
        predictor, supply = self.predictor, self.supply
        if not self.phase.adapt or not any(map(len, wanted)):
            return predictor.probabilities(variables, supply, self.prediction_plans(wanted), wanted, advance)
        # The variables differ from night to night, so the folds take one night each at a time.
        turns = list(itertools.zip_longest(*map(self._dataset.by_night, wanted), fillvalue=np.empty(0, int)))
        found = []
        for nights in turns:
            contexts = [context_of(self._dataset, rows, self._whole_nights) for rows in nights]
            own = predictor.adapted(variables, supply, contexts)
            found.append(predictor.probabilities(own, supply, self.prediction_plans(nights), nights))
            if advance:
                advance(len(found) / len(turns))
        return [np.concatenate(fold) for fold in zip(*found, strict=True)]

    def planner(self, folds: Sequence[FoldExamples]) -> Callable[[int], list[Plan]]:
        """A function that draws every fold's plan for the pass of a given number."""
        batches = self.phase.batches
        if prepare := getattr(batches, "prepare", None):
            prepare([fold.train for fold in folds], self.supply, self._monitor)
        draws = []
        with self._monitor.stage(f"Laying out the batches of {self.phase.name}") as advance:
            for fold in folds:
                draws.append(batches.training(fold.train) if len(fold.train.rows) else None)
                advance(len(draws) / len(folds))

        def plans(number: int) -> list[Plan]:
            seeds = ([self._options.seed, fold.number, self._number, number] for fold in folds)
            return [
                draw(np.random.default_rng(seed)) if draw else batches.prediction([])
                for draw, seed in zip(draws, seeds, strict=True)
            ]

        return plans

    def pace(self, n_steps: int) -> Pace:
        """For passes of about `n_steps`. A streamed chunk brings its inputs, so it cannot grow."""
        return Pace(n_steps, steps_that_fit(self.stack, self._shape), may_grow=self.supply.resident)

    def fresh_state(self, folds: Sequence[FoldExamples], fitted: PyTree, start: Start | None) -> steps.State:
        numbers = self._numbers(folds)
        variables = self._fresh(numbers, self.stack.put(stacked(fitted)))
        if start:
            fresh = self.stack.get(variables)
            starts = [start(i, jax.tree.map(lambda leaf, i=i: leaf[i], fresh)) for i in range(len(folds))]
            variables = self.stack.put(stacked(starts))
        return self._begin(numbers, variables)

    def run(
        self,
        examples: Callable[[], Sequence[FoldExamples]],
        start: Start | None,
        checkpointer: Checkpointer,
        metrics: MetricsWriter,
        title: str,
    ) -> tuple[PyTree, Progress]:
        """The folds' finished variables, stacked on the host, and their history.

        `examples` may run earlier networks over every epoch, so a finished phase does not call it.
        """
        n_folds, monitor = self.stack.n_folds, self._monitor
        saved, progress = None, Progress([FoldRecord() for _ in range(n_folds)])
        if latest := checkpointer.latest():
            saved, record = latest
            progress = Progress([FoldRecord(**fold) for fold in record.pop("folds")], **record)
            if progress.finished:
                return jax.tree.map(lambda leaf: leaf[:n_folds], nested(saved)), progress
            monitor.say(f"{title}: resuming in pass {progress.epoch + 1}.")

        folds = examples()
        saved_at = clock = time.monotonic()
        state = self._restored(folds, saved) if saved else self.fresh_state(folds, self._fitted(folds), start)
        del saved, latest
        planner = self.planner(folds)
        with monitor.progress(title) as show:
            for state, done in self._chunks(folds, planner, state, progress, metrics):  # noqa: B020
                now = time.monotonic()
                progress.seconds, clock = progress.seconds + now - clock, now
                show(done, self._remark(progress))
                stop, due = any_process(
                    monitor.stop_requested, now - saved_at >= self._options.checkpoint_seconds
                )
                if stop or due:
                    self._record(folds, progress)
                    checkpointer.save(state, dataclasses.asdict(progress))
                    saved_at = time.monotonic()
                if stop:
                    monitor.stop()
            variables = state.best if self.phase.keep_best else state.predicting()
            if self.phase.calibrate:
                variables = self._calibrated(folds, variables)
            progress.finished = True
            checkpointer.save(variables, dataclasses.asdict(progress))
            show(1.0, self._remark(progress))
        monitor.stop_if_requested()
        return self.stack.get(variables), progress

    def _numbers(self, folds: Sequence[FoldExamples]) -> jax.Array:
        return self.stack.put(np.array([fold.number for fold in folds], np.int32))

    def _fitted(self, folds: Sequence[FoldExamples]) -> list[PyTree]:
        if not self.phase.fit:
            return [{} for _ in folds]
        fitted = []
        with self._monitor.stage(f"Fitting the inputs of {self.phase.name}") as advance:
            for fold in folds:
                fitted.append(dict(self.phase.fit(fold.train)))
                advance(len(fitted) / len(folds))
        return fitted

    def _restored(self, folds: Sequence[FoldExamples], saved: Any) -> steps.State:
        prefix = "variables:"
        variables = nested({k.removeprefix(prefix): v for k, v in saved.items() if k.startswith(prefix)})
        variables = jax.tree.map(lambda leaf: leaf[: len(folds)], variables)
        template = self._begin.eval_shape(self._numbers(folds), self.stack.put(variables))
        return self.stack.put(jax.tree.map(lambda leaf: leaf[: len(folds)], shaped_like(template, saved)))

    def _remark(self, progress: Progress) -> str:
        losses = [fold.loss[-1] for fold in progress.folds if fold.loss]
        remark = f"pass {progress.epoch + (progress.step > 0)} of {self.phase.epochs}"
        return f"{remark}, loss {np.mean(losses):.3f}" if losses else remark

    def _chunks(
        self,
        folds: Sequence[FoldExamples],
        planner: Callable[[int], list[Plan]],
        state: steps.State,
        progress: Progress,
        metrics: MetricsWriter,
    ) -> Iterator[tuple[steps.State, float]]:
        """Trains, and yields wherever `state` and `progress` make a checkpoint, once `_record` has caught up."""
        phase, pace = self.phase, None
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            coming = pool.submit(planner, progress.epoch)
            while progress.epoch < phase.epochs:
                plans = [
                    phase.batches.prediction([]) if record.stopped else plan
                    for plan, record in zip(coming.result(), progress.folds, strict=True)
                ]
                if progress.epoch + 1 < phase.epochs:  # Drawn while the devices work.
                    coming = pool.submit(planner, progress.epoch + 1)
                feed = Feed(self.stack, self.supply, plans, progress.epoch, phase.epochs)
                if not feed.n_steps:
                    return
                pace = pace or self.pace(feed.n_steps)
                progress.planned_updates = progress.planned_updates or feed.n_steps * phase.epochs
                chunks = feed.chunks(progress.step, pace.length)
                while progress.step < feed.n_steps:
                    began = time.monotonic()
                    table, chunk = next(chunks)
                    state, totals = self.train(table, state, chunk)
                    self._unrecorded.append(totals)
                    progress.step += pace.length
                    # One chunk stays queued, so that no device waits for the host or for a slower device.
                    waits = len(self._unrecorded) > 1
                    self._record(folds, progress, leave=1)
                    left = (phase.epochs - progress.epoch) * feed.n_steps - progress.step
                    if waits and pace.grows(time.monotonic() - began, left):
                        chunks = feed.chunks(progress.step, pace.length)
                    if progress.step < feed.n_steps:
                        yield state, (progress.epoch + progress.step / feed.n_steps) / phase.epochs
                self._record(folds, progress)
                state = self._end_pass(folds, state, progress)
                for fold, record in zip(folds, progress.folds, strict=True):
                    metrics.write(phase.name, fold.number, record.passes())
                yield state, progress.epoch / phase.epochs

    def _record(self, folds: Sequence[FoldExamples], progress: Progress, leave: int = 0) -> None:
        """Waits for all but the last `leave` chunks, and adds their totals to `progress`."""
        while len(self._unrecorded) > leave:
            totals = self.stack.get(self._unrecorded.pop(0))
            for fold, record, sums in zip(folds, progress.folds, totals.tolist(), strict=True):
                if not np.isfinite(sum(sums)):
                    sign = f"the loss is not finite in pass {progress.epoch + 1}"
                    raise diverged(fold.number, sign, self.phase)
                record.totals = [total + more for total, more in zip(record.totals, sums, strict=True)]

    def _end_pass(self, folds: Sequence[FoldExamples], state: steps.State, progress: Progress) -> steps.State:
        records = progress.folds
        for record in records:
            record.end_pass()
        better = np.array([not record.stopped for record in records])
        wanted = [
            fold.validation.rows[: None if active else 0] for fold, active in zip(folds, better, strict=True)
        ]
        if any(map(len, wanted)):
            for place, found in enumerate(self.probabilities(state.predicting(), wanted)):
                if not np.isfinite(found).all():
                    raise diverged(folds[place].number, "the predictions are not finite", self.phase)
                if len(found):
                    labels = folds[place].validation.labels
                    better[place] = records[place].validate(
                        found, labels, progress.epoch, self.phase.patience
                    )
        progress.epoch, progress.step = progress.epoch + 1, 0
        if self.phase.keep_best:
            state = state._replace(best=self._choose(self.stack.put(better), state.predicting(), state.best))
        return state

    def _calibrated(self, folds: Sequence[FoldExamples], variables: PyTree) -> PyTree:
        temperatures = self.stack.get(variables[forward.TEMPERATURE])
        factors = np.geomspace(0.5, 4, 91, dtype=np.float32)
        for place, probabilities in enumerate(
            self.probabilities(variables, [f.validation.rows for f in folds])
        ):
            if len(probabilities):
                tempered = (probabilities ** (1 / factor) for factor in factors)
                labels = folds[place].validation.labels
                fits = [log_likelihood(p / p.sum(-1, keepdims=True), labels) for p in tempered]
                temperatures[place] *= factors[np.argmax(fits)]
        return {**variables, forward.TEMPERATURE: self.stack.put(temperatures)}


def diverged(fold: int, sign: str, phase: Phase) -> InputError:
    return InputError(
        f"Training diverged in fold {fold} ({phase.name}): {sign}. Try a lower learning rate, and check the "
        "inputs for extreme values."
    )
