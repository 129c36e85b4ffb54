"""Which files are recordings, going by their names, and which belong to another."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jsleep.data.recordings import brainvision, eeglab, fif, prepared
from jsleep.data.recordings.edf_header import is_edf, read_header
from jsleep.errors import InputError, listed

_EDF = r"\.(?:edf|bdf|rec)"
_PACKED = r"\.(?:gz|bz2|xz|zst|zip|7z|rar)"
# Each ending that MNE reads, with those of the files of the same name that are part of the recording.
_MNE_FORMATS = {
    ".vhdr": (".eeg", ".vmrk"),  # BrainVision
    ".ahdr": (".eeg", ".amrk"),
    ".set": (".fdt",),  # EEGLAB
    ".fif": (),
    ".fif.gz": (),
    ".gdf": (),
    ".cnt": (".evt", ".seg"),  # Neuroscan or ANT
    ".eeg": (".21e", ".pnt", ".log"),  # Nihon Kohden
    ".lay": (".dat",),  # Persyst
    ".data": (".head",),  # Nicolet
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),  # Curry
    ".dap": (".dat", ".rs3", ".cef", ".ceo"),
    ".raw": (),  # EGI
    ".nedf": (),
    ".nxe": (),
    ".ns3": (),
    ".sqd": (),
    ".con": (),
    ".mff": (),  # This and the next two are folders.
    ".mefd": (),
    ".ds": (),
}
# Each of these modules has `check` and `parts`.
CHECKED_FORMATS = {".vhdr": brainvision, ".ahdr": brainvision, ".set": eeglab, ".fif": fif, ".fif.gz": fif}
_FOLDERS = (".mff", ".mefd", ".ds")
_MNE = "|".join(map(re.escape, _MNE_FORMATS))
# Recordings that nothing here reads, and parts that are useless without their header.
_UNREAD = r"\.(?:e|ebm|trc|xdf|nwb|hea|acq|smrx?|ns[124-6]|slp|fdt|vmrk)"
_ENDING = re.compile(rf"(?:{_EDF}|{_MNE}|{_UNREAD})(?:{_PACKED})?$", re.IGNORECASE)
_NO_SIGNAL_FIF = r"[-_](?:annot|ave|bem|bem-sol|cov|eve|fiducials|fwd|ica|inv|proj|src|trans)\.fif(?:\.gz)?$"
_CONTAINERS = (".mat", ".h5", ".hdf5", ".zip", ".7z", ".rar", ".tar", ".tgz", ".tar.gz")


def ending(path: Path) -> str:
    """`.edf.gz` for `night.EDF.gz`; empty if the name is not a recording's."""
    found = _ENDING.search(path.name)
    return found[0].casefold() if found else ""


def stem(path: Path) -> str:
    """The name without its ending, which may have two parts."""
    return _ENDING.sub("", path.name) if ending(path) not in ("", path.name) else path.stem


def needs_mne(path: Path) -> bool:
    """Whether it is named as a format that MNE reads, and is not EDF under that name."""
    if ending(path) not in _MNE_FORMATS or re.search(_NO_SIGNAL_FIF, path.name, re.IGNORECASE):
        return False
    if ending(path) in _FOLDERS:
        return os.path.isdir(path)
    if ending(path) == ".data" and not _beside(path, [".head"]):
        return False
    return os.path.isfile(path) and not is_edf(path)


def _beside(path: Path, endings: Sequence[str]) -> list[Path]:
    spellings = ([path.with_name(stem(path) + e) for e in (suffix, suffix.upper())] for suffix in endings)
    return [found for pair in spellings if (found := next(filter(os.path.isfile, pair), None))]


def main_file(path: Path) -> Path:
    """The header that opens a recording, given any of its files."""
    headers = [suffix for suffix, rest in _MNE_FORMATS.items() if path.suffix.casefold() in rest]
    if not (headers and ending(path)) or is_edf(path):
        return path
    return next(iter(_beside(path, headers)), path)


def parts(path: Path) -> list[Path]:
    """The other files of a recording: those that it names, and those of its own name that its format has."""
    if not needs_mne(path):
        return []
    if os.path.isdir(path):
        return sorted(file for file in path.rglob("*") if file.is_file())
    try:
        named = CHECKED_FORMATS[ending(path)].parts(path) if ending(path) in CHECKED_FORMATS else []
    except InputError:  # Opening it will say what is wrong.
        named = []
    return list(dict.fromkeys([*filter(os.path.isfile, named), *_beside(path, _MNE_FORMATS[ending(path)])]))


def holds_signals(path: Path) -> bool:
    """Whether it is a recording that can be opened, or one that is damaged, so that opening it reports that."""
    if not is_edf(path):
        return (needs_mne(path) and main_file(path) == path) or prepared.is_prepared(path)
    try:
        return bool(read_header(path).signal_positions)
    except InputError:
        return True


def looks_like_one(path: Path) -> bool:
    """Also true of a file that is named as a recording but cannot be read, so that it gets reported."""
    if holds_signals(path):
        return True
    if ending(path) in ("", ".data", *_FOLDERS) or re.search(_NO_SIGNAL_FIF, path.name, re.IGNORECASE):
        return False
    return not is_edf(path)


def is_unread(path: Path) -> bool:
    """Whether it is named as a recording in a format that nothing here reads."""
    return ending(path) not in ("", ".edf", ".bdf", ".rec") and not holds_signals(path)


def walk(
    root: Path, on_error: Callable[[Path, str], None], skipped: Callable[[Path], bool] = lambda folder: False
) -> Iterator[list[Path]]:
    """The files of each folder below `root`, but for hidden ones and those that are part of another."""
    visited = set()

    def fail(error: OSError) -> None:
        on_error(Path(error.filename), f"{error.filename}: the folder cannot be read ({error.strerror}).")

    for place, subfolders, names in os.walk(root, followlinks=True, onerror=fail):
        folder, real = Path(place), os.path.realpath(place)
        if real in visited:
            subfolders.clear()
            continue
        visited.add(real)
        bundles = [name for name in subfolders if name.casefold().endswith(_FOLDERS)]
        subfolders[:] = [
            name
            for name in sorted(subfolders, key=natural_order)
            if not (name.startswith((".", "__MACOSX", "__pycache__", "lost+found")) or name in bundles)
            and not skipped(folder / name)
        ]
        visible = (name for name in [*names, *bundles] if not name.startswith((".", "~$")))
        yield _without_parts([folder / name for name in sorted(visible, key=natural_order)])


def _without_parts(files: Sequence[Path]) -> list[Path]:
    taken: set[str] = set()
    # Finding what a FIF or EEGLAB file names means reading it, so only where a file could be such a part.
    may_be_split = any(re.search(r"-\d+(_\w+)?\.fif(\.gz)?$", file.name) for file in files)
    has_stray_data = any(ending(file) == ".fdt" and main_file(file) == file for file in files)
    for file in files:
        if ending(file) == ".set" and not has_stray_data:
            taken.update(map(os.path.abspath, _beside(file, [".fdt"])))
        elif not os.path.isdir(file) and (may_be_split or not ending(file).startswith(".fif")):
            taken.update(os.path.abspath(part) for part in parts(file) if part != file)
    return [file for file in files if os.path.abspath(file) not in taken]


def natural_order(name: str) -> tuple[str, str]:
    """Sorts `2` before `10`."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name


def unopened(root: Path, files: Sequence[Path], recordings: Sequence[Path]) -> str:
    """A warning about the archives and arrays among `files`, which could hold anything; empty if none."""
    known = {stem(path).casefold() for path in recordings}
    names = [
        str(path.relative_to(root))
        for path in files
        if path.name.casefold().endswith(_CONTAINERS)
        and not ending(path)
        and path.stem.casefold() not in known
    ]
    advice = "Unpack any recordings in them, or export them as EDF."
    return f"{root}: not opened: {listed(names)}. {advice}" if names else ""
