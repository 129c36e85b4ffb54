"""Sorting the files below a folder into recordings, feature tables and the rest."""

import contextlib
import dataclasses
import re
import warnings
from pathlib import Path

from jsleep.data.cohorts import pairing
from jsleep.data.cohorts.listing import Files
from jsleep.data.recordings import recording_files
from jsleep.data.recordings.edf_header import is_sound
from jsleep.errors import InputError

_IRRELEVANT = (".md", ".pdf", ".png", ".jpg", ".html", ".py", ".ipynb", ".npy", ".log", ".st")
_TABLES = (".tsv", ".csv", ".txt", ".xlsx", ".xls")
_BIDS_EXTRAS = ("derivatives", "sourcedata", "code")
_RUN_FILES = ("results.json", "config.json", "run.json")


def scan(root: Path) -> Files:
    """Every file below `root`, apart from hidden ones and the output of a run."""
    files, everything, runs = Files(), [], []

    def fail(_: Path, message: str) -> None:
        raise InputError(message)

    def is_bids_extra(folder: Path) -> bool:
        is_extra = folder.name in _BIDS_EXTRAS and folder.with_name("dataset_description.json").is_file()
        if is_extra and folder.name != "code":
            files.left_out.append(f"{folder}: BIDS keeps other versions of the recordings here.")
        return is_extra

    for own in recording_files.walk(root, fail, is_bids_extra):
        everything += own
        runs += [path.parent for path in own if path.name in _RUN_FILES and path.parent != root]
        tables = {path.stem for path in own if path.suffix.casefold() in _TABLES}
        for path in own:
            if not (path.suffix.casefold() == ".json" and _is_sidecar(path, tables)):
                _sort_file(path, files)
    # A folder of recordings may have a config.json too.
    outputs = set(runs) - {folder for recording in files.recordings for folder in recording.parents}

    def kept(paths: list[Path]) -> list[Path]:
        return [path for path in paths if outputs.isdisjoint(path.parents)] if outputs else paths

    if warning := recording_files.unopened(root, kept(everything), files.recordings):
        warnings.warn(warning, stacklevel=3)
    return dataclasses.replace(files, others=kept(files.others), tables=kept(files.tables))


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
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[")
    return False


def _sort_file(path: Path, files: Files) -> None:
    suffix = path.suffix.casefold()
    if recording_files.looks_like_one(path):
        # A damaged file can only be judged by its name.
        is_named = pairing.names_a_hypnogram(path) or suffix == ".hyp"
        is_hypnogram = is_named and not recording_files.needs_mne(path) and not is_sound(path)
        (files.others if is_hypnogram else files.recordings).append(path)
    elif suffix == ".npz":
        files.tables.append(path)
    elif suffix not in _IRRELEVANT and not path.is_dir():
        files.others.append(path)
