"""Michielli et al. 2019: LSTMs that read the one-second blocks of an epoch."""

import flax.linen as nn
from jaxtyping import Array, Float

from jsleep.models.recurrent import LSTM
from jsleep.models.signature import Logits

_GLOROT = nn.initializers.glorot_uniform()


class BlockLSTM(nn.Module):
    """The two networks of `cascaded_lstm`: stacked LSTMs, whose output at an epoch's last block gives its class.

    It maps `[batch, time, blocks, features]` to logits `[batch, time, classes]`, each epoch alone. The defaults are
    the first network's. The second, for N1 against REM, is `BlockLSTM(n_classes=2, hidden=(125, 98))`. With the paper's
    11 and 27 features they have 46,060 and 164,506 parameters.

    Attributes:
      n_classes: the number of classes.
      hidden: the units of each LSTM.
      forget_bias: a constant that is added to the forget gates.

    References:
      Michielli, Acharya and Molinari 2019.
    """

    n_classes: int = 4
    hidden: tuple[int, ...] = (101,)
    forget_bias: float = 1.0

    @nn.compact
    def __call__(self, blocks: Float[Array, "batch time blocks features"]) -> Logits:
        x = blocks.reshape(-1, *blocks.shape[2:])
        for index, units in enumerate(self.hidden):
            lstm = LSTM(units, forget_bias=self.forget_bias, kernel_init=_GLOROT, name=f"lstm_{index}")
            x, (last,) = lstm(x)
        x = last.h.reshape(*blocks.shape[:2], -1)
        return nn.Dense(self.n_classes, kernel_init=_GLOROT, name="output")(x)
