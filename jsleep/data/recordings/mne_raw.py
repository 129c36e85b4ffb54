"""What an MNE `Raw` says about its channels and its time axis."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float32

from jsleep.data.recordings import mne_recording
from jsleep.data.recordings.channels import Kind
from jsleep.data.recordings.montage import Montage, meanings_in
from jsleep.errors import InputError

# `eeg` and `misc` are what a channel gets when nobody has said, so they tell nothing.
_KINDS: dict[str, Kind] = {"eog": "EOG", "emg": "EMG", "ecg": "other", "stim": "other", "resp": "other"}
# The marks that MNE, EEGLAB and BrainVision leave where two pieces meet.
_SEAMS = ("bad boundary", "edge boundary", "boundary", "new segment")
# MNE may hold every channel of a stretch while it reads one.
_BLOCK_VALUES = 2**21


def is_raw(thing: Any) -> bool:
    return hasattr(thing, "get_data") and hasattr(thing, "first_samp")


def montage(raw: Any, source: str) -> Montage:
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    typed = tuple((name, _KINDS[kind]) for name, kind in types if kind in _KINDS)
    return Montage(tuple(raw.ch_names), tuple(raw.info["bads"]), typed, meanings_in(Path(source).name))


def annotations(raw: Any) -> list[tuple[float, float, str]]:
    """The onset, duration and text of each, in seconds from the first sample."""
    notes = raw.annotations
    return list(
        zip((notes.onset - raw.first_time).tolist(), notes.duration.tolist(), notes.description, strict=True)
    )


def gaps(raw: Any) -> list[tuple[int, int]]:
    """The first and last positions of each stretch that was not recorded."""
    return [
        (round(onset * raw.info["sfreq"]), round((onset + duration) * raw.info["sfreq"]))
        for onset, duration, text in annotations(raw)
        if text.upper() == "BAD_ACQ_SKIP"
    ]


def marked_joins(raw: Any) -> dict[float, float | None]:
    """By the second at which pieces meet, the seconds cut out there. Only EEGLAB's mark has that length."""
    return {
        round(onset, 3): duration if text == "boundary" and duration >= 1 else None
        for onset, duration, text in annotations(raw)
        if text.casefold().partition("/")[0] in _SEAMS and 1 <= onset < raw.n_times / raw.info["sfreq"] - 1
    }


def read(
    raw: Any, source: str, channel: int, first: int, last: int, whole: bool = False
) -> Float32[np.ndarray, " n"]:
    """Samples of one channel, in the Raw's unit. `whole` reads them in one call."""
    step = max(1, last - first if whole else _BLOCK_VALUES // len(raw.ch_names))
    samples = np.empty(last - first, np.float32)
    with mne_recording.reading(source):
        for start in range(first, last, step):
            block = raw.get_data([channel], start, min(start + step, last), verbose="warning")[0]
            if np.iscomplexobj(block):
                raise InputError(f"{source}: its samples are complex numbers, not voltages.")
            samples[start - first : start - first + step] = block
    return samples
