"""What must be checked in an EEGLAB recording before MNE opens it, which loads the whole `.set` file."""

import math
import struct
import zlib
from pathlib import Path
from typing import Any

from jsleep.data import limits
from jsleep.data.recordings.edf_header import check_no_rival
from jsleep.errors import InputError

_COMPRESSED = 15


def _unpacked_size(path: Path) -> int:
    """The size of a MATLAB file's variables, by what each states."""
    with open(path, "rb") as file:
        head = file.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(head[126:])
        if order is None:
            raise InputError(f"{path}: it is not an EEGLAB file, as it does not start as MATLAB's files do.")
        if head.startswith(b"MATLAB 7.3"):
            return _hdf5_size(path)
        total = variables = 0
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(1024), 8))[1]
            total, variables = total + size, variables + 1
            limits.check_count(path, variables, limits.MAX_ROWS, "variables")
            file.seek(end)
        return total


def _hdf5_size(path: Path) -> int:
    import h5py

    sizes: list[int] = []
    with h5py.File(path, "r") as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sum(sizes)


def _fields(path: Path, names: list[str]) -> dict[str, Any]:
    """These fields of the recording. Older files keep all in one variable, `EEG`, and newer ones a variable each."""
    try:
        limits.check_size(path, _unpacked_size(path), limits.MAX_UNPACKED_BYTES)
        from pymatreader import read_mat

        found = read_mat(path, variable_names=["EEG", *names])
        return {name: found.get("EEG", found).get(name) for name in names}
    except (InputError, ImportError):
        raise
    except Exception as error:  # A damaged file raises errors of every kind.
        raise InputError(f"{path}: it cannot be read as an EEGLAB file ({error!r}).") from error


def parts(path: Path) -> list[Path]:
    """The `.fdt` file that it names, if its samples are not within it."""
    try:
        data = _fields(path, ["data"])["data"]
    except ImportError:
        return []
    return [path.parent / data] if isinstance(data, str) else []


def check(path: Path) -> None:
    fields = _fields(path, ["nbchan", "pnts", "srate", "trials", "data"])
    try:
        count, samples, rate = (float(fields[name]) for name in ("nbchan", "pnts", "srate"))
    except (TypeError, ValueError):
        count = samples = rate = math.nan
    if not (count >= 1 and samples >= 1 and rate > 0):
        raise InputError(f"{path}: it is not an EEGLAB recording: it needs nbchan, pnts and srate above 0.")
    limits.check_channels(path, count)
    limits.check_duration(path, samples / rate)
    if isinstance(fields["trials"], int | float) and fields["trials"] > 1:
        raise InputError(f"{path}: it is cut into trials. Give the continuous recording.")
    data = fields["data"]
    if isinstance(data, str):
        files = [file for file in (path.parent / data, path.with_suffix(".fdt")) if file.is_file()]
        if not files:
            raise InputError(f"{path}: its data file {data!r} is missing.")
        check_no_rival(path, files[0])
        held = files[0].stat().st_size / 4
    else:
        held = getattr(data, "size", 0)
    if held != count * samples:
        raise InputError(
            f"{path}: it promises {count:.0f} channels of {samples:,.0f} samples, but its data has {held:,.0f} "
            "values in all. It is truncated or damaged: copy or export it again."
        )
