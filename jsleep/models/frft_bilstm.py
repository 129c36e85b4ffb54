"""You et al. 2022: a Bi-LSTM over the epochs' features, and the paper's two neural baselines."""

from typing import Any

import flax.linen as nn
from jaxtyping import Array

from jsleep.models.layers import Dropout, MaskedBatchNorm, uniform
from jsleep.models.recurrent import LSTM, BiRNN
from jsleep.models.signature import Features, Logits, Mask, real_epochs


class FeatureBiLSTM(nn.Module):
    """The network of `frft_bilstm`. With 83 features it has 76,587 parameters.

    It maps features `[batch, time, features]` to logits `[batch, time, classes]` and the LSTM's last states. The
    LSTM's outputs are sown as "activations".

    Attributes:
      n_classes: the number of classes.
      hidden: the LSTM's units in each direction.
      dropout: the share of its outputs that is dropped in training.

    References:
      You, Zhong, Liu and Yang 2022.
    """

    n_classes: int = 5
    hidden: int = 64
    dropout: float = 0.5

    @nn.compact
    def __call__(
        self, features: Features, mask: Mask | None = None, carry: Any = None, train: bool = False
    ) -> tuple[Logits, Any]:
        mask = real_epochs(features, mask)
        x = MaskedBatchNorm(name="norm")(features, mask, train)
        x, carry = self.recurrent(x, mask, carry)
        self.sow("intermediates", "activations", x)
        x = Dropout(self.dropout)(x, train)
        return _dense(x, self.n_classes, name="output"), carry

    def recurrent(self, x: Features, mask: Mask, carry: Any) -> tuple[Features, Any]:
        """The layer along the night: its outputs `[batch, time, features]`, and its last state or None."""
        return LSTM(self.hidden, bidirectional=True, name="lstm")(x, mask, carry)


class FeatureBiRNN(FeatureBiLSTM):
    """`FeatureBiLSTM` with a plain tanh recurrence in place of the LSTM: `classifier=birnn`.

    Attributes:
      n_classes: the number of classes.
      hidden: the recurrent units in each direction.
      dropout: the share of their outputs that is dropped in training.
    """

    def recurrent(self, x: Features, mask: Mask, carry: Any) -> tuple[Features, Any]:
        return BiRNN(self.hidden, name="rnn")(x, mask, carry)


class FeatureMLP(nn.Module):
    """Two ReLU layers that see one epoch at a time: `classifier=mlp`.

    It maps features `[batch, time, features]` to logits `[batch, time, classes]`.

    Attributes:
      n_classes: the number of classes.
      hidden: the units of each layer.
      dropout: the share of the second layer's outputs that is dropped in training.
    """

    n_classes: int = 5
    hidden: int = 64
    dropout: float = 0.5

    @nn.compact
    def __call__(self, features: Features, mask: Mask | None = None, train: bool = False) -> Logits:
        x = MaskedBatchNorm(name="norm")(features, real_epochs(features, mask), train)
        x = nn.relu(_dense(x, self.hidden, name="hidden_0"))
        x = nn.relu(_dense(x, self.hidden, name="hidden_1"))
        x = Dropout(self.dropout)(x, train)
        return _dense(x, self.n_classes, name="output")


def _dense(x: Array, units: int, name: str) -> Array:
    """A dense layer with PyTorch's initial weights, as the paper's has."""
    init = uniform(x.shape[-1] ** -0.5)
    return nn.Dense(units, kernel_init=init, bias_init=init, name=name)(x)
