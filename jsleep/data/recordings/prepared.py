"""A night as DeepSleepNet's and TinySleepNet's scripts prepare it: an `.npz` of `x`, `y`, `fs` and `ch_label`."""

import contextlib
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsleep.data import limits
from jsleep.data.night import UNSCORED
from jsleep.errors import InputError


class Prepared(NamedTuple):
    signals: Float[np.ndarray, "epochs _ _"]
    rate: Any
    names: list[str] | None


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


def read(path: Path) -> Prepared:
    signals, rate, labels = _arrays(path, "x", "fs", "ch_label")
    names = (
        None if labels is None else np.char.decode(labels, "latin-1") if labels.dtype.kind == "S" else labels
    )
    # Rows are epochs here, never channels.
    signals = signals[:, None] if signals.ndim == 2 else signals
    return Prepared(signals, rate, None if names is None else [str(name) for name in names.ravel()])


def stages(path: Path) -> Int[np.ndarray, " epochs"] | None:
    """Those of `y`, in which 5 is movement and 6 unknown."""
    (codes,) = _arrays(path, "y")
    return None if codes is None else np.where(np.isin(codes, (5, 6)), UNSCORED, codes)
