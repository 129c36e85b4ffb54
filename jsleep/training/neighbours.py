"""Nearest neighbours among a fold's own rows, from distances that are computed once for all folds.

Each row gets a list of candidates among all rows of its class. A fold keeps the nearest that it trains on, and
searches again for the few rows that have too few of those. So its result is that of a search of its rows alone.
"""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jsleep.training.batches import PADDING, in_groups_of
from jsleep.training.dataset import Dataset, Rows
from jsleep.training.feed import Supply, Table
from jsleep.training.predictor import Advance
from jsleep.training.stack import Stack, any_process

_ROWS_AT_ONCE = 2048
# For each neighbour wanted. A fold trains on half of the rows or more, so few rows run out.
_CANDIDATES = 8


def nearest_neighbours(
    dataset: Dataset, rows: Rows, k: int, supply: Supply | None = None, advance: Advance | None = None
) -> Int[np.ndarray, "n neighbours"]:
    """For each of `rows`, the `k` nearest others by Euclidean distance, or all others if they are fewer.

    A row that is alone is its own neighbour. Every process must call it together.
    """
    if len(rows) == 1:
        return rows[:, None]
    search = functools.partial(_remembered, dataset, supply or Supply(dataset.inputs), advance)
    pool = np.union1d(rows, np.flatnonzero(np.isin(dataset.labels, dataset.labels[rows]) & dataset.usable))
    candidates = search(pool, pool, _CANDIDATES * k)[np.searchsorted(pool, rows)]
    k = min(k, len(rows) - 1)
    in_fold = np.isin(candidates, rows)
    nearest = np.take_along_axis(candidates, np.argsort(~in_fold, axis=1, kind="stable")[:, :k], axis=1)
    if (short := in_fold.sum(axis=1) < k).any():
        nearest[short] = search(rows[short], rows, k)
    return np.sort(nearest, axis=1)


def _remembered(
    dataset: Dataset, supply: Supply, advance: Advance | None, rows: Rows, among: Rows, k: int
) -> Int[np.ndarray, "n k"]:
    digest = hashlib.sha256(np.concatenate([[k, len(rows)], rows, among]).astype(np.int64).tobytes())
    key = f"neighbours-{digest.hexdigest()[:32]}"
    found = dataset.memo.get(key)
    if any_process(found is None)[0] or found is None:
        found = dataset.memo[key] = _search(supply, rows, among, k, advance)
    return found


def _search(supply: Supply, rows: Rows, among: Rows, k: int, advance: Advance | None) -> np.ndarray:
    """The nearest first, then -1 if there are fewer than `k`. Each device takes a block of `rows` at a time."""
    stack, merge = _program(jax.device_count())
    blocks = [
        in_groups_of(
            sought.astype(np.int32), min(_ROWS_AT_ONCE, max(256, 1 << (len(sought) - 1).bit_length()))
        )
        for sought in (rows, among)
    ]
    rounds, found = in_groups_of(blocks[0], stack.size), []
    for number, sought in enumerate(rounds):
        sought_table, sought_places = supply.table(stack, sought)
        queries = stack.put((sought, sought_places))
        best = stack.put(
            (np.full((*sought.shape, k), -np.inf, np.float32), np.full((*sought.shape, k), PADDING, np.int32))
        )
        for place, block in enumerate(blocks[1]):
            others = np.tile(block, (stack.size, 1))
            table, places = supply.table(stack, others)
            best = jax.block_until_ready(
                merge(sought_table, table, queries, stack.put((others, places)), best)
            )
            if advance:
                advance((number + (place + 1) / len(blocks[1])) / len(rounds))
        found.append(stack.get(best[1]).reshape(-1, k))
    return np.concatenate(found)[: len(rows)]


@functools.cache
def _program(n_devices: int) -> tuple[Stack, Any]:
    stack = Stack(n_devices)
    return stack, stack.map(_merge, shared=2)


def _merge(
    sought_table: Table,
    table: Table,
    sought: tuple[Array, Array],
    others: tuple[Array, Array],
    best: tuple[Array, Array],
) -> tuple[Array, Array]:
    """`best`, the closeness and the number of each row's nearest so far, after seeing `others`."""
    x = jnp.take(sought_table.inputs, sought[1], axis=0, mode="clip")
    y = jnp.take(table.inputs, others[1], axis=0, mode="clip")
    # The negative squared distance without |x|², which does not change the order.
    closeness = 2 * (x @ y.T) - jnp.square(y).sum(1)[None]
    is_other = (others[0][None] != sought[0][:, None]) & (others[0][None] != PADDING)
    scores = jnp.hstack([best[0], jnp.where(is_other, closeness, -jnp.inf)])
    rows = jnp.hstack([best[1], jnp.where(is_other, others[0][None], PADDING)])
    scores, places = jax.lax.top_k(scores, best[0].shape[1])
    return scores, jnp.take_along_axis(rows, places, axis=1)
