"""What the BIDS tables beside a recording say: its bad channels, their types, and its lights."""

import dataclasses
import itertools
import math
import os
import re
from pathlib import Path

from jsleep.data import limits, tables
from jsleep.data.recordings import lights
from jsleep.data.recordings.channels import Kind, matches
from jsleep.data.recordings.edf_header import number
from jsleep.data.recordings.montage import Montage
from jsleep.errors import InputError

_NAME = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+){0,7})_(?:eeg|ieeg|meg|psg)\.", re.IGNORECASE)
_UNKNOWN = ("", "n/a")
# `EEG` and `MISC` are what a converter writes when nobody has said, so they tell nothing.
_KINDS: dict[str, Kind] = {"eog": "EOG", "heog": "EOG", "veog": "EOG", "emg": "EMG"}
_KINDS |= dict.fromkeys(("ecg", "resp", "trig", "audio", "gsr", "ppg", "temp"), "other")


def _sidecar(recording: Path, suffix: str) -> Path | None:
    """The nearest sidecar that applies: it may lie in a folder above, and name only some of the entities."""
    if not (name := _NAME.match(recording.name)):
        return None
    entities, folder = name[1].split("_"), Path(os.path.abspath(recording)).parent
    subsets = [part for n in range(len(entities), -1, -1) for part in itertools.combinations(entities, n)]
    # The data set's root holds the subject's folder.
    depth = next((i + 2 for i, part in enumerate(folder.parts[:-4:-1]) if part == entities[0]), 1)
    folders = [folder, *folder.parents][:depth]
    candidates = (place / "_".join([*part, f"{suffix}.tsv"]) for place in folders for part in subsets)
    return next(filter(os.path.isfile, candidates), None)


def _rows(sidecar: Path, needed: str) -> list[dict[str, str]]:
    """The rows below the header, which has the column `needed`. A spreadsheet may have saved them without tabs."""
    text = tables.read_text(sidecar)
    for separator in "\t;,":
        rows = [row.cells for row in tables.split_at(str(sidecar), text, separator).rows]
        for i, cells in enumerate(rows):
            if needed in (heading := [cell.casefold() for cell in cells]):
                return [dict(zip(heading, row, strict=False)) for row in rows[i + 1 :]]
    raise InputError(f"{sidecar}: it has no column {needed!r}. Its first line must name the columns.")


def _is_bad(row: dict[str, str]) -> bool:
    return row.get("status", "").casefold() == "bad"


def with_sidecar(montage: Montage, recording: Path, as_stored: bool = True) -> Montage:
    """With the bad channels and the types of the recording's `_channels.tsv`, if it has one.

    A user's `Raw` is not `as_stored`: it may lack channels, or have new ones.
    """
    if not (sidecar := _sidecar(recording, "channels")):
        return montage
    bad, typed, unlisted, lost = list(montage.bad), dict(montage.typed), set(montage.names), []
    rows = _rows(sidecar, "name")
    limits.check_channels(sidecar, len(rows))
    for row in rows:
        names = [montage.names[i] for i in matches(row.get("name", ""), montage.names)]
        unlisted -= set(names)
        if _is_bad(row):
            bad += names
            if not names:
                lost.append(row.get("name", ""))
        if kind := _KINDS.get(row.get("type", "").casefold()):
            typed |= dict.fromkeys(names, kind)
    if lost and unlisted and as_stored:
        raise InputError(
            f"{sidecar}: it marks {lost[0]!r} as bad, which {recording.name} does not have, and does not list its "
            f"channel {min(unlisted)!r}. Name the channels there as the recording does."
        )
    return dataclasses.replace(montage, bad=tuple(dict.fromkeys(bad)), typed=tuple(typed.items()))


def with_bad_channels(recording: Path) -> list[Path]:
    """The `_channels.tsv`, if it marks a channel as bad."""
    sidecar = _sidecar(recording, "channels")
    return [sidecar] if sidecar and any(map(_is_bad, _rows(sidecar, "name"))) else []


def lights_beside(recording: Path) -> lights.Lights:
    """From any column of its `_events.tsv`, in seconds from the first sample of the file."""
    sidecar = _sidecar(recording, "events")
    if not (sidecar and any(map(lights.is_mark, set(re.split('[\t\n"]', tables.read_text(sidecar)))))):
        return lights.Lights()
    return lights.from_annotations(
        (_seconds(sidecar, row["onset"]), _seconds(sidecar, row.get("duration", "")), text)
        for row in _rows(sidecar, "onset")
        for text in row.values()
        if lights.is_mark(text) and row.get("onset", "") not in _UNKNOWN
    )


def _seconds(sidecar: Path, cell: str) -> float:
    seconds = 0.0 if cell in _UNKNOWN else number(cell)
    if not math.isfinite(seconds):
        raise InputError(f"{sidecar}: a row of the lights has the time {cell!r}. Give it in seconds.")
    return seconds
