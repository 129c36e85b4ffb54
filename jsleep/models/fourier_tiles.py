"""Long kernels on a CPU, through short Fourier transforms that are written as matrix products."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.models.layers import matmul, product, transposed

# Writing a value to memory and reading it back takes about as long as this many multiplications.
_TRAFFIC = 100
_LONGEST_TILE = 32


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


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _transformed(constants: Array, rows: Array, dtype: Any) -> Array:
    """Not `matmul`: these rows lie a multiple of 4 kB apart, which halves the speed of XLA's general kernel."""
    return product(constants, rows, dtype)


_transformed.defvjp(
    lambda constants, rows, dtype: (product(constants, rows, dtype), constants),
    lambda dtype, constants, d: (None, product(transposed(constants), d, dtype)),
)


def correlate(
    x: Float[Array, "batch length channels"],
    kernel: Float[Array, "size channels features"],
    tile: int,
    dtype: Any,
) -> Float[Array, "batch outputs features"]:
    """Overlap-save: each tile of the signal gives `tile - size + 1` outputs."""
    (batch, length, channels), (size, _, features) = x.shape, kernel.shape
    n, hop = length - size + 1, tile - size + 1
    count = -(-n // hop)
    of_signal, of_kernel, back = map(jnp.asarray, _fourier_matrices(tile, size))
    x = jnp.pad(x.astype(jnp.float32), [(0, 0), (0, (count + 1) * hop - length), (0, 0)])
    blocks = x.reshape(batch, count + 1, hop, channels).transpose(2, 0, 1, 3)
    tiles = jnp.concatenate([blocks[:, :, :-1], blocks[: size - 1, :, 1:]])
    spectra = _transformed(of_signal, tiles.reshape(tile, -1), dtype).reshape(-1, batch * count, channels)
    responses = _transformed(of_kernel, kernel.astype(jnp.float32).reshape(size, -1), dtype).reshape(
        -1, channels, features
    )
    y = _transformed(back, matmul(spectra, responses, dtype).reshape(len(spectra), -1), dtype)
    return y.reshape(hop, batch, count, features).transpose(1, 2, 0, 3).reshape(batch, -1, features)[:, :n]


def best_tile(n: int, size: int, channels: int, features: int) -> int:
    """The tile length that makes `n` outputs most cheaply, or 0 if patches are cheaper."""
    costs = {0: n * size * channels * (features + _TRAFFIC)}
    for tile in range(2 * size, _LONGEST_TILE + 1, 2):
        hop, points = tile - size + 1, 3 * tile // 2 - 1
        each_point = channels * features + (tile + _TRAFFIC) * channels + (hop + _TRAFFIC) * features
        costs[tile] = -(-n // hop) * (points * each_point + _TRAFFIC * (tile * channels + hop * features))
    return min(costs, key=costs.__getitem__)
