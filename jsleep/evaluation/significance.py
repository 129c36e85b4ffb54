"""How uncertain a score is, and whether a difference between paired scores could be chance."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jsleep.evaluation.stages import as_floats

# In floating point 0.875 - 0.8 is not 0.9 - 0.825. Scores this close are equal.
_ROUNDING = 1e-12
_MOST_FOR_EXACT_TEST = 50


def jackknife_interval(
    estimate: float | np.ndarray, without_each: np.ndarray, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> list[float] | None:
    """`estimate` ± Student's t times the jackknife's standard error: 95%, cut to the `bounds` of the score.

    `without_each` has the estimate with each subject left out in turn. If one of those is undefined, the score
    rests on that subject alone, and has no interval.
    """
    from scipy.special import stdtrit

    n = len(without_each)
    if n < 2 or not np.isfinite(without_each).all():
        return None
    reach = stdtrit(n - 1, 0.975) * np.sqrt((n - 1) * without_each.var())
    return np.clip([estimate - reach, estimate + reach], *bounds).tolist()


def signed_rank_p(differences: ArrayLike) -> float | None:
    """The two-sided p of Wilcoxon's signed-rank test. Undefined differences are left out; one gives no test.

    Zeros are dropped, and ties share their mean rank. Up to 50 differences p is exact, with ties too.
    """
    from scipy import stats

    values = as_floats(differences)
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return None
    values = values[np.argsort(np.abs(values))]
    # Ties share a level, and zeros have level 0.
    levels = np.cumsum(np.diff(np.abs(values), prepend=0) > _ROUNDING)
    signed = (np.sign(values) * levels)[levels > 0]
    if len(signed) > _MOST_FOR_EXACT_TEST:
        return float(stats.wilcoxon(signed).pvalue)
    # SciPy's exact test takes no ties. Doubled ranks are whole, so the chance of each sum can be counted.
    ranks, chances = (2 * stats.rankdata(np.abs(signed))).astype(int), np.ones(1)
    for rank in ranks:
        chances = (np.pad(chances, (0, rank)) + np.pad(chances, (rank, 0))) / 2
    smaller = min(ranks[signed > 0].sum(), ranks[signed < 0].sum())
    return min(1.0, 2 * float(chances[: smaller + 1].sum()))


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Each p of a family of tests, adjusted by Holm's (1979) step-down method. None is no test."""
    ascending = sorted((p, place) for place, p in enumerate(p_values) if p is not None)
    adjusted: list[float | None] = [None] * len(p_values)
    highest = 0.0
    for rank, (p, place) in enumerate(ascending):
        adjusted[place] = highest = max(highest, min(1.0, (len(ascending) - rank) * p))
    return adjusted
