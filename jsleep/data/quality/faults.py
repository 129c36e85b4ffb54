"""Why an epoch of a channel is not usable."""

import numpy as np
from jaxtyping import Int

FAULTS = (
    "none",
    "missing",
    "flat or clipped",
    "mains hum",
    "noise",
    "drift",
    "a regular wave",
    "ECG or pulses",
)
NONE, MISSING, FLAT, HUM, NOISE, DRIFT, WAVE, PULSES = range(len(FAULTS))


def holds_no_brain(faults: Int[np.ndarray, "*shape"]) -> np.ndarray:
    """Where there is a signal, but not a brain's."""
    return faults >= HUM


def tally(faults: Int[np.ndarray, " epochs"]) -> str:
    """Such as `mains hum in 20 epochs, noise in 1`, the commonest first."""
    counts = np.bincount(faults, minlength=len(FAULTS))
    found = [fault for fault in np.argsort(-counts, kind="stable") if fault != NONE and counts[fault]]
    parts = [f"{FAULTS[fault]} in {counts[fault]:,}" for fault in found]
    if parts:
        parts[0] += " epochs" if counts[found[0]] > 1 else " epoch"
    return ", ".join(parts)


def runs(where: np.ndarray) -> list[list[int]]:
    """The start and the stop of each run of true values."""
    return np.flatnonzero(np.diff(where, prepend=False, append=False)).reshape(-1, 2).tolist()


def spans(where: np.ndarray, most: int = 4) -> str:
    """Such as `epochs 21–40, 52`, numbered from 1 as scoring software shows them."""
    edges = runs(where)
    named = [f"{start + 1}–{end}" if end > start + 1 else str(end) for start, end in edges[:most]]
    noun, rest = "epochs" if where.sum() > 1 else "epoch", " and later" if len(edges) > most else ""
    return f"{noun} {', '.join(named)}{rest}"
