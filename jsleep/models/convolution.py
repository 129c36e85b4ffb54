"""One-dimensional convolution and max pooling over `[batch, length, channels]`.

Accelerators have good kernels for `lax.conv`. On a CPU its gradient inside a scan falls to a reference
loop, hundreds of times slower, so there a convolution is written as matrix products: over patches if it is
small, and through `fourier_tiles` or `winograd`, with under half of the multiplications, if it is large.
"""

import dataclasses
import functools
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float

from jsleep.models import fourier_tiles, winograd
from jsleep.models.fourier_tiles import best_tile
from jsleep.models.layers import matmul, on_cpu, product, unpooled
from jsleep.transforms._common import unfused

Padding = Literal["valid", "same"]

# From this size of pool, picking out the maxima's patches is quicker than a product with all patches.
_WIDE_POOL = 8
# Slices are widened to whole vectors of this many values, so that no scalar loop finishes each.
_VECTOR = 16
# As many float32 values as the smaller second-level caches hold.
_IN_CACHE = 2**17


def output_length(length: int, size: int, stride: int, padding: Padding) -> int:
    """How many windows fit. It is below 1 if none does."""
    return (length - (size if padding == "valid" else 1)) // stride + 1


def _fitted(x: Array, before: int, length: int, fill: float = 0.0) -> Array:
    """`x` moved along axis 1 by `before`, then cut or filled to `length`."""
    edges = [(0, 0, 0), (before, length - before - x.shape[1], 0), (0, 0, 0)]
    return jax.lax.pad(x, jnp.asarray(fill, x.dtype), edges)


def _lead_in(length: int, size: int, stride: int, padding: Padding) -> int:
    """The padding before the signal. As in TensorFlow, an odd sample goes after it."""
    return max((output_length(length, size, stride, padding) - 1) * stride + size - length, 0) // 2


def _slices(values: Array, starts: Array, width: int) -> Float[Array, "starts width"]:
    axes = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
    return jax.lax.gather(values, starts[:, None], axes, (width,), mode="clip")


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _patches(x: Float[Array, "batch length channels"], size: int) -> Float[Array, "batch outputs patch"]:
    """Each patch is copied whole. A concatenation of the taps would copy a few channels at a time."""
    batch, length, channels = x.shape
    starts = (length * jnp.arange(batch)[:, None] + jnp.arange(length - size + 1)[None]) * channels
    return _slices(x.ravel(), starts.ravel(), size * channels).reshape(batch, -1, size * channels)


def _patches_backward(size: int, _: None, d: Array) -> tuple[Array]:
    """A sum of shifted taps, where the gather's own gradient would be a slow scatter."""
    shifted = (_fitted(part, tap, d.shape[1] + size - 1) for tap, part in enumerate(jnp.split(d, size, -1)))
    return (functools.reduce(jnp.add, shifted),)


_patches.defvjp(lambda x, size: (_patches(x, size), None), _patches_backward)


def _by_patches(x: Array, kernel: Array, dtype: Any) -> Array:
    size, channels, features = kernel.shape
    patches = unfused(functools.partial(_patches, size=size), x)
    y = matmul(patches.reshape(-1, size * channels), kernel.reshape(-1, features), dtype)
    return y.reshape(len(x), -1, features)


def convolve(
    x: Float[Array, "batch length channels"],
    kernel: Float[Array, "size channels features"],
    stride: int = 1,
    padding: Padding = "valid",
    dtype: Any = jnp.float32,
) -> Float[Array, "batch outputs features"]:
    """`y[b, i] = sum_k x[b, i * stride + k] @ kernel[k]`, with the products taken in `dtype`."""
    if not on_cpu():
        operands, layout = (x.astype(dtype), kernel.astype(dtype)), ("NWC", "WIO", "NWC")
        y = jax.lax.conv_general_dilated(*operands, (stride,), padding.upper(), dimension_numbers=layout)
        return y.astype(jnp.float32)
    (batch, length, _), (size, _, features) = x.shape, kernel.shape
    n, taps = output_length(length, size, stride, padding), -(-size // stride)
    # With each `stride` samples read as one of more channels, the stride becomes 1.
    x = _fitted(x, _lead_in(length, size, stride, padding), (n + taps - 1) * stride)
    x = x.reshape(batch, n + taps - 1, -1)
    kernel = jnp.pad(kernel, [(0, taps * stride - size), (0, 0), (0, 0)]).reshape(taps, -1, features)
    if winograd.suits(n, taps, x.shape[-1], features, dtype):
        return winograd.correlate(x, kernel)
    tile = best_tile(n, *kernel.shape)
    return fourier_tiles.correlate(x, kernel, tile, dtype) if tile else _by_patches(x, kernel, dtype)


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
        return waves / norms * (hertz / 5 * np.sqrt(100 / fs))  # Outputs near 1 for an EEG of unit variance.

    return init


class Conv(nn.Module):
    """A convolution layer with a bias and a float32 result."""

    features: int
    size: int
    stride: int = 1
    padding: Padding = "valid"
    kernel_init: Initializer = nn.initializers.glorot_uniform()
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Float[Array, "batch length channels"]) -> Float[Array, "batch outputs features"]:
        kernel = self.param("kernel", self.kernel_init, (self.size, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return convolve(x, kernel, self.stride, self.padding, self.dtype) + bias[None, None]


def _largest_forward(windows: Array, size: int) -> tuple[Array, Array]:
    best, where = windows[:, :, 0], jnp.zeros_like(windows[:, :, 0], jnp.int32)
    for index in range(1, size):
        where = jax.lax.select(windows[:, :, index] > best, jnp.full_like(where, index), where)
        best = jnp.maximum(windows[:, :, index], best)
    return best, where


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _largest(windows: Array, size: int) -> Array:
    """The maximum over axis 2. Its gradient needs only the place of the first maximum, not the windows."""
    return _largest_forward(windows, size)[0]


_largest.defvjp(_largest_forward, lambda size, where, d: (unpooled(size, where, d),))


def _windows(x: Array, size: int, padding: Padding) -> Float[Array, "batch outputs size channels"]:
    shape = x.shape[1], size, size, padding
    n = output_length(*shape)
    return _fitted(x, _lead_in(*shape), n * size, -np.inf).reshape(len(x), n, size, -1)


class MaxPool(nn.Module):
    """The largest of each `size` samples, without overlap."""

    size: int
    padding: Padding = "valid"

    def __call__(self, x: Float[Array, "batch length channels"]) -> Float[Array, "batch outputs channels"]:
        return unfused(functools.partial(_largest, size=self.size), _windows(x, self.size, self.padding))


def _pooled_forward(x: Array, kernel: Array, stride: int, pool: int, dtype: Any) -> tuple[Array, Any]:
    """A few examples at a time, so that their patches and outputs never leave the cache."""
    (batch, length, channels), (size, _, features) = x.shape, kernel.shape
    n, patch = output_length(length, size, stride, "same"), size * channels
    before = _lead_in(length, size, stride, "same")
    signal = unfused(lambda x: _fitted(x, before, n * stride + size + _VECTOR), x)
    fitting = max(_IN_CACHE // (n * (patch + features)), 1)
    together = max(count for count in range(1, fitting + 1) if batch % count == 0)
    starts = channels * (signal.shape[1] * np.arange(together)[:, None] + stride * np.arange(n)).ravel()

    def pooled(some: Array) -> tuple[Array, Array]:
        y = product(_slices(some, jnp.asarray(starts), patch), kernel.reshape(patch, features), dtype)
        windows = _windows(y.reshape(together, n, features), pool, "same")
        return _largest_forward(windows, pool)

    best, where = jax.lax.map(pooled, signal.reshape(batch // together, -1))
    return best.reshape(batch, -1, features), (x, signal, kernel, where.reshape(batch, -1, features))


def _pooled_backward(stride: int, pool: int, dtype: Any, saved: Any, d: Array) -> tuple[Array, Array]:
    x, signal, kernel, where = saved
    (batch, length, channels), (size, _, features) = x.shape, kernel.shape
    n = output_length(length, size, stride, "same")
    width = -(-size * channels // _VECTOR) * _VECTOR
    winners = where + pool * np.arange(d.shape[1])[None, :, None] - _lead_in(n, pool, pool, "same")
    starts = (signal.shape[1] * np.arange(batch)[:, None, None] + winners * stride) * channels
    signal = signal.ravel()

    def add(total: Array, window: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _slices(signal, window[0], width) * window[1][:, None], None

    each_window = starts.reshape(-1, features), d.reshape(-1, features)
    total, _ = jax.lax.scan(add, jnp.zeros((features, width)), each_window, unroll=8)
    # A first layer needs no gradient of `x`, and XLA then drops it.
    _, pull_back = jax.vjp(lambda x: _windows(convolve(x, kernel, stride, "same", dtype), pool, "same"), x)
    return pull_back(unpooled(pool, where, d))[0], total.T[: size * channels].reshape(kernel.shape)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def _pooled(x: Array, kernel: Array, stride: int, pool: int, dtype: Any) -> Array:
    """A convolution, pooled. The kernel's gradient is summed over only the patches that gave a maximum."""
    return _pooled_forward(x, kernel, stride, pool, dtype)[0]


_pooled.defvjp(_pooled_forward, _pooled_backward)


class PooledConv(nn.Module):
    """`Conv` and then `MaxPool`, with one kind of padding, and quicker than those on a CPU.

    With "same" padding and a wide pool, it is quicker only as a first layer.
    """

    features: int
    size: int
    stride: int
    pool: int
    kernel_init: Initializer = nn.initializers.glorot_uniform()
    dtype: Any = jnp.float32
    padding: Padding = dataclasses.field(default="same", kw_only=True)

    @nn.compact
    def __call__(self, x: Float[Array, "batch length channels"]) -> Float[Array, "batch outputs features"]:
        kernel = self.param("kernel", self.kernel_init, (self.size, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        n = output_length(x.shape[1], self.size, self.stride, self.padding)
        in_pairs = (self.stride, self.pool, self.padding) == (1, 2, "valid")
        if on_cpu() and self.padding == "same" and self.pool >= _WIDE_POOL:
            y = _pooled(x, kernel, self.stride, self.pool, self.dtype)
        elif on_cpu() and in_pairs and winograd.suits(n, self.size, x.shape[-1], self.features, self.dtype):
            y = winograd.correlate(x, kernel, pairs=True)
        else:
            y = MaxPool(self.pool, self.padding)(convolve(x, kernel, self.stride, self.padding, self.dtype))
        return y + bias[None, None]


def each_epoch(
    inputs: Float[Array, "batch time channels samples"], mask: Array
) -> Float[Array, "epochs samples channels"]:
    """A batch of sequences as the plain batch that a convolution takes, with its padding zeroed."""
    return jnp.where(mask[..., None, None], inputs, 0).reshape(-1, *inputs.shape[2:]).mT
