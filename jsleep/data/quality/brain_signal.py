"""Which stretches of a channel hold no brain signal, judged at any gain and without the rest of the night.

A brain's rhythms make bumps in the spectrum, and they wax and wane each in its own way. So a stretch is marked if,
beneath any spectral lines, it shows no more of either than noise does by chance, or if it repeats itself as only a
machine or a heart does.
"""

from collections.abc import Callable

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
    bands = band_cells.bands_at(min(source_rate, epochs.shape[1] / EPOCH_SECONDS))
    if bands < _FEWEST_BANDS or len(rows) < _BRIEF:
        return faults
    cells = band_cells.cells(epochs, rows, bands)
    lost = _lost(cells, lambda wanted: spikiness(epochs[rows[wanted]]))
    for start, stop in runs(lost):
        for piece in np.array_split(rows[start:stop], -(-(stop - start) // _LONG)):
            some = piece[[len(piece) // 4, len(piece) // 2, 3 * len(piece) // 4]]
            faults[piece] = kind_of(as_recorded(some) if as_recorded else epochs[some], source_rate)
    return faults


def _lost(cells: Cells, spikiness_of: Callable[[np.ndarray], np.ndarray]) -> Bool[np.ndarray, " epochs"]:
    count = len(cells.level)
    brief = Windows(cells, _BRIEF)
    lost = brief.covered(_is_unlike_eeg(brief))
    if count >= _SHORT:
        short, spikes = Windows(cells, _SHORT), np.zeros(count)
        lost |= short.covered(_is_white(short), margin=1)
        # A sweep passes through every band in turn, which reshapes the spectrum as no brain does.
        lost |= short.covered(short.mean(np.median(cells.reshaping, axis=1) > 5) > 0.85)
        regular = (short.reshaping < 0.93) & (np.median(short.change_of_power, axis=1) < 1.2)
        # Slow waves and eye movements show in the lowest band, even where ECG hides the others.
        is_only_beats = regular & (short.change_of_power[:, 0] < 1.5)
        if (wanted := short.covered(regular & (short.mean(lost) < 1))).any():
            spikes[wanted] = spikiness_of(wanted)
        beats = (short.mean(spikes > _VERY_SPIKY) > 0.75) & (short.mean(spikes > SPIKY) == 1)
        lost |= short.covered(is_only_beats & beats)
        lost |= _if_abrupt(cells, _grown(cells, short.covered(_is_noise(short))))
    if count >= _LONG:
        long = Windows(cells, _LONG)
        lost |= long.covered(_is_noise_for_long(long), margin=1)
        lost |= long.covered(_is_faint_heartbeat(long) & (long.mean(spikes) > SPIKY), margin=2)
    if count >= _LONGEST:
        longest = Windows(cells, _LONGEST)
        lost |= longest.covered(_is_noise_for_longest(longest), margin=3)
    return _grown(cells, lost)


def _is_unlike_eeg(w: Windows) -> np.ndarray:
    is_white = w.is_clear & (w.spread < 0.16) & (w.reshaping < 1.2) & (w.change < 1.8)
    is_comb = w.mean(w.cells.spoilt.mean(axis=1) > 0.8) == 1
    is_empty = w.mean(w.cells.floor < 3e-8) == 1
    repeats = np.quantile(w.change_of_power, 0.75, axis=1) < 0.08
    return is_white | is_comb | is_empty | repeats


def _is_white(w: Windows) -> np.ndarray:
    return w.is_clear & (w.spread < 0.1) & (w.change_of_shape < 2.5)


def _is_noise(w: Windows) -> np.ndarray:
    # Less reshaping than by chance is the mark of ECG, which may hide that of a brain.
    is_steady = (np.abs(w.reshaping - 0.99) < 0.1) & (w.most_reshaping < 1.4) & (w.change < 1.3)
    return w.is_clear & is_steady & (w.bumps < 0.075)


def _is_noise_for_long(w: Windows) -> np.ndarray:
    is_steady = (w.waxing < 1.03) & (w.most_waxing < 1.25) & (w.change < 1.08)
    is_smooth = (
        (w.reshaping < 1.05) & (w.most_reshaping < 1.3) & (w.change_of_shape < 1.25) & (w.bumps < 0.035)
    )
    under_ecg = (w.reshaping < 0.93) & (w.change_of_power[:, 0] > 2.5)
    return w.is_clear & (is_steady | is_smooth) & ~under_ecg


def _is_noise_for_longest(w: Windows) -> np.ndarray:
    """Noise that pops or swells is not steady, but it still leaves no bump."""
    is_steady = (w.waxing < 1.07) & (w.most_waxing < 1.25) & (w.change < 1.2)
    is_smooth = (w.bumps < 0.025) & (w.reshaping < 1.35) & (w.change_of_shape < 3.2)
    return w.is_clear & (is_steady | is_smooth)


def _is_faint_heartbeat(w: Windows) -> np.ndarray:
    """EEG with ECG on top has spikes too, but some of its bands wax and wane between them."""
    is_steady = (np.median(w.change_of_power, axis=1) < 0.8) & (w.change_of_power[:, 0] < 2.5)
    return is_steady & (w.most_reshaping < 1.15) & (w.change_of_shape < 1.3)


def _distance(cells: Cells, epoch: int, stretch: slice) -> float:
    """Of an epoch's spectrum from the mean of a stretch, which is about 1 by chance."""
    clear = ~cells.spoilt[epoch] & ~cells.spoilt[stretch].any(axis=0)
    whole = np.mean(np.square(cells.power[epoch] - cells.power[stretch].mean(axis=0)))
    if clear.sum() < FEWEST_CLEAR:
        return float(whole / LEVEL_VARIANCE)
    beneath = np.mean(np.square(cells.level[epoch] - cells.level[stretch].mean(axis=0))[clear])
    return float(min(whole, beneath) / LEVEL_VARIANCE)


def _grown(cells: Cells, lost: Bool[np.ndarray, " epochs"]) -> Bool[np.ndarray, " epochs"]:
    """Each stretch, with the nearest neighbours that have its spectrum."""
    lost = lost.copy()
    for start, stop in runs(lost):
        before, after = range(start - 1, -1, -1), range(stop, len(lost))
        first, last = slice(start, min(start + _SHORT, stop)), slice(max(start, stop - _SHORT), stop)
        for outwards, own in ((before, first), (after, last)):
            for epoch in outwards[: min(_SHORT, stop - start)]:
                if _distance(cells, epoch, own) > 3:
                    break
                lost[epoch] = True
    return lost


def _if_abrupt(cells: Cells, lost: Bool[np.ndarray, " epochs"]) -> Bool[np.ndarray, " epochs"]:
    """The stretches that begin and end with a jump. Quiet EEG may pass for noise, but comes and goes by degrees."""
    lost = lost.copy()
    for start, stop in runs(lost):
        beside = [*range(max(start - _BRIEF, 0), start), *range(stop, min(stop + _BRIEF, len(lost)))]
        lost[start:stop] = all(_distance(cells, epoch, slice(start, stop)) > 4 for epoch in beside)
    return lost
