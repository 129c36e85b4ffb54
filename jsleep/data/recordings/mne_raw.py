"""An MNE `Raw` as a `Recording`."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float32

from jsleep.data import clock, limits
from jsleep.data.recordings import bids, lights, mne_files
from jsleep.data.recordings.channels import Kind
from jsleep.data.recordings.edf_header import is_edf, is_sound, read_header
from jsleep.data.recordings.montage import Montage, meanings_in
from jsleep.data.recordings.recording import Recording, Stretch, Trace, exact_rate
from jsleep.errors import InputError

# `eeg` and `misc` are what a channel gets when nobody has said, so they tell nothing.
_KINDS: dict[str, Kind] = {"eog": "EOG", "emg": "EMG", "ecg": "other", "stim": "other", "resp": "other"}
# MNE may hold every channel of a stretch while it reads one.
_BLOCK_VALUES = 2**21


def is_raw(thing: Any) -> bool:
    return hasattr(thing, "get_data") and hasattr(thing, "first_samp")


def as_recording(raw: Any, source: str, in_memory: bool) -> Recording:
    """The recording as it is stored. `pauses.with_pauses` adds the gaps."""
    rate, date, count = exact_rate(source, raw.info["sfreq"]), raw.info["meas_date"], int(raw.n_times)
    limits.check_duration(source, abs(raw.first_time))
    path, gaps = Path(source), _gaps(raw)

    def trace(channel: int) -> Trace:
        unit = "V" if raw.info["chs"][channel]["unit"] == 107 else ""  # FIFF_UNIT_V
        held = _read(raw, source, channel, 0, count, count) if _must_be_read_whole(raw, path) else None
        step = _BLOCK_VALUES // len(raw.ch_names)

        def read(first: int, last: int) -> np.ndarray:
            stored = _read(raw, source, channel, first, last, step) if held is None else held[first:last]
            samples = stored * np.float32(1e6 if unit else 1)
            for start, stop in gaps:
                samples[max(start - first, 0) : max(stop - first, 0)] = np.nan
            return samples

        return Trace(read, unit=unit)

    def read_lights() -> lights.Lights:
        marked = lights.from_annotations(annotations(raw))
        # The events of one file say nothing of a night that is joined from several.
        if len(raw.filenames) > 1 or (listed := bids.lights_beside(path)) == lights.Lights():
            return marked
        # Only a FIF file's own first sample may have a time other than 0.
        cut = raw.first_time - (mne_files.open_raw(path).first_time if ".fif" in path.suffixes else 0)
        return lights.Lights(*(None if at is None else at - cut for at in listed)).or_else(marked)

    return Recording(
        source=source,
        montage=bids.with_sidecar(_montage(raw, path), path, as_stored=not in_memory),
        rates=(rate,) * len(raw.ch_names),
        start=clock.later(date.replace(tzinfo=None), raw.first_time) if date else None,
        stretches=(Stretch(0.0, Fraction(0), count / rate),),
        trace=trace,
        cropped=float(raw.first_time),
        in_memory=in_memory,
        patient=str((raw.info["subject_info"] or {}).get("his_id") or ""),
        lights=read_lights,
        markers_skip_pauses=len(raw.filenames) > 1 or not is_edf(path),
    )


def _must_be_read_whole(raw: Any, path: Path) -> bool:
    """At each read, MNE unpacks a gzipped file from its start, and spoils the ends of a channel that it upsamples."""
    if raw.preload:
        return False
    if is_sound(path):
        header = read_header(path)
        return len({header.signals[i].samples for i in header.signal_positions}) > 1
    return path.suffix.casefold() in (".gz", ".gdf")


def _montage(raw: Any, path: Path) -> Montage:
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    typed = tuple((name, _KINDS[kind]) for name, kind in types if kind in _KINDS)
    return Montage(tuple(raw.ch_names), tuple(raw.info["bads"]), typed, meanings_in(path.name))


def annotations(raw: Any) -> list[tuple[float, float, str]]:
    """The onset, duration and text of each, in seconds from the first sample."""
    notes = raw.annotations
    return list(
        zip((notes.onset - raw.first_time).tolist(), notes.duration.tolist(), notes.description, strict=True)
    )


def _gaps(raw: Any) -> list[tuple[int, int]]:
    """The first and last positions of each stretch that was not recorded."""
    return [
        (round(onset * raw.info["sfreq"]), round((onset + duration) * raw.info["sfreq"]))
        for onset, duration, text in annotations(raw)
        if text.upper() == "BAD_ACQ_SKIP"
    ]


def _read(raw: Any, source: str, channel: int, first: int, last: int, step: int) -> Float32[np.ndarray, " n"]:
    """Samples of one channel in the Raw's unit, read `step` at a time."""
    samples = np.empty(last - first, np.float32)
    with mne_files.reading(source):
        for start in range(first, last, step):
            block = raw.get_data([channel], start, min(start + step, last), verbose="warning")[0]
            if np.iscomplexobj(block):
                raise InputError(f"{source}: its samples are complex numbers, not voltages.")
            samples[start - first : start - first + step] = block
    return samples
