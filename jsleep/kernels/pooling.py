"""Max pooling without overlap on a CPU, where XLA's gradient is a slow scatter: alone, and with a convolution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jsleep.kernels.convolution import Kernel, Outputs, Signals, convolve, shifted, slices
from jsleep.kernels.device import VECTOR, unfused

# As many float32 values as the smaller second-level caches hold.
_IN_CACHE = 2**17


class Windows(NamedTuple):
    """Where a convolution or a pooling reads: its step, the padding before the signal, and its outputs."""

    stride: int
    before: int
    outputs: int


def max_pool(x: Signals, pool: Windows) -> Outputs:
    return unfused(functools.partial(_largest, size=pool.stride), _cut(x, pool))


def _cut(x: Signals, pool: Windows) -> Float[Array, "batch outputs size channels"]:
    x = shifted(x, pool.before, pool.outputs * pool.stride, -np.inf)
    return x.reshape(len(x), pool.outputs, pool.stride, -1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _largest(windows: Array, size: int) -> Array:
    """The maximum over axis 2. Its gradient needs only the place of the first maximum, not the windows."""
    return _largest_and_place(windows, size)[0]


def _largest_and_place(windows: Array, size: int) -> tuple[Array, Array]:
    best, place = windows[:, :, 0], jnp.zeros_like(windows[:, :, 0], jnp.int32)
    for index in range(1, size):
        place = jax.lax.select(windows[:, :, index] > best, jnp.full_like(place, index), place)
        best = jnp.maximum(windows[:, :, index], best)
    return best, place


def _unpooled(size: int, place: Int[Array, "batch outputs channels"], d: Array) -> tuple[Array]:
    """The gradient of the windows, from that of their maxima."""
    chosen = place[:, :, None] == jnp.arange(size).reshape(1, 1, -1, 1)
    spread = jnp.broadcast_to(d[:, :, None], chosen.shape)
    return (jax.lax.select(chosen, spread, jnp.zeros_like(spread)),)


_largest.defvjp(_largest_and_place, _unpooled)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def convolve_and_pool(x: Signals, kernel: Kernel, conv: Windows, pool: Windows) -> Outputs:
    """For a first layer under a wide pool. The kernel's gradient sums only the patches that gave a maximum."""
    return _forward(x, kernel, conv, pool)[0]


def _forward(x: Signals, kernel: Kernel, conv: Windows, pool: Windows) -> tuple[Outputs, Any]:
    """A few examples at a time, so that their patches and outputs never leave the cache."""
    (batch, _, channels), (size, _, features) = x.shape, kernel.shape
    length, patch = conv.outputs * conv.stride + size + VECTOR, size * channels
    padded = unfused(lambda x: shifted(x, conv.before, length), x)
    fitting = max(_IN_CACHE // (conv.outputs * (patch + features)), 1)
    together = max(count for count in range(1, fitting + 1) if batch % count == 0)
    starts = channels * (length * np.arange(together)[:, None] + conv.stride * np.arange(conv.outputs))

    def pooled(examples: Array) -> tuple[Array, Array]:
        y = slices(examples, jnp.asarray(starts.ravel()), patch) @ kernel.reshape(patch, features)
        return _largest_and_place(_cut(y.reshape(together, -1, features), pool), pool.stride)

    best, place = jax.lax.map(pooled, padded.reshape(batch // together, -1))
    return best.reshape(batch, -1, features), (x, padded, kernel, place.reshape(batch, -1, features))


def _backward(conv: Windows, pool: Windows, saved: Any, d: Array) -> tuple[Array, Array]:
    x, padded, kernel, place = saved
    (batch, length, channels), (size, _, features) = padded.shape, kernel.shape
    width = -(-size * channels // VECTOR) * VECTOR  # So that no scalar loop finishes each slice.
    winners = place + pool.stride * np.arange(pool.outputs)[None, :, None] - pool.before
    starts = (length * np.arange(batch)[:, None, None] + winners * conv.stride) * channels
    samples = padded.ravel()

    def add(total: Array, window: tuple[Array, Array]) -> tuple[Array, None]:
        return total + slices(samples, window[0], width) * window[1][:, None], None

    each_window = starts.reshape(-1, features), d.reshape(-1, features)
    total, _ = jax.lax.scan(add, jnp.zeros((features, width), d.dtype), each_window, unroll=8)
    # A first layer needs no gradient of `x`, and XLA then drops it.
    _, pull_back = jax.vjp(lambda x: _cut(convolve(x, kernel, *conv), pool), x)
    (dx,) = pull_back(*_unpooled(pool.stride, place, d))
    return dx, total.T[: size * channels].reshape(kernel.shape)


convolve_and_pool.defvjp(_forward, _backward)
