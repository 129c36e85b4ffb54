"""A recording from a file, an MNE `Raw` or an array, behind one type that reads samples on demand."""

import contextlib
import dataclasses
import datetime
import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32

from jsleep.data import clock, limits
from jsleep.data.recordings import channels, edf, mne_raw, mne_recording, recording_files, units
from jsleep.data.recordings.edf_header import Header, read_header
from jsleep.data.recordings.montage import Montage, meanings_in
from jsleep.errors import InputError

# Time stamps are written with few digits; a record that is later than this starts a new stretch.
_JITTER_SECONDS = 0.02


class Stretch(NamedTuple):
    """A run of samples without a gap: when it starts, how much was stored before it, and its length."""

    onset: float
    stored_before: Fraction
    seconds: Fraction


class Trace(NamedTuple):
    """One channel: `read` gives the stored samples between two positions in µV, and `step` is one bit."""

    read: Callable[[int, int], Float32[np.ndarray, " samples"]]
    step: float = 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recording:
    """What a recording holds. `source` names it in messages, and `trace` opens a channel by position.

    `cropped` is the seconds that were cut from before `start`. `in_memory` says that it is a user's `Raw`, which
    may have been cut at its end too. `patient` is an EDF header's whole patient field, or a `Raw`'s `his_id`.
    """

    source: str
    montage: Montage
    rates: tuple[Fraction, ...]
    start: datetime.datetime | datetime.time | None
    stretches: tuple[Stretch, ...]
    trace: Callable[[int], Trace]
    cropped: float = 0.0
    in_memory: bool = False
    patient: str = dataclasses.field(default="", repr=False)

    def __post_init__(self) -> None:
        limits.check_duration(self.source, self.seconds)

    @property
    def seconds(self) -> float:
        return self.stretches[-1].onset + float(self.stretches[-1].seconds)

    @property
    def names(self) -> tuple[str, ...]:
        return self.montage.names

    @property
    def kinds(self) -> tuple[channels.Kind, ...]:
        return self.montage.kinds

    def choose(self, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
        return self.montage.choose(self.source, preferred)

    def resolve(self, wanted: str) -> channels.Derivation:
        return self.montage.resolve(self.source, wanted)


def open_recording(recording: Any, try_pyedflib: bool = False, *, reader: str = "auto") -> Recording:
    """Opens a path or an MNE `Raw`, without reading its samples. `reader` is as for `load_night`."""
    if isinstance(recording, Recording):
        return recording
    if isinstance(recording, str | os.PathLike):
        path = recording_files.main_file(Path(recording))
        if recording_files.needs_mne(path):
            return _from_raw(mne_recording.open_raw(path), str(path))
        return _from_file(read_header(path), reader)
    if mne_raw.is_raw(recording):
        source = str(next(iter(recording.filenames), None) or "the MNE Raw")
        _check_continuous(Path(source))
        return dataclasses.replace(_from_raw(recording, source), in_memory=True)
    raise InputError(
        f"A recording is a path or an MNE Raw, not a {type(recording).__name__}. "
        "For an array and its rate, use night_from_array."
    )


def montage_of(recording: Any) -> Montage:
    """The channels of a path or an MNE `Raw`. Warnings about the recording are left for its loading."""
    is_path = isinstance(recording, str | os.PathLike)
    if is_path and not recording_files.needs_mne(recording_files.main_file(Path(recording))):
        return _montage(read_header(Path(recording)))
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


def _montage(header: Header) -> Montage:
    names = channels.distinct([header.signals[i].label for i in header.signal_positions])
    return Montage(names, meanings=meanings_in(header.path.name))


def _from_file(header: Header, reader: str) -> Recording:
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
    stretches = _stretches(header)
    limits.check_duration(path, abs(stretches[0].onset))
    seekable = functools.cache(lambda: edf.seekable(header))
    return Recording(
        source=str(path),
        montage=_montage(header),
        rates=tuple(header.signals[i].samples / header.record_seconds for i in positions),
        start=clock.later(header.start, stretches[0].onset),
        stretches=tuple(stretch._replace(onset=stretch.onset - stretches[0].onset) for stretch in stretches),
        trace=lambda channel: _file_trace(seekable(), positions[channel], reader),
        patient=header.patient,
    )


def _stretches(header: Header) -> list[Stretch]:
    """From the records' time stamps. Those of a file marked continuous count only if they show gaps."""
    count, length = header.records, header.record_seconds
    first = next(edf.record_onsets(header, range(1)), None)
    continuous = [Stretch(first or 0.0, Fraction(0), count * length)]
    if not header.discontinuous:
        last = next(edf.record_onsets(header, range(count - 1, count)), None)
        if first is None or last is None or last - first < (count - 1) * length + 1:
            return continuous
    starts: list[tuple[int, float]] = []
    seconds = float(length)
    for record, onset in enumerate(edf.record_onsets(header, range(count)) if first is not None else [None]):
        late = (
            onset - starts[-1][1] - (record - starts[-1][0]) * seconds if starts and onset is not None else 0
        )
        if onset is None or late < -_JITTER_SECONDS:
            fault = (
                "has no time stamp" if onset is None else f"starts at {onset:g} s, before the last one ends"
            )
            raise InputError(
                f"{header.path}: data record {record + 1} {fault}, so it cannot be placed in time."
            )
        if not starts or late > _JITTER_SECONDS:
            limits.check_duration(header.path, onset)
            starts.append((record, onset))
    ends = [record for record, _ in starts[1:]] + [count]
    return [Stretch(t, a * length, (b - a) * length) for (a, t), b in zip(starts, ends, strict=True)]


def _file_trace(header: Header, position: int, reader: str) -> Trace:
    signal = header.signals[position]
    (low, high), (lowest, highest) = signal.physical, signal.digital
    if (
        not all(abs(value) < 1e15 for value in (low, high, lowest, highest))
        or low == high
        or lowest == highest
    ):
        raise InputError(
            f"{header.path}: channel {signal.label!r} cannot be calibrated: the header gives it the physical "
            f"range {low:g} to {high:g} and the digital range {lowest:g} to {highest:g}."
        )
    scale = units.scale_or_warn(str(header.path), signal.label, signal.unit)
    gain = scale * (high - low) / (highest - lowest)
    zero = scale * low - gain * lowest
    read_digital = edf.read_with_pyedflib if reader == "pyedflib" else edf.read_digital

    def read(first: int, last: int) -> np.ndarray:
        samples = read_digital(header, position, first, last).astype(np.float32)
        samples *= gain
        samples += zero
        return samples

    return Trace(read, abs(gain))


def _rate(source: str, rate: float) -> Fraction:
    if not (isinstance(rate, int | float | np.number | Fraction) and 0 < rate < math.inf):
        raise InputError(f"{source}: the sampling rate must be a positive number of Hz, not {rate!r}.")
    return Fraction(float(rate)).limit_denominator(10**9)


def _check_continuous(path: Path) -> None:
    """MNE closes the gaps of an EDF+D file, and leaves no mark."""
    with contextlib.suppress(InputError):
        header = read_header(path)
        if header.discontinuous and len(_stretches(header)) > 1:
            warnings.warn(
                f"{path}: the file has gaps, which a Raw does not keep. Give the path in place of the Raw.",
                stacklevel=3,
            )


def _from_raw(raw: Any, source: str) -> Recording:
    rate, date, count = _rate(source, raw.info["sfreq"]), raw.info["meas_date"], int(raw.n_times)
    limits.check_duration(source, abs(raw.first_time))
    gaps = mne_raw.gaps(raw)
    if seams := mne_raw.seams(raw):
        places = ", ".join(f"{seconds:,} s" for seconds in seams[:5]) + " and later" * (len(seams) > 5)
        warnings.warn(
            f"{source}: it is joined from pieces at {places}, and is read as continuous. If time is missing "
            "there, every later epoch is early by as much, and will not match a hypnogram of the whole night.",
            stacklevel=3,
        )

    def trace(channel: int) -> Trace:
        in_volts = raw.info["chs"][channel]["unit"] == 107  # FIFF_UNIT_V
        scale = units.scale_or_warn(source, raw.ch_names[channel], "V" if in_volts else "")
        # MNE unpacks a gzipped file from its start at every read.
        is_packed = source.casefold().endswith(".gz") and not raw.preload
        held = mne_raw.read(raw, source, channel, 0, count, whole=True) if is_packed else None

        def read(first: int, last: int) -> np.ndarray:
            stored = mne_raw.read(raw, source, channel, first, last) if held is None else held[first:last]
            samples = stored * np.float32(scale)
            for start, stop in gaps:
                samples[max(start - first, 0) : max(stop - first, 0)] = np.nan
            return samples

        return Trace(read)

    return Recording(
        source=source,
        montage=mne_raw.montage(raw, source),
        rates=(rate,) * len(raw.ch_names),
        start=clock.later(date.replace(tzinfo=None), raw.first_time) if date else None,
        stretches=(Stretch(0.0, Fraction(0), count / rate),),
        trace=trace,
        cropped=float(raw.first_time),
        patient=str((raw.info["subject_info"] or {}).get("his_id") or ""),
    )


def from_array(
    signals: Any, rate: float, names: Sequence[str] | None, unit: str, start: datetime.datetime | None
) -> Recording:
    source = "the array"
    try:
        array = np.atleast_2d(np.ma.filled(signals.astype(float), np.nan) if np.ma.isMA(signals) else signals)
    except ValueError as error:
        raise InputError(f"{source}: its channels differ in length.") from error
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not 0 < array.shape[0] <= array.shape[1]:
        raise InputError(
            f"{source}: it must hold real numbers, as [samples] or [channels, samples], "
            f"not {array.dtype} of shape {np.shape(signals)}."
        )
    if names is None:
        names = ["EEG"] if len(array) == 1 else [f"EEG {i + 1}" for i in range(len(array))]
    if len(names) != len(array):
        raise InputError(f"{source}: it has {len(array)} channels, but {len(names)} names were given.")
    scale = units.microvolts_in(unit)
    if scale is None:
        raise InputError(f"{source}: {unit!r} is not a unit of voltage. Use 'uV', 'mV' or 'V'.")
    exact = _rate(source, rate)
    return Recording(
        source=source,
        montage=Montage(channels.distinct(names)),
        rates=(exact,) * len(array),
        start=start,
        stretches=(Stretch(0.0, Fraction(0), array.shape[1] / exact),),
        trace=lambda i: Trace(lambda first, last: (array[i, first:last] * scale).astype(np.float32)),
    )
