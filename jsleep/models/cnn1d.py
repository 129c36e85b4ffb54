"""The 19-layer convolutional network of Yildirim, Baloglu and Acharya (2019)."""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array

from jsleep.models.convolution import Conv, MaxPool, PooledConv, each_epoch
from jsleep.models.layers import Dense, Dropout
from jsleep.models.signature import Labels, Mask, Output, Signals

FILTERS = (64, 128, 128, 256, 128, 64, 32, 64, 8, 8)
KERNEL_SIZES = (5, 3, 13, 7, 8, 4, 3, 6, 5, 2)
# An epoch scaled from 0 to 1 has a standard deviation of about an eighth.
INPUT_GAIN = 8.0


def _slow_and_fast(key: Array, shape: tuple[int, ...], dtype: Any = jnp.float32) -> Array:
    """A first kernel of random filters: half plain, the rest first or second differences with more gain."""
    (size, channels, features), kinds = shape, [(0, 1.0), (1, 8.0), (0, 1.0), (2, 4.0)]
    noise = jax.random.normal(key, shape, dtype) * (2 / (size * channels)) ** 0.5
    kind = np.arange(features)[None, None] % len(kinds)
    kernel = noise
    for index, (order, gain) in enumerate(kinds):
        if 0 < order < size:
            differenced = jnp.diff(jnp.pad(noise[order:], [(order, order), (0, 0), (0, 0)]), order, axis=0)
            kernel = jnp.where(kind == index, gain * differenced, kernel)
    return kernel


def _averaging(channels: int, mixes: bool = False) -> Initializer:
    """A kernel that averages over time, with a little noise. Its outputs come in pairs of opposite sign.

    As relu(a) - relu(-a) = a, the next such layer gets `a` back whole, so a deep stack starts out linear.
    The first of the stack `mixes` its inputs at random.
    """

    def init(key: Array, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
        (mixing_key, noise_key), features = jax.random.split(key), shape[-1]
        taps = math.prod(shape) // (channels * features)
        source, target = np.arange(channels)[:, None], np.arange(features)[None]
        if mixes:
            weights = jax.random.normal(mixing_key, (channels, features), dtype)[:, target[0] // 2]
            weights = 1.5 * (weights - weights.mean(0, keepdims=True)) / channels**0.5
        else:
            weights = jnp.asarray((source // 2 == target // 2 % -(-channels // 2)) * (-1) ** source, dtype)
        kernel = jnp.tile(weights * (-1) ** target / taps, (taps, 1)).reshape(shape)
        return kernel + 0.1 * nn.initializers.he_normal()(noise_key, shape, dtype)

    return init


class CNN1D(nn.Module):
    """Pairs of convolutions, each pair pooled by two, then two dense layers. It sees one epoch at a time.

    Each layer is named by its number in the paper's Table 2. Inputs lie between 0 and 1.

    Attributes:
      averaging_start: start as a linear model of the mean amplitudes of slow and fast waves. From Glorot's
        start, ten layers without normalisation stay at chance for the first hundred updates or more.
      input_gain: centre the inputs, and multiply them by `INPUT_GAIN`.
    """

    n_classes: int
    filters: tuple[int, ...] = FILTERS
    kernel_sizes: tuple[int, ...] = KERNEL_SIZES
    first_stride: int = 3
    dense: int = 64
    dropout: float = 0.2
    averaging_start: bool = True
    dtype: Any = jnp.float32
    input_gain: bool = True

    @nn.compact
    def __call__(
        self,
        inputs: Signals,
        mask: Mask,
        carry: Any = None,
        labels: Labels | None = None,
        train: bool = False,
    ) -> Output:
        names = (f"layer_{number}" for number in range(1, 2 * len(self.filters) + 5))
        glorot = nn.initializers.glorot_uniform()
        # Without padding, an affine change of the input is only another start for the first layer.
        x = each_epoch((inputs - 0.5) * INPUT_GAIN if self.input_gain else inputs, mask)
        for index, (filters, size) in enumerate(zip(self.filters, self.kernel_sizes, strict=True)):
            init: Any = _averaging(x.shape[-1], mixes=index == 1) if index else _slow_and_fast
            stride, init = 1 if index else self.first_stride, init if self.averaging_start else glorot
            name, pool = next(names), next(names) if index % 2 else None
            if pool and train:  # Only a prediction shows what lies between the two.
                x = PooledConv(filters, size, stride, 2, init, self.dtype, padding="valid", name=name)(x)
            else:
                x = Conv(filters, size, stride, "valid", init, self.dtype, name=name)(x)
                x = MaxPool(2, name=pool)(x) if pool else x
            x = nn.relu(x)  # The same after pooling as before it, on half the values.
            if index == 1:
                x = Dropout(self.dropout, name=next(names))(x, train)
        init = _averaging(x.shape[-1]) if self.averaging_start else glorot
        x, _ = x.reshape(*mask.shape, -1), next(names)
        x = nn.relu(Dense(self.dense, init, dtype=self.dtype, name=next(names))(x))
        self.sow("intermediates", "activations", x)
        x = Dropout(self.dropout)(x, train)
        return Dense(self.n_classes, glorot, dtype=self.dtype, name=next(names))(x), None
