"""The LSTM for a CPU, with its gradient written out. `models/recurrent.py` has the plain one, which this equals.

Only the product with the previous output has to wait for the previous step. So the inputs are projected before
the loop, and the gradient of all the weights is one product after it. A wide batch makes a good product at each
step, and takes both inside the loop, while the step is in the cache. The loops write their histories in place,
where `lax.scan` would copy each step in and out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsleep.kernels.device import VECTOR, unfused

# The output and the memory.
State = tuple[Float[Array, "batch hidden"], Float[Array, "batch hidden"]]
# The input kernel, the recurrent kernel, the bias, and the peepholes or None.
Weights = tuple[Array, Array, Array, Array | None]

# From this size of batch, one step makes a good product.
_WIDE_BATCH = 128


@functools.partial(jax.jit, static_argnames="reverse")
def fast_lstm(
    inputs: Float[Array, "batch time features"],
    weights: Weights,
    first: State,
    mask: Bool[Array, "batch time"] | None,
    reverse: bool,
) -> tuple[Float[Array, "batch time hidden"], State]:
    """One direction's outputs, and its last state. `rewriting` relies on the name and the order of arguments."""
    x = inputs.swapaxes(0, 1)
    if mask is None:
        outputs, last = _recur(x, tuple(weights), tuple(first), jnp.ones((len(x), 1, 1), bool), None, reverse)
        return outputs.swapaxes(0, 1), last
    real, used = mask.T[..., None], _steps_in_use(mask.T)
    outputs, last = _recur(jnp.where(real, x, 0), tuple(weights), tuple(first), real, used, reverse)
    held = first[0] if reverse else last[0]
    return jnp.where(jnp.arange(len(x))[:, None, None] < used, outputs, held[None]).swapaxes(0, 1), last


@functools.partial(jax.custom_vjp, nondiff_argnums=(5,))
def _recur(
    x: Array, weights: Weights, first: State, real: Array, used: Array | None, reverse: bool
) -> tuple[Array, State]:
    """Time is the first axis. The loops skip the steps after `used`, whose outputs must not be read."""
    return _forward(x, weights, first, real, used, reverse)[0]


def _forward(
    x: Array, weights: Weights, first: State, real: Array, used: Array | None, reverse: bool
) -> tuple[tuple[Array, State], Any]:
    """The histories of states have one more place than there are steps, for the state before the first."""
    input_kernel, recurrent_kernel, bias, peepholes = weights
    both_kernels = jnp.concatenate([input_kernel, recurrent_kernel])
    # Gates that keep the memory and have no slope: the backward pass then needs no mask for them.
    shut = _for_each_gate([0, 1, 0, 0], len(recurrent_kernel))

    def step(t: Array, carry: Any) -> Any:
        (h, c), gates, (hs, cs) = carry  # A step's gates take the place of its projected input.
        if _is_wide(x):
            z = jnp.concatenate([_at(x, t), h], axis=1) @ both_kernels + bias[None]
        else:
            z = _at(gates, t) + bias[None] + h @ recurrent_kernel
        gates = _put(gates, t, jnp.where(_at(real, t), _activated(z, c, peepholes), shut))
        i, f, g, o = _gates_at(gates, t)
        c = f * c + i * g
        h = jnp.where(_at(real, t), o * jnp.tanh(c), h)
        _, after = _places(t, reverse)
        return (h, c), gates, (_put(hs, after, h), _put(cs, after, c))

    shape = (*x.shape[:2], len(bias))
    gates = jnp.zeros(shape, x.dtype) if _is_wide(x) else (_rows(x) @ input_kernel).reshape(shape)
    states = tuple(jnp.broadcast_to(value, (len(x) + 1, *value.shape)) for value in first)
    last, gates, states = _through_time(
        step, (first, gates, states), len(x) if used is None else used, reverse
    )
    return (_before_and_after(states[0], reverse)[1], last), (x, weights, real, used, gates, states)


def _backward(reverse: bool, saved: Any, cotangents: Any) -> tuple[Any, ...]:
    x, weights, real, used, gates, (hs, cs) = saved
    (input_kernel, recurrent_kernel, _, peepholes), (d_outputs, d_last) = weights, cotangents
    to_h, to_x, tanh_cs = _backwards(recurrent_kernel), _backwards(input_kernel), jnp.tanh(cs)

    def step(t: Array, carry: Any) -> Any:
        """`kept` is the history of `dz`, or for a wide batch the gradients of the inputs and the weights."""
        (dh, dc), kept = carry
        before, after = _places(t, reverse)
        (_, f, _, o), c = _gates_at(gates, t), _at(cs, before)
        tanh_c = jnp.tanh(_at(cs, after)) if _is_wide(x) else _at(tanh_cs, after)
        dh += _at(d_outputs, t)
        dc += dh * o * (1 - tanh_c**2)
        if peepholes is not None:
            dc += dh * tanh_c * o * (1 - o) * peepholes[2:]
        if _is_wide(x):
            dz = unfused(_gate_gradients, gates, t, c, tanh_c, dh, dc)
            of_step = _weight_gradients(weights, _at(x, t), _at(hs, before), c, _at(cs, after), dz)
            kept = _put(kept[0], t, to_x(dz)), jax.tree.map(jnp.add, kept[1], of_step)
        else:
            kept = _put(kept, t, _gate_gradients(gates, t, c, tanh_c, dh, dc))
            dz = _at(kept, t)
        dc *= f
        if peepholes is not None:
            dc += dz[:, 0] * peepholes[:1] + dz[:, 1] * peepholes[1:2]
        return (jnp.where(_at(real, t), to_h(dz), dh), dc), kept

    def loop(kept: Any) -> Any:
        return _through_time(step, (d_last, kept), len(x) if used is None else used, not reverse)

    if _is_wide(x):
        d_first, (dx, d_weights) = loop(jax.tree.map(jnp.zeros_like, (x, weights)))
        return dx, d_weights, d_first, None, None

    d_first, dz = loop(jnp.zeros_like(gates).reshape(*x.shape[:2], 4, -1))
    histories = x, _before_and_after(hs, reverse)[0], *_before_and_after(cs, reverse), dz
    dx = (dz.reshape(-1, gates.shape[2]) @ input_kernel.T).reshape(x.shape)
    return dx, _weight_gradients(weights, *map(_rows, histories)), d_first, None, None


_recur.defvjp(_forward, _backward)


def _activated(z: Array, c: Array, peepholes: Array | None) -> Array:
    """The four gates side by side, from their pre-activations and the previous memory."""
    if peepholes is None:
        slope = _for_each_gate([0.5, 0.5, 1, 0.5], c.shape[1])
        return jnp.tanh(z * slope) * slope + (1 - slope)  # sigmoid(z) = (tanh(z / 2) + 1) / 2
    (i, f, g, o), (to_i, to_f, to_o) = jnp.split(z, 4, 1), jnp.split(peepholes, 3)
    i, f, g = jax.nn.sigmoid(i + to_i * c), jax.nn.sigmoid(f + to_f * c), jnp.tanh(g)
    return jnp.concatenate([i, f, g, jax.nn.sigmoid(o + to_o * (f * c + i * g))], 1)


def _gate_gradients(
    gates: Array, t: Array, c: Array, tanh_c: Array, dh: Array, dc: Array
) -> Float[Array, "batch 4 hidden"]:
    """`dz`, of a step's pre-activations. One expression for four gates is one kernel; a concatenation is five."""
    (i, _, g, _), gate = _gates_at(gates, t), _at(gates.reshape(*gates.shape[:2], 4, -1), t)
    is_i, is_f, is_g, is_o = np.eye(4, dtype=np.float32)[:, None, :, None]
    d_gates = dc[:, None] * (is_i * g[:, None] + is_f * c[:, None] + is_g * i[:, None])
    d_gates += is_o * dh[:, None] * tanh_c[:, None]
    return d_gates * (1 - gate) * (gate + is_g)  # The slope of a sigmoid, or of tanh.


def _weight_gradients(
    weights: Weights, x: Array, h: Array, old_c: Array, new_c: Array, dz: Float[Array, "rows 4 hidden"]
) -> Weights:
    """Summed over the rows. One product serves both kernels and the bias, unless cutting it up costs more."""
    of_peepholes = None
    if weights[3] is not None:
        pairs = (dz[:, 0], old_c), (dz[:, 1], old_c), (dz[:, 3], new_c)
        of_peepholes = jnp.stack([(d_gate * c).sum(0) for d_gate, c in pairs])
    seen, dz = [x, h, jnp.ones_like(h[:, :1])], dz.reshape(len(dz), -1)
    if h.shape[1] > len(h):
        of_x, of_h, of_ones = (_transposed(part) @ dz for part in seen)
        return of_x, of_h, of_ones[0], of_peepholes
    joined = _transposed(jnp.concatenate(seen, axis=1)) @ dz
    return joined[: x.shape[1]], joined[x.shape[1] : -1], joined[-1], of_peepholes


def _is_wide(x: Float[Array, "time batch features"]) -> bool:
    return x.shape[1] >= _WIDE_BATCH


def _places(t: Array, reverse: bool) -> tuple[Array, Array]:
    """Where a history of states holds the one before step `t`, and the one after it."""
    return (t + 1, t) if reverse else (t, t + 1)


def _before_and_after(history: Array, reverse: bool) -> tuple[Array, Array]:
    """The states before each step, and after each."""
    return (history[1:], history[:-1]) if reverse else (history[:-1], history[1:])


def _for_each_gate(values: list[float], hidden: int) -> Float[np.ndarray, "1 gates"]:
    return np.repeat(np.array([values], np.float32), hidden, axis=1)


def _gates_at(gates: Array, t: Array) -> list[Array]:
    """Each gate is sliced from the history itself. XLA's CPU code for a split of one slice is not vectorised."""
    size = (1, gates.shape[1], gates.shape[2] // 4)
    starts = [(t, np.int32(0), np.int32(gate * size[2])) for gate in range(4)]
    return [jax.lax.dynamic_slice(gates, start, size, allow_negative_indices=False)[0] for start in starts]


def _backwards(kernel: Array) -> Callable[[Array], Array]:
    """`dz -> dz @ kernel.T`, for a loop. The product is quicker with columns that fill whole vectors."""
    padded = _transposed(jnp.pad(kernel, [(0, -len(kernel) % VECTOR), (0, 0)]))
    return lambda dz: (dz.reshape(len(dz), -1) @ padded)[:, : len(kernel)]


def _transposed(matrix: Array) -> Array:
    """A real copy. XLA would fold the transposition into the next product, which then takes a slower kernel."""
    return jax.lax.optimization_barrier(matrix.T)


def _rows(x: Float[Array, "time batch *rest"]) -> Float[Array, "rows *rest"]:
    return x.reshape(-1, *x.shape[2:])


def _at(history: Array, t: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(history, t, 1, allow_negative_indices=False)[0]


def _put(history: Array, t: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(history, value, t, 0, allow_negative_indices=False)


def _through_time(step: Callable[[Array, Any], Any], carry: Any, length: int | Array, reverse: bool) -> Any:
    """The counter is the time itself, which spares each step the working out of an index."""
    return jax.lax.while_loop(
        lambda now: now[0] >= 0 if reverse else now[0] < length,
        lambda now: (now[0] + (-1 if reverse else 1), step(*now)),
        (jnp.int32(length - 1 if reverse else 0), carry),
    )[1]


@jax.custom_batching.custom_vmap
def _steps_in_use(mask: Bool[Array, "time batch"]) -> Array:
    """How many steps it takes to reach the last real position."""
    return jnp.max(jnp.arange(1, len(mask) + 1, dtype=jnp.int32), where=mask.any(1), initial=0)


@_steps_in_use.def_vmap
def _steps_of_longest(size: int, batched: Any, masks: Array) -> tuple[Array, bool]:
    """One number for all. A loop of several lengths would copy its whole history at every step."""
    return _steps_in_use(masks.any(0)), False
