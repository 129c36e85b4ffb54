"""Stages from an EDF file: EDF+ annotations, or a signal of codes as in the 2002 Sleep-EDF set."""

import itertools
from pathlib import Path

import numpy as np

from jsleep.data import limits
from jsleep.data.hypnograms import events, labels
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.recordings import edf, lights
from jsleep.data.recordings.edf_header import Header, read_header
from jsleep.errors import InputError


def read(path: Path, user: labels.Legend) -> Rows:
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
    # The 2002 set's layout, for which the EDF specification lists the codes. Elsewhere they are anyone's.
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
