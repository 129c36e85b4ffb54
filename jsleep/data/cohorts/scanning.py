"""Sorting the files below a folder into recordings, feature tables and the rest."""

import contextlib
import re
from pathlib import Path

from jsleep.data.cohorts.file_names import names_a_hypnogram
from jsleep.data.cohorts.listing import Files
from jsleep.data.recordings import recording_files
from jsleep.data.recordings.edf_header import is_sound
from jsleep.errors import InputError

_IRRELEVANT = (".md", ".pdf", ".png", ".jpg", ".html", ".py", ".ipynb", ".log", ".st")
_TABLES = (".tsv", ".csv", ".txt", ".xlsx", ".xls")
_BIDS_EXTRAS = ("derivatives", "sourcedata", "code")
_RUN_FILES = ("results.json", "config.json", "run.json")


def scan(root: Path) -> Files:
    """Every file below `root`, apart from hidden ones and the output of a run."""
    files, everything, runs = Files(), [], set()

    def fail(_: Path, message: str) -> None:
        raise InputError(message)

    def is_bids_extra(folder: Path) -> bool:
        is_extra = folder.name in _BIDS_EXTRAS and folder.with_name("dataset_description.json").is_file()
        if is_extra and folder.name != "code":
            files.left_out.append(f"{folder}: BIDS keeps other versions of the recordings here.")
        return is_extra

    for paths in recording_files.walk(root, fail, is_bids_extra):
        everything += paths
        runs |= {path.parent for path in paths if path.parent != root and _is_record_of_run(path)}
        tables = {path.stem for path in paths if path.suffix.casefold() in _TABLES}
        for path in paths:
            if not (path.suffix.casefold() == ".json" and _is_sidecar(path, tables)):
                _sort_file(path, files)
    runs -= {folder for night in (*files.recordings, *files.tables) for folder in night.parents}
    files.others = [path for path in files.others if runs.isdisjoint(path.parents)]
    everything = [path for path in everything if runs.isdisjoint(path.parents)]
    if unopened := recording_files.unopened(root, everything, files.recordings):
        files.left_out.append(unopened)
    return files


def _is_record_of_run(path: Path) -> bool:
    return path.name in _RUN_FILES and b'"format_version"' in _head(path)


def _is_sidecar(path: Path, tables: set[str]) -> bool:
    """Whether a JSON file explains another file, as in BIDS, and so is no hypnogram itself."""
    is_bids = re.fullmatch(
        r"([a-z]+-[a-z0-9]+_)+(i?eeg|psg|scans|channels|coordsystem)", path.stem.casefold()
    )
    is_inherited = re.fullmatch(r"((?!sub-)[a-z]+-[a-z0-9]+_)+events", path.stem.casefold())
    return bool(
        is_bids or is_inherited or path.name in _RUN_FILES or (path.stem in tables and not _is_list(path))
    )


def _is_list(path: Path) -> bool:
    return _head(path).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[")


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(64)
    return b""


def _sort_file(path: Path, files: Files) -> None:
    suffix = path.suffix.casefold()
    if recording_files.looks_like_one(path):
        # A damaged file can only be judged by its name.
        is_named = names_a_hypnogram(path) or suffix == ".hyp"
        is_hypnogram = is_named and not recording_files.needs_mne(path) and not is_sound(path)
        (files.others if is_hypnogram else files.recordings).append(path)
    elif suffix == ".npz":
        files.tables.append(path)
    elif suffix == ".npy":
        files.left_out.append(f"{path}: a bare array is not read. Save a night as .npz, with its stages.")
    elif not suffix and not path.exists():
        files.left_out.append(f"{path}: this link leads nowhere.")
    elif suffix not in _IRRELEVANT and not path.is_dir():
        files.others.append(path)
