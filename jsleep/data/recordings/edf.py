"""The samples and annotations of an EDF or BDF file, a block at a time."""

import contextlib
import dataclasses
import re
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jsleep.data import limits
from jsleep.data.recordings import compressed
from jsleep.data.recordings.edf_header import Header, decoded
from jsleep.errors import InputError

_BLOCK_BYTES = 8 * 2**20
_AMOUNT = rb"[+-]?\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?"
_TIMING = re.compile(rb"\s*(%s)(?:\x15(%s)?)?" % (_AMOUNT, _AMOUNT))


class Annotation(NamedTuple):
    onset: float
    duration: float
    text: str


def seekable(header: Header) -> Header:
    """For a gzipped file, a header that reads from a temporary copy, which lasts as long as that header."""
    if not header.is_packed:
        return header
    expected = header.size + header.records * header.record_bytes + header.spare_bytes
    try:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        copy = dataclasses.replace(header, unpacked=file)
        weakref.finalize(copy, file.close)
        size = compressed.unpack(header.path, expected, file)
    except OSError as error:
        raise InputError(f"{header.path}: it cannot be unpacked to a temporary file ({error}).") from error
    if size != expected:
        raise InputError(f"{header.path}: it does not unpack to the size that it states. Unpack it first.")
    return copy


def read_digital(header: Header, signal: int, first: int, last: int) -> Int[np.ndarray, " samples"]:
    """Samples `first` to `last` of one signal as stored: little-endian integers of 16 bits, or 24 in BDF."""
    per_record = header.signals[signal].samples
    records = range(first // per_record, -(-last // per_record))
    content = b"".join(block.tobytes() for block in _signal_bytes(header, signal, records))
    if header.sample_bytes == 2:
        digital = np.frombuffer(content, "<i2")
    else:
        parts = np.frombuffer(content, [("low", "<u2"), ("high", "i1")])
        digital = parts["high"].astype(np.int32) << 16 | parts["low"]
    return digital[first - records.start * per_record :][: last - first]


def read_with_pyedflib(header: Header, signal: int, first: int, last: int) -> Int[np.ndarray, " samples"]:
    """As `read_digital`, for a user who wants EDFlib's strict check of the file."""
    try:
        import pyedflib

        with pyedflib.EdfReader(str(header.path), pyedflib.DO_NOT_READ_ANNOTATIONS) as reader:
            # It hides annotation signals, but only in a file that is marked as EDF+.
            if reader.signals_in_file < len(header.signals):
                signal -= sum(other.holds_annotations for other in header.signals[:signal])
            samples = np.empty(last - first, np.int32)
            reader.read_digital_signal(signal, first, last - first, samples)
    except (ImportError, OSError, UnicodeError) as error:
        cause = str(error).removeprefix(f"{header.path}: ")
        raise InputError(f"{header.path}: pyedflib cannot read it ({cause}). Leave out reader=.") from error
    return samples


def _signal_bytes(header: Header, signal: int, records: range) -> Iterator[np.ndarray]:
    """One signal's bytes, as blocks of [records, bytes], so that the other signals are never held."""
    before = header.sample_bytes * sum(other.samples for other in header.signals[:signal])
    width, record_bytes = header.sample_bytes * header.signals[signal].samples, header.record_bytes
    step = max(1, _BLOCK_BYTES // record_bytes)
    opened = (
        contextlib.nullcontext(header.unpacked) if header.unpacked else compressed.open_content(header.path)
    )
    with opened as file:
        file.seek(header.size + records.start * record_bytes)
        for start in range(records.start, records.stop, step):
            count = min(step, records.stop - start)
            block = np.frombuffer(file.read(count * record_bytes), np.uint8)
            if block.size < count * record_bytes:
                raise InputError(f"{header.path}: the file shrank while it was being read.")
            yield block.reshape(count, record_bytes)[:, before : before + width]
        if header.is_packed and records.stop == header.records:
            file.read(header.spare_bytes + 1)  # To have gzip's checksum compared.


def _annotation_signals(header: Header) -> list[int]:
    return [i for i, signal in enumerate(header.signals) if signal.holds_annotations and signal.samples]


def _seconds(digits: bytes | None) -> float:
    return float(digits.replace(b",", b".")) if digits else 0.0


def record_onsets(header: Header, records: range) -> Iterator[float | None]:
    """The time stamp of each record, in seconds after the header's start; None where it has none."""
    for signal in _annotation_signals(header)[:1]:
        for block in _signal_bytes(header, signal, records):
            for record in block:
                stamp = _TIMING.match(record[:64].tobytes())
                yield _seconds(stamp[1]) if stamp else None


def read_annotations(header: Header, mentioning: bytes = b"") -> Iterable[Annotation]:
    """EDF+ annotations, with onsets in seconds after the header's start; with a pattern, only lists that hold it."""
    size = 0
    for signal in _annotation_signals(header):
        for block in _signal_bytes(header, signal, range(header.records)):
            size += int(np.count_nonzero(block))
            limits.check_size(header.path, size)
            # Most records hold only their time stamp.
            has_text = ((block[:, :-1] == 0x14) & (block[:, 1:] != 0x14) & (block[:, 1:] != 0)).any(axis=1)
            # A zero after each record, as a full record does not end in one.
            for entry in re.finditer(rb"[^\0]+", np.pad(block[has_text], ((0, 0), (0, 1))).tobytes()):
                if re.search(mentioning, entry[0]):
                    yield from _parse_entry(header, entry[0])


def _parse_entry(header: Header, entry: bytes) -> Iterator[Annotation]:
    timing, *texts = entry.split(b"\x14")
    stamp = _TIMING.fullmatch(timing)
    if stamp is None:
        if any(text.strip() for text in texts):
            raise InputError(f"{header.path}: an annotation is damaged: its onset is {timing[:40]!r}.")
        return
    for text in texts:
        # Some writers leave out the zero between one list of annotations and the next.
        if text[:1] in (b"+", b"-") and b"\x15" in text and (next_stamp := _TIMING.fullmatch(text)):
            stamp = next_stamp
        elif text.strip():
            yield Annotation(_seconds(stamp[1]), _seconds(stamp[2]), decoded(text).strip())
