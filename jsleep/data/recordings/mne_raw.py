"""What an MNE `Raw` says about its channels and its time axis."""

import itertools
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


def gaps(raw: Any) -> list[tuple[int, int]]:
    """The first and last positions of each stretch that was not recorded."""
    notes, rate = raw.annotations, raw.info["sfreq"]
    return [
        (round((onset - raw.first_time) * rate), round((onset + duration - raw.first_time) * rate))
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True)
        if text.upper() == "BAD_ACQ_SKIP"
    ]


def seams(raw: Any) -> list[int]:
    """The seconds at which pieces were joined, so that time may be missing."""
    notes, rate = raw.annotations, raw.info["sfreq"]
    marked = [
        onset - raw.first_time
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True)
        if text.casefold().partition("/")[0] in _SEAMS and onset + duration - raw.first_time >= 1
    ]
    # `set_annotations` wipes the marks, but a Raw still knows its pieces. Those of a split file are adjacent.
    pieces = list(zip(getattr(raw, "_first_samps", ()), getattr(raw, "_last_samps", ()), strict=True))
    position = 0
    for (first, last), (following, _) in itertools.pairwise(pieces):
        position += last - first + 1
        if abs(following - last) > 2:
            marked.append(position / rate)
    return sorted({round(seconds) for seconds in marked if seconds < raw.n_times / rate - 1})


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
