"""The sequence-to-label network of Michielli, Acharya and Molinari (2019).

Its batches are hundreds wide and have no padding in time, so its LSTM is laid out unlike `recurrent.LSTM`:
the batch is the last axis, which makes each gate one contiguous block, and each step is one product.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jsleep.models.layers import Dense, narrowest, on_cpu, product, transposed
from jsleep.models.recurrent import State, gates, lstm_weights, with_forget_bias
from jsleep.models.signature import Blocks, Labels, Mask, Output
from jsleep.models.time_loop import at_time, through_time, with_time

_GLOROT = nn.initializers.glorot_uniform()


def _seen(h: Array, x: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(x[:1]), h, x])


def _gates_at(opened: Array, t: Array, first: int, count: int = 1) -> Array:
    """Some of a step's gates, sliced from the history itself. XLA does not vectorise a split of one slice."""
    by_gate = opened.reshape(4 * len(opened), -1, opened.shape[-1])
    return jax.lax.dynamic_slice_in_dim(by_gate, 4 * t + first, count, allow_negative_indices=False)


def _forward(kernel: Array, xs: Array, used: Array | None, every_step: bool, dtype: Any) -> tuple[Array, Any]:
    """The history of states has one more step than that of the gates: it begins with the zeros before the first."""
    kernel, hidden, (length, features, batch) = kernel.astype(dtype), kernel.shape[1] // 4, xs.shape
    flipped = transposed(kernel)

    def step(t: Array, history: tuple[Array, State]) -> tuple[Array, State]:
        opened, (hs, cs) = history

        def drive(n: int) -> Array:
            return product(flipped[:, : 1 + hidden + n], _seen(at_time(hs, t), at_time(xs, t)[:n]), dtype)

        opened = with_time(opened, t, gates(narrowest(drive, features, used), at_time(cs, t), axis=0))
        i, f, g, o = (_gates_at(opened, t, gate)[0] for gate in range(4))
        cs = with_time(cs, t + 1, f * at_time(cs, t) + i * g)
        return opened, State(with_time(hs, t + 1, o * jnp.tanh(at_time(cs, t + 1))), cs)

    blank = jnp.zeros((length + 1, hidden, batch))
    start = jnp.zeros((length, 4 * hidden, batch)), State(blank, blank)
    opened, states = through_time(step, start, length, reverse=False)
    return states.h[1:] if every_step else states.h[-1], (kernel, xs, used, opened, states)


def _gate_gradients(opened: Array, cs: Array, t: Array, d: State) -> tuple[Array, Array]:
    """One step backwards: from the new state's gradient `d`, those of the pre-activations and the old memory."""
    value, (i, f, g, o) = _gates_at(opened, t, 0, 4), (_gates_at(opened, t, gate) for gate in range(4))
    # One expression for the four gates, as XLA does not vectorise a concatenation of four.
    is_i, is_f, is_g, is_o = np.eye(4, dtype=np.float32)[..., None, None]
    dh, c, squashed = d.h[None], at_time(cs, t)[None], jnp.tanh(at_time(cs, t + 1))[None]
    dc = d.c[None] + dh * o * (1 - squashed**2)
    d_gates = dc * (is_i * g + is_f * c + is_g * i) + is_o * dh * squashed
    return (d_gates * (1 - value) * (value + is_g)).reshape(opened.shape[1:]), (dc * f)[0]


def _backward(every_step: bool, dtype: Any, saved: Any, d_outputs: Array) -> tuple[Array, Array, None]:
    kernel, xs, used, opened, states = saved
    hidden, zeros = states.c.shape[1], jnp.zeros_like(states.c[0])
    recurrent, from_inputs = kernel[1 : 1 + hidden], kernel[1 + hidden :]

    def gradients(n: int) -> tuple[Array, Array]:
        def step(t: Array, later: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            d, d_kernel, d_xs = later
            d = State(d.h + at_time(d_outputs, t), d.c) if every_step else d
            dz, dc = _gate_gradients(opened, states.c, t, d)
            d_kernel += product(dz, _seen(at_time(states.h, t), at_time(xs, t)[:n]).T, dtype)
            d_xs = with_time(d_xs, t, product(from_inputs, dz, dtype))
            return State(product(recurrent, dz, dtype), dc), d_kernel, d_xs

        last = State(zeros if every_step else d_outputs, zeros)
        end = last, jnp.zeros((4 * hidden, 1 + hidden + n)), jnp.zeros_like(xs)
        _, d_kernel, d_xs = through_time(step, end, len(xs), reverse=True)
        return jnp.pad(d_kernel.T, [(0, xs.shape[1] - n), (0, 0)]), d_xs

    d_kernel, d_xs = narrowest(gradients, xs.shape[1], used)
    return d_kernel, d_xs, None


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def _recur(kernel: Array, xs: Array, used: Array | None, every_step: bool, dtype: Any) -> Array:
    """The rows of `kernel` are the bias, the recurrent weights and the input weights.

    With `used`, the features after that many must be zero.
    """
    return _forward(kernel, xs, used, every_step, dtype)[0]


_recur.defvjp(_forward, _backward)


class _Layer(nn.Module):
    """An LSTM from `[blocks, features, batch]` to its output at every step, or at the last alone.

    Attributes:
      skips_zeros: leave out of the products the features that are zero throughout. Each fold zeroes those
        that it did not select, so that all folds have one shape.
    """

    hidden: int
    forget_bias: float
    skips_zeros: bool
    dtype: Any

    @nn.compact
    def __call__(self, xs: Array, every_step: bool) -> Array:
        w = with_forget_bias(
            lstm_weights(self, "forward", xs.shape[1], self.hidden, _GLOROT), self.forget_bias
        )
        from_inputs, used = w.input_kernel, None
        if self.skips_zeros:
            unused = (xs == 0).all((0, 2))
            order, used = jnp.argsort(unused), jnp.sum(~unused)
            xs, from_inputs = xs[:, order], from_inputs[order]
        kernel = jnp.concatenate([w.bias[None], w.recurrent_kernel, from_inputs])
        return _recur(kernel, xs, used, every_step, self.dtype)


class BlockLSTM(nn.Module):
    """Stacked LSTMs that read the one-second blocks of an epoch; their last output gives its class."""

    n_classes: int
    hidden: tuple[int, ...]
    forget_bias: float = 1.0
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self, inputs: Blocks, mask: Mask, carry: Any = None, labels: Labels | None = None, train: bool = False
    ) -> Output:
        x = jnp.where(mask[..., None, None], inputs, 0).reshape(-1, *inputs.shape[2:]).transpose(1, 2, 0)
        for index, units in enumerate(self.hidden):
            layer = _Layer(units, self.forget_bias, index == 0 and on_cpu(), self.dtype, name=f"lstm_{index}")
            x = layer(x, every_step=index < len(self.hidden) - 1)
        summary = x.T.reshape(*mask.shape, -1)
        self.sow("intermediates", "activations", summary)
        return Dense(self.n_classes, _GLOROT, dtype=self.dtype, name="output")(summary), None
