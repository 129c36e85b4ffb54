"""Figures of what a model rests on. Red speaks for the stage that is explained, and blue against it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jsleep.errors import InputError
from jsleep.evaluation.stages import as_floats
from jsleep.plots.panels import heatmap
from jsleep.plots.style import BLUE, INK, RED, axes, label, name_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BIN_SECONDS, _HIGHEST_HZ = 0.5, 30
# The colour scale spans at least this change in probability, so that negligible values stay pale.
_FAINT = 1e-3


def band_reliance(
    drops: Float[np.ndarray, "stages bands"],
    stages: Sequence[str],
    bands: Sequence[str],
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """The points of probability that each stage loses without each band, as numbers on colours.

    Args:
      drops: `[stages, bands]`, as fractions, such as `explanations.bands.drops` of results.json.
      stages, bands: their names.
      ax: where to draw.
    """
    points = 100 * as_floats(drops)
    ax, reach = heatmap(points, stages, bands, signed=True, ax=ax), np.nanmax(np.abs(points), initial=0)
    for (row, column), value in np.ndenumerate(points):
        text = f"{round(value, 0 if reach >= 10 else 1) + 0:g}".replace("-", "−")
        colour = "white" if abs(value) > 0.6 * reach else INK
        ax.text(column + 1, row + 1, text, ha="center", va="center", color=colour)
    label(ax, "Band taken away", "Scored stage")
    return ax


def importance(drops: Mapping[str, float], *, ax: "Axes | None" = None) -> "Axes":
    """A bar for the points of probability that are lost without each band, channel or group of features.

    Args:
      drops: by name, as fractions.
      ax: where to draw.
    """
    ax, points = axes(ax), 100 * np.array(list(drops.values()), float)
    ax.barh(np.arange(len(points)), points, 0.7, color=np.where(points < 0, BLUE, RED).tolist() or None)
    ax.axvline(0, color=INK, linewidth=0.6)
    name_ticks(ax, "y", list(drops))
    ax.set_ylim(max(len(points), 1) - 0.5, -0.5)
    label(ax, "Probability lost (points)")
    return ax


def attribution(
    signal: Float[np.ndarray, " samples"],
    values: Float[np.ndarray, " samples"],
    fs: float,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """A trace, over the sum of its attribution in each half second.

    Args:
      signal: one channel of an epoch, `[samples]`, in µV.
      values: `[samples]`, as in `explain.Attribution.values`.
      fs: their rate in Hz.
      ax: where to draw.
    """
    if np.ndim(signal) != 1 or np.shape(signal) != np.shape(values):
        raise InputError(
            f"Give one channel of one epoch and its attribution, not shapes {np.shape(signal)} and {np.shape(values)}."
        )
    ax, time = axes(ax), np.arange(len(signal)) / fs
    ax.plot(time, signal, color=INK, linewidth=0.45)
    sums = np.bincount((time / _BIN_SECONDS).astype(int), values)
    _overlay(ax, sums[None], (0, len(sums) * _BIN_SECONDS, *ax.get_ylim()), 0.7)
    ax.set_xlim(0, len(signal) / fs)
    label(ax, "Seconds", "µV")
    return ax


def attribution_spectrogram(
    signal: Float[np.ndarray, " samples"],
    values: Float[np.ndarray, "frames bins"] | None,
    fs: int,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """A spectrogram in grey, darker where there is more power, under its attribution.

    Args:
      signal: one channel of an epoch, `[samples]`.
      values: `[frames, bins]`, as in `explain.Attribution.spectral`; None for the spectrogram alone.
      fs: the signal's rate in Hz.
      ax: where to draw.
    """
    from jsleep.transforms.frames import FRAME_SECONDS, tight_spectra

    power = np.abs(tight_spectra(as_floats(signal) - np.mean(signal), fs)) ** 2
    values = np.zeros_like(power) if values is None else values
    if power.ndim != 2 or power.shape != np.shape(values):
        raise InputError(f"This signal's attribution has the shape {power.shape}, not {np.shape(values)}.")
    ax, bins = axes(ax), min(_HIGHEST_HZ * FRAME_SECONDS + 1, power.shape[1])
    extent = (-0.5, len(power) - 0.5, -0.5 / FRAME_SECONDS, (bins - 0.5) / FRAME_SECONDS)
    levels = np.log(power[:, :bins].T + 1e-12)
    low, high = np.quantile(levels, [0.2, 1])
    # The darkest grey stays light enough for the colours to show.
    ax.imshow(
        levels, "Greys", vmin=low, vmax=low + 1.7 * (high - low), extent=extent, origin="lower", aspect="auto"
    )
    _overlay(ax, as_floats(values)[:, :bins].T, extent, 1.0)
    ax.set(xlim=(0, len(signal) / fs), ylim=(0, extent[3]))
    label(ax, "Seconds", "Hz")
    return ax


def _overlay(
    ax: "Axes", values: np.ndarray, extent: tuple[float, float, float, float], strongest: float
) -> None:
    from matplotlib.colors import to_rgba

    image = np.where(values[..., None] < 0, to_rgba(BLUE), to_rgba(RED))
    image[..., 3] = strongest * np.clip(
        np.abs(values) / max(np.quantile(np.abs(values), 0.998), _FAINT), 0, 1
    )
    ax.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="nearest")
