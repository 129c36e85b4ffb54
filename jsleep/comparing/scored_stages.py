"""Reading back what jsleep.score wrote, with its probabilities, also after a spreadsheet has saved it."""

import contextlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jsleep.comparing.stagings import Staging
from jsleep.data import tables
from jsleep.data.cohorts.headings import Headings
from jsleep.data.night import EPOCH_SECONDS, RK_STAGES, STAGES, UNSCORED
from jsleep.errors import InputError

_STAGES = Headings(
    {name: name for name in ("onset", "stage", "confidence", "expert")}, ("onset", "stage", "confidence")
)
_SUMMARY = Headings({name: name for name in ("name", "recording", "error")}, ("name", "recording", "error"))
_SPELLINGS = {name.casefold(): name for name in (*STAGES, *RK_STAGES)}
_PROBABILITY = re.compile(r"p[_ ](.+)", re.IGNORECASE)


def is_stages(file: Path) -> bool:
    return any(map(_PROBABILITY.fullmatch, _header(file, _STAGES)))


def is_summary(file: Path) -> bool:
    return bool(_header(file, _SUMMARY))


def read_stages(file: Path) -> tuple[Staging, tuple[str, ...]]:
    """The night, and its classes."""
    columns, rows = _STAGES.read(file, _STAGES.split(file, tables.read_text(file)), "a table of stages")
    found = enumerate(map(_PROBABILITY.fullmatch, _header(file, _STAGES)))
    of_class = {_SPELLINGS.get(match[1].casefold(), match[1]): column for column, match in found if match}
    if set(of_class) == set(STAGES):
        of_class = {stage: of_class[stage] for stage in STAGES}
    places = {name.casefold(): place for place, name in enumerate(of_class)} | {"?": UNSCORED}
    stages, numbers = [], []
    for row in rows:
        try:
            stages.append(places[row.cell(columns["stage"]).casefold()])
            cells = map(row.cell, (columns["onset"], *of_class.values()))
            numbers.append([float(cell.replace(",", ".") or "nan") for cell in cells])
        except (KeyError, ValueError):
            raise InputError(
                f"{file}, line {row.line}: it needs one of the stages {', '.join(of_class)} or ?, and numbers for "
                "its onset and probabilities."
            ) from None
    if not rows:
        raise InputError(f"{file}: it has no rows.")
    onsets, probabilities = np.array(numbers)[:, 0], np.array(numbers)[:, 1:]
    if not (0 <= onsets[0] < EPOCH_SECONDS and np.allclose(np.diff(onsets), EPOCH_SECONDS)):
        raise InputError(
            f"{file}: its onsets are not every {EPOCH_SECONDS} s from the start of the recording."
        )
    if (probabilities < 0).any() or (np.abs(probabilities.sum(1) - 1) > 0.03).any():
        raise InputError(f"{file}: a row's probabilities are negative, or do not add up to 1.")
    expert = [places.get(row.cell(columns["expert"]).casefold()) for row in rows if "expert" in columns]
    staging = Staging(
        stages=np.array([stages]),
        probabilities=probabilities[None],
        expert=np.array(expert) if expert and None not in expert else None,
        offset=float(onsets[0]),
    )
    return staging, tuple(of_class)


def were_simulated(files: Iterable[Path]) -> bool | None:
    """What the statistics beside these tables of stages say; None if there are none."""
    said = []
    for file in files:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            said.append(
                bool(json.loads(file.with_name(f"{file.stem}-statistics.json").read_bytes())["simulated"])
            )
    return any(said) if said else None


def _header(file: Path, headings: Headings) -> tuple[str, ...]:
    """Empty unless the file is a CSV table with these headings."""
    if file.suffix.casefold() == ".csv":
        with contextlib.suppress(InputError):
            table = headings.split(file, "\n".join(tables.read_text(file).split("\n", 20)[:20]))
            if found := headings.header(table):
                return table.rows[found[0]].cells
    return ()
