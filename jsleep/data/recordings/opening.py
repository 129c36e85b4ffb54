"""Opening a recording from a file of any format, or from an MNE `Raw`."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsleep.data.recordings import edf_recording, mne_files, mne_raw, pauses, prepared, recording_files
from jsleep.data.recordings.edf_header import is_edf, read_header
from jsleep.data.recordings.montage import Montage
from jsleep.data.recordings.recording import Recording
from jsleep.errors import InputError


def open_recording(recording: Any, *, reader: str = "auto") -> Recording:
    """Opens a path or an MNE `Raw`, to read its samples on demand. `reader` is as for `load_night`."""
    if isinstance(recording, Recording):
        return recording
    if isinstance(recording, str | os.PathLike):
        path = recording_files.main_file(Path(recording))
        if recording_files.needs_mne(path):
            return _from_raw(mne_files.open_raw(path), str(path), in_memory=False)
        if prepared.is_prepared(path):
            return prepared.read(path)
        return edf_recording.as_recording(read_header(path), reader)
    if mne_raw.is_raw(recording):
        source = str(next(iter(recording.filenames), None) or "the MNE Raw")
        return _from_raw(recording, source, in_memory=True)
    raise InputError(
        f"A recording is a path or an MNE Raw, not a {type(recording).__name__}. "
        "For an array and its rate, use night_from_array."
    )


def _from_raw(raw: Any, source: str, in_memory: bool) -> Recording:
    stored = mne_raw.as_recording(raw, source, in_memory)
    return pauses.with_pauses(stored, pauses.joins_of(raw, stored, open_recording))


def montage_of(recording: Any) -> Montage:
    """The channels of a path or an MNE `Raw`. Warnings about the recording are left for its loading."""
    if isinstance(recording, str | os.PathLike) and is_edf(Path(recording)):
        return edf_recording.montage(read_header(Path(recording)))
    with warnings.catch_warnings(action="ignore"):
        return open_recording(recording).montage


def is_recording(path: str | os.PathLike[str]) -> bool:
    """Whether a file is EDF or BDF with more than annotations or stages, or is named as a format that MNE reads.

    A damaged file counts as a recording, so that loading it reports the damage.

    Args:
      path: any path. One that is missing or cannot be read is not a recording.
    """
    return recording_files.holds_signals(Path(path))


def list_channels(recording: Any) -> tuple[str, ...]:
    """The names of the channels of a path or an MNE `Raw`. A label that occurs twice is numbered.

    Args:
      recording: the path of a recording, or an MNE `Raw`.
    """
    return montage_of(recording).names


def choose_channels(recording: Any, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The first set in `preferred` that the recording has, or else its only EEG channel.

    Raises an `InputError` that lists the channels present if there is neither. A channel that is marked as bad is
    not chosen.

    Args:
      recording: the path of a recording, or an MNE `Raw`.
      preferred: sets of channel names, best first, such as `[["C4-M1"], ["Fpz-Cz"]]`.
    """
    with warnings.catch_warnings(action="ignore"):
        return open_recording(recording).choose(preferred)
