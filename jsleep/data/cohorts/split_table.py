"""A table that gives each subject a fold, or a side."""

from collections.abc import Collection
from pathlib import Path

from jsleep.data import tables, workbooks
from jsleep.data.cohorts import headings
from jsleep.data.recordings.edf_header import check_is_file
from jsleep.errors import InputError

_HEADINGS = headings.Headings(
    {"subject": headings.SUBJECT, "fold": f"{headings.FOLD}|split|side|set"}, required=("subject", "fold")
)


def read_split(path: Path, subjects: Collection[str]) -> list[tuple[str, str]]:
    """Each row's subject and label. A subject who is among `subjects` is spelled as there."""
    check_is_file(path)
    if workbooks.is_workbook(path):
        return _pairs(path, _HEADINGS.sheet(path), subjects)
    texts = dict.fromkeys(tables.read_text(path, code_page) for code_page in headings.CODE_PAGES)
    readings = (_pairs(path, _HEADINGS.split(path, text), subjects) for text in texts)
    first = next(readings)
    try:
        return next((own for own in (first, *readings) if all(name in subjects for name, _ in own)), first)
    except InputError:  # Another code page may garble the header.
        return first


def _pairs(path: Path, table: tables.Table, subjects: Collection[str]) -> list[tuple[str, str]]:
    columns, rows = _HEADINGS.read(path, table, "a split")
    spellings = {headings.name_in(subject).casefold(): subject for subject in subjects}
    pairs = []
    for row in rows:
        subject, label = (headings.name_in(row.cell(columns[role])) for role in ("subject", "fold"))
        if bool(subject) != bool(label):
            lack = f"no fold for {subject}" if subject else "no subject"
            raise InputError(f"{path}, line {row.line}: it names {lack}.")
        if subject:
            pairs.append(
                (subject if subject in subjects else spellings.get(subject.casefold(), subject), label)
            )
    return pairs
