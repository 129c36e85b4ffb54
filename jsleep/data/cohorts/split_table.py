"""A table that gives each subject a fold, or a side."""

from collections.abc import Collection
from pathlib import Path

from jsleep.data.cohorts import headings
from jsleep.data.cohorts.subjects import key, name_in
from jsleep.data.recordings.edf_header import check_is_file
from jsleep.errors import InputError

_HEADINGS = headings.Headings(
    {"subject": headings.SUBJECT, "fold": f"{headings.FOLD}|split|side|set"}, required=("subject", "fold")
)


def read_split(path: Path, known: Collection[str]) -> list[tuple[str, str]]:
    """Each row's subject and label. A subject who is among `known` is spelled as there."""
    check_is_file(path)
    columns, rows = _HEADINGS.read(path, _HEADINGS.table(path), "a split")
    spellings = {key(subject): subject for subject in known}
    pairs = []
    for row in rows:
        subject, label = (name_in(row.cell(columns[role])) for role in ("subject", "fold"))
        if bool(subject) != bool(label):
            lack = f"no fold for {subject}" if subject else "no subject"
            raise InputError(f"{path}, line {row.line}: it names {lack}.")
        if subject:
            pairs.append((subject if subject in known else spellings.get(key(subject), subject), label))
    return pairs
