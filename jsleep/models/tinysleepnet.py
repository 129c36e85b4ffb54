"""Supratak and Guo 2020: a small CNN for each epoch, and an LSTM along the night."""

import functools
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsleep.models.signature import Features, Logits, Signals, each_epoch

# The LSTM's cell and output.
Carry = tuple[Float[Array, "batch hidden"], Float[Array, "batch hidden"]]


class TinySleepNet(nn.Module):
    """The network of `tinysleepnet`, as in the authors' program. It has 1,516,293 parameters.

    It maps signals `[batch, time, 1, 3000]` to logits `[batch, time, classes]` and the LSTM's last state.

    Attributes:
      n_classes: the number of classes.
      filters: the number of filters in each convolution.
      hidden: the units of the LSTM.
      dropout: the share that is dropped in training.
      momentum: the decay of the batch norms' running statistics.

    References:
      Supratak and Guo 2020; github.com/akaraspt/tinysleepnet.
    """

    n_classes: int = 5
    filters: int = 128
    hidden: int = 128
    dropout: float = 0.5
    momentum: float = 0.99

    @nn.compact
    def __call__(self, signals: Signals, carry: Any = None, train: bool = False) -> tuple[Logits, Any]:
        x = self.cnn(signals, train)
        x, carry = self.recurrent(x, carry)
        x = nn.Dropout(self.dropout, deterministic=not train)(x)
        return nn.Dense(self.n_classes, name="head")(x), carry

    def cnn(self, signals: Signals, train: bool) -> Features:
        """The features of each epoch alone, `[batch, time, features]`."""
        conv = functools.partial(nn.Conv, self.filters, use_bias=False)
        norm = functools.partial(nn.BatchNorm, not train, momentum=self.momentum, epsilon=1e-3)
        drop = nn.Dropout(self.dropout, deterministic=not train)

        x = each_epoch(signals)
        x = nn.relu(norm()(conv((50,), strides=6)(x)))  # 500 x 128
        x = drop(nn.max_pool(x, (8,), (8,), "SAME"))  # 63 x 128
        x = nn.relu(norm()(conv((8,))(x)))
        x = nn.relu(norm()(conv((8,))(x)))
        x = nn.relu(norm()(conv((8,))(x)))
        x = drop(nn.max_pool(x, (4,), (4,), "SAME"))  # 16 x 128
        return x.reshape(*signals.shape[:2], -1)

    def recurrent(self, x: Features, carry: Any) -> tuple[Features, Any]:
        """The layer along the night: its outputs `[batch, time, features]`, and its last state or None."""
        x = nn.Dense(4 * self.hidden, use_bias=False, name="gates")(x)
        zeros = jnp.zeros((len(x), self.hidden), x.dtype)
        carry, x = _PeepholeLSTM(name="lstm")(carry or (zeros, zeros), x)
        return x, carry


class PeepholeCell(nn.Module):
    """An LSTM step whose gates also see the cell. Its input is already projected to the four gates."""

    @nn.compact
    def __call__(self, carry: Carry, projected: Float[Array, "batch gates"]) -> tuple[Carry, Array]:
        cell, output = carry
        recurrent = nn.Dense(projected.shape[-1], name="recurrent")(output)
        write, forget, new, read = jnp.split(projected + recurrent, 4, axis=-1)
        peep = self.param("peepholes", nn.initializers.normal(0.1), (3, 1, cell.shape[-1]))
        kept = nn.sigmoid(forget + peep[0] * cell + 1) * cell
        cell = kept + nn.sigmoid(write + peep[1] * cell) * jnp.tanh(new)
        output = nn.sigmoid(read + peep[2] * cell) * jnp.tanh(cell)
        return (cell, output), output


_PeepholeLSTM = nn.scan(
    PeepholeCell, variable_broadcast="params", split_rngs={"params": False}, in_axes=1, out_axes=1
)
