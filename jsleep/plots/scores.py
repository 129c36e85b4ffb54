"""How well a system staged, and how it learned."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Num

from jsleep.data.night import STAGES
from jsleep.errors import InputError
from jsleep.evaluation.stages import as_floats
from jsleep.plots.style import BLUE, GREY, INK, axes, label, legend, name_ticks, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More lines than these only hide each other.
MOST_FOLDS = 20


def confusion_matrix(
    confusion: Num[np.ndarray, "classes classes"] | Sequence[Sequence[int]],
    classes: Sequence[str] = STAGES,
    *,
    scorer: str = "Expert",
    ax: "Axes | None" = None,
) -> "Axes":
    """The counts, each with its share of its row and shaded by it.

    Args:
      confusion: counts `[classes, classes]` with the true stage as the row, as in results.json.
      classes: their names.
      scorer: who gave the true stages.
      ax: where to draw.

    Examples:
      >>> from matplotlib.figure import Figure
      >>> ax = confusion_matrix([[9, 1], [2, 6]], ["W", "Sleep"], ax=Figure().subplots())
      >>> ax.texts[0].get_text().split()
      ['9', '90.0%']
    """
    counts, n = as_floats(confusion), len(classes)
    if counts.shape != (n, n):
        raise InputError(f"{n} classes need a confusion matrix of shape {(n, n)}, not {counts.shape}.")
    ax, totals, edges = axes(ax), counts.sum(axis=1, keepdims=True), np.arange(n + 1) - 0.5
    shares = counts / np.where(totals > 0, totals, 1)
    ax.pcolormesh(edges, edges, shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.8)
    for (row, column), share in np.ndenumerate(shares):
        text = f"{counts[row, column]:,.0f}" + (f"\n{share:.1%}" if totals[row] else "")
        colour = "white" if share > 0.55 else INK
        ax.text(column, row, text, color=colour, ha="center", va="center", usetex=False, in_layout=False)
    name_ticks(ax, "x", classes)
    name_ticks(ax, "y", classes)
    ax.set_ylim(n - 0.5, -0.5)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    label(ax, "Predicted", scorer)
    return ax


def subject_scores(
    scores: Sequence[float | None],
    pooled: float | None = None,
    *,
    name: str = "Kappa",
    ax: "Axes | None" = None,
) -> "Axes":
    """Each subject's score in rising order, across a line at the pooled one.

    Args:
      scores: one for each subject. Those that are None or NaN are left out.
      pooled: the score of all their epochs together.
      name: what the score is called.
      ax: where to draw.
    """
    ax, values = axes(ax), as_floats(scores)
    values = np.sort(values[np.isfinite(values)])
    size = 4 if len(values) < 60 else 2
    entries = {"Subject": ax.plot(np.arange(len(values)) + 1, values, "o", color=BLUE, markersize=size)[0]}
    if pooled is not None:
        entries["Pooled"] = ax.axhline(pooled, color=GREY, linewidth=1, zorder=1)
    ax.set(xlim=(0.5, max(len(values), 1) + 0.5), ylim=(values.min(initial=0) - 0.04, 1.04))
    whole_ticks(ax, "x")
    label(ax, "Subjects, from the lowest score to the highest", name)
    legend(ax, entries, loc="best")
    return ax


def learning_curve(
    folds: Sequence[Sequence[float]], *, name: str = "Training loss", ax: "Axes | None" = None
) -> "Axes":
    """A thin line for each of the first 20 folds, and the mean of all for as long as all were training.

    Args:
      folds: each fold's value at each pass, as in `Result.curves[name]`.
      name: what the value is called.
      ax: where to draw.
    """
    ax, lines = axes(ax), [as_floats(fold) for fold in folds if len(fold)]
    for line in lines[:MOST_FOLDS]:
        ax.plot(np.arange(len(line)) + 1, line, color=BLUE, linewidth=0.6, alpha=0.4, marker=dot(line))
    if lines:
        mean = np.mean([line[: min(map(len, lines))] for line in lines], axis=0)
        ax.plot(np.arange(len(mean)) + 1, mean, color=INK, marker=dot(mean))
    whole_ticks(ax, "x")
    label(ax, "Pass", name)
    return ax


def dot(line: np.ndarray) -> str:
    """A marker if the line has only one value, which would otherwise be invisible."""
    return "o" if len(line) == 1 else ""
