"""The test epochs of a run, and their file."""

import csv
import dataclasses
import io
import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from jsleep.errors import InputError
from jsleep.evaluation.stages import as_floats, as_stages
from jsleep.files import csv_text

DECIMALS = 6
_NAMES, _STAGES = ("night", "subject"), ("truth", "predicted")
_NUMBERS = {"epoch": np.int64, "onset": np.float64, "repeat": np.int64, "fold": np.int64}
_COLUMNS = (*_NAMES, *_NUMBERS, *_STAGES)
_ROWS_AT_A_TIME = 1_000


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Predictions:
    """One row for each test epoch of each repeat.

    Attributes:
      night, subject: names, as arrays of Python strings in which equal rows share one string.
      epoch: the index within the whole night.
      onset: seconds from the start of the recording.
      repeat, fold: which model made the prediction.
      truth, predicted: indices into `classes`.
      probabilities: [rows, classes].
      classes: their names.
    """

    night: np.ndarray
    subject: np.ndarray
    epoch: np.ndarray
    onset: np.ndarray
    repeat: np.ndarray
    fold: np.ndarray
    truth: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    classes: tuple[str, ...]

    def __post_init__(self) -> None:
        chances = self.probabilities
        converted = {
            **{name: _shared_strings(getattr(self, name)) for name in _NAMES},
            **{name: np.asarray(getattr(self, name), dtype) for name, dtype in _NUMBERS.items()},
            **{name: as_stages(name, getattr(self, name), len(self.classes)) for name in _STAGES},
            "probabilities": as_floats(chances) if np.ma.is_masked(chances) else np.asarray(chances),
            "classes": tuple(self.classes),
        }
        for name, value in converted.items():
            object.__setattr__(self, name, value)
        shapes = {name: getattr(self, name).shape for name in _COLUMNS}
        is_one_row_each = self.probabilities.shape == (len(self), len(self.classes))
        if set(shapes.values()) != {(len(self),)} or not is_one_row_each:
            raise InputError(
                f"The columns of the predictions differ in length: {shapes}, with probabilities of shape "
                f"{self.probabilities.shape} for {len(self.classes)} classes."
            )
        if (self.truth < 0).any() or (self.predicted < 0).any():
            raise InputError(
                f"Stages must be indices into {self.classes}. Leave unscored and masked epochs out."
            )

    def __len__(self) -> int:
        return len(self.truth)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        """The rows that a mask, a slice or an array of indices selects."""
        return dataclasses.replace(self, **{c: getattr(self, c)[rows] for c in (*_COLUMNS, "probabilities")})

    def to_csv(self) -> str:
        """The text of predictions.csv, with stages by name and a `p_` column for each class."""
        names = np.array(self.classes)
        columns = [getattr(self, name) for name in _COLUMNS[:-2]]
        columns += [
            names[self.truth],
            names[self.predicted],
            *self.probabilities.astype(float).round(DECIMALS).T,
        ]
        header = [*_COLUMNS, *(f"p_{name}" for name in self.classes)]
        return csv_text(header, zip(*(column.tolist() for column in columns), strict=True))

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str]) -> Self:
        """Reads what `to_csv` wrote, from a local path or an object store."""
        if "://" in str(path):
            from etils import epath

            source: Any = epath.Path(path)
        else:
            source = Path(path)
        if not source.exists():
            raise InputError(f"{path}: there is no such file. The run's command writes it again.")
        try:
            with io.TextIOWrapper(source.open("rb"), "utf-8-sig", newline="") as text:
                rows = filter(None, csv.reader(text))
                header = next(rows, [])
                classes = tuple(name.removeprefix("p_") for name in header[len(_COLUMNS) :])
                if tuple(header[: len(_COLUMNS)]) != _COLUMNS or not (parts := list(_parsed(rows, classes))):
                    raise ValueError(
                        f"it should have rows under the first line {','.join(_COLUMNS)},p_..., with commas"
                    )
        except (ValueError, OverflowError, csv.Error) as error:
            raise InputError(
                f"{path} is not a predictions.csv as jsleep writes it: {error}. Restore it; or delete it and give the "
                "run's command again, which rebuilds it."
            ) from error
        return cls(
            **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, classes=classes
        )


def distinct(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted values and each row's index in them, as from `np.unique`, which is slow on Python strings."""
    starts, lengths = _runs(column)
    values, index = np.unique(column[starts], return_inverse=True)
    return values, np.repeat(index, lengths)


def rows_by_value(column: np.ndarray) -> dict[Any, np.ndarray]:
    """The indices of the rows that have each value, in the order of the values."""
    values, index = distinct(column)
    rows = np.split(np.argsort(index, kind="stable"), np.bincount(index).cumsum()[:-1])
    return dict(zip(values, rows, strict=False))


def _runs(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal values starts, and its length."""
    starts = np.flatnonzero(np.append(len(column) > 0, column[1:] != column[:-1]))
    return starts, np.diff(starts, append=len(column))


def _shared_strings(names: Any) -> np.ndarray:
    """An array of Python strings. NumPy's string type would give every row the room of the longest name."""
    column = names if isinstance(names, np.ndarray) else np.array(names, object)
    if column.ndim != 1:
        return column
    starts, lengths = _runs(column)
    return np.repeat(np.array([sys.intern(str(name)) for name in column[starts]], object), lengths)


def _parsed(rows: Iterator[list[str]], classes: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
    """The columns of a few rows at a time, so that the file's text is never held whole."""
    while chunk := list(itertools.islice(rows, _ROWS_AT_A_TIME)):
        if any(len(row) != len(_COLUMNS) + len(classes) for row in chunk):
            raise ValueError("a row has too few or too many cells")
        columns = list(zip(*chunk, strict=True))
        cells = dict(zip(_COLUMNS, columns, strict=False))
        if unknown := {*cells["truth"], *cells["predicted"]} - set(classes):
            raise ValueError(f"the stage {min(unknown)!r} has no probability column")
        yield {
            **{name: _shared_strings(list(map(_without_guard, cells[name]))) for name in _NAMES},
            **{name: np.array(cells[name], dtype) for name, dtype in _NUMBERS.items()},
            **{name: np.array(list(map(classes.index, cells[name]))) for name in _STAGES},
            "probabilities": np.array(columns[len(_COLUMNS) :], np.float32).T,
        }


def _without_guard(cell: str) -> str:
    """Undoes the apostrophe with which `csv_text` keeps a name from running as a formula."""
    guarded = cell.startswith("'") and cell[1:].lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return cell[1:] if guarded else cell
