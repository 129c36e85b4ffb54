"""How several systems or scorers compare, and how far their statistics and confidence can be trusted."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jsleep.errors import InputError
from jsleep.evaluation import Predictions, agreement, breakdown
from jsleep.evaluation.stages import as_floats
from jsleep.plots.style import BLUE, GREY, INK, RED, SERIES, axes, label, legend, name_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scores = Sequence[float | None]
_ABOVE = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0.2, "handletextpad": 0.3}


def score_intervals(
    names: Sequence[str],
    scores: Mapping[str, Scores],
    intervals: Mapping[str, Sequence[Sequence[float | None] | None]] | None = None,
    *,
    name: str = "Score",
    ax: "Axes | None" = None,
) -> "Axes":
    """A row for each of `names`, with a dot and an interval for each series.

    Args:
      names: the rows, from the top: runs, stages or groups.
      scores: for each series, one value a row; None where there is none.
      intervals: for each series, [low, high] or None for each row.
      name: what the scores are called.
      ax: where to draw.
    """
    _require_one_each(len(names), scores, intervals or {})
    ax, entries, step = axes(ax), {}, min(0.2, 0.7 / max(len(scores), 1))
    for place, ((series, values), look) in enumerate(zip(scores.items(), _looks(), strict=False)):
        rows = np.arange(len(names)) + step * (place - (len(scores) - 1) / 2)
        entries[series] = ax.plot(as_floats(values), rows, linestyle="", **look)[0]
        if pairs := (intervals or {}).get(series):
            ends = np.array([(None, None) if pair is None else pair for pair in pairs], float)
            ax.hlines(rows, *ends.T, color=look["color"], linewidth=0.9)
    _rows(ax, names, name)
    if len(entries) > 1:
        legend(ax, entries, ncols=3 if sum(map(len, entries)) < 30 else 1, columnspacing=0.8, **_ABOVE)
    return ax


def scores_by_size(
    parameters: Sequence[int], scores: Mapping[str, Scores], *, ax: "Axes | None" = None
) -> "Axes":
    """Each run's scores over its number of parameters, on a logarithmic axis.

    Args:
      parameters: one count a run.
      scores: for each kind of score, one value a run.
      ax: where to draw.
    """
    _require_one_each(len(parameters), scores)
    ax, powers = axes(ax), np.log10(parameters)
    entries = {
        series: ax.plot(powers, as_floats(values), linestyle="", **look)[0]
        for (series, values), look in zip(scores.items(), _looks(), strict=False)
    }
    ticks = range(int(np.floor(powers.min())), int(np.ceil(powers.max())) + 1)
    ax.set_xticks(ticks, [f"{10**power:,}" for power in ticks])
    label(ax, "Parameters", "Score")
    legend(ax, entries, ncols=3, **_ABOVE)
    return ax


def night_scores(scores: Mapping[str, Scores], *, name: str = "F1", ax: "Axes | None" = None) -> "Axes":
    """A row for each model or scorer, with a dot for each night and a bar at their mean.

    Args:
      scores: each one's score on each night; None where there is none.
      name: what the score is called.
      ax: where to draw.
    """
    ax = axes(ax)
    for row, by_night in enumerate(scores.values()):
        values = as_floats(by_night)
        ax.plot(values, row + np.linspace(-0.2, 0.2, len(values)), "o", color=BLUE, alpha=0.45, ms=3, mew=0)
        if np.isfinite(values).any():
            ax.vlines(np.nanmean(values), row - 0.35, row + 0.35, color=INK)
    _rows(ax, list(scores), name)
    return ax


def bland_altman(measured: Scores, reference: Scores, *, unit: str = "", ax: "Axes | None" = None) -> "Axes":
    """Each night's difference over its mean, with the bias and the 95% limits of agreement.

    Args:
      measured, reference: one value a night, such as the total sleep time by a model and by an expert. A night
        for which either is None or NaN is left out.
      unit: that of the values.
      ax: where to draw.

    Examples:
      >>> from matplotlib.figure import Figure
      >>> ax = bland_altman([410, 380, 450], [400, 390, 420], unit="min", ax=Figure().subplots())
      >>> [text.get_text() for text in ax.texts]
      ['+10.0 (−29.2 to +49.2)']
    """
    _require_one_each(len(reference), {"measured": measured})
    found = agreement.bland_altman(as_floats(measured), as_floats(reference), np.zeros(len(reference)))
    ax, staged, true = axes(ax), np.array(found["measured"]), np.array(found["reference"])
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.plot((staged + true) / 2, staged - true, "o", color=BLUE, alpha=0.7, markersize=3, markeredgewidth=0)
    summary = "no night"
    if found["bias"] is not None:
        ax.axhline(found["bias"], color=INK, linewidth=0.9)
        summary = f"{found['bias']:+.1f}"
    if found["limits"]:
        summary += " ({:+.1f} to {:+.1f})".format(*found["limits"])
        for limit in found["limits"]:
            ax.axhline(limit, color=RED, linewidth=0.8, linestyle="--")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))  # Room for the summary.
    ax.text(1, 1, summary.replace("-", "−"), transform=ax.transAxes, ha="right", va="top", in_layout=False)
    ax.locator_params(nbins=4)
    label(ax, *(f"{side} ({unit})" if unit else side for side in ("Mean", "Difference")))
    return ax


def reliability(predictions: Mapping[str, Predictions], *, ax: "Axes | None" = None) -> "Axes":
    """Accuracy over confidence, in 15 bins. A dot's area grows with its bin's share of the epochs.

    Args:
      predictions: each system's, by its name.
      ax: where to draw.
    """
    ax, entries = axes(ax), {}
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.6)
    for (name, rows), look in zip(predictions.items(), _looks(), strict=False):
        bins = breakdown.reliability(rows)
        points = bins["confidence"], bins["accuracy"]
        entries[name] = ax.plot(*points, linewidth=0.9, markersize=2, **look)[0]
        ax.scatter(*points, 4 + 90 * np.array(bins["n_epochs"]) / len(rows), linewidths=0, **look)
    ax.set(xlim=(0, 1.03), ylim=(-0.03, 1.03))
    label(ax, "Confidence", "Accuracy")
    legend(ax, entries, loc="upper left")
    return ax


def review_curve(predictions: Mapping[str, Predictions], *, ax: "Axes | None" = None) -> "Axes":
    """The accuracy of the epochs that remain when the least confident are left for review.

    Args:
      predictions: each system's, by its name.
      ax: where to draw.
    """
    ax, entries = axes(ax), {}
    for (name, rows), look in zip(predictions.items(), _looks(), strict=False):
        share, accuracy = (100 * np.array(values) for values in breakdown.review_curve(rows).values())
        entries[name] = ax.plot(share, accuracy, markevery=10, markersize=3, **look)[0]
    label(ax, "Epochs left for review (%)", "Accuracy of the rest (%)")
    legend(ax, entries, loc="best")
    return ax


def _rows(ax: "Axes", names: Sequence[str], name: str) -> None:
    name_ticks(ax, "y", names)
    ax.set_ylim(max(len(names), 1) - 0.5, -0.5)
    ax.grid(axis="x", color=GREY, linewidth=0.3, alpha=0.6)
    ax.set_axisbelow(True)
    ax.locator_params("x", nbins=5)
    label(ax, name)


def _looks() -> Iterator[dict[str, Any]]:
    """A colour and a marker for each series. The markers tell them apart in black and white."""
    for colour, marker in zip(itertools.cycle(SERIES), itertools.cycle("os^Dv")):
        yield {"color": colour, "marker": marker}


def _require_one_each(count: int, *series: Mapping[str, Sequence[Any]]) -> None:
    for name, values in (pair for by_name in series for pair in by_name.items()):
        if len(values) != count:
            raise InputError(f"{name} has {len(values)} values, where {count} are needed.")
