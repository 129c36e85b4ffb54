"""Batch norms' statistics, estimated from a fold's training batches with the weights that will predict.

A layer's running statistics trail the weights, and after a short training they still hold much of their start. The
estimate is the mean of the batches' statistics, each weighted by its epochs, whatever the layer's momentum.

A layer does not show a batch's statistics. It only moves its running ones towards them, at a rate of its own:
`new - old = rate * (batch's - old)`. One step from a huge `old` shows that rate, and the rate gives each batch's
statistics. That holds for any layer that keeps such an average in `batch_stats`. A frozen layer's values stay.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsleep.kernels.rewriting import for_device
from jsleep.training import network
from jsleep.training.batches import PADDING, Plan
from jsleep.training.feed import Batch, Chunk, Feed, Supply, Table, scan_steps, steps_that_fit
from jsleep.training.stack import Stack
from jsleep.training.system import Phase
from jsleep.training.trees import PyTree, flattened, shaped_like

# The estimate for a pass's validation takes at most so many batches, evenly spread. The last one takes all.
VALIDATION_BATCHES = 32
_STATISTICS = "batch_stats"
# Any batch's statistics vanish beside it, and sums of its size still fit a float32.
_HUGE = 2.0**80

# The floating-point leaves of `batch_stats`, by their paths.
Averages = dict[str, Any]


def are_estimated(phase: Phase, variables: PyTree) -> bool:
    return phase.mean_statistics and bool(_averages(variables))


def estimate_steps(
    phase: Phase,
    table: Table,
    variables: PyTree,
    rates: Averages,
    so_far: tuple[Averages, PyTree],
    chunk: Chunk,
    vmapped: bool = True,
) -> tuple[Averages, PyTree]:
    """For one fold, adds a chunk's batches to `so_far`: the mean of their statistics, and the network's carry."""

    def step(so_far: tuple[Averages, PyTree], batch: Batch) -> tuple[tuple[Averages, PyTree], None]:
        means, carry = so_far
        output = network.apply(
            phase,
            _with_averages(variables, means),
            batch.inputs,
            batch.mask,
            batch.starting(carry),
            train=True,
            labels=batch.classes(phase),
            key=jax.random.fold_in(jax.random.PRNGKey(0), jnp.int32(batch.progress * 2**24)),
        )
        moved = flattened(output.collections[_STATISTICS])
        means = {
            name: jnp.where(rates[name] > 0, mean + batch.share * (moved[name] - mean) / rates[name], mean)
            for name, mean in means.items()
        }
        return (means, output.carry), None

    return scan_steps(for_device(step), table, so_far, chunk, vmapped)[0]


class Estimator:
    """Estimates the statistics of a stack of folds."""

    def __init__(self, phase: Phase, stack: Stack, supply: Supply) -> None:
        self._stack, self._supply = stack, supply
        self._length = min(8, steps_that_fit(stack, network.batch_shape(phase, supply.input_shape)))
        self._steps = stack.map(functools.partial(estimate_steps, phase, vmapped=stack.at_once > 1), shared=1)

    def estimated(self, variables: PyTree, carry: PyTree, plans: Sequence[Plan], most: int = 0) -> PyTree:
        """`variables` with the statistics of each fold's plan, or of at `most` so many of its batches."""
        stack, running = self._stack, self._stack.get(_averages(variables))
        if most:
            plans = [plan.of_steps(slice(None, None, -(-len(plan.rows) // most) or 1)) for plan in plans]

        def mean_over(plans: Sequence[Plan], start: Averages, rates: Averages) -> Averages:
            so_far, rates = (stack.put(start), carry), stack.put(rates)
            for table, chunk in Feed(stack, self._supply, plans).chunks(0, self._length):
                # Waiting keeps streamed chunks from piling up in memory.
                so_far = jax.block_until_ready(self._steps(table, variables, rates, so_far, chunk))
            return so_far[0]

        def rates_from(start: Averages) -> Averages:
            # With rates of 1, the result is the layer's own step.
            ones = jax.tree.map(np.ones_like, start)
            stepped = mean_over(list(map(_fullest_batch, plans)), start, ones)
            return {
                name: np.where(start[name] == _HUGE, 1 - leaf / _HUGE, 0).astype(leaf.dtype)
                for name, leaf in stack.get(stepped).items()
            }

        rates = rates_from({name: np.full_like(leaf, _HUGE) for name, leaf in running.items()})
        if any((rate == 0).any() for rate in rates.values()):
            # Fixed values are read in training too, and huge ones would spoil the rates of the layers behind them.
            rates = rates_from(
                {name: np.where(rates[name] == 0, leaf, _HUGE) for name, leaf in running.items()}
            )
        # From zero, as a small variance would be lost to rounding beside a running value that is far off. A value
        # that each step replaces does not lag, and may be needed to make the next, as a spectral norm's vector is.
        start = {
            name: np.where((rates[name] > 0) & (rates[name] < 1), 0, leaf) for name, leaf in running.items()
        }
        return _with_averages(variables, mean_over(plans, start, rates))


def _fullest_batch(plan: Plan) -> Plan:
    counts = np.count_nonzero(plan.rows != PADDING, axis=(1, 2))
    return plan.of_steps([int(counts.argmax())] if len(counts) else [])


def _averages(variables: PyTree) -> Averages:
    leaves = flattened(variables.get(_STATISTICS, {}))
    return {name: leaf for name, leaf in leaves.items() if jnp.issubdtype(leaf.dtype, jnp.floating)}


def _with_averages(variables: PyTree, averages: Averages) -> PyTree:
    statistics = variables[_STATISTICS]
    return {**variables, _STATISTICS: shaped_like(statistics, flattened(statistics) | averages)}
