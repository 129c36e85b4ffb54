"""A cohort of `.npz` tables, one a night, that hold a researcher's own features."""

import collections
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jsleep.data import limits, tables
from jsleep.data.cohorts.cohort import Entry
from jsleep.data.cohorts.headings import SUBJECT
from jsleep.data.cohorts.listing import Listing, Pair, Problem, distinct_names
from jsleep.data.cohorts.recorded import ListedCohort, digest
from jsleep.data.cohorts.subjects import as_text, unified
from jsleep.data.hypnograms.hypnogram import checked_stages
from jsleep.data.night import FeatureTable
from jsleep.errors import InputError


def list_tables(root: Path, paths: Sequence[Path]) -> Listing:
    listing, described = Listing("feature tables", root=root), {}
    names = distinct_names({path: path.stem for path in paths}, root)
    for path in paths:
        try:
            described[path] = _describe(path)
        except InputError as error:
            listing.problems.append(Problem(names[path], str(error)))
    usual = collections.Counter(columns for _, columns in described.values()).most_common(1)
    features = listing.feature_names = usual[0][0] if usual else ()
    lists_subjects = any(subject is not None for subject, _ in described.values())
    for path, (subject, columns) in described.items():
        if columns != features:
            fault = f"its {len(columns)} features differ in number, name or order from the others' {len(features)}."
        elif lists_subjects and not subject:
            fault = "it names no subject. Give every table a `subject`, or none."
        else:
            listing.pairs.append(Pair(names[path], subject or "", path, path))
            continue
        listing.problems.append(Problem(names[path], f"{path}: {fault}"))
    return listing


class TableCohort(ListedCohort):
    def choose_channels(self, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
        return ()

    def load(self, entry: Entry, channels: Sequence[str] = (), fs: int = 0) -> FeatureTable:
        path = self.pairs[entry.name].recording
        _, arrays = _read(path, ("features", "stages"))
        stored, stages = arrays["features"], checked_stages(path, arrays["stages"])
        if stored.dtype.kind not in "fiub" or len(stored) != len(stages) or not len(stages):
            raise InputError(
                f"{path}: `features` must be numbers, one row for each of the {len(stages)} stages, "
                f"not {stored.dtype} of shape {stored.shape}."
            )
        with np.errstate(over="ignore"):
            features = stored.astype(np.float32, copy=False)
        # These reductions pass over NaN, and need no second array.
        if np.isinf([np.fmin.reduce(features, None), np.fmax.reduce(features, None)]).any():
            row, column = np.argwhere(np.isinf(features))[0]
            raise InputError(
                f"{path}: features[{row}, {column}] is {stored[row, column]}, beyond the range of float32. "
                "Use NaN for a missing value."
            )
        return FeatureTable(features=features, stages=stages, names=self.feature_names or ())

    def fingerprint(self, entry: Entry) -> str:
        return digest([self.pairs[entry.name].recording])


def _describe(path: Path) -> tuple[str | None, tuple[str, ...]]:
    """The subject, or None if it has no such array, and the columns' names."""
    shape, arrays = _read(path, ("subject", "names"))
    if len(shape) != 2 or not shape[1]:
        raise InputError(f"{path}: `features` must have the shape [epochs, features], not {shape}.")
    subjects = set(unified(np.unique(arrays["subject"]).tolist())) if "subject" in arrays else {None}
    if len(subjects) != 1:
        raise InputError(
            f"{path}: `subject` must name one subject, not {len(subjects)}. Save one table a night."
        )
    numbered = [f"feature {i + 1}" for i in range(shape[1])]
    names = list(map(as_text, arrays["names"].ravel().tolist())) if "names" in arrays else numbered
    if len(names) != shape[1]:
        raise InputError(f"{path}: it has {shape[1]} features, but {len(names)} names.")
    return subjects.pop(), tuple(names)


def _read(path: Path, wanted: Sequence[str]) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """The shape of `features`, and those of the wanted arrays that the file has."""
    try:
        with zipfile.ZipFile(path) as archive:
            held = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            if spelled := [name for name in held if re.fullmatch(SUBJECT, tables.plain(name))]:
                held.setdefault("subject", held[spelled[0]])
            if not {"features", "stages"} <= held.keys():
                raise InputError(
                    f"{path}: a feature table needs the arrays `features` and `stages`, and may have `subject` "
                    f"and `names`. It has: {', '.join(held) or 'none'}."
                )
            limits.check_size(
                path, sum(info.file_size for info in archive.infolist()), limits.MAX_TABLE_BYTES
            )
            shapes = {name: _shape(path, archive, held[name]) for name in {"features", *wanted} & held.keys()}
            arrays = {
                name: np.lib.format.read_array(archive.open(held[name])) for name in wanted if name in held
            }
            return shapes["features"], arrays
    except InputError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: it is damaged, or not an .npz file ({error}).") from error


def _shape(path: Path, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> tuple[int, ...]:
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    if dtype.hasobject:
        raise InputError(
            f"{path}: {info.filename} holds pickled objects, which are not safe to load. "
            "Save text as np.array(names, dtype=str)."
        )
    if np.prod(np.maximum(shape, 1), dtype=float) * max(dtype.itemsize, 1) > info.file_size:
        raise InputError(f"{path}: {info.filename} promises the shape {shape}, far more than it holds.")
    return shape
