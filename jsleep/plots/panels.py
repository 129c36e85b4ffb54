"""The kinds of figure that a system can add to its report."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float

from jsleep.errors import InputError
from jsleep.evaluation.stages import as_floats
from jsleep.plots.scores import dot
from jsleep.plots.style import BLUE, INK, SERIES, axes, legend, name_ticks, stage_colour, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED_ROWS, MOST_NAMED_COLUMNS = 60, 30


def curves(
    lines: Mapping[str, Sequence[float]], *, mark_maximum: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Lines over x = 1, 2, 3, ... Up to seven get a colour each and a legend.

    Args:
      lines: the values of each, by name.
      mark_maximum: put a dot on each one's peak.
      ax: where to draw.
    """
    ax, few, entries = axes(ax), len(lines) <= len(SERIES), {}
    for place, (name, given) in enumerate(lines.items()):
        values = np.ma.masked_invalid(as_floats(given))
        look: Any = {"color": SERIES[place]} if few else {"color": BLUE, "linewidth": 0.6, "alpha": 0.5}
        (entries[name],) = ax.plot(np.arange(len(values)) + 1, values, marker=dot(values), **look)
        if mark_maximum and values.count():
            ax.plot(values.argmax() + 1, values.max(), "o", **look)
    whole_ticks(ax, "x")
    if few and entries:
        legend(ax, entries, loc="best")
    return ax


def heatmap(
    values: Float[np.ndarray, "rows columns"],
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    *,
    signed: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A matrix in colours, with their scale beside it.

    Args:
      values: `[rows, columns]`. What is not finite is grey.
      rows, columns: their names. Without them they are numbered from 1.
      signed: centre the colours on zero.
      ax: where to draw.
    """
    import matplotlib

    matrix = np.ma.masked_invalid(as_floats(values))
    if matrix.ndim != 2 or len(rows) not in (0, matrix.shape[0]) or len(columns) not in (0, matrix.shape[1]):
        raise InputError(
            f"A heat map needs a matrix, with a name for each row and column or none. This has the shape "
            f"{matrix.shape}, {len(rows)} names of rows and {len(columns)} of columns."
        )
    ax = axes(ax)
    if not matrix.count():
        ax.text(0.5, 0.5, "Nothing to show", transform=ax.transAxes, ha="center")
        return ax
    reach = np.abs(matrix).max() or 1
    image = ax.imshow(
        matrix,
        cmap=matplotlib.colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="#e4e4e4"),
        vmin=-reach if signed else None,
        vmax=reach if signed else None,
        extent=(0.5, matrix.shape[1] + 0.5, matrix.shape[0] + 0.5, 0.5),
        origin="upper",
        aspect="auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, pad=0.02).outline.set_visible(False)  # type: ignore[operator]
    _ticks(ax, "x", columns, MOST_NAMED_COLUMNS)
    _ticks(ax, "y", rows, MOST_NAMED_ROWS)
    return ax


def distributions(samples: Mapping[str, Float[np.ndarray, " _"]], *, ax: "Axes | None" = None) -> "Axes":
    """A box for each stage, over the quartiles, with whiskers at the 5th and 95th percentiles.

    Args:
      samples: by stage, its values `[n]`. Those that are not finite are left out.
      ax: where to draw.
    """
    ax = axes(ax)
    for x, (stage, values) in enumerate(samples.items()):
        if (finite := np.ma.masked_invalid(as_floats(values)).compressed()).size:
            low, lower, median, upper, high = np.percentile(finite, [5, 25, 50, 75, 95])
            left, right, gap = x - 0.3, x + 0.3, np.nan
            ax.fill([left, right, right, left], [lower, lower, upper, upper], stage_colour(stage), alpha=0.7)
            strokes = [x, x, gap, left, right, gap, x, x], [low, lower, gap, median, median, gap, upper, high]
            ax.plot(*strokes, color=INK, linewidth=0.8, solid_capstyle="butt")
    name_ticks(ax, "x", list(samples))
    ax.set_xlim(-0.5, max(len(samples), 1) - 0.5)
    return ax


def _ticks(ax: "Axes", axis: Literal["x", "y"], names: Sequence[str], most: int) -> None:
    if len(names):
        shown = range(0, len(names), math.ceil(len(names) / most))
        name_ticks(ax, axis, [names[place] for place in shown], [place + 1 for place in shown])
    else:
        whole_ticks(ax, axis)
