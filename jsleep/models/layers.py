"""The layers and initialisers that the networks share, and that Flax lacks."""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array, Bool, Float


class MaskedBatchNorm(nn.Module):
    """Batch normalisation over the real positions alone. As in PyTorch, the running variance is unbiased.

    Attributes:
      momentum: as in Flax, the share of the running statistics that each batch leaves in place.
      epsilon: added to the variance.
    """

    momentum: float = 0.9
    epsilon: float = 1e-5

    @nn.compact
    def __call__(
        self, x: Float[Array, "*batch features"], mask: Bool[Array, "*batch"], train: bool
    ) -> Float[Array, "*batch features"]:
        shape = x.shape[-1:]
        scale = self.param("scale", nn.initializers.ones, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape, jnp.float32)
        running_var = self.variable("batch_stats", "var", jnp.ones, shape, jnp.float32)

        rows, real, count = x.reshape(-1, *shape), mask.reshape(-1, 1), mask.sum()
        mean = jnp.where(real, rows, 0).sum(0) / jnp.maximum(count, 1) if train else running_mean.value
        # The variance takes two passes: raw features reach 1e7, where E[x²] - E[x]² is noise in float32.
        centred = jnp.where(real, rows - mean[None], 0)
        var = jnp.square(centred).sum(0) / jnp.maximum(count, 1) if train else running_var.value
        if train and not self.is_initializing():
            rate = jnp.where(count > 1, 1 - self.momentum, 0)  # One position has no variance.
            unbiased = var * count / jnp.maximum(count - 1, 1)
            running_mean.value = (1 - rate) * running_mean.value + rate * mean
            running_var.value = (1 - rate) * running_var.value + rate * unbiased
        standard = (centred * jax.lax.rsqrt(var + self.epsilon)[None]).reshape(x.shape)
        return standard * jax.lax.broadcast_to_rank(scale, x.ndim) + jax.lax.broadcast_to_rank(bias, x.ndim)


class Dropout(nn.Module):
    """Dropout from the "dropout" stream.

    The mask is a keyed hash of each position. That fuses with the arithmetic around it, where
    `jax.random.bernoulli` costs a CPU several passes over memory.

    Attributes:
      rate: the share that is dropped in training.
    """

    rate: float

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        if not train or self.rate == 0:
            return x
        seeds = jax.random.key_data(self.make_rng("dropout"))
        position = jax.lax.iota(jnp.uint32, math.prod(x.shape)).reshape(x.shape)
        bits = _scramble(_scramble(position + seeds[0]) ^ seeds[1])
        return jnp.where(bits >= np.uint32(self.rate * 2**32), x / (1 - self.rate), 0)


def _scramble(x: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips half of the output's."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def uniform(limit: float) -> Initializer:
    """Weights drawn evenly from `[-limit, limit]`. PyTorch's layers start so, with `limit = inputs ** -0.5`."""

    def init(key: Array, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
        return jax.random.uniform(key, shape, dtype, -limit, limit)

    return init


def wavelets(fs: float) -> Initializer:
    """Starts a first kernel as band-pass filters from 0.5 to 30 Hz, with random phases.

    Their gain rises with frequency as the EEG's amplitude falls. Random filters all pass mostly the slow
    waves, and from those a network needs far more updates to find the stages.
    """

    def init(key: Array, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
        size, channels, features = shape
        hertz = np.geomspace(np.clip(fs / size, 0.5, 30), 30, features)[None, None]
        seconds, window = np.arange(size)[:, None, None] / fs, np.hanning(size + 2)[1:-1, None, None]
        phase = jax.random.uniform(key, (1, channels, features), dtype, maxval=2 * np.pi)
        waves = window * jnp.cos(2 * np.pi * hertz * seconds + phase)
        waves -= window * waves.sum(0, keepdims=True) / window.sum()
        norms = jnp.maximum(jnp.linalg.norm(waves, axis=(0, 1), keepdims=True), 1e-3)
        gain = hertz / 5 * np.sqrt(100 / fs)  # Outputs near 1 for an EEG of unit variance.
        return (waves / norms * gain).astype(dtype)

    return init
