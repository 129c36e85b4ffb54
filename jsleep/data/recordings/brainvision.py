"""What must be checked in a BrainVision recording before MNE opens it."""

import math
import os
import re
import warnings
from pathlib import Path

from jsleep.data import limits
from jsleep.data.recordings.edf_header import check_is_file
from jsleep.errors import InputError

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
# MNE takes no notice of these fields, and would give wrong samples.
_UNREAD = {"usebigendianorder": "YES", "datatype": "FREQUENCYDOMAIN", "averaged": "YES"}
# A marker's sixth field, whatever divides them, and the one form in which MNE takes it for the start time.
_DATE = re.compile(rb"(?:[,;\t|][^,;\t|]*){4}[,;\t|].*[1-9]")
_DATED_SEGMENT = re.compile(rb"Mk\d+=New Segment,.*,\d+,\d+,-?\d+,\d{20}")


def _fields(path: Path) -> dict[str, str]:
    check_is_file(path)
    limits.check_text(path)
    content = path.read_bytes().partition(b"[Comment]")[0]
    try:
        text = content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    return {
        key.casefold(): value.strip() for key, value in re.findall(r"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)", text)
    }


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def parts(path: Path) -> list[Path]:
    """The data and marker files that the header names."""
    fields = _fields(path)
    return [path.parent / fields[key] for key in ("datafile", "markerfile") if fields.get(key)]


def check(path: Path) -> None:
    fields = _fields(path)
    count, interval = (_number(fields.get(key, "")) for key in ("numberofchannels", "samplinginterval"))
    if not (fields.get("datafile") and count >= 1 and interval > 0):
        raise InputError(
            f"{path}: it is not a BrainVision header, or is damaged: it needs a DataFile, and a number above 0 "
            "for NumberOfChannels and for SamplingInterval."
        )
    limits.check_channels(path, count)
    for key, value in _UNREAD.items():
        if fields.get(key, "").upper().startswith(value):
            raise InputError(f"{path}: BrainVision data with {key}={value} is not read. Export it as EDF.")
    for markers in {path.parent / fields.get("markerfile", ""), path.with_suffix(".vmrk")}:
        if os.path.isfile(markers):
            _check_markers(path, markers)
    data = path.parent / fields["datafile"]
    if not os.path.isfile(data):
        raise InputError(
            f"{path}: its data file {fields['datafile']!r} is missing. If the files were renamed, correct "
            "DataFile and MarkerFile in this header."
        )
    namesake = path.with_suffix(data.suffix)
    if os.path.isfile(namesake) and not os.path.samefile(namesake, data):
        warnings.warn(f"{path}: its DataFile is {data.name}, so {namesake.name} is not read.", stacklevel=2)
    if fields.get("dataformat") != "BINARY":
        limits.check_text(data, limits.MAX_CELLS)
    elif width := _SAMPLE_BYTES.get(fields.get("binaryformat", "")):
        # An .ahdr's data has one channel more than it lists.
        held, spare = divmod(data.stat().st_size, width * (int(count) + (path.suffix == ".ahdr")))
        limits.check_duration(path, held * interval / 1e6)
        _check_length(path, data, fields, held, spare)


def _check_markers(path: Path, markers: Path) -> None:
    """MNE passes over a marker that is not written exactly as the format has it."""
    limits.check_text(markers)
    content = markers.read_bytes()
    loose, exact = (
        sum(1 for _ in re.finditer(pattern, content))
        for pattern in (rb"(?i)[\r\n][ \t]*Mk\d+[ \t]*=", rb'\nMk\d+=(?!")')
    )
    if loose > exact:
        warnings.warn(
            f"{path}: {loose - exact:,} markers in {markers.name} are malformed, and are not read.",
            stacklevel=3,
        )
    first = re.search(rb"(?im)^[ \t]*Mk\d+[ \t]*=([ \t]*New ?Segment.*)", content)
    if first and _DATE.search(first[1]) and not _DATED_SEGMENT.fullmatch(first[0].strip()):
        warnings.warn(
            f"{path}: the start time in {markers.name} is malformed, and is not read. It needs the form "
            "Mk1=New Segment,,1,1,0,YYYYMMDDhhmmssuuuuuu.",
            stacklevel=3,
        )


def _check_length(path: Path, data: Path, fields: dict[str, str], held: int, spare: int) -> None:
    promised = _number(fields.get("datapoints", ""))
    if not spare and (promised == held or not promised > 0):
        return
    fault = f"{path}: {data.name} holds {held:,} samples a channel" + " and part of another" * bool(spare)
    fault += f", where the header promises {promised:,.0f}." if promised > 0 else "."
    # With one channel after another, a wrong length would start each channel inside its neighbour.
    if fields.get("dataorientation") == "VECTORIZED" or promised > 2 * held:
        raise InputError(f"{fault} It is truncated or damaged: copy or export it again.")
    warnings.warn(fault, stacklevel=3)
