"""nightnet's network: a small encoder for each epoch, and a Bi-LSTM over an hour of them."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from jsleep.models.layers import Dense, Dropout
from jsleep.models.recurrent import LSTM
from jsleep.models.signature import Features, Labels, Mask, Output


class NightNet(nn.Module):
    """Each epoch's own logits, plus a correction from its neighbours.

    Attributes:
      width: the size of an epoch's encoding.
      hidden: the LSTM's units in each direction; 0 for no context.
      jitter: in training, each window's features are shifted by this many deviations and rescaled by a
        quarter as much, as if they came from another person.
      epoch_loss: the weight of a second loss on the epoch's own logits, so that context cannot do all the work.
    """

    n_classes: int
    width: int = 96
    hidden: int = 48
    dropout: float = 0.3
    jitter: float = 0.4
    epoch_loss: float = 0.0
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self,
        inputs: Features,
        mask: Mask,
        carry: Any = None,
        labels: Labels | None = None,
        train: bool = False,
    ) -> Output:
        dense = functools.partial(Dense, kernel_init=nn.initializers.lecun_normal(), dtype=self.dtype)
        if train and self.jitter:
            shift, scale = jax.random.normal(self.make_rng("dropout"), (2, len(inputs), 1, inputs.shape[-1]))
            inputs = inputs * (1 + self.jitter / 4 * scale) + self.jitter * shift
        x = nn.relu(dense(self.width, name="embed")(inputs))
        x = x + nn.relu(dense(self.width, name="mix")(x))
        x = Dropout(self.dropout)(x, train)
        logits = dense(self.n_classes, name="epoch_output")(x)
        if not self.hidden:
            return logits, None
        if labels is not None and self.epoch_loss:
            losses = -jnp.sum(jax.nn.one_hot(labels, self.n_classes) * jax.nn.log_softmax(logits), axis=-1)
            self.sow("losses", "epoch", self.epoch_loss * losses.sum(where=mask) / jnp.maximum(mask.sum(), 1))
        lstm = LSTM(self.hidden, bidirectional=True, forget_bias=1.0, dtype=self.dtype, name="lstm")
        return logits + dense(self.n_classes, name="context_output")(lstm(x, mask)[0]), None
