"""What a cohort holds, or how one hypnogram is read, set out as text."""

import collections
import dataclasses
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jsleep.data.cohorts.cohort import Cohort, Entry, unidentified
from jsleep.data.cohorts.recorded import RecordedCohort
from jsleep.data.cohorts.subjects import assumption
from jsleep.data.hypnograms.alignment import align
from jsleep.data.hypnograms.reading import read_hypnogram
from jsleep.data.loading import load_night
from jsleep.data.night import STAGES, FeatureTable, Night, faults_of
from jsleep.data.quality.faults import NONE, spans, tally
from jsleep.data.recordings.brain_channels import brain_channels
from jsleep.data.recordings.recording import open_recording
from jsleep.errors import InputError


@dataclasses.dataclass
class Survey:
    """For each night, `counts` has its epochs in all, those kept of each stage, and those left out."""

    cohort: Cohort
    problems: list[str]
    counts: dict[Entry, list[int]] = dataclasses.field(default_factory=dict)
    channels: collections.Counter[tuple[str, str, float]] = dataclasses.field(
        default_factory=collections.Counter
    )
    doubts: list[str] = dataclasses.field(default_factory=list)
    has_read_signals: bool = False
    losses: list[str] = dataclasses.field(default_factory=list)


def survey(cohort: Cohort, channels: Sequence[str] = ()) -> Survey:
    """Signals are read only for the given `channels`."""
    found = Survey(cohort, list(cohort.problems), has_read_signals=bool(channels))
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        for entry in cohort.entries:
            try:
                stages, usable = _night(found, entry, channels)
            except InputError as error:
                found.problems.append(str(error))
                continue
            prepared = cohort.prepare_night(entry, stages)
            left_out = [stages < 0, (stages >= 0) & ~prepared, prepared & ~usable]
            kept = np.bincount(stages[prepared & usable], minlength=len(STAGES))
            found.counts[entry] = [len(stages), *kept.tolist(), *(int(mask.sum()) for mask in left_out)]
    found.doubts = list(dict.fromkeys(str(doubt.message) for doubt in doubts))
    return found


def _night(found: Survey, entry: Entry, channels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    cohort = found.cohort
    if isinstance(cohort, RecordedCohort):
        recording = open_recording(cohort.pairs[entry.name].recording)
        found.channels.update(zip(recording.names, recording.kinds, map(float, recording.rates), strict=True))
        if not channels:
            stages = align(cohort.hypnogram(entry), recording).stages
            return stages, np.ones(len(stages), bool)
    night = cohort.load(entry, channels, 100)
    if isinstance(night, FeatureTable):
        return night.stages, np.isfinite(night.features).all(axis=1)
    found.losses += [f"{entry.name}, {loss}" for loss in _losses(night)]
    return night.stages, night.usable


def _losses(night: Night) -> list[str]:
    return [
        f"{name}: {tally(faults)} ({spans(faults != NONE)})"
        for name, faults in zip(night.channels, faults_of(night).T, strict=True)
        if faults.any()
    ]


def as_text(found: Survey) -> str:
    cohort, counts = found.cohort, found.counts
    total = np.sum([[0] * 9, *counts.values()], axis=0).tolist()
    nights, subjects = len(counts), len({entry.subject for entry in counts})
    parts = [
        f"{cohort.name} ({cohort.layout}{', simulated' if cohort.simulated else ''}): "
        f"{nights} night{'' if nights == 1 else 's'}, {subjects} subject{'' if subjects == 1 else 's'}, "
        f"{sum(total[1:6]):,} epochs to train on"
    ]
    if unknown := unidentified(cohort.entries):
        parts.append(assumption(unknown, len(cohort.entries)))
    if cohort.feature_names:
        parts.append(f"{len(cohort.feature_names)} features: {', '.join(cohort.feature_names)}")
    if found.channels:
        rows = [[name, kind, f"{rate:g}", n] for (name, kind, rate), n in found.channels.items()]
        parts.append(_table([["Channel", "Kind", "Hz", "Nights"], *rows]))
    header = ["Night", "Subject", "Epochs", *STAGES, "Unscored", "Trimmed", "Unusable"]
    rows = [
        [*header],
        *([entry.name, entry.subject, *row] for entry, row in counts.items()),
        ["All", "", *total],
    ]
    is_checked = found.has_read_signals or cohort.feature_names
    parts.append(_table([row if is_checked else row[:-1] for row in rows]))
    if not is_checked:
        parts.append("Signals were not read. Add --channels=NAME to check units and find unusable epochs.")
    sections = {
        "No usable signal": found.losses,
        "Left out": cohort.left_out,
        "Warnings": found.doubts,
        "Skipped (a run stops at these, unless given --set=skip_bad=true)": found.problems,
    }
    return _joined(parts, sections)


def account(hypnogram: str, recording: str | None, options: Mapping[str, Any]) -> tuple[str, bool]:
    """How one hypnogram is read and aligned, and whether it fits the recording."""
    problems = []
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        result = read_hypnogram(hypnogram, **options)
        if recording:
            try:
                result = align(result, open_recording(recording))
            except InputError as error:
                problems.append(str(error))
    details, tallies = dict(result.clues.account.details), result.clues.account.tallies
    if "Aligned" not in details:
        origin = result.start or "the start of the recording"
        details["Starts"] = f"{result.offset:g} s from {origin}{' UTC' if result.clues.is_utc else ''}"
    counts = np.bincount(result.stages + 1, minlength=len(STAGES) + 1).tolist()
    parts = [
        "\n".join([result.source, *(f"  {title}: {text}" for title, text in details.items())]),
        _table([["Label", "Meaning", "Rows"], *([repr(t.label[:60]), t.meaning, t.rows] for t in tallies)]),
        _table([["Epochs", *STAGES, "Unscored"], [len(result.stages), *counts[1:], counts[0]]], names=0),
    ]
    if not recording:
        parts.append("Name its recording too, to see how the two are aligned.")
    sections = {"Warnings": [str(doubt.message) for doubt in doubts], "Error": problems}
    return _joined(parts, sections), not problems


def signal_quality(path: str, channels: Sequence[str]) -> str:
    """How much of each channel of one recording is usable; by default, of those that scoring would take."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        recording = open_recording(path)
        choice = brain_channels(recording.montage)
        night = load_night(recording, channels=channels or choice.eeg + choice.eog)
    rows = [
        [name, f"{rate:g}", len(faults), int(np.sum(faults != NONE))]
        for name, rate, faults in zip(night.channels, night.source_fs, faults_of(night).T, strict=True)
    ]
    sections = {
        "No usable signal": _losses(night),
        "Guesses": [] if channels else choice.guesses,
        "Warnings": list(dict.fromkeys(str(doubt.message) for doubt in doubts)),
    }
    return _joined([path, _table([["Channel", "Hz", "Epochs", "Unusable"], *rows], names=1)], sections)


def _joined(parts: list[str], sections: Mapping[str, Sequence[str]]) -> str:
    parts += [
        "\n".join([f"{title}:", *(f"  {line}" for line in lines)])
        for title, lines in sections.items()
        if lines
    ]
    # File names and labels may hold control characters, or letters that the terminal lacks.
    text = "".join(c if c.isprintable() or c == "\n" else "?" for c in "\n\n".join(parts))
    return text.encode(sys.stdout.encoding or "utf-8", "backslashreplace").decode(
        sys.stdout.encoding or "utf-8"
    )


def _table(rows: Sequence[Sequence[object]], names: int = 2) -> str:
    """Some columns of names, then figures."""
    cells = [[f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[i]) if i < names else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in cells
    )
