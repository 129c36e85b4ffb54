"""One-dimensional convolution over `[batch, length, channels]` on a CPU, as matrix products.

A small one is a product with its patches. A large one goes through short Fourier transforms, which need about a
third of the multiplications. `rewriting` puts these in the place of `lax.conv_general_dilated`.

Patches train no quicker than XLA's convolution does in its best layout. They stay quick where nothing can choose
that layout: in a gradient that is taken around a whole model, as for an explanation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.kernels.device import unfused

Signals = Float[Array, "batch length channels"]
Kernel = Float[Array, "size channels features"]
Outputs = Float[Array, "batch outputs features"]

# Writing a value to memory and reading it back takes about as long as this many multiplications.
_TRAFFIC = 100
_LONGEST_TILE = 32
# The samples that `widened` reads as one.
WIDENING = 4


def convolve(x: Signals, kernel: Kernel, stride: int, before: int, outputs: int) -> Outputs:
    """`y[b, i] = sum_k x[b, i * stride + k - before] @ kernel[k]`, with zeros beyond the ends of `x`."""
    size, _, features = kernel.shape
    taps = -(-size // stride)
    # With each `stride` samples read as one of more channels, the stride becomes 1.
    x = shifted(x, before, (outputs + taps - 1) * stride).reshape(len(x), outputs + taps - 1, -1)
    kernel = jnp.pad(kernel, [(0, taps * stride - size), (0, 0), (0, 0)]).reshape(taps, -1, features)
    tile = _best_tile(outputs, *kernel.shape)
    return _by_tiles(x, kernel, tile) if tile else _by_patches(x, kernel)


def widened(x: Signals, kernel: Kernel, before: int) -> Outputs:
    """`convolve` with a stride of 1 and an output for each sample, when few features would waste most of a vector.

    It is a wider convolution, which reads each `WIDENING` samples as one of more channels.
    """
    (batch, length, channels), size = x.shape, len(kernel)
    first, last = -before // WIDENING, (size - before + WIDENING - 2) // WIDENING
    # For each tap of the wide kernel, sample in its input and sample in its output: the narrow kernel's tap.
    tap, read, written = np.ogrid[first : last + 1, :WIDENING, :WIDENING]
    chosen = np.float32((tap * WIDENING + read - written + before)[..., None] == np.arange(size))
    wide = jnp.einsum("trwk,kcf->trcwf", chosen, kernel).reshape(len(tap), WIDENING * channels, -1)
    x = x.reshape(batch, -1, WIDENING * channels)
    y = jax.lax.conv_general_dilated(x, wide, (1,), [(-first, last)], dimension_numbers=("NWC", "WIO", "NWC"))
    return y.reshape(batch, length, -1)


def shifted(x: Signals, before: int, length: int, fill: float = 0.0) -> Signals:
    """`x` moved later by `before` samples, then cut or filled to `length`."""
    edges = [(0, 0, 0), (before, length - before - x.shape[1], 0), (0, 0, 0)]
    return jax.lax.pad(x, jnp.asarray(fill, x.dtype), edges)


def slices(values: Float[Array, " n"], starts: Array, width: int) -> Float[Array, "starts width"]:
    axes = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
    return jax.lax.gather(values, starts[:, None], axes, (width,), mode="clip")


def _by_patches(x: Signals, kernel: Kernel) -> Outputs:
    size, channels, features = kernel.shape
    patches = unfused(functools.partial(_patches, size=size), x)
    return (patches.reshape(-1, size * channels) @ kernel.reshape(-1, features)).reshape(len(x), -1, features)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _patches(x: Signals, size: int) -> Float[Array, "batch outputs patch"]:
    """Each patch is copied whole. A concatenation of the taps would copy a few channels at a time."""
    batch, length, channels = x.shape
    starts = (length * jnp.arange(batch)[:, None] + jnp.arange(length - size + 1)[None]) * channels
    return slices(x.ravel(), starts.ravel(), size * channels).reshape(batch, -1, size * channels)


def _patches_backward(size: int, _: None, d: Array) -> tuple[Array]:
    """A sum of shifted taps, where the gather's gradient would be a slow scatter."""
    taps = (shifted(part, tap, d.shape[1] + size - 1) for tap, part in enumerate(jnp.split(d, size, -1)))
    return (functools.reduce(jnp.add, taps),)


_patches.defvjp(lambda x, size: (_patches(x, size), None), _patches_backward)


def _by_tiles(x: Signals, kernel: Kernel, tile: int) -> Outputs:
    """Overlap-save: each tile of the signal gives `tile - size + 1` outputs."""
    (batch, length, channels), (size, _, features) = x.shape, kernel.shape
    outputs, hop = length - size + 1, tile - size + 1
    count = -(-outputs // hop)
    of_signal, of_kernel, back = _fourier_matrices(tile, size)
    blocks = shifted(x, 0, (count + 1) * hop).reshape(batch, count + 1, hop, channels).transpose(2, 0, 1, 3)
    tiles = jnp.concatenate([blocks[:, :, :-1], blocks[: size - 1, :, 1:]])
    spectra = jnp.matmul(of_signal, tiles.reshape(tile, -1)).reshape(-1, batch * count, channels)
    responses = jnp.matmul(of_kernel, kernel.reshape(size, -1)).reshape(-1, channels, features)
    y = jnp.matmul(back, (spectra @ responses).reshape(len(spectra), -1))
    y = y.reshape(hop, batch, count, features).transpose(1, 2, 0, 3)
    return y.reshape(batch, -1, features)[:, :outputs]


@functools.cache
def _fourier_matrices(tile: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Real `B`, `G`, `A` such that `A @ ((B @ x) * (G @ w))` is the valid correlation of a tile `x` with `w`.

    It is the discrete Fourier transform, with Gauss's three real products for each complex one.
    """
    angles = 2 * np.pi * np.outer(np.arange(tile // 2 + 1), np.arange(tile)) / tile
    real, cos, sin = np.cos(angles[[0, -1]]), np.cos(angles[1:-1]), np.sin(angles[1:-1])
    of_signal = np.concatenate([real, cos - sin, cos, -sin])
    of_kernel = np.concatenate([real, cos, sin - cos, cos + sin])[:, :size]
    back = np.concatenate([real, 2 * (cos - sin), -2 * sin, -2 * cos])[:, : tile - size + 1].T / tile
    return of_signal.astype(np.float32), of_kernel.astype(np.float32), back.astype(np.float32)


def _best_tile(outputs: int, size: int, channels: int, features: int) -> int:
    """The tile length that makes the outputs most cheaply, or 0 if patches are cheaper."""
    costs = {0: outputs * size * channels * (features + _TRAFFIC)}
    for tile in range(2 * size, _LONGEST_TILE + 1, 2):
        hop, points = tile - size + 1, 3 * tile // 2 - 1
        each_point = channels * features + (tile + _TRAFFIC) * channels + (hop + _TRAFFIC) * features
        each_tile = points * each_point + _TRAFFIC * (tile * channels + hop * features)
        costs[tile] = -(-outputs // hop) * each_tile
    return min(costs, key=costs.__getitem__)
