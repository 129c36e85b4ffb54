"""What a BIDS `_channels.tsv` says about a recording's channels."""

import csv
import dataclasses
import itertools
import os
import re
from pathlib import Path

from jsleep.data import tables
from jsleep.data.recordings.channels import Kind, squash
from jsleep.data.recordings.montage import Montage
from jsleep.errors import InputError

_NAME = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+){0,7})_(?:eeg|ieeg|meg)\.", re.IGNORECASE)
# `EEG` and `MISC` are what a converter writes when nobody has said, so they tell nothing.
_KINDS: dict[str, Kind] = {"eog": "EOG", "heog": "EOG", "veog": "EOG", "emg": "EMG"}
_KINDS |= dict.fromkeys(("ecg", "resp", "trig", "audio", "gsr", "ppg", "temp"), "other")


def _sidecar(recording: Path) -> Path | None:
    """The nearest one that applies: it may lie in a folder above, and name only some of the entities."""
    if not (name := _NAME.match(recording.name)):
        return None
    entities, folder = name[1].split("_"), Path(os.path.abspath(recording)).parent
    subsets = [part for n in range(len(entities), -1, -1) for part in itertools.combinations(entities, n)]
    # The data set's root holds the subject's folder.
    depth = next((i + 2 for i, part in enumerate(folder.parts[:-4:-1]) if part == entities[0]), 1)
    folders = [folder, *folder.parents][:depth]
    candidates = (place / "_".join([*part, "channels.tsv"]) for place in folders for part in subsets)
    return next(filter(os.path.isfile, candidates), None)


def _rows(sidecar: Path) -> list[dict[str, str]]:
    lines = [line for line in tables.read_text(sidecar).splitlines() if line.strip()]
    try:
        heading, *rows = ([cell.strip() for cell in row] for row in csv.reader(lines or [""], delimiter="\t"))
    except csv.Error as error:
        raise InputError(f"{sidecar}: it cannot be read as a table ({error}).") from error
    heading = [cell.casefold() for cell in heading]
    if "name" not in heading:
        raise InputError(
            f"{sidecar}: its first line must name the columns, with tabs between: name, type, status."
        )
    return [dict(zip(heading, row, strict=False)) for row in rows]


def _is_bad(row: dict[str, str]) -> bool:
    return row.get("status", "").casefold() == "bad"


def with_sidecar(montage: Montage, recording: Path) -> Montage:
    """With the bad channels and the types of the recording's sidecar, if it has one."""
    if not (sidecar := _sidecar(recording)):
        return montage
    bad, typed, labels = (
        list(montage.bad),
        dict(montage.typed),
        {squash(name): name for name in montage.names},
    )
    for row in _rows(sidecar):
        listed = row.get("name", "")
        if name := listed if listed in montage.names else labels.get(squash(listed)):
            bad += [name] if _is_bad(row) else []
            if kind := _KINDS.get(row.get("type", "").casefold()):
                typed[name] = kind
    return dataclasses.replace(montage, bad=tuple(dict.fromkeys(bad)), typed=tuple(typed.items()))


def with_bad_channels(recording: Path) -> list[Path]:
    """The sidecar, if it marks a channel as bad."""
    sidecar = _sidecar(recording)
    return [sidecar] if sidecar and any(map(_is_bad, _rows(sidecar))) else []
