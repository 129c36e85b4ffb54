"""Which stretches of a channel hold no brain signal, judged at any gain and without the rest of the night.

A brain's rhythms make bumps in the spectrum, and they wax and wane each in its own way. So a stretch is marked if,
beneath any spectral lines, it shows no more of either than noise does by chance, or if it repeats itself as only a
machine or a heart does.

`lost_epochs` takes NumPy's arrays when a night is loaded, and traced ones in `Model.apply`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.quality import band_cells
from jsleep.data.quality.band_cells import Cells
from jsleep.data.quality.band_windows import FEWEST_CLEAR, LEVEL_VARIANCE, Windows
from jsleep.data.quality.faults import NONE, runs
from jsleep.data.quality.foreign_kinds import SPIKY, kind_of, spikiness

BRAIN_KINDS = ("EEG", "EOG")
_FEWEST_BANDS = 9
# In epochs. The more a filling resembles EEG, the longer it takes to tell them apart.
_BRIEF, _SHORT, _LONG, _LONGEST = 3, 10, 30, 60
_VERY_SPIKY = 1.55


def foreign_signal(
    epochs: Float[np.ndarray, "epochs samples"],
    intact: Bool[np.ndarray, " epochs"],
    source_rate: float,
    as_recorded: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Int[np.ndarray, " epochs"]:
    """What fills each `intact` epoch that holds no brain signal, as an index into `FAULTS`; otherwise 0.

    `as_recorded` gives some epochs at `source_rate`, where a hum that resampling removes can still be named.
    """
    faults, rows = np.full(len(epochs), NONE, np.int8), np.flatnonzero(intact)
    bands = bands_to_judge(len(rows), min(source_rate, epochs.shape[1] / EPOCH_SECONDS))
    if not bands:
        return faults

    def spikes_of(wanted: np.ndarray) -> np.ndarray:
        spikes = np.zeros(len(rows))
        spikes[wanted] = spikiness(epochs[rows[wanted]]) if wanted.any() else 0
        return spikes

    for start, stop in runs(lost_epochs(band_cells.cells(epochs, rows, bands), len(rows), spikes_of)):
        for piece in np.array_split(rows[start:stop], -(-(stop - start) // _LONG)):
            some = piece[[len(piece) // 4, len(piece) // 2, 3 * len(piece) // 4]]
            faults[piece] = kind_of(as_recorded(some) if as_recorded else epochs[some], source_rate)
    return faults


def bands_to_judge(epochs: int, rate: float) -> int:
    """How many bands to use; 0 if the signal is too short, or its rate too low, to be judged."""
    bands = band_cells.bands_at(rate)
    return bands if bands >= _FEWEST_BANDS and epochs >= _BRIEF else 0


def lost_epochs(cells: Cells, count: Any, spikes_of: Callable[[Any], Any]) -> Bool[Any, " epochs"]:
    """Which of the first `count` epochs hold no brain signal. Any others are padding.

    `spikes_of` gives the `spikiness` of the epochs in a mask, and 0 for the others. It is slow, and seldom needed.
    """
    xp, most = cells.level.__array_namespace__(), len(cells.level)
    brief = Windows(cells, _BRIEF, count)
    lost = brief.covered(_is_unlike_eeg(brief))
    if most >= _SHORT:
        short = Windows(cells, _SHORT, count)
        lost |= short.covered(_is_white(short), margin=1)
        # A sweep passes through every band in turn, which reshapes the spectrum as no brain does.
        lost |= short.covered(short.mean(xp.median(cells.reshaping, axis=1) > 5) > 0.85)
        regular = (short.reshaping < 0.93) & (xp.median(short.change_of_power, axis=1) < 1.2)
        # Slow waves and eye movements show in the lowest band, even where ECG hides the others.
        is_only_beats = regular & (short.change_of_power[:, 0] < 1.5)
        spikes = spikes_of(short.covered(regular & ~short.all(lost)))
        beats = (short.mean(spikes > _VERY_SPIKY) > 0.75) & short.all(spikes > SPIKY)
        lost |= short.covered(is_only_beats & beats)
        lost |= _if_abrupt(cells, _grown(cells, short.covered(_is_noise(short)), count), count)
    if most >= _LONG:
        long = Windows(cells, _LONG, count)
        lost |= long.covered(_is_noise_for_long(long), margin=1)
        lost |= long.covered(_is_faint_heartbeat(long) & (long.mean(spikes) > SPIKY), margin=2)
    if most >= _LONGEST:
        longest = Windows(cells, _LONGEST, count)
        lost |= longest.covered(_is_noise_for_longest(longest), margin=3)
    return _grown(cells, lost, count)


def _is_unlike_eeg(w: Windows) -> Any:
    is_white = w.is_clear & (w.spread < 0.16) & (w.reshaping < 1.2) & (w.change < 1.8)
    is_comb = w.all(w.cells.spoilt.mean(axis=1) > 0.8)
    is_empty = w.all(w.cells.floor < 3e-8)
    repeats = w.xp.quantile(w.change_of_power, 0.75, axis=1) < 0.08
    return is_white | is_comb | is_empty | repeats


def _is_white(w: Windows) -> Any:
    return w.is_clear & (w.spread < 0.1) & (w.change_of_shape < 2.5)


def _is_noise(w: Windows) -> Any:
    # Less reshaping than by chance is the mark of ECG, which may hide that of a brain.
    is_steady = (abs(w.reshaping - 0.99) < 0.1) & (w.most_reshaping < 1.4) & (w.change < 1.3)
    return w.is_clear & is_steady & (w.bumps < 0.075)


def _is_noise_for_long(w: Windows) -> Any:
    is_steady = (w.waxing < 1.03) & (w.most_waxing < 1.25) & (w.change < 1.08)
    is_smooth = (
        (w.reshaping < 1.05) & (w.most_reshaping < 1.3) & (w.change_of_shape < 1.25) & (w.bumps < 0.035)
    )
    under_ecg = (w.reshaping < 0.93) & (w.change_of_power[:, 0] > 2.5)
    return w.is_clear & (is_steady | is_smooth) & ~under_ecg


def _is_noise_for_longest(w: Windows) -> Any:
    """Noise that pops or swells is not steady, but it still leaves no bump."""
    is_steady = (w.waxing < 1.07) & (w.most_waxing < 1.25) & (w.change < 1.2)
    is_smooth = (w.bumps < 0.025) & (w.reshaping < 1.35) & (w.change_of_shape < 3.2)
    return w.is_clear & (is_steady | is_smooth)


def _is_faint_heartbeat(w: Windows) -> Any:
    """EEG with ECG on top has spikes too, but some of its bands wax and wane between them."""
    is_steady = (w.xp.median(w.change_of_power, axis=1) < 0.8) & (w.change_of_power[:, 0] < 2.5)
    return is_steady & (w.most_reshaping < 1.15) & (w.change_of_shape < 1.3)


def _bounds(lost: Bool[Any, " epochs"]) -> tuple[Any, Any]:
    """The start and the stop of the stretch that each lost epoch lies in. For any other, that epoch alone."""
    xp = lost.__array_namespace__()
    epochs, kept_so_far = xp.arange(len(lost)), xp.cumsum(~lost)
    # A stretch shares its count of kept epochs with the one kept epoch before it.
    start = xp.searchsorted(kept_so_far, kept_so_far, side="left") + (kept_so_far > 0)
    stop = xp.searchsorted(kept_so_far, kept_so_far, side="right")
    return xp.where(lost, start, epochs), xp.where(lost, stop, epochs + 1)


def _distances(cells: Cells, epochs: Int[Any, "n each"], start: Any, stop: Any) -> Float[Any, "n each"]:
    """How far some epochs' spectra lie from the mean of a stretch, for `n` stretches. By chance it is about 1."""
    xp = cells.level.__array_namespace__()
    epochs = xp.clip(epochs, 0, len(cells.level) - 1)

    def over_stretch(values: Any) -> Any:
        sums = xp.cumsum(xp.pad(values.astype(float), ((1, 0), (0, 0))), axis=0)
        return ((sums[stop] - sums[start]) / (stop - start)[:, None])[:, None]

    power, level = (values - values[:1] for values in (cells.power, cells.level))
    clear = ~cells.spoilt[epochs] & (over_stretch(cells.spoilt) == 0)
    n_clear = clear.sum(axis=2)
    whole = ((power[epochs] - over_stretch(power)) ** 2).mean(axis=2)
    beneath = ((level[epochs] - over_stretch(level)) ** 2 * clear).sum(axis=2) / xp.maximum(n_clear, 1)
    return xp.where(n_clear < FEWEST_CLEAR, whole, xp.minimum(whole, beneath)) / LEVEL_VARIANCE


def _grown(cells: Cells, lost: Bool[Any, " epochs"], count: Any) -> Bool[Any, " epochs"]:
    """Each stretch, with the nearest neighbours that have its spectrum."""
    xp = lost.__array_namespace__()
    if xp is np and not lost.any():
        return lost
    start, stop = _bounds(lost)
    epochs, steps = xp.arange(len(lost))[:, None], xp.arange(1, _SHORT + 1)[None]
    size, grown = xp.minimum(stop - start, _SHORT), lost
    for way, edge, first in ((-1, start, start), (1, stop - 1, stop - size)):
        near = epochs + way * steps
        is_edge = lost & (epochs[:, 0] == edge)
        may_join = is_edge[:, None] & (steps <= size[:, None]) & (near >= 0) & (near < count)
        joins = xp.cumsum(~(may_join & (_distances(cells, near, first, first + size) <= 3)), axis=1) == 0
        # Each epoch looks back at the edges that could have reached it.
        reached = xp.pad(joins, ((_SHORT, _SHORT), (0, 0)))[_SHORT + epochs - way * steps, steps - 1]
        grown = grown | reached.any(axis=1)
    return grown


def _if_abrupt(cells: Cells, lost: Bool[Any, " epochs"], count: Any) -> Bool[Any, " epochs"]:
    """The stretches that begin and end with a jump. Quiet EEG may pass for noise, but comes and goes by degrees."""
    xp = lost.__array_namespace__()
    if xp is np and not lost.any():
        return lost
    (start, stop), steps = _bounds(lost), xp.arange(_BRIEF)[None]
    beside = xp.concatenate([start[:, None] - 1 - steps, stop[:, None] + steps], axis=1)
    is_apart = (beside < 0) | (beside >= count) | (_distances(cells, beside, start, stop) > 4)
    return lost & is_apart.all(axis=1)
