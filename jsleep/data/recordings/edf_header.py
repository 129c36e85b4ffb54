"""The header of an EDF or BDF file, read tolerantly and checked against the size of the file."""

import contextlib
import dataclasses
import datetime
import filecmp
import math
import os
import re
from fractions import Fraction
from pathlib import Path
from typing import IO

from jsleep.data import limits
from jsleep.data.recordings import compressed
from jsleep.errors import InputError

_SIGNAL_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


@dataclasses.dataclass(frozen=True)
class Signal:
    """One signal's fields. A range that is not a number is NaN, and matters only if the signal is read."""

    label: str
    unit: str
    physical: tuple[float, float]
    digital: tuple[float, float]
    samples: int

    @property
    def holds_annotations(self) -> bool:
        return self.label.casefold() in ("edf annotations", "bdf annotations")

    @property
    def holds_stages(self) -> bool:
        return bool(re.fullmatch(r"hypno(gram+e?)?|(sleep ?)?stag(es?|ing)", self.label.casefold()))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Header:
    """`records` counts the whole records in the file; `promised` is the header's count, -1 if unknown.

    `patient` is the whole field, which in EDF+ starts with the patient's code.
    `unpacked` is an open copy of a file that `is_packed`, once one has been made.
    """

    path: Path
    sample_bytes: int
    patient: str
    start: datetime.datetime | datetime.time | None
    discontinuous: bool
    simulated: bool
    record_seconds: Fraction
    records: int
    promised: int
    spare_bytes: int
    signals: tuple[Signal, ...]
    is_packed: bool = False
    unpacked: IO[bytes] | None = None

    @property
    def signal_positions(self) -> list[int]:
        """The positions of the recorded signals; none if the file holds only annotations or stages."""
        positions = [
            i for i, signal in enumerate(self.signals) if signal.samples and not signal.holds_annotations
        ]
        return [] if all(self.signals[i].holds_stages for i in positions) else positions

    @property
    def size(self) -> int:
        return 256 * (len(self.signals) + 1)

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(signal.samples for signal in self.signals)


def is_edf(path: Path) -> bool:
    """Whether the file starts as an EDF or BDF file does, whatever it is called, and gzipped or not."""
    if not os.path.isfile(path):
        return False
    try:
        with compressed.open_content(path) as file:
            head = file.read(256)
    except (InputError, OSError):
        return False
    if head[1:8] == b"BIOSEMI":
        return True
    # A text hypnogram may start with a zero and blanks too, but soon breaks its line.
    is_one_line = not re.search(rb"[\r\n]", head[168:] or head)
    return len(head) >= 8 and head[:8].strip(b" \0") == b"0" and is_one_line


def is_simulated(recording: Path) -> bool:
    """Whether the simulator wrote this file. A file that cannot be read is reported elsewhere."""
    return is_sound(recording) and read_header(recording).simulated


def is_sound(path: Path) -> bool:
    """Whether it is an EDF or BDF file whose header can be read."""
    try:
        read_header(path)
    except InputError:
        return False
    return True


def read_header(path: Path) -> Header:
    """Raises an `InputError` if the header is damaged, or promises far more than the file holds."""
    check_is_file(path)
    if not is_edf(path):
        raise InputError(f"{path}: {_what_instead(path)}")
    with compressed.open_content(path) as file:
        head = file.read(256)
        if len(head) < 256:
            raise InputError(f"{path}: the file ends inside its EDF header. Copy or export it again.")
        count = _whole(path, head[252:256], "number of signals", least=1)
        body = file.read(256 * count)
    if len(body) < 256 * count:
        raise InputError(f"{path}: the header promises {count} signals, but the file ends inside the header.")
    signals = _signals(path, body, count)
    sample_bytes = 3 if head[1:8] == b"BIOSEMI" else 2
    record_bytes = sample_bytes * sum(signal.samples for signal in signals)
    if not 0 < record_bytes <= limits.MAX_RECORD_BYTES:
        raise InputError(
            f"{path}: the header is damaged: it promises data records of {record_bytes:,} bytes."
        )
    stated_size = _number(head[184:192])
    promised = _whole(path, head[236:244].strip(b" \0") or b"-1", "number of data records", least=-1) or -1
    seconds = _number(head[244:252])
    if not 0 <= seconds < math.inf:
        raise InputError(f"{path}: the header is damaged: the record duration is {_text(head[244:252])!r}.")
    is_packed, header_bytes = compressed.is_gzip(path), 256 * (count + 1)
    size = (
        _unpacked_size(path, header_bytes, record_bytes, promised, seconds)
        if is_packed
        else path.stat().st_size
    )
    held, spare = divmod(size - header_bytes, record_bytes)
    if spare and stated_size > header_bytes:
        raise InputError(
            f"{path}: the header is damaged: it gives its size as {stated_size:.0f} bytes, "
            f"where {count} signals take {header_bytes}."
        )
    if held == 0:
        raise InputError(f"{path}: it holds no data, only a header. Copy or export it again.")
    if promised > 2 * held + 1:
        raise InputError(
            f"{path}: the header promises {promised:,} data records, but the file holds {held:,}. "
            "It is truncated or damaged: copy or export it again."
        )
    return Header(
        path=path,
        sample_bytes=sample_bytes,
        patient=_text(head[8:88]),
        start=_start(_text(head[168:176]), _text(head[176:184]), _text(head[88:168])),
        discontinuous=head[193:197].upper() == b"DF+D",
        simulated=b"jsleep-simulator" in head[88:168],
        record_seconds=Fraction(str(seconds)),
        records=held,
        promised=promised,
        spare_bytes=spare,
        signals=signals,
        is_packed=is_packed,
    )


def _unpacked_size(path: Path, header_bytes: int, record_bytes: int, promised: int, seconds: float) -> int:
    """Unpacks the file only if its header and its trailer disagree, and no further than a limit."""
    expected = header_bytes + promised * record_bytes
    limits.check_duration(path, promised * seconds)
    limits.check_size(path, expected, limits.MAX_UNPACKED_BYTES)
    if expected == compressed.stated_size(path):
        return expected
    bounds = {f"{limits.MAX_UNPACKED_BYTES / 1e6:,.0f} MB": float(limits.MAX_UNPACKED_BYTES)}
    if seconds:
        bounds[f"{limits.MAX_DAYS} days"] = header_bytes + limits.MAX_SECONDS / seconds * record_bytes
    if promised > 0:
        bounds["twice what its header promises"] = 2 * expected + record_bytes
    name, limit = min(bounds.items(), key=lambda bound: bound[1])
    size = compressed.measure(path, int(limit))
    if size > limit:
        raise InputError(f"{path}: it unpacks to more than {name}, which is the limit.")
    return size


def check_is_file(path: Path) -> None:
    if not os.path.isfile(path):
        cause = "it is a folder, not a file" if os.path.isdir(path) else "there is no such file"
        raise InputError(f"{path}: {cause}.")
    try:
        open(path, "rb").close()
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}).") from error


def check_no_rival(header: Path, named: Path) -> None:
    """Refuses a header that was copied or renamed, and still names a part of another recording."""
    namesake = header.with_suffix(named.suffix)
    if os.path.isfile(namesake) and not (
        namesake.samefile(named) or filecmp.cmp(namesake, named, shallow=False)
    ):
        raise InputError(
            f"{header}: it names {named.name} as its part, but {namesake.name} lies beside it and differs. Correct "
            "the name in it, or move away the file that does not belong to it."
        )


def _what_instead(path: Path) -> str:
    with open(path, "rb") as file:
        head = file.read(256)
    if not head:
        return "the file is empty."
    if path.suffix.casefold() in (".npz", ".npy"):
        return "it is a NumPy file, but no prepared night with `x` and `fs`. Give its samples to night_from_array."
    if head.startswith(b"\x1f\x8b"):
        return "it is compressed, and is damaged or holds no EDF or BDF file. Unpack it first."
    if head.startswith((b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")):
        return "it is compressed, and not with gzip. Unpack it first."
    if headers := {".fdt": ".set", ".vmrk": ".vhdr"}.get(path.suffix.casefold()):
        return f"it is part of a recording whose {headers} file is missing."
    if head.startswith((b"version https://git-lfs", b"/annex/", b"../")):
        return "it is a Git LFS or git-annex pointer, not an EDF or BDF file. Fetch its content first."
    return "it is not an EDF or BDF file, nor named as another format that is read. Export it as EDF."


def _signals(path: Path, body: bytes, count: int) -> tuple[Signal, ...]:
    columns, position = [], 0
    for width in _SIGNAL_FIELD_WIDTHS:
        columns.append([body[position + i * width : position + (i + 1) * width] for i in range(count)])
        position += width * count
    return tuple(
        Signal(
            label=_text(label),
            unit=_text(unit),
            physical=(_number(low), _number(high)),
            digital=(_number(lowest), _number(highest)),
            samples=_whole(path, samples, f"number of samples a record of {_text(label)!r}", least=0),
        )
        for label, _, unit, low, high, lowest, highest, _, samples, _ in zip(*columns, strict=True)
    )


def decoded(content: bytes) -> str:
    """The standard asks for ASCII in the header and UTF-8 in annotations, but recorders write Latin-1 too."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _text(field: bytes) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", decoded(field)).strip()


def number(text: str) -> float:
    """A number with a decimal point or comma; NaN for any other text."""
    try:
        return float(text.replace(",", ".").replace(" ", ""))
    except ValueError:
        return math.nan


def _number(field: bytes) -> float:
    return number(_text(field))


def _whole(path: Path, field: bytes, name: str, least: int) -> int:
    value = _number(field)
    if not (value >= least and value.is_integer()):
        raise InputError(f"{path}: the header is damaged: the {name} is {_text(field)!r}.")
    return int(value)


def _three_numbers(field: str) -> list[int]:
    return [int(part) for part in re.findall(r"[0-9]{1,2}", field)]


def _start(date: str, time: str, identification: str) -> datetime.datetime | datetime.time | None:
    """The start, or as much of it as makes sense. The date field wins over the EDF+ `Startdate`."""
    try:
        hour, minute, second, *_ = [*_three_numbers(time), 0]
        clock = datetime.time(hour, minute, min(second, 59))
    except ValueError:
        return None
    candidates = []
    spelled = re.match(rf"STARTDATE (\d\d?)-({'|'.join(_MONTHS)})-(\d{{4}})", identification.upper())
    if spelled:
        candidates.append((int(spelled[3]), _MONTHS.index(spelled[2]) + 1, int(spelled[1])))
    if len(numbers := _three_numbers(date)) == 3:
        day, month, year = numbers
        same_year = spelled and int(spelled[3]) % 100 == year
        year = candidates[0][0] if same_year else year + (1900 if year >= 85 else 2000)
        candidates.insert(0, (year, month, day))
    for candidate in candidates:
        with contextlib.suppress(ValueError):
            if 1 < candidate[0] < 9999:
                return datetime.datetime.combine(datetime.date(*candidate), clock)
    return clock
