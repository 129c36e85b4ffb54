"""Steps of the loop's own compiled program on random inputs, ready to be timed."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jsleep.data import STAGES
from jsleep.training import forward, steps
from jsleep.training.batches import Plan
from jsleep.training.dataset import aligned_empty
from jsleep.training.feed import Feed, Supply
from jsleep.training.stack import Stack
from jsleep.training.system import Phase
from jsleep.training.trees import unstacked


class Job(NamedTuple):
    """A phase, the shape of one epoch's input, what the phase would have fitted, and the steps to time."""

    phase: Phase
    input_shape: tuple[int, ...]
    fitted: dict[str, Any]
    n_steps: int


class Trainer:
    """`job.n_steps` steps of each fold, at every call. By default there is one fold on each device.

    `inputs` and `labels` are the steps' batches, with the classes as the network counts them.
    """

    def __init__(self, job: Job, n_folds: int = 0) -> None:
        phase, rng = job.phase, np.random.default_rng(0)
        shape = forward.batch_shape(phase, job.input_shape)
        rows = np.arange(job.n_steps * shape[0] * shape[1]).reshape(job.n_steps, *shape[:2])
        inputs = rng.standard_normal(dtype=np.float32, out=aligned_empty((rows.size, *job.input_shape)))
        n_classes = getattr(phase.network, "n_classes", len(STAGES))
        classes = np.arange(len(phase.targets) if phase.targets else n_classes)
        labels = rng.choice(classes[phase.classes_of(classes) >= 0], rows.size)
        self.inputs, self.labels = inputs.reshape(job.n_steps, *shape), phase.classes_of(labels)[rows]
        self.stack = stack = Stack(n_folds or jax.device_count())

        def begin(fold: jax.Array) -> steps.State:
            key = steps.fold_key(0, fold, 0)
            return steps.initial_state(
                phase, key, forward.fresh_variables(phase, key, job.fitted, shape), shape
            )

        self._state = stack.map(begin, once=True)(stack.put(np.arange(stack.size, dtype=np.int32)))
        self.variables = unstacked(stack.get(self._state.variables))[0]
        feed = Feed(stack, Supply(inputs, labels, resident=True), [Plan(rows)] * stack.n_folds)
        self._table, self._chunk = feed.chunk(0, job.n_steps)
        self._train = stack.map(
            functools.partial(steps.train_steps, phase, vmapped=False), donate=1, shared=1
        )
        self._apply = jax.jit(functools.partial(forward.apply, phase))

    def logits(self) -> np.ndarray:
        """Of the first batch, with the first fold's starting weights."""
        return np.asarray(
            self._apply(self.variables, self.inputs[0], np.ones(self.labels.shape[1:], bool))[0]
        )

    def __call__(self) -> None:
        self._state, totals = self._train(self._table, self._state, self._chunk)
        if not np.isfinite(totals).all():
            raise AssertionError("The loss is not finite.")
