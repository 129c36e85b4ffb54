"""Simulated nights as files that any EDF reader opens."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from etils import epath

from jsleep.data.night import EPOCH_SECONDS
from jsleep.errors import LEFT_ALONE, InputError
from jsleep.files import write_bytes
from jsleep.simulator.cohort import START, SimulatedCohort

EQUIPMENT = "jsleep-simulator"
CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")
_RK_LABELS = tuple(f"Sleep stage {stage}" for stage in "W1234R")


def write_cohort(
    cohort: SimulatedCohort, folder: str | os.PathLike[str], channels: Sequence[str] = CHANNELS, fs: int = 100
) -> list[tuple[Path, Path]]:
    """Writes `NAME-PSG.edf` and the EDF+ `NAME-Hypnogram.edf` for each night, and returns those pairs.

    Both headers give the equipment as `jsleep-simulator`. Only unedited files of the same night are replaced.

    Args:
      cohort: the nights to write.
      folder: where to write them.
      channels: the name of each channel, at most 16 ASCII characters.
      fs: the sampling rate of the files in Hz.
    """
    import edfio

    for channel in channels:
        if len(channel) > 16 or not channel.isascii():
            raise InputError(f"an EDF label is at most 16 ASCII characters; shorten {channel!r}.")
    header = edfio.Recording(startdate=START.date(), equipment_code=EQUIPMENT)
    written = []
    for entry in cohort.entries:
        night = cohort.load(entry, channels, fs)
        assert night.rk_stages is not None
        signals = []
        for index, channel in enumerate(channels):
            samples = night.signals[:, index].ravel().astype(float)
            limit = float(np.ceil(np.abs(samples).max() / 100 + 0.5) * 100)
            signals.append(
                edfio.EdfSignal(
                    samples, fs, label=channel, physical_dimension="uV", physical_range=(-limit, limit)
                )
            )
        starts = np.flatnonzero(np.diff(night.rk_stages, prepend=-1))
        runs = [
            edfio.EdfAnnotation(int(start) * EPOCH_SECONDS, int(length) * EPOCH_SECONDS, _RK_LABELS[stage])
            for start, length, stage in zip(
                starts, np.diff(starts, append=len(night.stages)), night.rk_stages[starts], strict=True
            )
        ]
        files = {
            f"{entry.name}-PSG.edf": edfio.Edf(signals, recording=header, starttime=START.time()),
            f"{entry.name}-Hypnogram.edf": edfio.Edf(
                [], recording=header, starttime=START.time(), annotations=runs
            ),
        }
        _write_once({epath.Path(folder) / name: edf.to_bytes() for name, edf in files.items()})
        recording, hypnogram = (Path(folder) / name for name in files)
        written.append((recording, hypnogram))
    return written


def _write_once(files: Mapping[epath.Path, bytes]) -> None:
    """A night's files are always the same, so they need no list of what was written. Any other file is refused."""
    for path, content in files.items():
        if os.path.lexists(path) and not (os.path.isfile(path) and path.read_bytes() == content):
            raise InputError(f"{path} holds something else, {LEFT_ALONE}")
    for path, content in files.items():
        write_bytes(path, content)
