"""The sequence-to-label network of Michielli, Acharya and Molinari (2019).

Its batches are hundreds wide and have no padding in time, so its LSTM is laid out unlike `recurrent.LSTM`:
the batch is the last axis, which makes each gate one contiguous block, and each step is one product.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jsleep.models.layers import Dense, product, transposed
from jsleep.models.recurrent import State, advance, gates, lstm_weights, with_forget_bias
from jsleep.models.signature import Blocks, Labels, Mask, Output

_GLOROT = nn.initializers.glorot_uniform()


def _seen(h: Array, x: Array) -> Array:
    return jnp.concatenate([h, x, jnp.ones_like(x[:1])])


def _forward(kernel: Array, xs: Array, every_step: bool, dtype: Any) -> tuple[Array, Any]:
    kernel = kernel.astype(dtype)
    flipped, zeros = transposed(kernel), jnp.zeros((kernel.shape[1] // 4, xs.shape[-1]))

    def step(state: State, x: Array) -> tuple[State, tuple[Array, State]]:
        opened = gates(product(flipped, _seen(state.h, x), dtype), state.c, axis=0)
        return advance(jnp.split(opened, 4), state.c), (opened, state)

    last, history = jax.lax.scan(step, State(zeros, zeros), xs)
    opened, before = history
    outputs = jnp.concatenate([before.h[1:], last.h[None]]) if every_step else last.h
    return outputs, (kernel, xs, opened, before, last.c)


def _gate_gradients(opened: Array, c: Array, squashed: Array, d: State) -> tuple[Array, Array]:
    """One step backwards: the gradients of the pre-activations and of the previous memory `c`.

    `opened` holds the step's gates, `squashed` the tanh of its new memory, `d` its new state's gradient.
    """
    i, f, g, o = jnp.split(opened, 4)
    dc = d.c + d.h * o * (1 - squashed**2)
    parts = dc * g * i * (1 - i), dc * c * f * (1 - f), dc * i * (1 - g**2), d.h * squashed * o * (1 - o)
    return jnp.concatenate(parts), dc * f


def _backward(every_step: bool, dtype: Any, saved: Any, d_outputs: Array) -> tuple[Array, Array]:
    kernel, xs, opened, before, last_c = saved
    hidden, zeros = len(last_c), jnp.zeros_like(last_c)
    recurrent, from_inputs = kernel[:hidden], kernel[hidden:-1]

    def step(later: tuple[State, Array, Array], inputs: Any) -> tuple[tuple[State, Array, Array], Array]:
        (d, c, d_kernel), (x, opened, state, d_output) = later, inputs
        d = State(d.h + d_output, d.c) if every_step else d
        dz, dc = _gate_gradients(opened, state.c, jnp.tanh(c), d)
        d_kernel += product(dz, _seen(state.h, x).T, dtype)
        return (State(product(recurrent, dz, dtype), dc), state.c, d_kernel), product(from_inputs, dz, dtype)

    end = State(zeros if every_step else d_outputs, zeros), last_c, jnp.zeros(kernel.shape[::-1])
    history = xs, opened, before, d_outputs if every_step else None
    (_, _, d_kernel), d_xs = jax.lax.scan(step, end, history, reverse=True)
    return d_kernel.T, d_xs


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _recur(kernel: Array, xs: Array, every_step: bool, dtype: Any) -> Array:
    """The rows of `kernel` are the recurrent weights, the input weights and the bias."""
    return _forward(kernel, xs, every_step, dtype)[0]


_recur.defvjp(_forward, _backward)


class _Layer(nn.Module):
    """An LSTM from `[blocks, features, batch]` to its output at every step, or at the last alone."""

    hidden: int
    forget_bias: float
    dtype: Any

    @nn.compact
    def __call__(self, xs: Array, every_step: bool) -> Array:
        w = with_forget_bias(
            lstm_weights(self, "forward", xs.shape[1], self.hidden, _GLOROT), self.forget_bias
        )
        return _recur(
            jnp.concatenate([w.recurrent_kernel, w.input_kernel, w.bias[None]]), xs, every_step, self.dtype
        )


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
            layer = _Layer(units, self.forget_bias, self.dtype, name=f"lstm_{index}")
            x = layer(x, every_step=index < len(self.hidden) - 1)
        summary = x.T.reshape(*mask.shape, -1)
        self.sow("intermediates", "activations", summary)
        return Dense(self.n_classes, _GLOROT, dtype=self.dtype, name="output")(summary), None
