"""A night as DeepSleepNet's and TinySleepNet's scripts prepare it: an `.npz` of `x`, `y`, `fs` and `ch_label`."""

import contextlib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jsleep.data import limits
from jsleep.data.hypnograms.labels import parse_stage_codes
from jsleep.data.night import UNSCORED
from jsleep.data.recordings.arrays import from_array
from jsleep.data.recordings.recording import Recording
from jsleep.errors import InputError


def is_prepared(path: Path) -> bool:
    """Whether it is such a file, rather than a table of features or any other."""
    if path.suffix.casefold() == ".npz":
        with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return {"x.npy", "fs.npy"} <= set(archive.namelist())
    return False


def _arrays(path: Path, *keys: str) -> list[Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_size(
                path, sum(part.file_size for part in archive.infolist()), limits.MAX_UNPACKED_BYTES
            )
        with np.load(path) as arrays:
            return [arrays.get(key) for key in keys]
    except InputError:
        raise
    except Exception as error:  # A damaged file raises errors of every kind.
        raise InputError(
            f"{path}: its arrays cannot be read ({error}). Save it again with numpy.savez."
        ) from error


def read(path: Path) -> Recording:
    signals, rate, labels = _arrays(path, "x", "fs", "ch_label")
    if labels is not None and labels.dtype.kind == "S":
        labels = np.char.decode(labels, "latin-1")
    names = None if labels is None else [str(name) for name in labels.ravel()]
    # Rows are epochs here, never channels.
    return from_array(signals[:, None] if signals.ndim == 2 else signals, rate, names, source=str(path))


def stages(path: Path, stage_codes: Any, scorer: int) -> Float[np.ndarray, " epochs"] | None:
    """The stages of `y`, in which 5 is movement and 6 unknown. The user's codes and scorer must agree with that."""
    if parse_stage_codes(stage_codes or "aasm") != parse_stage_codes("aasm") or scorer != 1:
        raise InputError(f"{path}: a prepared night has one scoring, in stage_codes=aasm and no other.")
    (codes,) = _arrays(path, "y")
    if codes is None:
        return None
    codes = codes[:, 0] if codes.shape[1:] == (1,) else codes
    # Where 4 is missing, 5 is likely REM.
    if codes.dtype.kind not in "iuf" or (5 in codes and 4 not in codes):
        raise InputError(
            f"{path}: `y` has the values {np.unique(codes)[:9].tolist()}. Save it as 0 W, 1 N1, 2 N2, 3 N3, 4 REM and "
            "-1 unscored."
        )
    return np.where(np.isin(codes, (5, 6)), UNSCORED, codes.astype(float))
