"""Small layers that the networks share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array, Bool, Float

from jsleep.kernels.device import narrow_cpu, on_cpu
from jsleep.transforms._common import unfused

# A megabyte of float32: rearranging an operand this large costs a pass over memory.
_BEYOND_CACHE = 2**18
_FEW_ROWS = 64
# A product that can leave out zeros is compiled for this many sizes.
_WIDTHS = 4
_CACHE_LINE = 16  # In float32 values.
# PyTorch's weight of the newest batch in a batch norm's running statistics.
MOMENTUM = 0.1


def _suits_general_kernel(operand: Array) -> bool:
    return operand.size >= _BEYOND_CACHE and on_cpu() and narrow_cpu()


def uniform(limit: float) -> Initializer:
    """Weights drawn evenly from `[-limit, limit]`."""

    def init(key: Array, shape: Any, dtype: Any = jnp.float32, out_sharding: Any = None) -> Array:
        return jax.random.uniform(key, shape, dtype, -limit, limit)

    return init


def transposed(x: Array) -> Array:
    """`x` with its last two axes swapped, and on a CPU really copied.

    XLA would fold the swap into the next product, which then leaves its fast kernel for one half as quick.
    """
    return jax.lax.optimization_barrier(x.mT) if on_cpu() else x.mT


def product(a: Array, b: Array, dtype: Any) -> Array:
    """`a @ b` with the operands rounded to `dtype` and a float32 result."""
    return jnp.matmul(a.astype(dtype), b.astype(dtype), preferred_element_type=jnp.float32)


def product_by_rows(a: Array, b: Array, dtype: Any) -> Array:
    """`product`, for when `a` may have too few rows to repay the rearranging of `b`, which is not transposed."""
    if a.shape[-2] <= _FEW_ROWS and _suits_general_kernel(b):
        a = transposed(a.astype(dtype)).mT
    return product(a, b, dtype)


def staggered(matrix: Float[Array, "rows columns"], axis: int = 1) -> Array:
    """`matrix`, on a CPU with a few spare values along `axis` if that has a large and round length.

    Rows that lie a power of two apart compete for a few places in the cache, so a walk down a column finds nothing
    there. The spare values repeat the first, as XLA's padding is not vectorised.
    """
    if not on_cpu() or matrix.size < _BEYOND_CACHE or matrix.shape[axis] % (16 * _CACHE_LINE):
        return matrix
    return unfused(
        lambda m: jnp.concatenate([m, jax.lax.slice_in_dim(m, 0, _CACHE_LINE, axis=axis)], axis), matrix
    )


def narrowest(function: Callable[[int], Any], size: int, used: Array | None) -> Any:
    """`function(n)`, where `n` is `used` rounded up to one of a few shares of `size`, or else all of it."""
    if used is None:
        return function(size)
    widths = np.unique(-(-size * np.arange(1, _WIDTHS + 1) // _WIDTHS))
    return jax.lax.switch(jnp.sum(used > widths), [functools.partial(function, int(n)) for n in widths])


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def matmul(a: Float[Array, "*stack m k"], b: Float[Array, "*stack k n"], dtype: Any) -> Array:
    """`product` of float32 matrices, with gradients that use `dtype` and the fast kernel too."""
    return product_by_rows(a, b, dtype)


def _matmul_forward(a: Array, b: Array, dtype: Any) -> tuple[Array, tuple[Array, Array]]:
    a, b = a.astype(dtype), b.astype(dtype)
    return product_by_rows(a, b, dtype), (a, b)


def _matmul_backward(dtype: Any, saved: tuple[Array, Array], d: Array) -> tuple[Array, Array]:
    a, b = saved
    if _suits_general_kernel(a) or _suits_general_kernel(d):
        return product(d, b.mT, dtype), product(a.mT, d, dtype)
    if on_cpu() and 8 * d.shape[-1] < a.shape[-1]:  # A few classes: copy the narrow one.
        return product(d, b.mT, dtype), jax.lax.optimization_barrier(product(transposed(d), a, dtype)).mT
    return product(d, b.mT, dtype), product(transposed(a), d, dtype)


matmul.defvjp(_matmul_forward, _matmul_backward)


def unpooled(
    size: int, where: Array, d: Float[Array, "batch windows channels"]
) -> Float[Array, "batch windows size channels"]:
    """The gradient of windows from that of their maxima, which lie at the places `where`."""
    chosen = where[:, :, None] == jnp.arange(size).reshape(1, 1, -1, 1)
    spread = jnp.broadcast_to(d[:, :, None], chosen.shape)
    return jax.lax.select(chosen, spread, jnp.zeros_like(spread))


def parameter(module: nn.Module, name: str, init: Initializer, shape: tuple[int, ...]) -> Array:
    """`module.param`, which would trace `init` at every call only to learn the shape."""
    if not module.is_initializing() and module.has_variable("params", name):
        value: Array = module.get_variable("params", name)
        if jnp.shape(value) == shape:
            return value
    return module.param(name, init, shape)


class Dense(nn.Module):
    """An affine layer with a float32 result. Without `kernel_init` it starts as PyTorch's does."""

    features: int
    kernel_init: Initializer | None = None
    use_bias: bool = True
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch features"]:
        small = uniform(x.shape[-1] ** -0.5)
        kernel = parameter(self, "kernel", self.kernel_init or small, (x.shape[-1], self.features))
        y = matmul(x.reshape(-1, x.shape[-1]).astype(jnp.float32), kernel, self.dtype)
        if self.use_bias:
            bias_init = nn.initializers.zeros if self.kernel_init else small
            y += parameter(self, "bias", bias_init, (self.features,))[None]
        return y.reshape(*x.shape[:-1], self.features)


class MaskedBatchNorm(nn.Module):
    """Batch normalisation over the real positions alone, with PyTorch's running averages.

    The variance takes two passes: raw features reach 1e7, where E[x²] - E[x]² is noise in float32.
    """

    momentum: float = MOMENTUM
    epsilon: float = 1e-5

    def __call__(
        self, x: Float[Array, "*batch features"], mask: Bool[Array, "*batch"], train: bool
    ) -> Float[Array, "*batch features"]:
        standard, scale, bias = self.standardise(x, mask, train)
        return standard * jnp.broadcast_to(scale, x.shape) + jnp.broadcast_to(bias, x.shape)

    @nn.compact
    def standardise(
        self, x: Float[Array, "*batch features"], mask: Bool[Array, "*batch"], train: bool
    ) -> tuple[Float[Array, "*batch features"], Float[Array, " features"], Float[Array, " features"]]:
        """The standardised `x`, and the learned scale and bias that remain to be applied."""
        n = x.shape[-1]
        scale = self.param("scale", nn.initializers.ones, (n,))
        bias = self.param("bias", nn.initializers.zeros, (n,))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, (n,))
        running_var = self.variable("batch_stats", "var", jnp.ones, (n,))
        rows, real = x.reshape(-1, n), mask.reshape(-1, 1)
        count = real.sum()
        mean = jnp.where(real, rows, 0).sum(0) / jnp.maximum(count, 1) if train else running_mean.value
        centred = jnp.where(real, rows - mean[None], 0)
        var = jnp.square(centred).sum(0) / jnp.maximum(count, 1) if train else running_var.value
        if train and not self.is_initializing():
            rate = jnp.where(count > 1, self.momentum, 0)  # One position has no variance.
            running_mean.value = (1 - rate) * running_mean.value + rate * mean
            unbiased = var * count / jnp.maximum(count - 1, 1)
            running_var.value = (1 - rate) * running_var.value + rate * unbiased
        return (centred * jax.lax.rsqrt(var + self.epsilon)[None]).reshape(x.shape), scale, bias


def _scramble(x: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips half of the output's."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class Dropout(nn.Module):
    """Dropout from the "dropout" stream.

    The mask is a keyed hash of each position. That fuses with the arithmetic around it, where
    `jax.random.bernoulli` costs a CPU several passes over memory.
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
