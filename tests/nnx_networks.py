"""NNX modules, apart from the tests, as NNX does not import beside every release of JAX."""

from flax import nnx


class Stager(nnx.Module):
    def __init__(self, rngs, features=39):
        self.norm = nnx.BatchNorm(features, momentum=0.9, rngs=rngs)
        self.conv = nnx.Conv(features, 32, (3,), rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)
        self.rnn = nnx.RNN(nnx.GRUCell(32, 32, rngs=rngs))
        self.head = nnx.Linear(32, 5, rngs=rngs)

    def __call__(self, x):
        return self.head(self.rnn(self.dropout(nnx.relu(self.conv(self.norm(x))))))


class Attending(nnx.Module):
    def __init__(self, rngs):
        self.layers = nnx.List([nnx.BatchNorm(7, momentum=0.5, rngs=rngs), nnx.Linear(7, 8, rngs=rngs)])
        self.attention = nnx.MultiHeadAttention(2, 8, dropout_rate=0.1, decode=False, rngs=rngs)
        self.head = nnx.Linear(8, 5, rngs=rngs)

    def __call__(self, x, mask):
        x = self.layers[1](self.layers[0](x))
        return self.head(x + self.attention(x, mask=mask[:, None, None]))
