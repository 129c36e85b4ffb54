"""The LSTM for a CPU, with its gradient written out. `models/recurrent.py` has the plain one, which this equals.

Only the product with the previous output has to wait for the previous step. So the inputs are projected before
the loop, and the gradient of all the weights is one product after it. The loops write their histories in place,
where `lax.scan` would copy each step in and out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# The output and the memory.
State = tuple[Float[Array, "batch hidden"], Float[Array, "batch hidden"]]
# The input kernel, the recurrent kernel, the bias, and the peepholes or None.
Weights = tuple[Array, Array, Array, Array | None]

# The products that skip a batch's trailing padding are compiled for this many lengths.
_LENGTHS = 4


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
    """Time is the first axis. Training skips the steps after `used`, whose outputs must not be read.

    A prediction skips none: it would gain less than it takes to trace the products of every length.
    """
    return _forward(x, weights, first, real, None, reverse)[0]


def _forward(
    x: Array, weights: Weights, first: State, real: Array, used: Array | None, reverse: bool
) -> tuple[tuple[Array, State], Any]:
    input_kernel, recurrent_kernel, bias, peepholes = weights
    # Gates that keep the memory and have no slope: the backward pass then needs no mask for them.
    shut = _for_each_gate([0, 1, 0, 0], len(recurrent_kernel))

    def projected(steps: int) -> Array:
        drives = (_rows(x[:steps]) @ input_kernel).reshape(steps, x.shape[1], -1)
        return jnp.pad(drives, [(0, len(x) - steps), (0, 0), (0, 0)])

    def step(t: Array, carry: Any) -> Any:
        (h, c), gates, (hs, cs) = carry  # A step's gates take the place of its projected input.
        z = _at(gates, t) + bias[None] + h @ recurrent_kernel
        gates = _put(gates, t, jnp.where(_at(real, t), _activated(z, c, peepholes), shut))
        i, f, g, o = _gates_at(gates, t)
        c = f * c + i * g
        h = jnp.where(_at(real, t), o * jnp.tanh(c), h)
        return (h, c), gates, (_put(hs, t, h), _put(cs, t, c))

    unchanged = tuple(jnp.broadcast_to(value, (len(x), *value.shape)) for value in first)
    start = first, _for_used_steps(projected, len(x), used), unchanged
    last, gates, states = _through_time(step, start, len(x) if used is None else used, reverse)
    return (states[0], last), (x, weights, first, real, used, gates, states)


def _backward(reverse: bool, saved: Any, cotangents: Any) -> tuple[Any, ...]:
    x, (input_kernel, recurrent_kernel, _, peepholes), first, real, used, gates, states = saved
    d_outputs, d_last = cotangents
    hs_before, cs_before = (
        jnp.concatenate([rest[1:], start[None]] if reverse else [start[None], rest[:-1]])
        for start, rest in zip(first, states, strict=True)
    )
    tanh_cs, by_gate = jnp.tanh(states[1]), gates.reshape(*x.shape[:2], 4, -1)
    back_kernel = _transposed(recurrent_kernel)
    is_i, is_f, is_g, is_o = np.eye(4, dtype=np.float32)[:, None, :, None]

    def step(t: Array, carry: Any) -> Any:
        (dh, dc), dzs = carry
        (i, f, g, o), c, tanh_c = _gates_at(gates, t), _at(cs_before, t), _at(tanh_cs, t)
        dh += _at(d_outputs, t)
        dc += dh * o * (1 - tanh_c**2)
        if peepholes is not None:
            dc += dh * tanh_c * o * (1 - o) * peepholes[2:]
        # One expression for the four gates is one kernel, where a concatenation would be five.
        d_gates = dc[:, None] * (is_i * g[:, None] + is_f * c[:, None] + is_g * i[:, None])
        d_gates += is_o * dh[:, None] * tanh_c[:, None]
        gate = _at(by_gate, t)
        dzs = _put(dzs, t, d_gates * (1 - gate) * (gate + is_g))  # The slope of a sigmoid, or of tanh.
        dz, dc = _at(dzs, t), dc * f
        if peepholes is not None:
            dc += dz[:, 0] * peepholes[:1] + dz[:, 1] * peepholes[1:2]
        return (jnp.where(_at(real, t), dz.reshape(len(dz), -1) @ back_kernel, dh), dc), dzs

    end = d_last, jnp.zeros_like(by_gate)
    d_first, dz = _through_time(step, end, len(x) if used is None else used, not reverse)
    d_peepholes = None
    if peepholes is not None:
        pairs = (dz[:, :, 0], cs_before), (dz[:, :, 1], cs_before), (dz[:, :, 3], states[1])
        d_peepholes = jnp.stack([(d_gate * c).sum((0, 1)) for d_gate, c in pairs])
    dz = dz.reshape(*x.shape[:2], -1)

    def of_weights(steps: int) -> tuple[Array, Array, Array]:
        return _weight_gradients(*(_rows(values[:steps]) for values in (x, hs_before, dz)))

    dx = (_rows(dz) @ input_kernel.T).reshape(x.shape)
    return dx, (*_for_used_steps(of_weights, len(x), used), d_peepholes), d_first, None, None


_recur.defvjp(_forward, _backward)


def _activated(z: Array, c: Array, peepholes: Array | None) -> Array:
    """The four gates side by side, from their pre-activations and the previous memory."""
    if peepholes is None:
        slope = _for_each_gate([0.5, 0.5, 1, 0.5], c.shape[1])
        return jnp.tanh(z * slope) * slope + (1 - slope)  # sigmoid(z) = (tanh(z / 2) + 1) / 2
    (i, f, g, o), (to_i, to_f, to_o) = jnp.split(z, 4, 1), jnp.split(peepholes, 3)
    i, f, g = jax.nn.sigmoid(i + to_i * c), jax.nn.sigmoid(f + to_f * c), jnp.tanh(g)
    return jnp.concatenate([i, f, g, jax.nn.sigmoid(o + to_o * (f * c + i * g))], 1)


def _weight_gradients(x: Array, h: Array, dz: Array) -> tuple[Array, Array, Array]:
    """Of the two kernels and the bias. One product serves all three, unless cutting up its result costs more."""
    seen = [x, h, jnp.ones_like(h[:, :1])]
    if h.shape[1] > len(h):
        of_x, of_h, of_ones = (_transposed(part) @ dz for part in seen)
        return of_x, of_h, of_ones[0]
    joined = _transposed(jnp.concatenate(seen, axis=1)) @ dz
    return joined[: x.shape[1]], joined[x.shape[1] : -1], joined[-1]


def _for_each_gate(values: list[float], hidden: int) -> Float[np.ndarray, "1 gates"]:
    return np.repeat(np.array([values], np.float32), hidden, axis=1)


def _gates_at(gates: Array, t: Array) -> list[Array]:
    """Each gate is sliced from the history itself. XLA's CPU code for a split of one slice is not vectorised."""
    size = (1, gates.shape[1], gates.shape[2] // 4)
    starts = [(t, *np.int32([0, gate * size[2]])) for gate in range(4)]
    return [jax.lax.dynamic_slice(gates, start, size, allow_negative_indices=False)[0] for start in starts]


def _transposed(matrix: Array) -> Array:
    """A real copy. XLA would fold the transposition into the next product, which then takes a slower kernel."""
    return jax.lax.optimization_barrier(matrix.T)


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _at(history: Array, t: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(history, t, keepdims=False, allow_negative_indices=False)


def _put(history: Array, t: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(history, value, t, 0, allow_negative_indices=False)


def _through_time(step: Callable[[Array, Any], Any], carry: Any, length: int | Array, reverse: bool) -> Any:
    """The counter is the time itself, which spares each step the working out of an index."""
    return jax.lax.while_loop(
        lambda now: now[0] >= 0 if reverse else now[0] < length,
        lambda now: (now[0] + (-1 if reverse else 1), step(*now)),
        (jnp.int32(length - 1 if reverse else 0), carry),
    )[1]


def _for_used_steps(function: Callable[[int], Any], length: int, used: Array | None) -> Any:
    """`function(steps)`, where `steps` is `used` rounded up to one of a few shares of `length`."""
    if used is None:
        return function(length)
    choices = np.unique(-(-length * np.arange(1, _LENGTHS + 1) // _LENGTHS))
    return jax.lax.switch(jnp.sum(used > choices), [functools.partial(function, int(n)) for n in choices])


@jax.custom_batching.custom_vmap
def _steps_in_use(mask: Bool[Array, "time batch"]) -> Array:
    """How many steps it takes to reach the last real position."""
    return jnp.max(jnp.arange(1, len(mask) + 1, dtype=jnp.int32), where=mask.any(1), initial=0)


@_steps_in_use.def_vmap
def _steps_of_longest(size: int, batched: Any, masks: Array) -> tuple[Array, bool]:
    """One number for all. A loop of several lengths would copy its whole history at every step."""
    return _steps_in_use(masks.any(0)), False
