"""Phan et al. 2019: one recurrent network over an epoch's spectra, and one over the epochs."""

import functools

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.models.signature import Logits

BINS = 129
# The LSTM's cell and output.
Carry = tuple[Float[Array, "batch hidden"], Float[Array, "batch hidden"]]


class SeqSleepNet(nn.Module):
    """The network of `seqsleepnet`, as in the authors' program but with one output layer for all positions.

    It maps log spectra `[batch, time, channels, frames, 129]` to logits `[batch, time, classes]`. With one channel it
    has 164,133 parameters. Each step of its LSTMs has batch statistics of its own, so `time` and `frames` are fixed
    when it is initialised.

    Attributes:
      n_classes: the number of classes.
      filters: the number of filters in each channel's filterbank.
      hidden: the units of each LSTM, in each direction.
      attention: the width of the attention over an epoch's frames.
      dropout: the share of the LSTMs' inputs and outputs that is dropped in training.

    References:
      Phan et al. 2019; github.com/pquochuy/SeqSleepNet.
    """

    n_classes: int = 5
    filters: int = 32
    hidden: int = 64
    attention: int = 64
    dropout: float = 0.25

    @nn.compact
    def __call__(
        self, spectra: Float[Array, "batch time channels frames bins"], train: bool = False
    ) -> Logits:
        batch, time, channels, frames, _ = spectra.shape
        dense = functools.partial(nn.Dense, kernel_init=nn.initializers.normal(0.1))

        gains = self.param("filterbank", nn.initializers.normal(1.0), (channels, BINS, self.filters))
        banks = nn.sigmoid(gains) * triangles(self.filters)[None]
        x = jnp.einsum("btcfk->cftbk", spectra).reshape(channels, -1, BINS)
        x = jnp.concatenate([channel @ bank for channel, bank in zip(x, banks, strict=True)], axis=-1)

        x = self.recurrent(x.reshape(frames, time * batch, -1), "frames", train)
        scores = dense(1, use_bias=False, name="score")(jnp.tanh(dense(self.attention, name="attention")(x)))
        x = (nn.softmax(scores, axis=0) * x).sum(axis=0)

        x = self.recurrent(x.reshape(time, batch, -1), "epochs", train)
        return nn.Dense(self.n_classes, name="head")(x).swapaxes(0, 1)

    def recurrent(self, x: Float[Array, "steps sequences features"], name: str, train: bool) -> Array:
        """The layer over the frames, or over the epochs, as `name` says. Both run along the first axis."""
        drop = nn.Dropout(self.dropout, deterministic=not train)
        zeros = jnp.zeros((x.shape[1], self.hidden), x.dtype)
        _, forward = _lstm(reverse=False)(train, name=f"{name}_forward")((zeros, zeros), drop(x))
        _, backward = _lstm(reverse=True)(train, name=f"{name}_backward")((zeros, zeros), drop(x))
        return drop(jnp.concatenate([forward, backward], axis=-1))


class NormalisedCell(nn.Module):
    """An LSTM step with recurrent batch normalisation (Cooijmans et al. 2016)."""

    train: bool

    @nn.compact
    def __call__(self, carry: Carry, x: Float[Array, "batch features"]) -> tuple[Carry, Array]:
        cell, output = carry
        dense = functools.partial(
            nn.Dense, 4 * cell.shape[-1], use_bias=False, kernel_init=nn.initializers.orthogonal()
        )
        norm = functools.partial(
            nn.BatchNorm, not self.train, momentum=0.95, scale_init=nn.initializers.constant(0.1)
        )
        gates = norm(use_bias=False)(dense()(x)) + norm()(dense()(output))
        write, forget, new, read = jnp.split(gates, 4, axis=-1)
        cell = nn.sigmoid(forget + 1) * cell + nn.sigmoid(write) * jnp.tanh(new)
        output = nn.sigmoid(read) * jnp.tanh(norm()(cell))
        return (cell, output), output


def _lstm(reverse: bool) -> type[NormalisedCell]:
    """The cell along the first axis. All steps share the weights, and each has its own statistics."""
    return nn.scan(
        NormalisedCell,
        variable_broadcast="params",
        variable_axes={"batch_stats": 0},
        split_rngs={"params": False},
        reverse=reverse,
    )


def triangles(count: int) -> Float[np.ndarray, "bins count"]:
    """The filterbank's shapes: evenly spaced, each from one neighbour's peak to the other's."""
    corners = np.floor(np.linspace(0, BINS - 0.5, count + 2))
    shapes = [np.interp(range(BINS), corners[i : i + 3], (0, 1, 0)) for i in range(count)]
    return np.array(shapes, np.float32).T
