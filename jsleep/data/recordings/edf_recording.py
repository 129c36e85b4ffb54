"""An EDF or BDF file as a `Recording`: its gaps, its calibration and its lights."""

import functools
import math
import warnings
from fractions import Fraction

import numpy as np

from jsleep.data import clock, limits
from jsleep.data.recordings import bids, channels, edf, lights, units
from jsleep.data.recordings.edf_header import Header
from jsleep.data.recordings.lights import Lights
from jsleep.data.recordings.montage import Montage, meanings_in
from jsleep.data.recordings.recording import Recording, Stretch, Trace
from jsleep.errors import InputError

# Time stamps are written with few digits; a record that is later than this starts a new stretch.
_JITTER_SECONDS = 0.02


def montage(header: Header) -> Montage:
    names = channels.distinct([header.signals[i].label for i in header.signal_positions])
    return bids.with_sidecar(Montage(names, meanings=meanings_in(header.path.name)), header.path)


def as_recording(header: Header, reader: str) -> Recording:
    path, positions = header.path, header.signal_positions
    if not positions:
        raise InputError(f"{path}: it holds only annotations or stages, no signal. Is it the hypnogram?")
    if not header.record_seconds:
        raise InputError(f"{path}: the header is damaged: its data records last 0 s.")
    limits.check_duration(path, float(min(header.records * header.record_seconds, Fraction(10**18))))
    if header.spare_bytes or header.promised not in (-1, header.records):
        promise = (
            f"its header promises {header.promised:,}" if header.promised > 0 else "the count is not stated"
        )
        rest = " The last record is cut short, and is left out." if header.spare_bytes else ""
        warnings.warn(
            f"{path}: read {header.records:,} whole data records, where {promise}.{rest}", stacklevel=2
        )
    stretches = stretches_of(header)
    limits.check_duration(path, abs(stretches[0].onset))
    seekable = functools.cache(lambda: edf.seekable(header))

    def read_lights() -> Lights:
        notes = edf.read_annotations(seekable(), mentioning=lights.MENTION)
        marked = lights.from_annotations(
            note._replace(onset=note.onset - stretches[0].onset) for note in notes
        )
        return bids.lights_beside(path).or_else(marked)

    return Recording(
        source=str(path),
        montage=montage(header),
        rates=tuple(header.signals[i].samples / header.record_seconds for i in positions),
        start=clock.later(header.start, stretches[0].onset),
        stretches=tuple(stretch._replace(onset=stretch.onset - stretches[0].onset) for stretch in stretches),
        trace=lambda channel: _trace(seekable(), positions[channel], reader),
        patient=header.patient,
        lights=read_lights,
    )


def stretches_of(header: Header) -> list[Stretch]:
    """The stretches between gaps, by the records' time stamps. A file that is marked continuous may have gaps too."""
    count, length = header.records, header.record_seconds
    first = next(edf.record_onsets(header, range(1)), None)
    continuous = [Stretch(first or 0.0, Fraction(0), count * length)]
    if not header.discontinuous:
        last = next(edf.record_onsets(header, range(count - 1, count)), None)
        if first is None or last is None or last - first < (count - 1) * length + 1:
            return continuous
    starts: list[tuple[int, float]] = []
    seconds, due = float(length), -math.inf
    for record, onset in enumerate(edf.record_onsets(header, range(count)) if first is not None else [None]):
        if onset is None or onset < due - _JITTER_SECONDS:
            fault = (
                "has no time stamp" if onset is None else f"starts at {onset:g} s, before the last one ends"
            )
            raise InputError(
                f"{header.path}: data record {record + 1} {fault}, so it cannot be placed in time."
            )
        if onset > due + _JITTER_SECONDS:
            limits.check_duration(header.path, onset)
            starts.append((record, onset))
            due = onset
        due += seconds
    ends = [record for record, _ in starts[1:]] + [count]
    return [Stretch(t, a * length, (b - a) * length) for (a, t), b in zip(starts, ends, strict=True)]


def _trace(header: Header, position: int, reader: str) -> Trace:
    signal = header.signals[position]
    (low, high), (lowest, highest) = signal.physical, signal.digital
    are_numbers = all(abs(value) < 1e15 for value in (low, high, lowest, highest))
    if not are_numbers or low == high or lowest == highest:
        raise InputError(
            f"{header.path}: channel {signal.label!r} cannot be calibrated: the header gives it the physical "
            f"range {low:g} to {high:g} and the digital range {lowest:g} to {highest:g}."
        )
    scale = units.microvolts_in(signal.unit) or 1.0
    gain = scale * (high - low) / (highest - lowest)
    zero = scale * low - gain * lowest
    read_digital = edf.read_with_pyedflib if reader == "pyedflib" else edf.read_digital

    def read(first: int, last: int) -> np.ndarray:
        samples = read_digital(header, position, first, last).astype(np.float32)
        samples *= gain
        samples += zero
        return samples

    return Trace(read, abs(gain), signal.unit)
