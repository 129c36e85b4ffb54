"""Where an MNE `Raw` is joined from pieces, and how much time is missing there. MNE closes every pause."""

import contextlib
import dataclasses
import datetime
import itertools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from jsleep.data import clock
from jsleep.data.recordings import brainvision, edf_recording, fif, mne_raw, recording_files
from jsleep.data.recordings.edf_header import is_sound, read_header
from jsleep.data.recordings.lights import Lights
from jsleep.data.recordings.recording import Recording, Stretch
from jsleep.errors import InputError, listed

# By the second of a `Raw` at which two pieces meet, the seconds that are missing there; None if nothing says.
Joins = dict[float, float | None]
_SOMEWHERE = math.inf
# The marks that MNE, EEGLAB and BrainVision leave there.
_MARKS = ("bad boundary", "edge boundary", "boundary", "new segment")


def joins_of(raw: Any, stored: Recording, open_file: Callable[[Path], Recording]) -> Joins:
    """The joins, from the marks of a `Raw` and the dates in its files."""
    # Only EEGLAB's mark has the length of what was cut out.
    joins: Joins = {
        round(onset, 3): duration if text == "boundary" and duration >= 1 else None
        for onset, duration, text in mne_raw.annotations(raw)
        if text.casefold().partition("/")[0] in _MARKS and 1 <= onset < stored.seconds - 1
    }
    files = [recording_files.main_file(Path(file)) for file in raw.filenames if file and os.path.isfile(file)]
    ending = recording_files.ending(files[0]) if files else ""
    if len(raw.filenames) > 1:
        if ending.startswith(".fif") and set(files[1:]) <= set(fif.parts(files[0])):
            return joins  # The parts of a split file are adjacent.
        # `set_annotations` wipes the marks, and then only the files can tell where they meet.
        return joins | _between_files(files, stored.seconds, open_file) or {_SOMEWHERE: None}
    if ending in (".vhdr", ".ahdr"):
        joins |= _dated([(at - stored.cropped, date) for at, date in brainvision.segments(files[0])])
    elif files and is_sound(files[0]) and (header := read_header(files[0])).discontinuous:
        for before, after in itertools.pairwise(edf_recording.stretches_of(header)):
            joins[float(after.stored_before) - stored.cropped] = after.onset - before.onset - before.seconds
    return joins


def _between_files(files: Sequence[Path], seconds: float, open_file: Callable[[Path], Recording]) -> Joins:
    """The joins between files; empty unless the `Raw` is these files, whole and end to end."""
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        pieces = [open_file(file) for file in files]
        *onsets, end = itertools.accumulate((piece.seconds for piece in pieces), initial=0.0)
        if math.isclose(end, seconds, abs_tol=0.02):
            return _dated([(at, piece.start) for at, piece in zip(onsets, pieces, strict=True)])
    return {}


def _dated(pieces: Sequence[tuple[float, clock.Start]]) -> Joins:
    """From each piece's stored second and its start by the clock. A clock that goes back says nothing."""
    joins: Joins = {}
    for (before, since), (at, start) in itertools.pairwise(pieces):
        missing = -math.inf
        if isinstance(since, datetime.datetime) and isinstance(start, datetime.datetime):
            missing = (start - since).total_seconds() - (at - before)
        # Headers give whole seconds, and an amplifier's clock drifts from the computer's.
        is_adjacent = abs(missing) <= 1 + (at - before) / 10_000
        pause = missing if missing > 0 else None
        joins[round(at, 3)] = 0.0 if is_adjacent else pause
    return joins


def with_pauses(stored: Recording, joins: Joins) -> Recording:
    """With a gap for each pause of known length. A join at or before 0 s lies in what was cropped."""
    # A join at the last sample, or in what was cropped from the end, parts nothing.
    joins = {
        at: joins[at] for at in sorted(joins) if joins[at] != 0 and not stored.seconds <= at < _SOMEWHERE
    }
    inside = {at: pause for at, pause in joins.items() if at > 0}
    pauses = {at: pause for at, pause in inside.items() if pause}
    if inside:
        places = [
            ("an unknown time" if at == _SOMEWHERE else f"{at:,.0f} s")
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
