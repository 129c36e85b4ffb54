"""Measures of how irregular a signal is."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jsleep.kernels.device import unfused
from jsleep.transforms.arguments import Scalars, Signal, require_samples, transform
from jsleep.transforms.arithmetic import along, in_batches, log, matmul, ratio, root, unless_nan
from jsleep.transforms.statistics import median, zero_crossings


def _log_slope(values: Array, scales: Any) -> Array:
    """The least-squares slope of `log(values)` against `log(scales)`."""
    abscissae = np.log(scales) - np.log(scales).mean()
    return (log(values) * along(abscissae / np.sum(abscissae**2), values)).sum(-1)


@transform
def cid(x: Signal) -> Scalars:
    r"""The complexity estimate of the complexity-invariant distance, :math:`\sqrt{\sum (x_t - x_{t-1})^2}`.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    return root((jnp.diff(x) ** 2).sum(-1))


@transform
def hurst(x: Signal, lengths: Sequence[int] | None = None) -> Scalars:
    """The Hurst exponent by rescaled range: the slope of `log(R / S)` against the log of the block length.

    For each length the signal is cut into whole blocks. `R` is the mean over blocks of the range of the
    cumulative deviation from the block's mean, and `S` the mean of their standard deviations.

    Args:
      x: `[..., N]`.
      lengths: the block lengths. By default 15, spread over the middle quarter of `log(N)`: 20 to 130 for
        3,000 samples.

    Returns:
      One value a signal, `[...]`.

    References:
      You et al. 2022, equations 12 to 15.
    """
    x = jnp.asarray(x)
    n = x.shape[-1]
    if lengths is None:
        require_samples(x, 16, "hurst")
        lengths = np.unique(np.round(n ** (3 / 8 + np.arange(15) / 60))).astype(int).tolist()
    if len(set(lengths)) < 2 or min(lengths) < 2 or max(lengths) > n:
        raise ValueError(f"hurst needs two or more block lengths between 2 and {n}, not {lengths}.")
    return in_batches(
        lambda rows: _log_slope(_rescaled_ranges(rows, sorted(lengths)), sorted(lengths)), x, 64
    )


def _rescaled_ranges(x: Array, lengths: list[int]) -> Array:
    """`R / S` of `[rows, N]` at ascending lengths. Blocks of similar length are walked through side by side."""
    n, samples = x.shape[-1], x.T

    def walk(group: list[int]) -> Array:
        starts = np.concatenate([np.arange(n // length) * length for length in group])
        sizes = np.repeat(group, [n // length for length in group])
        steps, zeros = np.arange(group[-1], dtype=np.int32), jnp.zeros((len(starts), len(x)), x.dtype)
        first = samples[starts]

        def rise(j: Any, mean: Any = 0) -> Array:
            """How far sample `j` of each block lies above its first and `mean`; zero past the block's end."""
            return jnp.where((j < sizes)[:, None], samples.at[starts + j].get(mode="clip") - first - mean, 0)

        # Each block is summed on its own: differences of one running sum would cancel where the signal is quiet.
        total, _ = jax.lax.scan(lambda total, j: (total + rise(j), None), zeros, steps)
        mean = total / sizes[:, None].astype(x.dtype)

        def step(state: Any, j: Any) -> tuple[Any, None]:
            height, high, low, squares = state
            deviation = rise(j, mean)
            height += deviation
            return (height, jnp.maximum(high, height), jnp.minimum(low, height), squares + deviation**2), None

        (_, high, low, squares), _ = jax.lax.scan(step, (zeros,) * 4, steps)
        member = sizes[:, None] == np.array(group)
        return ratio(matmul((high - low).T, member), matmul(root(squares).T, member / np.sqrt(group)))

    octaves = itertools.groupby(lengths, lambda length: (length // lengths[0]).bit_length())
    return jnp.concatenate([walk(list(group)) for _, group in octaves], -1)


@transform
def higuchi(x: Signal, kmax: int = 10) -> Scalars:
    """Higuchi's fractal dimension: the slope of the log of the curve's length at step `k` against `log(1/k)`.

    Args:
      x: `[..., N]`.
      kmax: the longest step in samples, from 2 to `N // 2`.

    Returns:
      One value a signal, `[...]`.

    References:
      Higuchi, Approach to an irregular time series on the basis of the fractal theory, 1988.
    """
    if kmax < 2:
        raise ValueError(f"kmax must be 2 or more, not {kmax}.")
    require_samples(x, 2 * kmax, f"higuchi with kmax={kmax}")
    x = jnp.asarray(x)
    n = x.shape[-1]
    steps, times = np.arange(1, kmax + 1, dtype=np.int32)[:, None], np.arange(n)
    weights = (times < n - steps) * (n - 1) / ((n - 1 - times % steps) // steps * steps**3.0)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, kmax)])

    def weighted_rises(padded: Array, step: Array, weight: Array) -> Array:
        later = jax.lax.dynamic_slice_in_dim(padded, step, n, -1, allow_negative_indices=False)
        return jax.lax.abs(later - padded[..., :n]) * jax.lax.broadcast_in_dim(weight, x.shape, [x.ndim - 1])

    def length(at: tuple[Array, Array]) -> Array:
        step, weight = at
        return unfused(weighted_rises, padded, step, weight).sum(-1)

    lengths = jax.lax.map(length, (steps[:, 0], weights.astype(x.dtype)))
    return _log_slope(jnp.moveaxis(lengths, 0, -1), 1 / steps[:, 0])


@transform
def petrosian(x: Signal) -> Scalars:
    r"""Petrosian's fractal dimension, :math:`\log N / (\log N + \log(N / (N + 0.4 N_\delta)))`.

    :math:`N_\delta` counts the changes of sign of the first difference.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    require_samples(x, 2, "petrosian")
    x = jnp.asarray(x)
    n = x.shape[-1]
    turns = zero_crossings(jnp.diff(x)).astype(x.dtype)
    return unless_nan(x, 1 / (1 - jnp.log1p(0.4 * turns / n) / float(np.log(n))))


@transform
def binned_entropy(x: Signal, bins: int) -> Scalars:
    """The entropy in nats of the histogram with `bins` equal bins from the minimum to the maximum.

    Args:
      x: `[..., N]`.
      bins: how many, 2 or more.

    Returns:
      One value a signal, `[...]`.
    """
    if bins < 2:
        raise ValueError(f"bins must be 2 or more, not {bins}.")
    x = jnp.asarray(x)
    low, high = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
    tails = [(bins * (x - low) >= k * (high - low)).sum(-1, dtype=x.dtype) for k in range(1, bins)]
    shares = -jnp.diff(jnp.stack(tails, -1), prepend=x.shape[-1], append=0) / x.shape[-1]
    return unless_nan(x, -(shares * log(shares)).sum(-1))


@transform
def lempel_ziv_phrases(x: Signal) -> Int[Array, "*batch"]:
    """The number of phrases in the Lempel-Ziv (1976) parsing of the binary sequence `x > 0`.

    Args:
      x: `[..., N]`.

    Returns:
      One count a signal, int32 `[...]`.

    Examples:
      >>> int(lempel_ziv_phrases(jnp.array([int(bit) for bit in "1001111011000010"])))
      6
    """
    return in_batches(_phrases, jnp.asarray(x), 128)


def _phrases(x: Array) -> Array:
    # A phrase grows while it repeats the past at some lag. The lags still in the running are a bitset:
    # bit 31 - j of word w stands for the lag `words - w + j * words`, so a step needs a slice and no shift.
    n = x.shape[-1]
    bits = (x > 0).T.astype(jnp.uint32)
    words, rows = -(-n // 32), bits.shape[1]
    place = np.arange(32, dtype=np.uint32)[:, None, None]
    packed = (jnp.pad(bits, [(0, 32 * words - n), (0, 0)]).reshape(32, words, rows) << place).sum(
        0, jnp.uint32
    )
    ones = ~np.uint32(0)

    def history(packed: Array) -> Array:
        shifted = (packed[None] << (31 - place)).reshape(32 * words, packed.shape[1])
        return jnp.pad(shifted, [(words, 0), (0, 0)])

    past, exists = history(packed), history(jnp.full((words, 1), ones))

    def step(t: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        alive, ended, count = state
        window, valid = (jax.lax.dynamic_slice_in_dim(table, t, words) for table in (past, exists))
        alive = (alive | ended[None]) & (window ^ (valid & (bits[t] - 1)[None]))
        ended = jnp.where(jnp.bitwise_or.reduce(alive, axis=0) == 0, ones, np.uint32(0))
        return alive, ended, count - ended

    zeros = jnp.zeros(rows, jnp.uint32)
    start = (jnp.zeros((words, rows), jnp.uint32), ~zeros, zeros)
    _, ended, count = jax.lax.fori_loop(np.int32(0), np.int32(n), step, start)
    return (count + (ended == 0)).astype(jnp.int32)


@transform
def lempel_ziv(x: Signal) -> Scalars:
    """The Lempel-Ziv complexity of `x > median(x)`: its number of phrases over `N / log2(N)`.

    Args:
      x: `[..., N]`.

    Returns:
      One value a signal, `[...]`.
    """
    x = jax.lax.stop_gradient(jnp.asarray(x))
    n, threshold = x.shape[-1], median(x)
    phrases = lempel_ziv_phrases(x > threshold[..., None]).astype(x.dtype)
    return unless_nan(x, phrases * float(np.log2(n) / n))
