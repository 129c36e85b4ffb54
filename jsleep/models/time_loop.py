"""A loop over time that reads and writes its histories in place. `lax.scan` would copy each step in and out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def at_time(history: Array, t: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(history, t, keepdims=False, allow_negative_indices=False)


def with_time(history: Array, t: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(history, value, t, 0, allow_negative_indices=False)


def through_time(step: Callable[..., Any], carry: Any, length: int | Array, reverse: bool) -> Any:
    """The counter is the time itself, which spares each step the working out of an index."""
    return jax.lax.while_loop(
        lambda now: now[0] >= 0 if reverse else now[0] < length,
        lambda now: (now[0] + (-1 if reverse else 1), step(*now)),
        (length - 1 if reverse else 0, carry),
    )[1]


@jax.custom_batching.custom_vmap
def steps_in_use(mask: Array) -> Array:
    """How many steps of `mask`, `[time, ...]`, it takes to reach the last real position."""
    real = mask.reshape(len(mask), -1).any(1)
    return jnp.max(jnp.arange(1, len(mask) + 1, dtype=jnp.int32), where=real, initial=0)


@steps_in_use.def_vmap
def _steps_of_longest(size: int, batched: Any, masks: Array) -> tuple[Array, bool]:
    """One number for all. A loop of several lengths would copy its whole history at every step."""
    return steps_in_use(masks.any(0)), False
