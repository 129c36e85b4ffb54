"""The stages of a night."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from jsleep.data.night import EPOCH_SECONDS, STAGES
from jsleep.errors import InputError
from jsleep.evaluation.stages import as_stages, checked_epoch_seconds
from jsleep.plots.style import (
    GREY,
    LITERAL,
    RED,
    axes,
    display_order,
    label,
    name_ticks,
    shortened,
    stage_colour,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def hypnogram(
    stages: Int[np.ndarray, " epochs"] | Mapping[str, Int[np.ndarray, " epochs"]],
    classes: Sequence[str] = STAGES,
    *,
    onset: float = 0.0,
    epoch_seconds: float = EPOCH_SECONDS,
    ax: "Axes | None" = None,
) -> "Axes":
    """One hypnogram, or several of a night under each other, shaded where they differ from the first.

    Args:
      stages: indices into `classes`, `[epochs]`, with -1 or a mask for an epoch to leave blank; or several, by name.
      classes: the names of the stages.
      onset: the seconds from the start of the recording to the first epoch.
      epoch_seconds: the length of an epoch.
      ax: where to draw. Its x is in hours.

    Examples:
      >>> from matplotlib.figure import Figure
      >>> ax = hypnogram({"Expert": [0, 1, 2, 2], "Model": [0, 0, 2, 2]}, ax=Figure().subplots())
      >>> [tick.get_text() for tick in ax.get_yticklabels()[:5]]
      ['W', 'REM', 'N1', 'N2', 'N3']
    """
    named = stages if isinstance(stages, Mapping) else {"": stages}
    nights = [as_stages("stages", night, len(classes)) for night in named.values()]
    if len(shapes := {series.shape for series in nights}) != 1 or nights[0].ndim != 1 or not nights[0].size:
        raise InputError(f"Hypnograms need one and the same shape, [epochs], not {sorted(shapes)}.")
    ax, order, pitch = axes(ax), display_order(classes), len(classes) + 1
    hours = (onset + checked_epoch_seconds(epoch_seconds) * np.arange(len(nights[0]) + 1)) / 3600
    for place, (name, series) in enumerate(zip(named, nights, strict=True)):
        top = place * pitch
        rows = np.append(np.argsort(order) + top, np.nan)  # The last is that of -1.
        times, held = _steps(hours, series)
        ax.plot(times, rows[held], color=GREY, linewidth=0.4)
        for stage in np.unique(held[held >= 0]):
            bars = np.where(held == stage, rows[stage], np.nan)
            ax.plot(times, bars, color=stage_colour(classes[stage]), linewidth=2.5, solid_capstyle="butt")
        if place and (differs := (series != nights[0]) & (series >= 0) & (nights[0] >= 0)).any():
            times, shaded = _steps(hours, differs)
            upper, lower = top - 0.5, top + len(classes) - 0.5
            outline = [hours[0], *times, hours[-1]], [lower, *np.where(shaded, upper, lower), lower]
            ax.fill(*outline, color=RED, alpha=0.25, linewidth=0, zorder=1)
        if name:
            middle, beside = top + (len(classes) - 1) / 2, ax.get_yaxis_transform()
            ax.text(1.01, middle, shortened(name), transform=beside, rotation=270, va="center", **LITERAL)
    at = [place * pitch + row for place in range(len(nights)) for row in range(len(classes))]
    name_ticks(ax, "y", [classes[stage] for stage in order] * len(nights), at)
    ax.set(xlim=hours[[0, -1]], ylim=(at[-1] + 0.6, -0.6))
    label(ax, "Hours into the recording")
    return ax


def _steps(edges: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each run of equal values, and the value at each end."""
    changes = np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
    return edges[changes].repeat(2)[1:-1], values[changes[:-1]].repeat(2)
