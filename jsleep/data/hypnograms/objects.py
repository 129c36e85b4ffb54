"""Stages from other libraries' objects, known by their attributes so that neither library is imported."""

import datetime
from typing import Any

import numpy as np

from jsleep.data.hypnograms.hypnogram import Clues
from jsleep.data.hypnograms.rows import Rows
from jsleep.errors import InputError


def read(value: Any) -> Rows:
    if all(hasattr(value, name) for name in ("onset", "duration", "description", "orig_time")):
        return from_annotations("the MNE Annotations", value)
    if all(hasattr(value, name) for name in ("hypno", "sampling_frequency", "start")):
        return _from_yasa(value)
    raise InputError(
        "A hypnogram is a path, a jsleep or YASA Hypnogram, or MNE Annotations, not a "
        f"{type(value).__name__}. For stages in an array, pass jsleep.data.Hypnogram(stages=...)."
    )


def from_annotations(source: str, annotations: Any) -> Rows:
    # MNE labels a file's local time as UTC, in a Raw and its annotations alike.
    origin = annotations.orig_time
    return Rows(
        source=source,
        format="MNE annotations",
        labels=[str(text) for text in annotations.description],
        onsets=np.array(annotations.onset, float),
        durations=np.nan_to_num(np.array(annotations.duration, float)),
        has_events=True,
        start=origin and origin.replace(tzinfo=None),
        clues=Clues(is_annotations=True),
    )


def _from_yasa(hypnogram: Any) -> Rows:
    start = None if hypnogram.start is None else datetime.datetime.fromisoformat(str(hypnogram.start))
    return Rows(
        source="the YASA Hypnogram",
        format="YASA hypnogram",
        labels=[str(label) for label in hypnogram.hypno],
        epoch_seconds=round(1 / hypnogram.sampling_frequency, 6),
        start=start and start.replace(tzinfo=None),
        clues=Clues(timed=start is not None, is_utc=start is not None and start.tzname() == "UTC"),
    )
