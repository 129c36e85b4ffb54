"""A recording from a file, an MNE `Raw` or an array, behind one type that reads samples on demand."""

import contextlib
import dataclasses
import datetime
import functools
import itertools
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32

from jsleep.data import clock, limits
from jsleep.data.night import EPOCH_SECONDS, masked_as_nan
from jsleep.data.recordings import (
    bids,
    brainvision,
    channels,
    edf,
    edf_header,
    fif,
    lights,
    mne_raw,
    mne_recording,
    prepared,
    recording_files,
    units,
)
from jsleep.data.recordings.edf_header import Header, read_header
from jsleep.data.recordings.lights import Lights
from jsleep.data.recordings.montage import Montage, meanings_in
from jsleep.data.recordings.recording_files import listed
from jsleep.errors import InputError

# Time stamps are written with few digits; a record that is later than this starts a new stretch.
_JITTER_SECONDS = 0.02


class Stretch(NamedTuple):
    """A run of samples without a gap: when it starts, how much was stored before it, and its length."""

    onset: float
    stored_before: Fraction
    seconds: Fraction


class Trace(NamedTuple):
    """One channel: `read` gives the stored samples between two positions in µV, and `step` is one bit.

    `unit` is what the file states. Where that is no voltage, the values are taken as µV.
    """

    read: Callable[[int, int], Float32[np.ndarray, " samples"]]
    step: float = 0.0
    unit: str = "uV"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recording:
    """What a recording holds. `source` names it in messages, and `trace` opens a channel by position.

    Attributes:
      cropped: the seconds that were cut from before `start`.
      in_memory: it is a user's `Raw`, which may have been cut at its end too.
      patient: an EDF header's whole patient field, or a `Raw`'s `his_id`.
      lights: reads them from the annotations, in seconds from `start`.
      seams: the seconds at which pieces meet, where nothing says how much time is missing.
      markers_skip_pauses: its annotations count only the time that was stored.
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
    lights: Callable[[], Lights] = Lights
    seams: tuple[float, ...] = ()
    markers_skip_pauses: bool = False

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


def open_recording(recording: Any, *, reader: str = "auto") -> Recording:
    """Opens a path or an MNE `Raw`, to read its samples on demand. `reader` is as for `load_night`."""
    if isinstance(recording, Recording):
        return recording
    if isinstance(recording, str | os.PathLike):
        path = recording_files.main_file(Path(recording))
        if recording_files.needs_mne(path):
            return _from_raw(mne_recording.open_raw(path), str(path))
        if prepared.is_prepared(path):
            night = prepared.read(path)
            return from_array(night.signals, night.rate, night.names, source=str(path))
        return _from_file(read_header(path), reader)
    if mne_raw.is_raw(recording):
        source = str(next(iter(recording.filenames), None) or "the MNE Raw")
        return _from_raw(recording, source, in_memory=True)
    raise InputError(
        f"A recording is a path or an MNE Raw, not a {type(recording).__name__}. "
        "For an array and its rate, use night_from_array."
    )


def montage_of(recording: Any) -> Montage:
    """The channels of a path or an MNE `Raw`. Warnings about the recording are left for its loading."""
    is_path = isinstance(recording, str | os.PathLike)
    if is_path and recording_files.starts_as_edf(Path(recording)):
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
    return bids.with_sidecar(Montage(names, meanings=meanings_in(header.path.name)), header.path)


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

    def read_lights() -> Lights:
        notes = edf.read_annotations(seekable(), mentioning=lights.MENTION)
        return lights.from_annotations(note._replace(onset=note.onset - stretches[0].onset) for note in notes)

    return Recording(
        source=str(path),
        montage=_montage(header),
        rates=tuple(header.signals[i].samples / header.record_seconds for i in positions),
        start=clock.later(header.start, stretches[0].onset),
        stretches=tuple(stretch._replace(onset=stretch.onset - stretches[0].onset) for stretch in stretches),
        trace=lambda channel: _file_trace(seekable(), positions[channel], reader),
        patient=header.patient,
        lights=read_lights,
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


def _rate(source: str, given: Any) -> Fraction:
    rate = np.asarray(given).item() if isinstance(given, np.ndarray) and given.size == 1 else given
    if not (isinstance(rate, int | float | np.number | Fraction) and 0 < rate < math.inf):
        raise InputError(f"{source}: the sampling rate must be a positive number of Hz, not {given!r}.")
    return Fraction(float(rate)).limit_denominator(10**9)


def _from_raw(raw: Any, source: str, in_memory: bool = False) -> Recording:
    rate, date, count = _rate(source, raw.info["sfreq"]), raw.info["meas_date"], int(raw.n_times)
    limits.check_duration(source, abs(raw.first_time))
    gaps, notes = mne_raw.gaps(raw), mne_raw.annotations(raw)

    def trace(channel: int) -> Trace:
        unit = "V" if raw.info["chs"][channel]["unit"] == 107 else ""  # FIFF_UNIT_V
        # MNE unpacks a gzipped file from its start at every read.
        is_packed = source.casefold().endswith(".gz") and not raw.preload
        held = mne_raw.read(raw, source, channel, 0, count, whole=True) if is_packed else None

        def read(first: int, last: int) -> np.ndarray:
            stored = mne_raw.read(raw, source, channel, first, last) if held is None else held[first:last]
            samples = stored * np.float32(1e6 if unit else 1)
            for start, stop in gaps:
                samples[max(start - first, 0) : max(stop - first, 0)] = np.nan
            return samples

        return Trace(read, unit=unit)

    stored = Recording(
        source=source,
        montage=bids.with_sidecar(mne_raw.montage(raw, source), Path(source)),
        rates=(rate,) * len(raw.ch_names),
        start=clock.later(date.replace(tzinfo=None), raw.first_time) if date else None,
        stretches=(Stretch(0.0, Fraction(0), count / rate),),
        trace=trace,
        cropped=float(raw.first_time),
        in_memory=in_memory,
        patient=str((raw.info["subject_info"] or {}).get("his_id") or ""),
        lights=lambda: lights.from_annotations(notes),
        markers_skip_pauses=len(raw.filenames) > 1 or not recording_files.starts_as_edf(Path(source)),
    )
    return _with_pauses(stored, _joins(raw, stored))


def _joins(raw: Any, stored: Recording) -> dict[float, float | None]:
    """By the second of a `Raw` at which two pieces meet, the seconds missing there; None if nothing says."""
    joins = mne_raw.marked_joins(raw)
    files = [recording_files.main_file(Path(file)) for file in raw.filenames if file]
    if len(raw.filenames) > 1:
        if files and recording_files.ending(files[0]).startswith(".fif") and files[1:] == fif.parts(files[0]):
            return joins  # The parts of a split file are adjacent.
        # `set_annotations` wipes the marks, and then only the files can tell where they meet.
        dated = _between_files(files, stored.seconds)
        return joins | dated if joins or dated else {stored.seconds: None}
    if files and recording_files.ending(files[0]) in (".vhdr", ".ahdr") and files[0].is_file():
        joins |= {round(at - stored.cropped, 3): pause for at, pause in brainvision.joins(files[0]).items()}
    elif files and edf_header.is_sound(files[0]) and (header := read_header(files[0])).discontinuous:
        # MNE closes the gaps of an EDF+D file, and leaves no mark.
        for before, after in itertools.pairwise(_stretches(header)):
            joins[float(after.stored_before) - stored.cropped] = after.onset - before.onset - before.seconds
    return joins


def _between_files(files: Sequence[Path], seconds: float) -> dict[float, float | None]:
    """The joins of a `Raw` that is these files, whole and end to end. Empty if it is not."""
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        pieces = [open_recording(file) for file in files]
        ends = list(itertools.accumulate((piece.seconds for piece in pieces), initial=0.0))
        if abs(ends[-1] - seconds) < _JITTER_SECONDS:
            return {
                round(at, 3): brainvision.pause(before.start, before.seconds, after.start)
                for at, (before, after) in zip(ends[1:], itertools.pairwise(pieces), strict=False)
            }
    return {}


def _with_pauses(stored: Recording, joins: Mapping[float, float | None]) -> Recording:
    """With a gap for each pause of known length. A join at or before 0 s lies in what was cropped."""
    joins = {at: joins[at] for at in sorted(joins) if at <= stored.seconds and joins[at] != 0}
    inside = {at: pause for at, pause in joins.items() if at > 0}
    pauses = {at: pause for at, pause in inside.items() if pause and at < stored.seconds}
    if inside:
        places = [
            (f"{at:,.0f} s" if at < stored.seconds else "an unknown time")
            + (f" (a pause of {pause:,.0f} s, kept as a gap)" if pause else "")
            for at, pause in inside.items()
        ]
        warnings.warn(f"{stored.source}: it is joined from pieces at {listed(places)}.", stacklevel=4)
    stored = dataclasses.replace(stored, seams=tuple(at for at in inside if at not in pauses))
    earlier = sum(pause or 0 for at, pause in joins.items() if -stored.cropped < at <= 0)
    if not pauses and not earlier:
        return stored

    def by_clock(seconds: float | None) -> Any:
        return seconds and seconds + sum(pause for at, pause in pauses.items() if at <= seconds)

    rate = stored.rates[0]
    cuts = [Fraction(0), *(round(at * rate) / rate for at in pauses), stored.stretches[0].seconds]
    missed = itertools.accumulate(pauses.values(), initial=0.0)
    return dataclasses.replace(
        stored,
        start=clock.later(stored.start, earlier),
        cropped=stored.cropped + earlier,
        stretches=tuple(
            Stretch(float(a) + late, a, b - a)
            for (a, b), late in zip(itertools.pairwise(cuts), missed, strict=True)
        ),
        lights=lambda: (
            Lights(*map(by_clock, stored.lights())) if stored.markers_skip_pauses else stored.lights()
        ),
    )


def from_array(
    signals: Any,
    rate: float,
    names: Sequence[str] | None,
    unit: str = "uV",
    start: datetime.datetime | None = None,
    source: str = "the array",
) -> Recording:
    """Of `[samples]`, `[channels, samples]`, or epochs as `night_from_array` describes."""
    exact, scale = _rate(source, rate), units.given_scale(unit)
    try:
        array = np.atleast_2d(masked_as_nan(signals))
    except ValueError as error:
        raise InputError(f"{source}: its channels differ in length.") from error
    if array.shape[-1] == EPOCH_SECONDS * exact and array.ndim == 2 and names and len(names) == 1:
        array = array[:, None]
    if array.ndim == 3 and EPOCH_SECONDS * exact in array.shape[1:]:
        channel_axis = 1 if array.shape[2] == EPOCH_SECONDS * exact else 2
        array = np.moveaxis(array, channel_axis, 0).reshape(array.shape[channel_axis], -1)
    elif array.shape[-1] == EPOCH_SECONDS * exact and len(array) > 1 and not names:
        raise InputError(
            f"{source}: its shape {array.shape} could be that many epochs of one channel, or channels of one "
            'epoch. Name the channels, as with channels=["EEG"] for one.'
        )
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not 0 < array.shape[0] <= array.shape[1]:
        raise InputError(
            f"{source}: it must hold real numbers, as [samples], [channels, samples] or epochs of "
            f"{EPOCH_SECONDS} s, not {array.dtype} of shape {np.shape(signals)}."
        )
    if names is None:
        names = ["EEG"] if len(array) == 1 else [f"EEG {i + 1}" for i in range(len(array))]
    if len(names) != len(array):
        raise InputError(f"{source}: it has {len(array)} channels, but {len(names)} names were given.")
    return Recording(
        source=source,
        montage=Montage(channels.distinct(names)),
        rates=(exact,) * len(array),
        start=start,
        stretches=(Stretch(0.0, Fraction(0), array.shape[1] / exact),),
        trace=lambda i: Trace(lambda first, last: (array[i, first:last] * scale).astype(np.float32)),
    )


def with_unit(recording: Recording, unit: str) -> Recording:
    """With the user's unit in place of the file's, but for a channel that only the file's unit makes plausible.

    So one word mends a cohort in which some files or channels are right already.
    """
    scale = units.given_scale(unit)

    def trace(channel: int) -> Trace:
        stored, kind = recording.trace(channel), recording.kinds[channel]
        stated = units.microvolts_in(stored.unit)
        factor = np.float32(scale / (stated or 1))
        if stated and factor != 1:
            deviation = _typical_deviation(recording, channel, stored)
            if units.amplitude_doubt(kind, factor * deviation) and not units.amplitude_doubt(kind, deviation):
                return stored
        return Trace(lambda first, last: stored.read(first, last) * factor, stored.step * float(factor))

    return dataclasses.replace(recording, trace=trace)


def _typical_deviation(recording: Recording, channel: int, trace: Trace) -> float:
    rate = recording.rates[channel]
    length = int(rate * sum(stretch.seconds for stretch in recording.stretches))
    size = min(length, math.ceil(EPOCH_SECONDS * rate))
    found = [trace.read(at, at + size).std() for at in np.linspace(0, length - size, 32).astype(int).tolist()]
    return float(np.median([deviation for deviation in found if deviation > trace.step] or [0]))
