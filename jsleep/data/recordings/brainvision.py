"""A BrainVision recording: what must be checked before MNE opens it, and the dates that MNE drops."""

import datetime
import os
import re
import warnings
from pathlib import Path

from jsleep.data import limits, tables
from jsleep.data.recordings.edf_header import check_is_file, check_no_rival, number
from jsleep.errors import InputError

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
# MNE takes no notice of these fields, and would give wrong samples.
_UNREAD = {"usebigendianorder": "YES", "datatype": "FREQUENCYDOMAIN", "averaged": "YES"}
# A New Segment marker's position and date. MNE reads it only if it is written exactly so.
_SEGMENT = re.compile(rb"Mk\d+=New Segment,[^,]*,(\d+),\d*,-?\d+(?:,(\d{20}|0*))?")


def _fields(path: Path) -> dict[str, str]:
    check_is_file(path)
    text = tables.read_text(path).partition("[Comment]")[0]
    return {
        key.casefold(): value.strip() for key, value in re.findall(r"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)", text)
    }


def parts(path: Path) -> list[Path]:
    """The data and marker files that the header names."""
    fields = _fields(path)
    return [path.parent / fields[key] for key in ("datafile", "markerfile") if fields.get(key)]


def check(path: Path) -> None:
    fields = _fields(path)
    count, interval = (number(fields.get(key, "")) for key in ("numberofchannels", "samplinginterval"))
    if not (fields.get("datafile") and count >= 1 and interval > 0):
        raise InputError(
            f"{path}: it is not a BrainVision header, or is damaged: it needs a DataFile, and a number above 0 "
            "for NumberOfChannels and for SamplingInterval."
        )
    limits.check_channels(path, count)
    for key, value in _UNREAD.items():
        if fields.get(key, "").upper().startswith(value):
            raise InputError(f"{path}: BrainVision data with {key}={value} is not read. Export it as EDF.")
    markers = _markers(path, fields)
    segments(path)
    data = path.parent / fields["datafile"]
    if not os.path.isfile(data):
        raise InputError(
            f"{path}: its data file {fields['datafile']!r} is missing. If the files were renamed, correct "
            "DataFile and MarkerFile in this header."
        )
    if fields.get("markerfile") and not markers:
        raise InputError(
            f"{path}: its marker file {fields['markerfile']!r} is missing, which holds its start and its pauses. "
            "Restore it or, if the recording was never paused, delete the line MarkerFile from this header."
        )
    for named in filter(None, (data, markers)):
        check_no_rival(path, named)
    if fields.get("dataformat") != "BINARY":
        limits.check_text(data, limits.MAX_CELLS)
    elif width := _SAMPLE_BYTES.get(fields.get("binaryformat", "")):
        # An .ahdr's data has one channel more than it lists.
        stored = int(count) + 1 if path.suffix == ".ahdr" else int(count)
        held, spare = divmod(data.stat().st_size, width * stored)
        limits.check_duration(path, held * interval / 1e6)
        _check_length(path, data, fields, held, spare)


def _markers(path: Path, fields: dict[str, str]) -> Path | None:
    named = (path.parent / fields.get("markerfile", ""), path.with_suffix(".vmrk"))
    return next(filter(os.path.isfile, named), None)


def segments(path: Path) -> list[tuple[float, datetime.datetime | None]]:
    """The stored second at which each segment starts, and its date. Refuses a marker that MNE would pass over."""
    fields = _fields(path)
    if not (markers := _markers(path, fields)):
        return []
    limits.check_text(markers)
    content, step, found = markers.read_bytes(), number(fields.get("samplinginterval", "")) / 1e6, []
    if not re.search(rb"(?i)\[Marker Infos\]", content):
        raise InputError(f"{markers}: it has no line [Marker Infos]. Export it again, or save it as UTF-8.")
    for line in re.finditer(rb'(?i)(?<=[\r\n])[ \t"]*Mk\d+[ \t]*=([ \t"]*New ?Segment)?[^\r\n]*', content):
        text, segment = line[0].rstrip(), _SEGMENT.fullmatch(line[0].rstrip())
        starts_plainly = re.match(rb'\nMk\d+=(?!")', content[line.start() - 1 : line.end()])
        try:
            if not starts_plainly or (line[1] and not segment):
                raise ValueError
            if segment:
                digits = (segment[2] or b"").decode()
                date = datetime.datetime.strptime(digits, "%Y%m%d%H%M%S%f") if digits.strip("0") else None
                found.append(((int(segment[1]) - 1) * step, date))
        except ValueError:
            raise InputError(
                f"{markers}: the marker {text[:80].decode('latin-1')!r} is malformed. Each needs a line of its own "
                "in the form Mk1=New Segment,,1,1,0,YYYYMMDDhhmmssuuuuuu or Mk2=Comment,Lights off,9001,1,0."
            ) from None
    return found


def _check_length(path: Path, data: Path, fields: dict[str, str], held: int, spare: int) -> None:
    promised = number(fields.get("datapoints", ""))
    if not spare and (promised == held or not promised > 0):
        return
    fault = f"{path}: {data.name} holds {held:,} samples a channel{' and part of another' if spare else ''}"
    fault += f", where the header promises {promised:,.0f}." if promised > 0 else "."
    # With one channel after another, a wrong length would start each channel inside its neighbour.
    if fields.get("dataorientation") == "VECTORIZED" or promised > 2 * held:
        raise InputError(f"{fault} It is truncated or damaged: copy or export it again.")
    warnings.warn(fault, stacklevel=3)
