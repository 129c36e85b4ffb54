"""The sequence-to-sequence network of Mousavi, Afghah and Acharya (2019)."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float

from jsleep.models.convolution import Conv, MaxPool, PooledConv, each_epoch, wavelets
from jsleep.models.layers import Dense, Dropout, matmul
from jsleep.models.looped_product import multiply, prepare
from jsleep.models.recurrent import LSTM, State, advance, gates, lstm_weights, with_forget_bias
from jsleep.models.signature import Labels, Mask, Output, Signals

_GLOROT = nn.initializers.glorot_uniform()
_FORGET_BIAS = 1.0

# The first kernel's size and stride, the first pool, the three later kernels' size, and the last pool.
Shape = tuple[int, int, int, int, int]
SMALL: Shape = (50, 6, 8, 8, 4)
LARGE: Shape = (400, 50, 4, 6, 2)


class Branch(nn.Module):
    """One of the CNN's two branches: four convolutions, pooled after the first and the last."""

    shape: Shape
    filters: tuple[int, int]
    first_init: Initializer
    dropout: float
    dtype: Any

    @nn.compact
    def __call__(
        self, x: Float[Array, "epochs samples channels"], train: bool
    ) -> Float[Array, "epochs values"]:
        first_size, stride, first_pool, size, last_pool = self.shape
        first = self.filters[0], first_size, stride, first_pool, self.first_init
        x = Dropout(self.dropout)(nn.relu(PooledConv(*first, self.dtype, name="conv_0")(x)), train)
        for index in (1, 2, 3):
            x = Conv(self.filters[1], size, 1, "same", dtype=self.dtype, name=f"conv_{index}")(x)
            x = nn.relu(MaxPool(last_pool, "same", name="pool_1")(x) if index == 3 else x)
        return x.reshape(len(x), -1)


class AttentionDecoder(nn.Module):
    """Stacked LSTMs that emit one stage a step, from the previous stage and additive attention.

    Its tokens are the classes, then the end, then the start. After the last epoch it takes one more step, at
    which it should emit the end.
    """

    n_classes: int
    embedding: int
    attention: int
    own_epoch_bonus: float
    dtype: Any

    @nn.compact
    def __call__(
        self,
        memory: Float[Array, "batch time width"],
        mask: Mask,
        states: list[State],
        labels: Labels | None,
    ) -> tuple[Float[Array, "batch steps tokens"], Float[Array, "batch steps time"]]:
        """Logits over the classes and the end, and attention weights, for `time + 1` steps."""
        (batch, time, width), n = memory.shape, self.n_classes
        table = self.param("embedding", nn.initializers.normal(self.embedding**-0.5), (n + 2, self.embedding))
        keys = Dense(self.attention, _GLOROT, use_bias=False, dtype=self.dtype, name="keys")(memory)
        to_query = self.param("query_kernel", _GLOROT, (width, self.attention))
        to_score = self.param("score_kernel", _GLOROT, (1, self.attention))
        to_logits = self.param("output_kernel", _GLOROT, (2 * width, n + 1))
        logit_bias = self.param("output_bias", nn.initializers.zeros, (n + 1,))
        cells = [
            lstm_weights(self, f"lstm_{index}", width + (0 if index else self.embedding), width, _GLOROT)
            for index in range(len(states))
        ]
        biases = [with_forget_bias(cell, _FORGET_BIAS).bias for cell in cells]
        joined = (jnp.concatenate([cell.input_kernel, cell.recurrent_kernel]) for cell in cells)
        prepared = (prepare(kernel, time + 1, batch, self.dtype) for kernel in joined)
        kernels, slots = zip(*prepared, strict=True)

        def step(before: Any, inputs: Any) -> tuple[Any, tuple[Array, Array]]:
            (token, states), (real, label, bonus, slots) = before, inputs
            query = matmul(states[-1].h, to_query, self.dtype)
            scores = (jnp.tanh(keys + query[:, None]) * to_score[None]).sum(-1) + bonus[None]
            weights = nn.softmax(jnp.where(mask, scores, -1e30))
            context = (weights[..., None] * memory).sum(1)
            x, after = jnp.concatenate([jnp.take(table, token, axis=0), context], axis=-1), []
            for kernel, slot, bias, state in zip(kernels, slots, biases, states, strict=True):
                z = multiply(jnp.concatenate([x, state.h], axis=-1), kernel, slot) + bias[None]
                new = advance(jnp.split(gates(z, state.c), 4, 1), state.c)
                after.append(
                    State(*(jnp.where(real[:, None], *pair) for pair in zip(new, state, strict=True)))
                )
                x = new.h
            logits = matmul(jnp.concatenate([x, context], axis=-1), to_logits, self.dtype) + logit_bias[None]
            emitted = jnp.where(label >= 0, label, logits[:, :n].argmax(-1))
            return (jnp.where(real, emitted, token), after), (logits, weights)

        taught = jnp.full(mask.shape, -1) if labels is None else labels
        bonus = self.own_epoch_bonus * jnp.eye(time + 1, time)
        steps = *(jnp.pad(values.T, [(0, 1), (0, 0)]) for values in (mask, taught)), bonus, slots
        _, outputs = jax.lax.scan(step, (jnp.full(batch, n + 1, jnp.int32), states), steps)
        return outputs[0].swapaxes(0, 1), outputs[1].swapaxes(0, 1)


def end_token_error(logits: Float[Array, "batch steps tokens"], mask: Mask) -> Array:
    """The mean false error of the end token: ending early, plus not ending after the last epoch."""
    ends, used = nn.softmax(logits)[..., -1], mask.any(axis=1)
    early = jnp.sum(ends[:, :-1] ** 2, where=mask) / jnp.maximum(mask.sum(), 1)
    return early + jnp.sum((1 - ends[:, -1]) ** 2, where=used) / jnp.maximum(used.sum(), 1)


class SleepEEGNet(nn.Module):
    """A two-branch CNN for each epoch, a Bi-LSTM encoder over the sequence, and an attention decoder.

    In training the decoder is given the true previous stage, and the end token's error is sown in "losses".
    Otherwise it is given its own previous stage, and `labels` is not read.

    Attributes:
      hidden: the encoder's units in each direction. The decoder has twice as many, and each of its layers
        starts from the last states of the encoder's.
      own_epoch_bonus: added to the attention score of the epoch being staged, which otherwise the decoder
        has to learn to find by counting.
      wavelet_start: start the first kernels as `wavelets` rather than at random.
    """

    n_classes: int
    filters: tuple[int, int] = (64, 128)
    small_branch: Shape = SMALL
    large_branch: Shape = LARGE
    wavelet_start: bool = True
    hidden: int = 128
    layers: int = 2
    embedding: int = 10
    attention: int = 64
    own_epoch_bonus: float = 0.0
    dropout: float = 0.5
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self,
        inputs: Signals,
        mask: Mask,
        carry: Any = None,
        labels: Labels | None = None,
        train: bool = False,
    ) -> Output:
        epochs, first_init = each_epoch(inputs, mask), wavelets(100) if self.wavelet_start else _GLOROT
        branches = [
            Branch(shape, self.filters, first_init, self.dropout, self.dtype, name=name)(epochs, train)
            for name, shape in [("small", self.small_branch), ("large", self.large_branch)]
        ]
        x = Dropout(self.dropout)(jnp.concatenate(branches, axis=-1), train).reshape(*mask.shape, -1)
        states = []
        for index in range(self.layers):
            layer = LSTM(self.hidden, True, False, _FORGET_BIAS, _GLOROT, self.dtype, name=f"encoder_{index}")
            x, directions = layer(x, mask)
            states.append(State(*(jnp.concatenate(pair, axis=-1) for pair in zip(*directions, strict=True))))
        decoder = AttentionDecoder(
            self.n_classes, self.embedding, self.attention, self.own_epoch_bonus, self.dtype, name="decoder"
        )
        logits, weights = decoder(x, mask, states, labels if train else None)
        self.sow("intermediates", "attention", weights[:, :-1])
        if train and not self.is_initializing():
            self.sow("losses", "end_token", end_token_error(logits, mask))
        return logits[:, :-1, :-1], None
