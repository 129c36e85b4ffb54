"""nightnet's features: each epoch's measures, both absolute and relative to the rest of its night."""

import functools
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Float32, Int

from jsleep.data.night import FeatureTable, Night
from jsleep.features import nightly
from jsleep.features.nightnet_epochs import BAND_EDGES, N_BANDS, N_SLOW, N_SUMMARY, measure
from jsleep.transforms.arithmetic import namespace

# The features that every nightnet has. Others may follow.
N_BASIC = N_BANDS + N_SUMMARY
N_AMPLITUDE = N_SLOW + 2
_RHYTHMS = ((0.5, 3.5), (3.5, 7), (7, 11), (11, 15), (23.5, 39))
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
N_SPREAD = len(_RHYTHMS) * len(_QUANTILES)
# Power from 4.5 to 12 Hz changes least between stages, so it measures the amplifier's gain.
_GAIN_HZ = (4.5, 12)
# That band's log density in µV²/Hz. The gain is trusted fully between the inner values, and not beyond the outer.
_BELIEVABLE = (-1.2, -0.2, 3.2, 4.0)

Views = Literal["both", "absolute", "relative"]


def night_features(
    night: Night, amplitude: bool = False, spread: bool = False, frames: bool = False
) -> Float32[np.ndarray, "epochs channels features"]:
    """Each channel's features, which are NaN in a gap. Only those of `amplitude` change with gain."""
    measured = nightly.map_epochs(
        functools.partial(measure, amplitude=amplitude, frames=frames), night.signals, threads=True
    )
    return against_night(measured, night.usable, amplitude, spread)


def against_night(
    measured: Float[Any, "epochs channels measures"],
    usable: Bool[Any, " epochs"],
    amplitude: bool,
    spread: bool,
) -> Float[Any, "epochs channels features"]:
    """The features, from what `measure` gives. Only usable epochs set what is typical. In their order:

    - The absolute view: the band levels minus one number for the night. It keeps the spectrum's shape, which is
      all that a short or one-sided excerpt has.
    - The relative view: each level minus that band's typical level in this night, which cancels montage and filters.
    - The detail: the rest of the summary.
    - With `amplitude`: the night's gain, the slow waves in µV, and how far to believe those, from 0 to 1.
    - With `spread`: quantiles of the relative view over the night, which tell a whole night from a piece of one stage.
    - The frames, if they were measured.
    """
    xp = namespace(measured)
    n_slow = N_SLOW if amplitude else 0
    levels, detail, slow, frames = xp.split(measured, [N_BANDS, N_SUMMARY, N_SUMMARY + n_slow], axis=-1)
    gain = nightly.usable_quantiles(levels[..., _bands(*_GAIN_HZ)].mean(-1, keepdims=True), usable, [0.5])
    # Unlike the median alone, this hardly moves when one stage fills most of the recording.
    relative = levels - nightly.usable_quantiles(levels, usable, [0.1, 0.5, 0.9]).mean(0, keepdims=True)
    parts = [levels - gain, relative, detail]
    if amplitude:
        parts += [gain, slow, xp.interp(gain, xp.asarray(_BELIEVABLE), xp.asarray([0.0, 1, 1, 0]))]
    if spread:
        rhythms = xp.stack([relative[..., _bands(*edges)].mean(-1) for edges in _RHYTHMS], axis=-1)
        quantiles = nightly.usable_quantiles(rhythms, usable, _QUANTILES)
        parts.append(quantiles.swapaxes(0, 1).reshape(1, -1, N_SPREAD))
    parts = [xp.broadcast_to(part, (*levels.shape[:2], part.shape[2])) for part in (*parts, frames)]
    return nightly.only(
        nightly.present_epochs(measured), xp.concatenate(parts, axis=-1).astype(measured.dtype)
    )


def _bands(low: float, high: float) -> slice:
    return slice(BAND_EDGES.index(low), BAND_EDGES.index(high))


def table_features(table: FeatureTable) -> Float32[np.ndarray, "epochs features"]:
    """A table's columns as they are (absolute), then as ranks and robust z-scores within the night (relative)."""
    present = np.isfinite(table.features).all(axis=1)
    values = np.where(present[:, None], table.features, np.nan)
    ordered = np.sort(values[present], axis=0) if present.any() else np.zeros_like(table.features[:1])
    low, middle, high = np.nan_to_num(np.quantile(ordered, [0.05, 0.5, 0.95], axis=0))
    # Equal values share a rank, so that a tie says nothing of the time of night.
    ranks = [
        np.searchsorted(ascending, column, "left") + np.searchsorted(ascending, column, "right")
        for ascending, column in zip(ordered.T, values.T, strict=True)
    ]
    scores = (values - middle) / np.where(high > low, high - low, np.inf)
    parts = [values, np.stack(ranks, axis=1) / (2 * len(ordered)), scores]
    return np.concatenate(parts, axis=-1, dtype=np.float32)


def columns(n_features: int, is_table: bool, views: Views, detail: bool) -> Int[np.ndarray, " kept"]:
    """Which of the features of `night_features` or `table_features` belong to these parts."""
    absolute, relative = (n_features // 3, n_features * 2 // 3) if is_table else (N_BANDS, N_BANDS)
    sizes = [absolute, relative, n_features - absolute - relative]
    return np.flatnonzero(np.repeat([views != "relative", views != "absolute", detail], sizes))
