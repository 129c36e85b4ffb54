"""Masked recurrent layers, written for the speed of their gradient.

Only the product with the previous output has to wait for the previous step. So the inputs are projected
before the loop, and the gradient of all the weights is one product after it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float

from jsleep.models.layers import (
    matmul,
    narrowest,
    on_cpu,
    product,
    product_by_rows,
    staggered,
    transposed,
    uniform,
)
from jsleep.models.signature import Features, Mask
from jsleep.models.time_loop import at_time, steps_in_use, through_time, with_time


class State(NamedTuple):
    """An LSTM's output and memory, each `[batch, hidden]`."""

    h: Array
    c: Array


class Weights(NamedTuple):
    """One direction of an LSTM. The gates lie side by side in the order input, forget, candidate, output."""

    input_kernel: Array
    recurrent_kernel: Array
    bias: Array
    peepholes: Array | None


def _by_gate(values: list[float], hidden: int) -> np.ndarray:
    return np.repeat(np.array(values, np.float32), hidden)


def gates(z: Array, c: Array, peepholes: Array | None = None, axis: int = 1) -> Array:
    """The four gates, from their pre-activations and the previous memory. The units lie along `axis`."""
    # sigmoid(z) = (tanh(z / 2) + 1) / 2, so one tanh serves all four.
    slope = np.expand_dims(_by_gate([0.5, 0.5, 1, 0.5], c.shape[axis]), 1 - axis)
    if peepholes is None:
        return jnp.tanh(z * slope) * slope + (1 - slope)
    (i, f, g, o), (to_i, to_f, to_o) = jnp.split(z, 4, axis), jnp.split(peepholes, 3, 1 - axis)
    i, f, g = nn.sigmoid(i + to_i * c), nn.sigmoid(f + to_f * c), jnp.tanh(g)
    return jnp.concatenate([i, f, g, nn.sigmoid(o + to_o * (f * c + i * g))], axis)


def advance(opened: Sequence[Array], c: Array) -> State:
    """The state that the four gates make of the previous memory."""
    i, f, g, o = opened
    c = f * c + i * g
    return State(o * jnp.tanh(c), c)


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _gates_at(history: Array, t: Array) -> list[Array]:
    """Each gate is sliced from `history` itself. XLA's CPU code for a split of one slice is not vectorised."""
    size = (1, history.shape[1], history.shape[2] // 4)
    starts = [(t, 0, gate * size[2]) for gate in range(4)]
    return [jax.lax.dynamic_slice(history, start, size, allow_negative_indices=False)[0] for start in starts]


def _forward(
    w: Weights, x: Array, mask: Array, used: Array | None, first: State, reverse: bool, dtype: Any
) -> tuple[Any, Any]:
    def drive(n: int) -> Array:
        known = product(_rows(x[:n]), w.input_kernel, dtype).reshape(n, x.shape[1], -1)
        return jnp.pad(known, [(0, len(x) - n), (0, 0), (0, 0)])

    kernel = staggered(w.recurrent_kernel.astype(dtype))
    # Gates that keep the memory and have no slope: the backward pass then needs no mask for them.
    shut = _by_gate([0, 1, 0, 0], len(kernel))[None]

    def step(t: Array, carry: tuple[State, Array, State]) -> tuple[State, Array, State]:
        state, opened, states = carry  # A step's gates take the place of its drive.
        recurrent = product_by_rows(state.h, kernel, dtype)[:, : len(w.bias)]
        z, real = at_time(opened, t) + w.bias[None] + recurrent, at_time(mask, t)
        opened = with_time(opened, t, jnp.where(real, gates(z, state.c, w.peepholes), shut))
        h, c = advance(_gates_at(opened, t), state.c)
        h = jnp.where(real, h, state.h)
        return State(h, c), opened, State(with_time(states.h, t, h), with_time(states.c, t, c))

    unchanged = State(*(jnp.broadcast_to(value, (len(x), *value.shape)) for value in first))
    start = first, narrowest(drive, len(x), used), unchanged
    last, opened, states = through_time(step, start, len(x) if used is None else used, reverse)
    return (states.h, last), (w, x, mask, used, first, opened, states)


def _backward(reverse: bool, dtype: Any, saved: Any, cotangents: Any) -> tuple[Any, ...]:
    w, x, mask, used, first, opened, states = saved
    d_outputs, d_last = cotangents
    kernel = transposed(staggered(w.recurrent_kernel.astype(dtype), axis=0))
    before = jax.tree.map(
        lambda start, rest: jnp.concatenate([rest[1:], start[None]] if reverse else [start[None], rest[:-1]]),
        first,
        states,
    )
    squashed, by_gate = jnp.tanh(states.c), opened.reshape(*x.shape[:2], 4, -1)
    is_i, is_f, is_g, is_o = np.eye(4, dtype=np.float32)[:, None, :, None]

    def step(t: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        d, dzs = carry
        (i, f, g, o), c, tanh_c = _gates_at(opened, t), at_time(before.c, t), at_time(squashed, t)
        dh = d.h + at_time(d_outputs, t)
        dc = d.c + dh * o * (1 - tanh_c**2)
        if w.peepholes is not None:
            dc += dh * tanh_c * o * (1 - o) * w.peepholes[2:]
        # One expression for the four gates is one kernel, where a concatenation would be five.
        d_gates = dc[:, None] * (is_i * g[:, None] + is_f * c[:, None] + is_g * i[:, None])
        d_gates += is_o * dh[:, None] * tanh_c[:, None]
        value = at_time(by_gate, t)
        dzs = with_time(dzs, t, d_gates * (1 - value) * (value + is_g))
        dz, dc = at_time(dzs, t), dc * f
        if w.peepholes is not None:
            dc += dz[:, 0] * w.peepholes[:1] + dz[:, 1] * w.peepholes[1:2]
        earlier = product_by_rows(dz.reshape(len(dz), -1), kernel, dtype)[:, : dh.shape[1]]
        return State(jnp.where(at_time(mask, t), earlier, dh), dc), dzs

    end = d_last, jnp.zeros_like(by_gate)
    d_first, dz = through_time(step, end, len(x) if used is None else used, not reverse)
    d_peepholes = None
    if w.peepholes is not None:
        pairs = (dz[:, :, 0], before.c), (dz[:, :, 1], before.c), (dz[:, :, 3], states.c)
        d_peepholes = jnp.stack([(d_gate * c).sum((0, 1)) for d_gate, c in pairs])
    dz = dz.reshape(*x.shape[:2], -1)
    dx = product(_rows(dz), w.input_kernel.T, dtype).reshape(x.shape)

    def of_weights(n: int) -> tuple[Array, Array, Array]:
        return _weight_gradients(_rows(x[:n]), _rows(before.h[:n]), _rows(dz[:n]), dtype)

    d_input, d_recurrent, d_bias = narrowest(of_weights, len(x), used)
    return Weights(d_input, d_recurrent, d_bias, d_peepholes), dx, None, None, d_first


def _weight_gradients(x: Array, h: Array, dz: Array, dtype: Any) -> tuple[Array, Array, Array]:
    """Of the two kernels and the bias. One product serves all three, unless cutting up its result costs more."""
    seen = [x, h, jnp.ones((len(dz), 1))]
    if h.shape[1] > len(h):
        of_x, of_h, of_ones = (product(transposed(part.astype(dtype)), dz, dtype) for part in seen)
        return of_x, of_h, of_ones[0]
    dw = product(transposed(jnp.concatenate(seen, axis=1).astype(dtype)), dz, dtype)
    return dw[: x.shape[1]], dw[x.shape[1] : -1], dw[-1]


@functools.partial(jax.custom_vjp, nondiff_argnums=(5, 6))
def _recur(
    w: Weights, x: Array, mask: Array, used: Array | None, first: State, reverse: bool, dtype: Any
) -> tuple[Array, State]:
    """One direction over `x` `[time, batch, features]`: every output, and the last state.

    With `used`, the steps after that many must be masked, and their outputs must not be read. Training skips
    them. Predicting would gain less than it takes to trace the products of every length.
    """
    return _forward(w, x, mask, None, first, reverse, dtype)[0]


_recur.defvjp(_forward, _backward)


def lstm_weights(
    module: nn.Module,
    prefix: str,
    inputs: int,
    hidden: int,
    init: Initializer | None,
    peepholes: bool = False,
) -> Weights:
    """Declares one direction's parameters in `module`. Without `init` they start as PyTorch's do."""
    small = uniform(hidden**-0.5)
    return Weights(
        module.param(f"{prefix}_input_kernel", init or small, (inputs, 4 * hidden)),
        module.param(f"{prefix}_recurrent_kernel", init or small, (hidden, 4 * hidden)),
        module.param(f"{prefix}_bias", nn.initializers.zeros if init else small, (4 * hidden,)),
        module.param(f"{prefix}_peepholes", small, (3, hidden)) if peepholes else None,
    )


def with_forget_bias(w: Weights, forget_bias: float) -> Weights:
    """`w` with a constant added to its forget gate, where weight decay cannot wear it away."""
    return w._replace(bias=jnp.add(w.bias, _by_gate([0, forget_bias, 0, 0], len(w.recurrent_kernel))))


def _time_major(inputs: Array, mask: Array) -> tuple[Array, Array]:
    return jnp.swapaxes(jnp.where(mask[..., None], inputs, 0), 0, 1).astype(jnp.float32), mask.T[..., None]


class LSTM(nn.Module):
    """An LSTM layer (Hochreiter and Schmidhuber, 1997) in one direction or both, with one bias.

    A masked step leaves the state as it was, so padding at the end does not disturb the backward direction.

    Attributes:
      peepholes: let the input and forget gates see the old memory, and the output gate the new.
      forget_bias: a constant added to the forget gate.
      kernel_init: with None, every parameter is uniform within `1 / sqrt(hidden)`, as in PyTorch.
    """

    hidden: int
    bidirectional: bool = False
    peepholes: bool = False
    forget_bias: float = 0.0
    kernel_init: Initializer | None = None
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self,
        inputs: Features,
        mask: Mask,
        state: tuple[State, ...] | None = None,
        affine: tuple[Array, Array] | None = None,
    ) -> tuple[Float[Array, "batch time outputs"], tuple[State, ...]]:
        """The outputs of the directions side by side, and the last state of each.

        With `affine = (scale, shift)` the layer reads `inputs * scale + shift`. It folds them into its
        weights, which spares training the gradient with respect to every input.
        """
        x, real = _time_major(inputs, mask)
        used = steps_in_use(real) if on_cpu() else None
        zeros = jnp.zeros((len(inputs), self.hidden))
        results = []
        for index, name in enumerate(("forward", "backward")[: 1 + self.bidirectional]):
            w = lstm_weights(self, name, x.shape[-1], self.hidden, self.kernel_init, self.peepholes)
            w = with_forget_bias(w, self.forget_bias)
            if affine is not None:
                shifted = w.bias + jnp.dot(affine[1], w.input_kernel, precision="highest")
                w = w._replace(input_kernel=affine[0][:, None] * w.input_kernel, bias=shifted)
            first = State(zeros, zeros) if state is None else State(*state[index])
            hs, end = _recur(w, x, real, used, first, name == "backward", self.dtype)
            if used is not None:
                held = first.h if name == "backward" else end.h
                hs = jnp.where(jnp.arange(len(x))[:, None, None] < used, hs, held[None])
            results.append((hs, end))
        outputs, last = zip(*results, strict=True)
        return jnp.swapaxes(jnp.concatenate(outputs, axis=-1), 0, 1), last


class BiRNN(nn.Module):
    """A plain tanh recurrence in both directions, masked as `LSTM` is."""

    hidden: int
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self, inputs: Features, mask: Mask, state: tuple[Array, ...] | None = None
    ) -> tuple[Float[Array, "batch time outputs"], tuple[Array, ...]]:
        x, real = _time_major(inputs, mask)
        n, init = self.hidden, uniform(self.hidden**-0.5)

        def direction(name: str, first: Array) -> tuple[Array, Array]:
            drive = matmul(_rows(x), self.param(f"{name}_input_kernel", init, (x.shape[-1], n)), self.dtype)
            drive = (drive + self.param(f"{name}_bias", init, (n,))[None]).reshape(*x.shape[:2], n)
            kernel = self.param(f"{name}_recurrent_kernel", init, (n, n))

            def step(h: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
                h = jnp.where(inputs[1], jnp.tanh(inputs[0] + matmul(h, kernel, self.dtype)), h)
                return h, h

            return jax.lax.scan(step, first, (drive, real), reverse=name == "backward")

        state = state or (jnp.zeros((len(inputs), n)),) * 2
        last, outputs = zip(direction("forward", state[0]), direction("backward", state[1]), strict=True)
        return jnp.swapaxes(jnp.concatenate(outputs, axis=-1), 0, 1), last
