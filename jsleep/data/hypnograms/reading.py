"""One function for every hypnogram format: a reader gives the file's rows, and `accounting` the stages."""

import dataclasses
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jsleep.data import tables, workbooks
from jsleep.data.hypnograms import (
    cells,
    edf_stages,
    json_tables,
    labels,
    line_formats,
    objects,
    sidecar,
    table_stages,
    xml_stages,
)
from jsleep.data.hypnograms.accounting import to_hypnogram
from jsleep.data.hypnograms.hypnogram import Hypnogram
from jsleep.data.hypnograms.overrides import Overrides, advice, parse_overrides
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.recordings import mne_recording
from jsleep.data.recordings.edf_header import check_is_file, is_edf
from jsleep.data.tables import Table
from jsleep.errors import InputError, suggestion

# What `read_hypnogram` raises for a file that is something else, as opposed to a hypnogram with a fault.
NOT_A_HYPNOGRAM = (labels.NoStagesError, tables.NotATableError)

_UCDDB_CODES = labels.parse_stage_codes("0:W,1:REM,2:S1,3:S2,4:S3,5:S4,6:?,7:?,8:?")
# A sheet of such a name, or of so few rows beside a longer one, is made from the hypnogram or explains it.
_ASIDE, _FEW_ROWS = re.compile(r"chart|graph|grafi|plot|diagram|summary|statistic|legend", re.IGNORECASE), 15


def read_hypnogram(
    path: Any,
    *,
    stage_codes: str | Mapping[Any, str] | None = None,
    scorer: int = 1,
    hypnogram_options: str | Mapping[str, Any] | Overrides | None = None,
) -> Hypnogram:
    """Reads the stages of a night from a file in any of the formats of docs/formats.md.

    Every row is a stage, or a known other event such as an arousal, or is named in a warning.

    Args:
      path: the file, or a `yasa.Hypnogram` or `mne.Annotations`.
      stage_codes: what the file's codes or unusual words mean, as `"0:W,1:N1,2:N2,3:N3,4:REM"` or a dictionary.
        Without it the file's own legend is used. A guess is a warning, or an error where it could well be wrong.
      scorer: which scoring to read, from 1, where a file has several.
      hypnogram_options: overrules what is guessed of the file, as `"stage:3,time_unit:ms"` or a dictionary.
        `stage`, `onset`, `clock`, `date`, `epoch`, `duration` and `stop` take a column's heading, its number
        from 1, or `none`. `sheet` takes a name, `time_unit` one of `ms`, `s`, `min`, `h` or a rate such as
        `256Hz`, and `epoch_length` seconds. `offset` is the seconds to add to every time.

    Returns:
      A `Hypnogram`, which `load_night` aligns with a recording.

    Raises:
      InputError: a `ValueError` that names the file and the cause.

    Examples:
      >>> from pathlib import Path
      >>> _ = Path("stages.txt").write_text("\\n".join(["W", "N1", "N2", "REM"]))
      >>> read_hypnogram("stages.txt").stages.tolist()
      [0, 1, 2, 4]
      >>> _ = Path("stages.csv").write_text("when,what\\n0,W\\n1,N2\\n2.5,REM")
      >>> read_hypnogram("stages.csv", hypnogram_options="onset:when,stage:what,time_unit:min").stages.tolist()
      [0, 0, 2, 2, 2, 4]
    """
    user, overrides = labels.parse_stage_codes(stage_codes), parse_overrides(hypnogram_options)
    check_scorer(scorer)
    if isinstance(path, str | os.PathLike):
        found = _open(Path(path), user, scorer, overrides)
    else:
        found = _one_scoring(objects.read(path), scorer)
    if isinstance(found, Rows):
        if overrides.columns or overrides.sheet or overrides.time_unit:
            found.doubts.append(
                f"{found.source}: it is read as {found.format}, not as a table, so the columns, sheet and "
                "time_unit of hypnogram_options are not used."
            )
        hypnogram, doubts = to_hypnogram(found, user, overrides), found.doubts
    else:
        kind, sheets = found

        def read(table: Table) -> tuple[Hypnogram, list[str]]:
            rows = _table_rows(Path(path), kind, table, user, scorer, overrides)
            if others := [repr(sheet.name) for sheet in sheets if sheet is not table]:
                rows.details["Sheet"] = f"{table.name!r}; not used: {', '.join(others)}"
            return to_hypnogram(rows, user, overrides), rows.doubts

        hypnogram, doubts = _best_table(_chosen_sheets(path, sheets, overrides.sheet), read)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return hypnogram


def format_by_name(path: Path) -> str:
    """The format of a file whose content alone may not tell it; empty for any other."""
    names = {"UCDDB": r"ucddb\d{3}_stage\.txt", "Wisconsin": r".*\.stg\.txt", "vis": r".*\.vis"}
    return next((name for name, pattern in names.items() if re.fullmatch(pattern, path.name.casefold())), "")


def check_scorer(scorer: int) -> None:
    if not isinstance(scorer, int) or scorer < 1:
        raise InputError(f"scorer counts from 1, and cannot be {scorer!r}.")


def _open(
    file: Path, user: labels.Legend, scorer: int, overrides: Overrides
) -> Rows | tuple[str, list[Table]]:
    """The rows of a format with a fixed layout, or else the kind of file and the tables in it."""
    source = str(file)
    if (annotations := mne_recording.annotations_of(file)) is not None:
        return _one_scoring(objects.from_annotations(source, annotations), scorer)
    check_is_file(file)
    if is_edf(file):
        return _one_scoring(edf_stages.read(file, user), scorer)
    if workbooks.is_workbook(file):
        return "workbook", workbooks.read_workbook(file)
    text = tables.read_text(file)
    if tables.is_xml(text[:4096]):
        return xml_stages.read(file, text, scorer)
    if tables.is_json(text[:4096]):
        return "JSON", json_tables.read(source, text)
    is_vis = format_by_name(file) == "vis"
    if not overrides.columns and (rows := line_formats.read(source, text, is_vis, overrides.epoch_length)):
        return _one_scoring(rows, scorer)
    return "", [
        tables.split_text(source, text, lambda cell: cells.is_value(cell) or labels.key(cell) in user)
    ]


def _one_scoring(rows: Rows, scorer: int) -> Rows:
    if scorer > 1:
        raise InputError(f"{rows.source}: it has no scorer {scorer}; it holds one scoring.")
    return rows


def _table_rows(
    file: Path, kind: str, table: Table, user: labels.Legend, scorer: int, overrides: Overrides
) -> Rows:
    named = format_by_name(file)
    if named == "Wisconsin" and table.rows and all(map(cells.is_time, table.rows[0].cells)):
        # Some of its files lack their header.
        header = ("Epoch", "User-Defined Stage", "CAST-Defined Stage")
        if len(table.rows[0].cells) > 1:
            table = dataclasses.replace(table, rows=[tables.Row(0, header), *table.rows])
    rows = table_stages.read(table, sidecar.legends(file), user, scorer, overrides)
    if named == "UCDDB" and not rows.legend:
        rows.format, rows.legend = named, _UCDDB_CODES
    rows.format = kind or rows.format
    return rows


def _chosen_sheets(path: object, sheets: list[Table], name: str) -> list[Table]:
    if not name:
        return sheets
    if chosen := [sheet for sheet in sheets if tables.plain(sheet.name) == tables.plain(name)]:
        return chosen[:1]
    names = [sheet.name for sheet in sheets if sheet.name]
    raise InputError(f"{path}: it has no sheet {name!r}. {suggestion(name, names) if names else ''}".strip())


def _best_table(
    sheets: Sequence[Table], read: Callable[[Table], tuple[Hypnogram, list[str]]]
) -> tuple[Hypnogram, list[str]]:
    """The longest that can be read. Any other that may be the hypnogram too is named in a warning."""
    longest = max((len(sheet.rows) for sheet in sheets), default=0)

    def is_aside(sheet: Table) -> bool:
        return bool(_ASIDE.search(sheet.name)) or len(sheet.rows) < min(_FEW_ROWS, longest / 2)

    results: list[tuple[Hypnogram, list[str]]] = []
    faults: list[InputError] = []
    for sheet in sorted(sheets, key=lambda sheet: (is_aside(sheet), -len(sheet.rows))):
        if is_aside(sheet) and (results or any(not isinstance(f, labels.NoStagesError) for f in faults)):
            break
        try:
            results.append(read(sheet))
        except InputError as error:
            faults.append(error)
    real = [fault for fault in faults if not isinstance(fault, labels.NoStagesError)]
    if not results:
        raise (real or faults)[0]
    (hypnogram, doubts), *rest = results
    others = [other.source for other, _ in rest if not np.array_equal(other.stages, hypnogram.stages)]
    if others or real:
        doubts.append(
            f"{hypnogram.source} is read, but other sheets look like hypnograms too. Choose one with "
            f"{advice('sheet:NAME')}. {' '.join([*(f'{other} differs.' for other in others), *map(str, real)][:3])}"
        )
    return hypnogram, doubts
