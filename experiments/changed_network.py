"""A published system with another network: frft_bilstm, with a GRU in place of its LSTM.

jsleep train --experiment=experiments/changed_network.py
"""

import flax.linen as nn
import jax

from jsleep.systems.frft_bilstm import FrftBilstm


class BiGRU(nn.Module):
    hidden: int
    dropout: float

    @nn.compact
    def __call__(self, features: jax.Array, train: bool) -> jax.Array:
        x = nn.BatchNorm(use_running_average=not train)(features)
        x = nn.Bidirectional(nn.RNN(nn.GRUCell(self.hidden)), nn.RNN(nn.GRUCell(self.hidden)))(x)
        x = nn.Dropout(self.dropout, deterministic=not train)(x)
        return nn.Dense(5)(x)


class FrftGru(FrftBilstm):
    name = "frft_gru"

    def network(self) -> nn.Module:
        return BiGRU(self.hidden, self.dropout)


EXPERIMENT = FrftGru()
