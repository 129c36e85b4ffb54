"""A table that lists a cohort's recordings, hypnograms and subjects."""

import contextlib
import dataclasses
import os
import unicodedata
import warnings
from pathlib import Path

from jsleep.data import tables, workbooks
from jsleep.data.cohorts import headings, pairing
from jsleep.data.cohorts.listing import Listing, Pair, Problem, distinct_names
from jsleep.data.recordings import recording_files
from jsleep.data.recordings.edf_header import check_is_file, is_edf
from jsleep.data.tables import Row, Table
from jsleep.errors import InputError

FILE_NAMES = ("manifest.csv", "manifest.tsv", "manifest.txt", "manifest.xlsx")
_NUMBERED = r"(hypnogram|hypno|scoring|scorer|expert|rater)(file)?(scorer)?{}(file|path)?"
FURTHER_SCORINGS = {f"hypnogram{number}": _NUMBERED.format(number) for number in range(2, 10)}
HEADINGS = headings.Headings(
    {
        "recording": r"(recording|psg|edf|eeg|signal)s?(file)?(path|name)?|file|filename|path",
        "hypnogram": r"(hypnogram|hypno|annotation|stage|label|scoring)s?(file)?(path|name)?|"
        + _NUMBERED.format(1),
        **FURTHER_SCORINGS,
        "scorer": r"(scorer|rater|expert)(id|name)?",
        "subject": headings.SUBJECT,
        "name": r"name",
        "fold": headings.FOLD,
    },
    required=("recording", "hypnogram", "subject"),
)


def is_manifest(path: Path) -> bool:
    """Whether a file is a table whose header names the recordings and their hypnograms or subjects."""
    for other in ("hypnogram", "subject"):
        looser = dataclasses.replace(HEADINGS, required=("recording", other))
        with contextlib.suppress(InputError, OSError):
            if is_edf(path) or recording_files.needs_mne(path):
                return False
            table = (
                looser.sheet(path)
                if workbooks.is_workbook(path)
                else looser.split(path, tables.read_text(path))
            )
            return bool(looser.read(path, table, "a manifest"))
    return False


def manifest_of(data: Path) -> Path | None:
    """The file itself, or the one in a folder that is named as its manifest."""
    if not data.is_dir():
        return data
    return min((file for file in data.iterdir() if file.name.casefold() in FILE_NAMES), default=None)


def read_manifest(path: Path, scorer: int | str) -> Listing:
    """Paths in it count from its own folder."""
    check_is_file(path)
    if is_edf(path) or recording_files.needs_mne(path):
        kind = "EDF file" if is_edf(path) else "recording"
        raise InputError(f"{path} is one {kind}. Give the folder of a cohort, or a manifest that lists it.")
    if workbooks.is_workbook(path):
        return _listing(path, HEADINGS.sheet(path), scorer)
    best, tried = None, set()
    for code_page in headings.CODE_PAGES:
        text = tables.read_text(path, code_page)
        if text not in tried:
            tried.add(text)
            listing = _listing(path, HEADINGS.split(path, text), scorer)
            best = listing if best is None or len(listing.pairs) > len(best.pairs) else best
        if best and not best.problems:
            break
    best = best or Listing("manifest")
    is_unicode = tables.read_text(path) == tables.read_text(path, "cp1251")
    if not is_unicode and not all(pair.subject.isascii() for pair in best.pairs):
        warnings.warn(
            f"{path}: it is not UTF-8, so the subjects' names may be garbled. Save it as UTF-8.", stacklevel=2
        )
    return best


def _listing(path: Path, table: Table, scorer: int | str) -> Listing:
    columns, rows = HEADINGS.read(path, table, "a manifest")
    rows = [row for row in rows if row.cell(columns["recording"]) or row.cell(columns["hypnogram"])]
    listing = Listing("manifest")
    listed: dict[Path, Pair] = {}
    spellings: dict[str, str] = {}
    for own in _by_night(rows, columns):
        row = own[0]
        try:
            recording = _file(path, row, columns["recording"], "recording")
            scorings, within = _scorings(path, own, columns, scorer)
            if recording.resolve() in listed:
                raise InputError(f"{recording.name} is listed twice.")
            subject = headings.name_in(row.cell(columns["subject"]))
            if not subject:
                raise InputError("it names no subject.")
        except InputError as error:
            night = pairing.short_name(Path(row.cell(columns["recording"]).replace("\\", "/")))
            listing.problems.append(Problem(night, f"{path}, line {row.line}: {error}"))
            continue
        name = row.cell(columns["name"]) if "name" in columns else ""
        # "S01" and "s01" are one person, who must not be on both sides of a split.
        subject = spellings.setdefault(subject.casefold(), subject)
        fold = headings.name_in(row.cell(columns["fold"])) if "fold" in columns else ""
        name = name or pairing.short_name(recording)
        hypnogram, scorings = next(iter(scorings.values())), scorings if isinstance(scorer, str) else {}
        listed[recording.resolve()] = Pair(
            name, subject, recording, hypnogram, within, fold=fold, scorings=scorings
        )
    names = distinct_names({pair.recording: pair.name for pair in listed.values()}, path.parent)
    listing.pairs = [dataclasses.replace(pair, name=names[pair.recording]) for pair in listed.values()]
    return listing


def _by_night(rows: list[Row], columns: dict[str, int]) -> list[list[Row]]:
    """Rows that differ in their `scorer`, but not in their recording, subject or fold, are one night."""
    nights: dict[object, list[Row]] = {}
    for place, row in enumerate(rows):
        key: object = place
        if "scorer" in columns and (scorer := row.cell(columns["scorer"])):
            night = tuple(
                row.cell(columns[role]) for role in ("recording", "subject", "fold") if role in columns
            )
            if scorer not in (other.cell(columns["scorer"]) for other in nights.get(night, ())):
                key = night
        nights.setdefault(key, []).append(row)
    return list(nights.values())


def _scorings(
    path: Path, rows: list[Row], columns: dict[str, int], scorer: int | str
) -> tuple[dict[str, Path], int]:
    """The files of a night's scorings that are asked for, and the scorer within the first."""
    numbered = {
        n: columns[role] for n, role in enumerate(("hypnogram", *FURTHER_SCORINGS), 1) if role in columns
    }
    cells = {n: (f"scorer {n}", rows[0], column) for n, column in numbered.items()}
    if len(numbered) == 1 and "scorer" in columns:
        cells = {
            n: (row.cell(columns["scorer"]) or "scorer 1", row, numbered[1]) for n, row in enumerate(rows, 1)
        }
    elif len(rows) > 1:
        raise InputError("its recording is listed twice.")
    within = 1
    if isinstance(scorer, str):
        chosen = [(name, row, column) for name, row, column in cells.values() if row.cell(column)] or [
            cells[1]
        ]
    elif len(cells) == 1:
        chosen, within = [cells[1]], scorer
    elif scorer in cells:
        chosen = [cells[scorer]]
    else:
        raise InputError(f"it names no hypnogram of scorer {scorer}.")
    return {name: _file(path, row, column, "hypnogram") for name, row, column in chosen}, within


def _file(manifest: Path, row: Row, column: int, role: str) -> Path:
    cell = row.cell(column)
    if not cell:
        raise InputError(f"it names no {role}.")
    spellings = [cell, cell.replace("\\", "/").replace("\xa0", " ")]
    for spelling in [*spellings, *(unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD"))]:
        path = manifest.parent / os.path.expanduser(spelling)
        if os.path.isfile(path) or recording_files.needs_mne(path):
            return recording_files.main_file(path)
    raise InputError(f"there is no {role} {str(manifest.parent / cell)!r}.")
