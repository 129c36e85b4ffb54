"""How a signal depends on its own past."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.transforms.arguments import Scalars, Signal, require_samples, transform
from jsleep.transforms.arithmetic import along, centred, matmul, ratio

# What is left of a sum counts as zero below this share of it.
_ROUNDING = 1e-6


def _padded(x: Array, before: int, after: int) -> Array:
    """With zeros that XLA does not see as constants. It would make a `pad` of those, which a CPU runs unvectorised."""
    start, end = (x[..., :1] * along(np.zeros(n), x) for n in (before, after))
    return jnp.concatenate([start, x, end], -1)


def _lagged_sums(x: Array, longer: Array, lags: Any) -> Array:
    """`sum(x[t] * longer[t + lag])` for each lag, `[..., lags]`."""

    def at(lag: Array) -> Array:
        return (x * jax.lax.dynamic_slice_in_dim(longer, lag, x.shape[-1], -1)).sum(-1)

    return jnp.moveaxis(jax.lax.map(at, np.array(lags, np.int32)), 0, -1)


def _require_lag(x: Any, lag: int) -> None:
    if lag < 0:
        raise ValueError(f"The lag must be 0 or more, not {lag}.")
    require_samples(x, lag + 1, f"A lag of {lag}")


@transform
def autocorrelation(x: Signal, lag: int) -> Scalars:
    r"""The autocorrelation at one lag, :math:`\sum_t (x_t - \mu)(x_{t+l} - \mu) / ((N - l)\sigma^2)`.

    Args:
      x: `[..., N]`.
      lag: in samples, from 0 to `N - 1`.

    Returns:
      One value a signal, `[...]`.
    """
    _require_lag(x, lag)
    x = centred(x)
    n, sums = x.shape[-1], _lagged_sums(x, _padded(x, 0, lag), [0, lag])
    return ratio(sums[..., 1] / (n - lag), sums[..., 0] / n)


@transform
def partial_autocorrelation(x: Signal, lag: int) -> Scalars:
    """The correlation at `lag` that shorter lags leave unexplained.

    It is what the Levinson-Durbin recursion makes of `autocorrelation`, as in statsmodels' `pacf(method="ld")`
    and tsfresh.

    Args:
      x: `[..., N]`.
      lag: in samples, from 0 to `N - 1`.

    Returns:
      One value a signal, `[...]`.

    Examples:
      >>> steps = np.random.default_rng(0).normal(size=3000)
      >>> [round(float(partial_autocorrelation(steps.cumsum(), lag)), 1) for lag in (1, 2)]
      [1.0, 0.0]
    """
    _require_lag(x, lag)
    if lag == 0:
        return autocorrelation(x, 0)
    # On the correlations themselves the recursion takes `1 - r**2`, which cancels for a predictable signal. So it
    # runs as a lattice, on the errors of predicting forwards and backwards, whose sums are small to begin with.
    # Those sums stand for covariances divided by N. `excess` is what dividing by `N - lag` adds to them.
    x, lags = centred(x), np.arange(lag + 1)
    forward = backward = _padded(x, lag, lag)
    sums = _lagged_sums(x, forward, lag + lags)
    excess = (sums * along(lags / (x.shape[-1] - lags), sums))[..., np.abs(lags[:, None] - lags)]

    def with_excess(total: Array, left: Array, right: Array) -> Array:
        size = left.shape[-1]
        return total + (left[..., :, None] * excess[..., :size, :size] * right[..., None, :]).sum((-2, -1))

    weights, squares, products = jnp.ones_like(x[..., :1]), sums[..., 0], sums[..., 1]
    for step in range(lag):
        weights, forward, backward = _padded(weights, 0, 1), forward[..., 1:], backward[..., :-1]
        if step:
            squares, products = (forward**2).sum(-1), (forward * backward).sum(-1)
        error = with_excess(squares, weights, weights)
        size = jnp.where(jnp.abs(error) < _ROUNDING * squares, 0, jnp.abs(error))
        last = (jnp.sign(error) * ratio(with_excess(products, weights, weights[..., ::-1]), size))[..., None]
        forward, backward = forward - last * backward, backward - last * forward
        weights = weights - last * weights[..., ::-1]
    return last[..., 0]


@transform
def ar_coefficients(x: Signal, order: int) -> Float[Array, "*batch coefficients"]:
    r"""The least-squares fit of :math:`x_t = c + \sum_{i=1}^{p} \varphi_i x_{t-i}`.

    The intercept comes first, so that index `i` is lag `i`, as in tsfresh. Where the past is redundant (a
    flat signal, a pure tone), the shortest lags that explain it are used and the rest are zero.

    Args:
      x: `[..., N]`.
      order: the number of lags `p`, from 1 to `(N - 1) // 2`.

    Returns:
      `[..., order + 1]`.

    Examples:
      >>> decay = 0.5 ** jnp.arange(20)
      >>> round(float(ar_coefficients(decay, 1)[1]), 3)
      0.5
    """
    if order < 1:
        raise ValueError(f"The order must be 1 or more, not {order}.")
    require_samples(x, 2 * order + 1, f"An autoregression of order {order}")
    deviations = centred(x)
    gram, means = _differenced_gram(deviations, order)
    solution, independence = _solve(gram[..., 1:, :])

    def corrected() -> Array:
        correction, _ = _solve(gram[..., 1:, :].at[..., 0].set(_unexplained(deviations, solution, means)))
        return solution + jnp.where(inexact[..., None], correction, 0)

    # Columns that nearly repeat each other, as under mains hum, cancel in the elimination. Fitting what the first
    # solution leaves of the signal recovers the lost digits, and is skipped when no row needs it.
    inexact = independence < 0.1
    solution = jax.lax.cond(inexact.any(), corrected, lambda: solution)

    # Back from (x[t-1], its differences) -> x[t] - x[t-1] to the plain lags.
    to_lags = np.eye(order, k=-1) - np.eye(order)
    to_lags[0, 0] = 1
    varies = jnp.where(gram[..., 1, 1] > 0, 1, 0)
    weights = matmul(solution, to_lags).at[..., 0].add(varies)
    # The last factor is `1 - sum(weights)`, without its cancellation.
    intercept = _intercept(solution, means) + jnp.mean(x, -1) * (1 - varies - solution[..., 0])
    return jnp.concatenate([intercept[..., None], weights], -1)


def _intercept(solution: Array, means: Array) -> Array:
    return means[..., 0] - (solution * means[..., 1:]).sum(-1)


def _unexplained(x: Array, solution: Array, means: Array) -> Array:
    """The products of the fit's residual with the centred columns of `_differenced_gram`: zero if it is exact."""
    order, d = solution.shape[-1], jnp.diff(x)
    level = x[..., order - 1 : -1]
    residual = d[..., order - 1 :] - solution[..., :1] * level - _intercept(solution, means)[..., None]
    for lag in range(1, order):
        residual -= solution[..., lag, None] * d[..., order - 1 - lag : -lag]
    with_differences = _lagged_sums(residual, d, np.arange(order - 1)[::-1])
    sums = jnp.concatenate([(residual * level).sum(-1, keepdims=True), with_differences], -1)
    return sums - residual.sum(-1, keepdims=True) * means[..., 1:]


def _differenced_gram(x: Array, order: int) -> tuple[Array, Array]:
    """The centred Gram matrix and the means of `(d[t], x[t-1], d[t-1], ..., d[t-order+1])`, `d = diff(x)`.

    Neighbouring samples of EEG are so alike that float32 cannot solve their normal equations; differences
    span the same space and are far less alike. Two columns of differences share all their products but a few at
    each end with every other pair as far apart, so `order` lagged sums do for all. The ends are added to those
    sums, never taken out, which would cancel when a signal starts or ends far from its mean.
    """
    n, lags = x.shape[-1], np.arange(order)
    d, level = jnp.diff(x), x[..., order - 1 : -1]
    shared = _lagged_sums(d[..., order - 1 : n - order], d, lags[::-1])
    # Row r holds the r-th product from an end, at each distance. Column i has i at the start, the rest at the end.
    start, end = order - 2 - lags[:-1, None], n - order + lags[:-1, None]
    heads, tails = (d[..., at] * d[..., np.maximum(at - lags, 0)] for at in (start, end))
    taken = np.concatenate([lags[:-1] < lags[:, None], lags[:-1] < lags[::-1, None]], 1)
    by_distance = shared[..., None, :] + matmul(jnp.concatenate([heads, tails], -2).mT, taken.T).mT
    among = by_distance[..., np.minimum(lags[:, None], lags), np.abs(lags[:, None] - lags)]

    # Sums of a column of differences telescope, and so do its products with the level.
    first, last = x[..., order - 1 - lags], x[..., n - 1 - lags]
    between = ((lags[:, None] > 0) & (lags[:, None] < lags)) + np.diag(np.where(lags > 0, 0.5, -0.5))
    with_level = (last - first) * (last + first) / 2 + (among * along(between, among)).sum(-2)

    top = jnp.concatenate([(level**2).sum(-1, keepdims=True), with_level], -1)
    gram = jnp.concatenate([top[..., None, :], jnp.concatenate([with_level[..., None], among], -1)], -2)
    totals = jnp.concatenate([level.sum(-1, keepdims=True), last - first], -1)
    means, columns = totals / (n - order), np.r_[1, 0, 2 : order + 1]
    gram = gram - totals[..., :, None] * means[..., None, :]
    return gram[..., columns[:, None], columns], means[..., columns]


def _solve(system: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of `[right side | Gram matrix]`, skipping columns that add nothing new.

    Returns the solution, and the least share of any column that the columns before it leave unexplained.
    """
    size = system.shape[-2]
    squares = jnp.abs(jnp.diagonal(system, 1, -2, -1))

    def eliminate(system: Array, k: Array) -> tuple[Array, Array]:
        row, column = system[..., k, :], system[..., :, k + 1]
        pivot = row[..., k + 1]
        row = row * ratio(1, jnp.where(pivot > _ROUNDING * squares[..., k], pivot, 0))[..., None]
        is_pivot = jax.lax.broadcasted_iota(k.dtype, system.shape, system.ndim - 2) == k
        system = jnp.where(is_pivot, row[..., None, :], system - column[..., None] * row[..., None, :])
        return system, ratio(pivot, squares[..., k])

    system, shares = jax.lax.scan(eliminate, system, jnp.arange(size, dtype=jnp.int32))
    return system[..., 0], shares.min(0)
