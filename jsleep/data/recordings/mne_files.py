"""Opening BrainVision, EEGLAB, FIF and other files with MNE, which is an optional dependency."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jsleep.data import limits
from jsleep.data.recordings import bids, recording_files
from jsleep.errors import InputError

_IN_THE_EXTRA = ("mne", "pymatreader", "h5py")
_TEXT_HEADERS = (".lay", ".head", ".dap", ".dpa", ".dpo", ".rs3", ".cef", ".ceo", ".xml")
# MNE's warnings that have no bearing on the samples or their times, or that are dealt with here.
_HARMLESS = (
    "naming conventions|coordinate|position|montage|head radius|fiducial|filter|(high|low)pass|impedance"
    "|patient information|unknown types|names are not unique|missing header|unparsable|PSG sample bug"
    "|file name must have changed|MarkerFile .* not found; using|DataPoints|boundary|preload|physical dimension"
    r"|annotation\(s\)|onset that is NaN"  # Events that lie nowhere in the recording.
    r"|meas\w* date|No (PNT|LOG) file"  # The start is then unknown, and whatever needs it is refused.
)


@contextlib.contextmanager
def reading(source: object) -> Iterator[None]:
    """Turns MNE's errors into ones that name the file, and so too any warning that is not known to be harmless."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="(?!jsleep)")
            warnings.filterwarnings("error", f"(?s)(?!.*({_HARMLESS}))", RuntimeWarning, module=r"mne\Z")
            yield
    except InputError:
        raise
    except ImportError as error:
        if error.name in _IN_THE_EXTRA:
            raise InputError(
                f'{source}: its format needs the mne extra: pip install "jsleep[mne]"'
            ) from error
        raise InputError(f"{source}: MNE lacks a package to read it: {error}") from error
    except RuntimeWarning as doubt:
        raise InputError(
            f"{source}: MNE may misread it: {str(doubt).rstrip('.')}. Export it as EDF or, if it is read rightly, "
            "load it with MNE and give the Raw."
        ) from doubt
    except MemoryError as error:
        raise InputError(f"{source}: it needs more memory than there is. Is its header damaged?") from error
    except Exception as error:  # A damaged file raises errors of every kind.
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"{source}: MNE cannot read it, so it may be truncated or damaged: {cause}."
        ) from error


def open_raw(path: Path) -> Any:
    """The file as a `Raw`, once it is known to lie within the limits."""
    with reading(path):
        import mne

        ending = recording_files.ending(path)
        if checker := recording_files.CHECKED_FORMATS.get(ending):
            checker.check(path)
        else:
            _check_other(path)
        read = mne.io.read_raw_egi if ending == ".raw" else mne.io.read_raw
        options = {"ch_type": "eeg"} if ending == ".data" else {}  # Nicolet's has no types.
        raw = read(path, preload=False, verbose="warning", **options)
    limits.check_count(path, len(raw.annotations), limits.MAX_ROWS, "annotations")
    limits.check_channels(path, len(raw.ch_names))
    return raw


def _check_other(path: Path) -> None:
    for file in (path, *recording_files.parts(path)):
        if file.suffix.casefold() in _TEXT_HEADERS:
            limits.check_text(file)
    if path.suffix.casefold() in (".eeg", ".gdf"):
        with open(path, "rb") as content:
            head = content.read(256)
        if head.startswith(b"GDF"):
            limits.check_channels(
                path, int.from_bytes(head[252 : 256 if head[4:5] == b"1" else 254], "little")
            )
        # Nihon Kohden's start with the device's name.
        elif path.suffix.casefold() == ".eeg" and not re.match(rb"[A-Z]+-\d", head):
            raise InputError(f"{path}: it seems to be BrainVision's data, whose .vhdr file is missing.")


def files_of(path: Path) -> list[Path]:
    """Every file on which a recording's content depends."""
    path = recording_files.main_file(path)
    files = [path, *recording_files.parts(path), *bids.with_bad_channels(path)]
    if recording_files.needs_mne(path):
        # Only MNE knows which data file some headers name.
        with warnings.catch_warnings(action="ignore"):
            files += [Path(file) for file in open_raw(path).filenames if file]
    return list({os.path.realpath(file): file for file in files if not os.path.isdir(file)}.values())


def annotations_of(path: Path) -> Any:
    """The `mne.Annotations` of a recording that MNE reads, or of an `-annot.fif`; None for any other file."""
    if re.search(r"[-_]annot\.fif(\.gz)?$", path.name) and os.path.isfile(path):
        with reading(path):
            import mne

            recording_files.CHECKED_FORMATS[".fif"].check(path)
            with mne.use_log_level("warning"):
                return mne.read_annotations(path)
    path = recording_files.main_file(path)
    return open_raw(path).annotations if recording_files.needs_mne(path) else None
