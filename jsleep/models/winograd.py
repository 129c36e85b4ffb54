"""Short kernels over long signals on a CPU, by Winograd's minimal filtering (Lavin and Gray, 2016).

Eight products give six outputs of a kernel of three, where the direct sum takes eighteen. It goes one example
at a time, so that only the inputs and outputs leave the cache.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.models.layers import transposed, unpooled
from jsleep.models.time_loop import at_time
from jsleep.transforms._common import unfused

# With infinity, the points at which polynomials are evaluated. More would magnify float32's rounding.
_POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)
_SIZE, _TILE = 3, len(_POINTS) + 1
_HOP = _TILE - _SIZE + 1
_LEAST_TILES, _LEAST_CHANNELS = 32, 64


def _evaluation(terms: int) -> np.ndarray:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


# `_BACK @ ((_OF_SIGNAL @ x) * (_OF_KERNEL @ w))` is the valid correlation of a tile `x` with `w`.
_OF_SIGNAL, _OF_KERNEL, _BACK = np.linalg.inv(_evaluation(_TILE)).T, _evaluation(_SIZE), _evaluation(_HOP).T


def suits(n: int, size: int, channels: int, features: int, dtype: Any) -> bool:
    """Whether it is the quickest way to `n` outputs. It is too sensitive to rounding for bfloat16."""
    is_large = n >= _LEAST_TILES * _HOP and min(channels, features) >= _LEAST_CHANNELS
    return size == _SIZE and is_large and jnp.dtype(dtype) == jnp.float32


def _mixed(matrix: np.ndarray, parts: Sequence[Array], axis: int) -> Array:
    """`matrix @ parts`, with the new axis at `axis`. As a sum it needs no transposed copy, as a product would."""
    shape = [-1 if place == axis else 1 for place in range(parts[0].ndim)]
    columns = (column.reshape(shape) for column in matrix.T.astype(np.float32))
    return functools.reduce(jnp.add, map(jnp.multiply, columns, parts))


def _example(batch: Array, index: Array) -> Array:
    """A copy, since XLA does not vectorise slices of a slice whose place is not fixed."""
    return unfused(at_time, batch, index)


def _spectra(blocks: Float[Array, "blocks hop channels"]) -> Float[Array, "points tiles channels"]:
    """A tile is a block and the start of the next."""
    count = len(blocks) - 1
    samples = [blocks[None, t // _HOP : t // _HOP + count, t % _HOP] for t in range(_TILE)]
    return _mixed(_OF_SIGNAL, samples, 0)


def _outputs(products: Float[Array, "points tiles features"]) -> Float[Array, "tiles hop features"]:
    return _mixed(_BACK, [part[:, None] for part in products], 1)


def _forward(blocks: Array, responses: Array, pairs: bool) -> tuple[Array, Any]:
    def of_example(index: Array) -> tuple[Array, Array | None]:
        products = _spectra(_example(blocks, index)) @ responses
        if not pairs:
            return _outputs(products), None
        y = unfused(_outputs, products).reshape(-1, _HOP // 2, 2, products.shape[-1])
        return jnp.maximum(y[:, :, 0], y[:, :, 1]), y[:, :, 1] > y[:, :, 0]

    y, is_second = jax.lax.map(of_example, jnp.arange(len(blocks)))
    return y, (blocks, responses, is_second)


def _backward(pairs: bool, saved: Any, d: Array) -> tuple[Array, Array]:
    blocks, responses, is_second = saved
    flipped = transposed(responses)
    to_own_and_next = np.hstack(np.split(np.pad(_OF_SIGNAL.T, [(0, 2 * _HOP - _TILE), (0, 0)]), 2))

    def of_example(d_responses: Array, index: Array) -> tuple[Array, Array]:
        spectra, own = _spectra(_example(blocks, index)), _example(d, index)
        if pairs:
            own = unfused(functools.partial(unpooled, 2), _example(is_second, index), own)
            own = own.reshape(len(own), _HOP, -1)
        d_products = _mixed(_BACK.T, [own[None, :, t] for t in range(_HOP)], 0)
        d_spectra = unfused(lambda d: jnp.pad(d, [(0, 0), (1, 1), (0, 0)]), d_products @ flipped)
        parts = [part[1:, None] for part in d_spectra] + [part[:-1, None] for part in d_spectra]
        return d_responses + spectra.mT @ d_products, _mixed(to_own_and_next, parts, 1)

    d_responses, d_blocks = jax.lax.scan(of_example, jnp.zeros_like(responses), jnp.arange(len(d)))
    return d_blocks, d_responses


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _filtered(
    blocks: Float[Array, "batch blocks hop channels"],
    responses: Float[Array, "points channels features"],
    pairs: bool,
) -> Float[Array, "batch tiles outputs features"]:
    return _forward(blocks, responses, pairs)[0]


_filtered.defvjp(_forward, _backward)


def correlate(
    x: Float[Array, "batch length channels"], kernel: Float[Array, "3 channels features"], pairs: bool = False
) -> Float[Array, "batch outputs features"]:
    """`y[b, i] = sum_k x[b, i + k] @ kernel[k]`, wherever the kernel fits; with `pairs`, the larger of each two."""
    x, kernel, (batch, length, channels) = x.astype(jnp.float32), kernel.astype(jnp.float32), x.shape
    n = length - _SIZE + 1
    padded = jnp.pad(x, [(0, 0), (0, (-(-n // _HOP) + 1) * _HOP - length), (0, 0)])
    responses = _mixed(_OF_KERNEL, jnp.split(kernel, _SIZE), 0)
    y = _filtered(padded.reshape(batch, -1, _HOP, channels), responses, pairs)
    return y.reshape(batch, -1, kernel.shape[-1])[:, : n // 2 if pairs else n]
