"""Stages that are not text: EDF+ annotations, an EDF signal of codes, and the objects of MNE and YASA."""

import datetime
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from jsleep.data import limits
from jsleep.data.hypnograms import events, labels
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.recordings import edf, lights
from jsleep.data.recordings.edf_header import Header, read_header
from jsleep.errors import InputError


def from_edf(path: Path, user: labels.Legend) -> Rows:
    header = read_header(path)
    notes = list(itertools.islice(edf.read_annotations(header), limits.MAX_ROWS + 1))
    limits.check_count(path, len(notes), limits.MAX_ROWS, "annotations")
    signals = [i for i, signal in enumerate(header.signals) if signal.holds_stages and signal.samples]
    if not notes and not signals:
        raise labels.NoStagesError(f"{path}: it holds no sleep stages: it has no annotations.")
    is_alone = all(signal.holds_annotations or signal.holds_stages for signal in header.signals)
    if is_alone and header.records < header.promised:
        raise InputError(
            f"{path}: it is truncated: the header promises {header.promised:,} data records, "
            f"but the file holds {header.records:,}. Copy or export it again."
        )
    texts = [note.text for note in notes]
    if signals and not any(events.kind(text, user) <= events.Kind.WORD for text in set(texts)):
        said = lights.from_annotations((note.onset, note.duration, note.text) for note in notes)
        return _from_signal(header, signals[0]).replace(other_events=texts, lights=said)
    return Rows(
        source=str(path),
        format="EDF+ annotations",
        labels=texts,
        onsets=np.array([note.onset for note in notes], float),
        durations=np.array([note.duration for note in notes], float),
        has_events=True,
        start=header.start,
        details={"Not used": f"the signal {header.signals[signals[0]].label!r}"} if signals else {},
    )


def _from_signal(header: Header, position: int) -> Rows:
    signal, path = header.signals[position], header.path
    count, step = header.records * signal.samples, float(header.record_seconds / signal.samples)
    limits.check_size(path, count * header.sample_bytes)
    limits.check_duration(path, count * step)
    (low, high), (lowest, highest) = signal.physical, signal.digital
    if not (step and abs(highest - lowest) > 0 and abs(high - low) > 0):
        raise InputError(f"{path}: the header gives its stage signal no range or no duration.")
    digital = edf.read_digital(header, position, 0, count)
    changes = np.flatnonzero(np.append(True, digital[1:] != digital[:-1]))
    limits.check_count(path, len(changes), limits.MAX_ROWS, "changes of stage")
    values = low + (digital[changes] - lowest) * (high - low) / (highest - lowest)
    # The 2002 set's layout, for which the EDF specification lists the codes. Other files need a legend.
    is_standard = signal.label.casefold() == "hypnogram" and signal.physical == signal.digital == (0, 9)
    return Rows(
        source=str(path),
        format=f"EDF signal {signal.label!r}",
        labels=[f"{value:g}" for value in values.round(1)],
        onsets=changes * step,
        durations=np.diff(np.append(changes, count)) * step,
        legend=labels.RK_CODES if is_standard else {},
        epoch_seconds=step if step > 1 else None,
        start=header.start,
    )


def from_object(value: Any) -> Rows:
    """From MNE's annotations or YASA's hypnogram. They are known by attributes, so that neither is imported."""
    if all(hasattr(value, name) for name in ("onset", "duration", "description", "orig_time")):
        return from_mne("the MNE Annotations", value)
    if all(hasattr(value, name) for name in ("hypno", "sampling_frequency", "start")):
        return _from_yasa(value)
    raise InputError(
        "A hypnogram is a path, a jsleep or YASA Hypnogram, or MNE Annotations, not a "
        f"{type(value).__name__}. For stages in an array, pass jsleep.data.Hypnogram(stages=...)."
    )


def from_mne(source: str, annotations: Any) -> Rows:
    # MNE labels a file's local time as UTC, in a Raw and its annotations alike.
    origin = annotations.orig_time
    return Rows(
        source=source,
        format="MNE annotations",
        # BrainVision puts a marker's type before its text.
        labels=[re.sub(r"^(Comment|Stimulus|SleepStage)/", "", text) for text in annotations.description],
        onsets=np.array(annotations.onset, float),
        durations=np.nan_to_num(np.array(annotations.duration, float)),
        has_events=True,
        start=origin and origin.replace(tzinfo=None),
        is_annotations=True,
    )


def _from_yasa(hypnogram: Any) -> Rows:
    start = None if hypnogram.start is None else datetime.datetime.fromisoformat(str(hypnogram.start))
    return Rows(
        source="the YASA Hypnogram",
        format="YASA hypnogram",
        labels=[str(label) for label in hypnogram.hypno],
        epoch_seconds=round(1 / hypnogram.sampling_frequency, 6),
        start=start and start.replace(tzinfo=None),
        timed=start is not None,
        is_utc=start is not None and start.tzname() == "UTC",
    )
