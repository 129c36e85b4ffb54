"""Reading back a night's table from `jsleep score`, with its probabilities."""

import contextlib
import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jsleep.comparing.stage_table import NightInfo, SourceNight, StageTable
from jsleep.data import tables
from jsleep.data.cohorts.scored_files import STAGE_HEADINGS, probability_columns
from jsleep.data.night import EPOCH_SECONDS, RK_STAGES, STAGES, UNSCORED
from jsleep.errors import InputError

_SPELLINGS = {name.casefold(): name for name in (*STAGES, *RK_STAGES)}


def read_stages(file: Path) -> tuple[SourceNight, tuple[str, ...]]:
    """The night, and its classes."""
    table = STAGE_HEADINGS.split(file, tables.read_text(file))
    columns, rows = STAGE_HEADINGS.read(file, table, "a table of stages")
    of_class = {
        _SPELLINGS.get(name.casefold(), name): column for name, column in probability_columns(file).items()
    }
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
    night = dataclasses.replace(StageTable.of_hypnogram(np.array(stages)), probabilities=probabilities)
    if has_expert := bool(expert) and None not in expert:
        night = dataclasses.replace(night, expert=np.array(expert))
    info = NightInfo(len(stages), offset=float(onsets[0]), has_expert=has_expert)
    return SourceNight(info, night), tuple(of_class)


def were_simulated(files: Iterable[Path]) -> bool | None:
    """What the statistics beside these tables of stages say; None if there are none."""
    said = []
    for file in files:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            said.append(
                bool(json.loads(file.with_name(f"{file.stem}-statistics.json").read_bytes())["simulated"])
            )
    return any(said) if said else None
