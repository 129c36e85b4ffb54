"""Microvolts from any spelling of a voltage, and doubts about an amplitude."""

import dataclasses
import math
import re
import unicodedata

import numpy as np

from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.recordings.channels import Kind
from jsleep.data.recordings.recording import Recording, Trace
from jsleep.errors import InputError

# The micro sign as Latin-1 shows it when it was written in another code page, or lost on the way.
_MICRO = "u|μ|mu|mc|mi[ck]ro|âμ|î1⁄4|æ|ê|¦ì|£g|\\?{1,2}|\ufffd|мк|ìê"
_VOLT = "(?:v|volts?|в|â)"
_SCALES = {f"(?:{_MICRO})": 1.0, "(?:m|mill?i|м)": 1e3, "": 1e6, "(?:n|nano)": 1e-3}
# The median standard deviation of an epoch, in µV. Each range is under a millionfold, the usual error.
_PLAUSIBLE = {"EEG": (0.5, 1_000), "EOG": (0.5, 2_000), "EMG": (0.05, 2_000), "other": (0.05, 5_000)}
# People and montages differ by less. Past this, a mistake of unit is the likelier cause.
LARGEST_FACTOR = 5
ADVICE = (
    "Give the unit of its values, such as uV, mV or 0.25uV: --unit=mV in scoring, --set=unit=mV in training and "
    'evaluating, or unit="mV" in Python.'
)


def microvolts_in(unit: str) -> float | None:
    """How many µV one `unit` is; None if it is not a voltage."""
    spelling = re.sub(r"[\s\[\]()._-]", "", unicodedata.normalize("NFKC", unit).casefold())
    for prefix, scale in _SCALES.items():
        # The field has eight characters, which cuts "microvolt" short.
        if re.fullmatch(prefix + (f"(?:{_VOLT}|vol?)" if prefix else _VOLT), spelling):
            return scale
    return None


def given_scale(unit: str) -> float:
    """The µV in one stored value, from the user's word: a voltage, perhaps after a factor."""
    parts = re.fullmatch(r"\s*(\d*\.?\d+(?:e-?\d+)?)?(.*)", str(unit), re.DOTALL)
    scale = parts and float(parts[1] or 1) * (microvolts_in(parts[2]) or 0)
    if not (scale and 1e-12 < scale < 1e12):
        raise InputError(f"{unit!r} is not a unit of voltage. Use uV, mV, V, or a multiple such as 0.25uV.")
    return scale


def amplitude(epochs: np.ndarray, good: np.ndarray) -> float:
    """The standard deviation of a typical one of the `good` epochs."""
    sample = epochs[np.flatnonzero(good)[:: 1 + good.sum() // 256]]
    return float(np.median(sample.std(axis=1, dtype=float)))


def amplitude_doubt(kind: Kind, deviation: float) -> str:
    """Empty if a channel of this kind can have that standard deviation in µV."""
    low, high = _PLAUSIBLE[kind]
    if low <= deviation <= high:
        return ""
    return (
        f"has an implausible amplitude: its standard deviation is about {deviation:.3g} µV, where {low:g} to "
        f"{high:,} µV is expected"
    )


def unlike(channel: str, found: float, usual: float, factor: float = LARGEST_FACTOR) -> str:
    """Empty unless a channel's amplitude is that many times larger or smaller than in the training data."""
    if usual / factor <= found <= usual * factor:
        return ""
    return f"the amplitude of {channel!r} is {found:.3g} µV, against {usual:.3g} µV in the model's training data."


def unit_doubt(unit: str) -> str:
    """Empty if it is a voltage."""
    if microvolts_in(unit):
        return ""
    return f"has the unit {unit!r}, which is not a known voltage" if unit else "has no unit"


def with_unit(recording: Recording, unit: str) -> Recording:
    """With the user's unit in place of the file's, but for a channel that only the file's unit makes plausible.

    So one word mends a cohort in which some files or channels are right already.
    """
    scale = given_scale(unit)

    def trace(channel: int) -> Trace:
        stored, kind = recording.trace(channel), recording.kinds[channel]
        stated = microvolts_in(stored.unit)
        factor = np.float32(scale / (stated or 1))
        if stated and factor != 1:
            deviation = _typical_deviation(recording, channel, stored)
            if amplitude_doubt(kind, float(factor) * deviation) and not amplitude_doubt(kind, deviation):
                return stored
        return Trace(lambda first, last: stored.read(first, last) * factor, stored.step * float(factor))

    return dataclasses.replace(recording, trace=trace, unit_is_given=True)


def _typical_deviation(recording: Recording, channel: int, trace: Trace) -> float:
    rate = recording.rates[channel]
    length = int(rate * sum(stretch.seconds for stretch in recording.stretches))
    size = min(length, math.ceil(EPOCH_SECONDS * rate))
    found = [trace.read(at, at + size).std() for at in np.linspace(0, length - size, 32).astype(int).tolist()]
    return float(np.median([deviation for deviation in found if deviation > trace.step] or [0]))
