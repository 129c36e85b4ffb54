"""Statistics of a signal's amplitude."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jsleep.transforms.arguments import Scalars, Signal, require_samples, transform
from jsleep.transforms.arithmetic import along, centred, in_batches, ratio, root, unless_nan


@transform
def moments(x: Signal) -> tuple[Scalars, Scalars, Scalars, Scalars]:
    r"""`(mean, variance, skewness, kurtosis)`: :math:`\mu, m_2, m_3 / m_2^{3/2}, m_4 / m_2^2`.

    The central moments :math:`m_k` divide by `N`. A Gaussian's kurtosis is 3; a flat signal's is 0.

    Args:
      x: `[..., N]`.

    Returns:
      Four arrays `[...]`.
    """
    deviations = centred(x)
    variance = (deviations**2).mean(-1)
    scores = deviations * ratio(1, root(variance))[..., None]
    return jnp.mean(x, -1), variance, (scores**3).mean(-1), (scores**4).mean(-1)


@transform
def hjorth(x: Signal) -> tuple[Scalars, Scalars, Scalars]:
    r"""`(activity, mobility, complexity)`: :math:`\sigma_0^2, \sigma_1/\sigma_0, \sigma_2\sigma_0/\sigma_1^2`.

    :math:`\sigma_k` is the standard deviation of the `k`-th difference, so mobility is in radians a sample.

    Args:
      x: `[..., N]`.

    Returns:
      Three arrays `[...]`.

    Examples:
      >>> [round(float(value), 2) for value in hjorth(jnp.sin(0.1 * jnp.arange(6283)))]
      [0.5, 0.1, 1.0]

    References:
      Hjorth, EEG analysis based on time domain properties, 1970.
    """
    require_samples(x, 3, "hjorth")
    slope = jnp.diff(x)
    activity, first, second = ((centred(series) ** 2).mean(-1) for series in (x, slope, jnp.diff(slope)))
    mobility = root(ratio(first, activity))
    return activity, mobility, ratio(root(ratio(second, first)), mobility)


@transform
def energy(x: Signal) -> Scalars:
    """The sum of squares.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return jnp.square(x).sum(-1)


@transform
def root_mean_square(x: Signal) -> Scalars:
    """The root of the mean square.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return root(jnp.square(x).mean(-1))


@transform
def average_rectified_value(x: Signal) -> Scalars:
    """The mean absolute value.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return jnp.abs(x).mean(-1)


@transform
def peak_to_peak(x: Signal) -> Scalars:
    """The maximum minus the minimum.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return unless_nan(x, jnp.max(x, -1) - jnp.min(x, -1))


@transform
def absolute_maximum(x: Signal) -> Scalars:
    """The largest absolute value.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return unless_nan(x, jnp.maximum(jnp.max(x, -1), -jnp.min(x, -1)))


@transform
def zero_crossings(x: Signal) -> Int[Array, "*batch"]:
    """How often the sign changes between neighbours; zero counts as positive.

    Args:
      x: `[..., N]`.

    Returns:
      One count a signal, int32 `[...]`.
    """
    negative = jnp.asarray(x) < 0
    return (negative[..., 1:] != negative[..., :-1]).sum(-1, dtype=jnp.int32)


@transform
def quantiles(x: Signal, q: Sequence[float] | ArrayLike) -> Float[Array, "..."]:
    """The quantiles `q` (0 to 1), interpolated as `numpy.quantile` does.

    Nothing is sorted: each value is found by bisection on its bits, which is exact.

    Args:
      x: `[..., N]`.
      q: a number or an array of them, from 0 to 1.

    Returns:
      `[..., *q.shape]`.

    Examples:
      >>> quantiles(jnp.arange(5.0), [0.25, 0.5]).tolist()
      [1.0, 2.0]
    """
    x, levels = jnp.asarray(x), np.asarray(q, float)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"Quantiles lie between 0 and 1, not at {q}.")
    ranks, fractions = np.divmod(levels.ravel() * (x.shape[-1] - 1), 1)

    def of_batch(rows: Array) -> Array:
        lower, upper = _neighbours_in_rank(rows, tuple(ranks.astype(int).tolist()))
        return unless_nan(rows, lower + (upper - lower) * along(fractions, lower))

    return in_batches(of_batch, x, max(200_000 // x.shape[-1], 16)).reshape(x.shape[:-1] + levels.shape)


@transform
def median(x: Signal) -> Scalars:
    """The quantile at one half.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return quantiles(x, 0.5)


def _ordered(bits: Array) -> Array:
    """Maps a float's bits to an integer that sorts as the float does, and back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _neighbours_in_rank(x: Array, ranks: tuple[int, ...]) -> tuple[Array, Array]:
    """`sort(x)[:, ranks]` and the values one rank higher."""
    integer, n = jnp.iinfo(f"int{8 * x.dtype.itemsize}"), x.shape[-1]
    # As [25, N / 25, ...]: on a CPU, a short sum over a leading axis is fused with the comparison before it.
    keys = jnp.pad(_ordered(x.view(integer.dtype)), [(0, 0), (0, -n % 25)], constant_values=integer.max)
    keys = keys.T.reshape(25, -1, len(x))
    rank = np.array(ranks, np.uint32)[:, None]

    def count(hits: Array) -> Array:
        partial = hits.sum(0, dtype=jnp.int32).astype(jnp.uint32)
        # XLA would fuse two short sums into one loop that it cannot vectorise.
        return sum(partial[1:], partial[0]) if len(partial) <= 8 else partial.sum(0, dtype=jnp.uint32)

    def refine(bit: Array, found: Array) -> Array:
        trial = found + (1 << (integer.bits - 1 - bit).astype(integer.dtype))
        return jnp.where(count(keys[:, :, None] < trial[None, None]) <= rank, trial, found)

    lowest = jnp.full((len(ranks), len(x)), integer.min, integer.dtype)
    lower = jax.lax.fori_loop(np.int32(0), np.int32(integer.bits), refine, lowest)
    reached = keys[:, :, None] <= lower[None, None]
    tied = (count(reached) > rank + 1) | (rank == n - 1)
    infinity = np.array(np.inf, x.dtype).view(integer.dtype)
    above = _ordered(jnp.where(reached, infinity, keys[:, :, None]).min(0)).view(x.dtype).min(0)
    value = _ordered(lower).view(x.dtype)
    return value.T, jnp.where(tied, value, above).T


@_neighbours_in_rank.defjvp
def _neighbours_in_rank_jvp(ranks: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    """Each value has the derivatives of the samples that equal it.

    The values are differentiable here too, as JAX forgets this rule when it differentiates a `scan` a second time.
    """
    found = _neighbours_in_rank(jax.lax.stop_gradient(primals[0]), ranks)

    def with_derivatives(x: Array, values: Array) -> Array:
        is_equal, zero = x[:, None] == values[..., None], (x - jax.lax.stop_gradient(x))[:, None]
        return values + jnp.where(is_equal, zero, 0).sum(-1) / jnp.maximum(is_equal.sum(-1, dtype=x.dtype), 1)

    return jax.jvp(lambda x: tuple(with_derivatives(x, values) for values in found), primals, tangents)
