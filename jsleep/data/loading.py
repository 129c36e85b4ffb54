"""From a recording and its hypnogram to a `Night`."""

import dataclasses
import datetime
import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float32, Int

from jsleep.data import limits
from jsleep.data.hypnograms.alignment import align
from jsleep.data.hypnograms.hypnogram import Hypnogram
from jsleep.data.hypnograms.reading import read_hypnogram
from jsleep.data.night import EPOCH_SECONDS, Night
from jsleep.data.quality.brain_signal import BRAIN_KINDS, foreign_signal
from jsleep.data.quality.faults import FLAT, MISSING, NONE, holds_no_brain
from jsleep.data.quality.samples import flat_or_clipped
from jsleep.data.recordings import prepared, units
from jsleep.data.recordings.arrays import from_array
from jsleep.data.recordings.channels import Derivation
from jsleep.data.recordings.opening import open_recording
from jsleep.data.recordings.recording import Recording, Stretch, Trace
from jsleep.data.recordings.resampling import resample
from jsleep.errors import InputError

# Samples converted at a time: few enough to stay in the processor's cache.
_BLOCK_SAMPLES = 2**18


def load_night(
    recording: Any,
    hypnogram: Any = None,
    channels: Sequence[str] | None = None,
    fs: int = 100,
    *,
    stage_codes: str | Mapping[Any, str] | None = None,
    scorer: int = 1,
    hypnogram_options: str | Mapping[str, Any] | None = None,
    reader: Literal["auto", "edfio", "pyedflib"] = "auto",
    unit: str | None = None,
) -> Night:
    """Reads a recording as 30 s epochs in µV, with its stages aligned by time.

    Args:
      recording: the path of a recording, or an MNE `Raw`.
      hypnogram: a file or an object that `read_hypnogram` reads, or its result. Without one, every stage
        is -1, unless the recording is a prepared `.npz` night with its stages.
      channels: names or derivations such as `C4-M1`; by default the only EEG channel.
      fs: the rate to resample to, in Hz.
      stage_codes, scorer, hypnogram_options: as for `read_hypnogram`.
      reader: `pyedflib` reads an EDF or BDF file's samples with that package, which refuses a file that breaks the
        standard. `auto` and `edfio` both mean jsleep's reader, which gives the same samples sooner.
      unit: that of the file's values, where it states none or a wrong one: `uV`, `mV`, `V`, or a multiple such as
        `0.25uV`. A channel keeps the file's unit if only that gives it a plausible amplitude.

    Returns:
      A `Night` of every whole epoch, unfiltered and untrimmed, with signals `[epochs, channels, 30 * fs]` and
      stages `[epochs]`. An epoch that touches a gap is NaN.

    Raises:
      InputError: a `ValueError` that names the file and the cause.

    Examples:
      >>> from jsleep import simulator
      >>> [(recording, hypnogram)] = simulator.write_cohort(simulator.SimulatedCohort(1, epochs=20), "nights")
      >>> night = load_night(recording, hypnogram, channels=["Fpz-Cz"])
      >>> night.signals.shape, night.stages.shape
      ((20, 1, 3000), (20,))
    """
    if reader not in ("auto", "edfio", "pyedflib"):
        raise InputError(f"reader must be 'auto' or 'pyedflib', not {reader!r}.")
    opened = open_recording(recording, reader=reader)
    if not (isinstance(fs, int | float | np.number) and 1 <= fs <= limits.MAX_RATE and fs == int(fs)):
        raise InputError(
            f"{opened.source}: fs must be a whole number of Hz from 1 to {limits.MAX_RATE:,}, not {fs!r}."
        )
    if hypnogram is not None and not isinstance(hypnogram, Hypnogram):
        hypnogram = read_hypnogram(
            hypnogram, stage_codes=stage_codes, scorer=scorer, hypnogram_options=hypnogram_options
        )
    elif hypnogram_options:
        raise InputError(f"{opened.source}: hypnogram_options needs a hypnogram that is still to be read.")
    elif hypnogram is None and prepared.is_prepared(path := Path(opened.source)):
        stages = prepared.stages(path, stage_codes, scorer)
        hypnogram = None if stages is None else Hypnogram(stages=stages, source=opened.source)
    wanted = (channels,) if isinstance(channels, str) else tuple(() if channels is None else channels)
    return _night(
        units.with_unit(opened, unit) if unit else opened, hypnogram, wanted or opened.choose(()), int(fs)
    )


def night_from_array(
    signals: Any,
    rate: float,
    hypnogram: Any = None,
    channels: Sequence[str] | None = None,
    fs: int = 100,
    *,
    unit: str = "uV",
    start: datetime.datetime | None = None,
) -> Night:
    """As `load_night`, for samples that are already in memory.

    Args:
      signals: `[samples]` or `[channels, samples]`; or consecutive 30 s epochs, as `[epochs, channels, samples]`,
        `[epochs, samples, channels]` or, with one name in `channels`, `[epochs, samples]`. A gap is NaN or masked.
      rate: their sampling rate in Hz.
      hypnogram: a file or an object that `read_hypnogram` reads, or a `Hypnogram`. Without one, every stage
        is -1.
      channels: the name of each; `EEG` for a single one by default.
      fs: the rate to resample to, in Hz.
      unit: that of `signals`: `uV`, `mV`, `V`, or a multiple such as `0.25uV`.
      start: the clock time of the first sample, needed if the hypnogram gives clock times.

    Returns:
      A `Night`, with signals `[epochs, channels, 30 * fs]` in µV.

    Examples:
      >>> noise = 20 * np.random.default_rng(0).normal(size=60 * 256)
      >>> night_from_array(noise, 256, Hypnogram(stages=np.array([0, 1]))).signals.shape
      (2, 1, 3000)
    """
    epochs = len(hypnogram.stages) if isinstance(hypnogram, Hypnogram) else 0
    if channels is None and epochs > 1 and getattr(signals, "shape", ()) == (epochs, EPOCH_SECONDS * rate):
        channels = ["EEG"]
    recording = from_array(signals, rate, [channels] if isinstance(channels, str) else channels, unit, start)
    return load_night(recording, hypnogram, recording.names, fs)


def _night(recording: Recording, hypnogram: Hypnogram | None, wanted: tuple[str, ...], fs: int) -> Night:
    source = recording.source
    derivations = [recording.resolve(name) for name in wanted]
    rates = [_lowest_rate(recording, *channel) for channel in zip(wanted, derivations, strict=True)]
    scoring = align(hypnogram, recording)
    recording = dataclasses.replace(recording, trace=functools.cache(recording.trace))

    signals = np.empty((len(scoring.stages), len(wanted), EPOCH_SECONDS * fs), np.float32)
    faults = np.zeros(signals.shape[:2], np.int8)
    doubts: dict[str, str] = {}
    for i, (name, derivation) in enumerate(zip(wanted, derivations, strict=True)):
        faults[:, i] = _derive(recording, derivation, scoring.offset, signals[:, i], rates[i])
        good = faults[:, i] == NONE
        intact = good if good.any() else holds_no_brain(faults[:, i])
        if not intact.any():
            warnings.warn(
                f"{source}: channel {name!r} is missing, flat or clipped in every epoch.", stacklevel=3
            )
        elif doubt := _unit_doubt(recording, derivation, units.amplitude(signals[:, i], intact)):
            warnings.warn(f"{source}: channel {name!r} {doubt}. {units.ADVICE}", stacklevel=3)
            if good.any():
                doubts[name] = doubt
    lights = scoring.lights.or_else(recording.lights()) if None in scoring.lights else scoring.lights
    return Night(
        signals=signals,
        stages=scoring.stages,
        fs=fs,
        channels=wanted,
        source_fs=tuple(rates),
        usable=np.all(faults == NONE, axis=1),
        usable_channels=faults == NONE,
        faults=faults,
        rk_stages=scoring.rk_stages,
        start=recording.start if isinstance(recording.start, datetime.datetime) else None,
        offset=scoring.offset,
        lights_off=lights.off,
        lights_on=lights.on,
        unit_doubts=doubts,
        unit_is_given=recording.unit_is_given,
    )


def _unit_doubt(recording: Recording, derivation: Derivation, amplitude: float) -> str:
    kind = recording.kinds[derivation.stored[0]]
    # Only the amplitudes of EEG and EOG are known well enough to doubt a unit that the user gave.
    if recording.unit_is_given and kind not in BRAIN_KINDS:
        return ""
    stated = [units.unit_doubt(recording.trace(channel).unit) for channel in derivation.stored]
    return max(stated) or units.amplitude_doubt(kind, amplitude)


def check_readable(recording: Recording, name: str) -> None:
    """Raises the `InputError` that loading this channel would, as far as the header tells."""
    derivation = recording.resolve(name)
    _lowest_rate(recording, name, derivation)
    for channel in derivation.stored:
        recording.trace(channel)


def _lowest_rate(recording: Recording, name: str, derivation: Derivation) -> float:
    rates = [recording.rates[channel] for channel in derivation.stored]
    if not all(Fraction(1, EPOCH_SECONDS) <= rate <= limits.MAX_RATE for rate in rates):
        raise InputError(
            f"{recording.source}: the sampling rate of {name!r} is outside the limits of one sample an epoch "
            f"and {limits.MAX_RATE:,} Hz. Is the header damaged?"
        )
    return float(min(rates))


def _derive(
    recording: Recording,
    derivation: Derivation,
    offset: float,
    out: Float32[np.ndarray, "epochs samples"],
    rate: float,
) -> Int[np.ndarray, " epochs"]:
    """Fills `out` with a channel or a difference of two, and returns each epoch's fault."""
    first, *second = derivation.stored

    def as_recorded(stored: Sequence[int], rows: np.ndarray) -> np.ndarray:
        epochs = np.empty((len(stored), len(rows), 1, EPOCH_SECONDS * math.ceil(rate)), np.float32)
        for (i, channel), (j, row) in itertools.product(enumerate(stored), enumerate(rows)):
            _fill(recording, channel, offset + EPOCH_SECONDS * int(row), epochs[i, j])
        return np.nan_to_num(np.subtract.reduce(epochs)[:, 0])

    def foreign(epochs: np.ndarray, intact: np.ndarray, stored: Sequence[int]) -> np.ndarray:
        if recording.kinds[first] not in BRAIN_KINDS:
            return np.full(len(out), NONE)
        return foreign_signal(epochs, intact, rate, functools.partial(as_recorded, stored))

    intact = _fill(recording, first, offset, out)
    if derivation.plus is None:
        np.negative(out, out=out)
    faults = foreign(out, intact, [first])
    if second:
        reference = np.empty_like(out)
        reference_intact = _fill(recording, second[0], offset, reference)
        # The amplifier's own reference electrode is stored as zero all night, and is no fault.
        for good, electrode in ((intact, out), (reference_intact, reference)):
            if not good.any():
                good[:] = np.abs(electrode).max(axis=1) < 1
        if faults.any():  # What swamps both electrodes may cancel in their difference.
            faults[foreign(reference, reference_intact, second) != NONE] = NONE
        out -= reference
        intact &= reference_intact & (np.ptp(out, axis=1) > 0)
        faults = np.where(faults != NONE, faults, foreign(out, intact, derivation.stored))
    return np.where(intact, faults, np.where(np.isfinite(out[:, 0]), FLAT, MISSING))


def _fill(
    recording: Recording, channel: int, offset: float, out: Float32[np.ndarray, "epochs samples"]
) -> Bool[np.ndarray, " epochs"]:
    """Fills `out` with one stored channel. Each stretch is resampled alone, so no gap is smeared."""
    trace, rate = recording.trace(channel), recording.rates[channel]
    count, per_epoch = out.shape
    fs = per_epoch // EPOCH_SECONDS
    usable, filled = np.zeros(count, bool), np.zeros(count, bool)
    step = max(1, int(_BLOCK_SAMPLES / (EPOCH_SECONDS * max(rate, fs))))
    for stretch in recording.stretches:
        lead = offset - stretch.onset
        first = max(0, math.ceil(-lead / EPOCH_SECONDS - 1e-4))
        last = min(count, math.floor((stretch.seconds - lead) / EPOCH_SECONDS + 1e-4))
        for start in range(first, last, step):
            block = slice(start, min(start + step, last))
            onset = lead + start * EPOCH_SECONDS
            usable[block] = _fill_block(trace, rate, stretch, onset, out[block])
            filled[block] = True
    out[~filled] = np.nan
    return usable


def _fill_block(
    trace: Trace, rate: Fraction, stretch: Stretch, onset: float, out: Float32[np.ndarray, "epochs samples"]
) -> Bool[np.ndarray, " epochs"]:
    """Fills `out` with the epochs that start `onset` seconds into a stretch."""
    count, fs = len(out), out.shape[1] // EPOCH_SECONDS
    base, length = int(stretch.stored_before * rate), int(stretch.seconds * rate)
    held: list[tuple[int, np.ndarray]] = []

    def read(first: int, last: int) -> np.ndarray:
        samples = trace.read(base + first, base + last)
        held.append((first, samples))
        known = np.isfinite(samples)
        return samples if known.all() else _bridge(samples, known)

    position = round(onset * fs)
    out[:] = resample(read, length, fs / rate, position, position + out.size).reshape(out.shape)

    (first, samples), per_epoch = held[0], int(rate * EPOCH_SECONDS)
    starts = np.rint((position / fs + EPOCH_SECONDS * np.arange(count)) * float(rate)).astype(int) - first
    per_epoch = min(per_epoch, len(samples))
    windows = np.lib.stride_tricks.sliding_window_view(samples, per_epoch)
    recorded = windows[np.clip(starts, 0, len(windows) - 1)]
    whole = np.isfinite(recorded).all(axis=1)
    out[~whole], recorded[~whole] = np.nan, 0
    return whole & ~flat_or_clipped(recorded, trace.step)


def _bridge(samples: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Replaces each missing sample by the nearest known one, which keeps a gap out of its neighbours."""
    positions = np.flatnonzero(known)
    if not len(positions):
        return np.zeros_like(samples)
    nearest = np.searchsorted((positions[1:] + positions[:-1]) / 2, np.arange(len(samples)))
    return samples[positions[nearest]]
