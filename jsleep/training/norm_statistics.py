"""Batch norms' statistics, estimated from a fold's training batches with the weights that will predict.

A layer's running statistics trail the weights, and after a short training they still hold much of their start. The
estimate is the mean of the batches' statistics, each weighted by its epochs, whatever the layer's momentum.

A layer does not show a batch's statistics. It only moves its running ones towards them, at its own rate:
`new - old = rate * (batch's - old)`. The derivative of that gives the rate, and so the batch's statistics, for any
layer that keeps such an average in `batch_stats`. A value that does not move, as in a frozen layer, stays.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jsleep.kernels.rewriting import for_device
from jsleep.training import network
from jsleep.training.batches import Plan
from jsleep.training.feed import Batch, Chunk, Feed, Supply, Table, scan_steps, steps_that_fit
from jsleep.training.stack import Stack
from jsleep.training.system import Phase
from jsleep.training.trees import PyTree, flattened, shaped_like

# The estimate for a pass's validation takes at most so many batches, evenly spread. The last one takes all.
VALIDATION_BATCHES = 32
_STATISTICS = "batch_stats"


def are_estimated(phase: Phase, variables: PyTree) -> bool:
    return phase.mean_statistics and bool(_averages(variables))


def estimate_steps(
    phase: Phase, table: Table, variables: PyTree, carry: PyTree, chunk: Chunk, vmapped: bool = True
) -> tuple[PyTree, PyTree]:
    """One fold's variables, whose statistics are the mean of the batches so far, and its carry."""

    def with_averages(averages: dict[str, Array]) -> PyTree:
        statistics = variables[_STATISTICS]
        return {**variables, _STATISTICS: shaped_like(statistics, flattened(statistics) | averages)}

    @functools.partial(jax.jit, inline=True)  # So that the network is traced once.
    def moves(averages: dict[str, Array], carry: PyTree, batch: Batch) -> tuple[dict[str, Array], PyTree]:
        """`new - old` for each average, and the new carry."""
        output = network.apply(
            phase,
            with_averages(averages),
            batch.inputs,
            batch.mask,
            batch.starting(carry),
            train=True,
            labels=batch.classes(phase),
            key=jax.random.fold_in(jax.random.PRNGKey(0), jnp.int32(batch.progress * 2**24)),
        )
        new = flattened(output.collections[_STATISTICS])
        return {name: new[name] - old for name, old in averages.items()}, output.carry

    def rates(averages: dict[str, Array], batch: Batch) -> dict[str, Array]:
        def mean_moves(shifts: dict[str, Array]) -> dict[str, Array]:
            shifted = jax.tree.map(jnp.add, averages, shifts)
            return jax.tree.map(jnp.mean, moves(shifted, carry, batch)[0])

        slopes = jax.jacrev(mean_moves)({name: jnp.zeros((), old.dtype) for name, old in averages.items()})
        return {name: -slopes[name][name] for name in averages}

    def step(so_far: PyTree, batch: Batch) -> tuple[PyTree, None]:
        averages, carry = so_far
        moved, carry = moves(averages, carry, batch)
        rate = rates(averages, batch)
        gain = {name: jnp.where(rate[name] > 0, batch.share / rate[name], 0) for name in averages}
        return ({name: old + gain[name] * moved[name] for name, old in averages.items()}, carry), None

    so_far = _averages(variables), carry
    (averages, carry), _ = scan_steps(for_device(step), table, so_far, chunk, vmapped)
    return with_averages(averages), carry


class Estimator:
    """Estimates the statistics of a stack of folds."""

    def __init__(self, phase: Phase, stack: Stack, supply: Supply) -> None:
        self._stack, self._supply = stack, supply
        self._length = min(8, steps_that_fit(stack, network.batch_shape(phase, supply.input_shape)))
        self._steps = stack.map(functools.partial(estimate_steps, phase, vmapped=stack.at_once > 1), shared=1)

    def estimated(self, variables: PyTree, carry: PyTree, plans: Sequence[Plan], most: int = 0) -> PyTree:
        """`variables` with the statistics of each fold's plan, or of at `most` so many of its batches."""
        if most:
            plans = [plan.of_steps(slice(None, None, -(-len(plan.rows) // most) or 1)) for plan in plans]
        # One batch goes ahead, as a small variance is lost to rounding beside a running value that is far off.
        for round_plans in ([plan.of_steps(slice(1)) for plan in plans], plans):
            for table, chunk in Feed(self._stack, self._supply, round_plans).chunks(0, self._length):
                # Waiting keeps streamed chunks from piling up in memory.
                variables, carry = jax.block_until_ready(self._steps(table, variables, carry, chunk))
        return variables


def _averages(variables: PyTree) -> dict[str, Array]:
    leaves = flattened(variables.get(_STATISTICS, {}))
    return {name: leaf for name, leaf in leaves.items() if jnp.issubdtype(leaf.dtype, jnp.floating)}
