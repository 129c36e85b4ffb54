"""A researcher's own arrays as a dataset."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jsleep.data.cohorts import copies
from jsleep.data.cohorts.subjects import unified
from jsleep.data.night import EPOCH_SECONDS, UNSCORED
from jsleep.errors import InputError
from jsleep.training.dataset import Dataset, aligned_empty
from jsleep.training.inputs import finite_rows
from jsleep.transforms.arguments import unmasked

Columns = tuple[Any, ...] | None


def columns_of(nights: Sequence[Any]) -> Columns:
    """The columns of the first night that is a data frame."""
    orders = [_column_names(night) for night in nights]
    named = [order for order in orders if order is not None]
    if len(named) < len(orders) and len(set(named)) > 1:
        raise InputError(
            f"The data frames among inputs differ in their columns, and inputs[{orders.index(None)}] names none. "
            "Give every night as a data frame."
        )
    return named[0] if named else None


def checked_inputs(name: str, inputs: Any, columns: Columns) -> np.ndarray:
    """With NaN for masked values, and a data frame's columns in the order of `columns`."""
    array, found = np.asarray(unmasked(inputs)), _column_names(inputs)
    if array.dtype.kind not in "fiubV" or array.dtype.names or not array.ndim or not array.size:
        raise InputError(
            f"{name} must be real numbers [epochs, ...], not {array.dtype} of shape {array.shape}."
        )
    if columns is None or found is None or found == columns:
        return array
    if odd := [
        column for column in (*columns, *found) if (columns.count(column), found.count(column)) != (1, 1)
    ]:
        raise InputError(
            f"{name} has other columns than the first night: the column {odd[0]!r} is in only one of them, or is "
            "there twice. Give every night the same columns."
        )
    return array[:, [found.index(column) for column in columns]]


def _column_names(night: Any) -> Columns:
    # Arrow's, or those of pandas and Polars.
    names = getattr(night, "column_names", getattr(night, "columns", None))
    return None if names is None else tuple(names)


def dataset_of(
    inputs: Sequence[Any],
    stages: Sequence[Any],
    subjects: Sequence[Any] | None,
    epoch_seconds: float = EPOCH_SECONDS,
) -> tuple[Dataset, str]:
    """The dataset, and a digest of its content."""
    if not len(inputs) or any(np.ndim(night) != 1 for night in stages):
        raise InputError(
            "inputs and stages must be lists with one array for each night: [epochs, ...] and [epochs]."
        )
    names = tuple(f"night{number}" for number in range(len(inputs)))
    owners = list(names) if subjects is None else unified(subjects)
    if not len(inputs) == len(stages) == len(owners) or isinstance(subjects, str):
        raise InputError(
            f"There must be as many inputs, stages and subjects as nights, not {len(inputs)}, {len(stages)} and "
            f"{len(owners)}."
        )
    if "" in owners:
        raise InputError(f"The subject of inputs[{owners.index('')}] is missing. Give every night a subject.")
    # The digest in a stored workdir has the subjects as they were spelt.
    spelt = names if subjects is None else [str(subject) for subject in subjects]
    digested = spelt if len(set(spelt)) == len(set(owners)) else owners
    columns = columns_of(inputs)
    nights = [checked_inputs(f"inputs[{number}]", night, columns) for number, night in enumerate(inputs)]
    labels = [_checked_stages(number, given, len(nights[number])) for number, given in enumerate(stages)]
    joined, first = aligned_empty((sum(map(len, nights)), *nights[0].shape[1:])), 0
    usable, digest, marks = np.empty(len(joined), bool), hashlib.sha256(), []
    for number, night in enumerate(nights):
        if night.shape[1:] != joined.shape[1:]:
            raise InputError(
                f"An epoch of inputs[{number}] has the shape {night.shape[1:]}, but one of inputs[0] has "
                f"{joined.shape[1:]}."
            )
        rows, first = slice(first, first + len(night)), first + len(night)
        with np.errstate(over="ignore"):
            joined[rows] = night
        marks.append(copies.marks_of_array(joined[rows]))
        usable[rows] = finite_rows(joined[rows])
        joined[rows][~usable[rows]] = 0
        if lost := np.sum(~usable[rows] & (labels[number] >= 0)):
            warnings.warn(
                f"inputs[{number}]: {lost} scored epochs are not finite or are masked, and are left out.",
                stacklevel=3,
            )
        if not (usable[rows] & (labels[number] >= 0)).any():
            raise InputError(f"Night {number} has no epoch with both a stage and finite inputs.")
        content = hashlib.sha256(joined[rows].data).digest()
        digest.update(content + labels[number].tobytes() + repr(digested[number]).encode())
    for original, copy in copies.pairs(marks):
        if owners[original] != owners[copy]:
            raise InputError(
                f"inputs[{copy}] is a copy of inputs[{original}], or of a part of it, so it would leak between folds. "
                "Leave one out, or give both the same subject."
            )
    subject_names = tuple(dict.fromkeys(owners))
    night_of_row = np.repeat(np.arange(len(nights)), list(map(len, nights)))
    epoch = np.concatenate([np.arange(len(night)) for night in nights])
    dataset = Dataset(
        inputs=joined,
        labels=np.where(usable, np.concatenate(labels), UNSCORED).astype(np.int32),
        usable=usable,
        night=night_of_row,
        subject=np.array([subject_names.index(owner) for owner in owners])[night_of_row],
        epoch=epoch,
        onset=float(epoch_seconds) * epoch,
        night_names=names,
        subject_names=subject_names,
    )
    return dataset, digest.hexdigest()[:32]


def _checked_stages(number: int, stages: Any, n_epochs: int) -> np.ndarray:
    array = np.asarray(stages)
    if np.ma.is_masked(stages) and array.dtype.kind in "iufb":
        array = np.where(stages.mask, np.int64(UNSCORED), array)
    if len(array) != n_epochs:
        raise InputError(f"stages[{number}] has {len(array)} epochs, but inputs[{number}] has {n_epochs}.")
    if (
        array.dtype.kind not in "iufb"
        or not ((array == np.floor(array * 1.0)) & (array >= UNSCORED) & (array < 2**15)).all()
    ):
        raise InputError(
            f"stages[{number}] must be class indices from 0, with -1 for unscored. It has the values "
            f"{np.unique(array.astype(str))[:12].tolist()}."
        )
    return array.astype(np.int32)
