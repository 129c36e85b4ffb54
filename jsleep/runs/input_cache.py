"""The input cache on disk: its layout, its size limit, and who is using it.

`inputs-v3/RECIPE/` holds the nights that one recipe gave. Such a shelf is what is used, and removed, as a whole.
"""

import contextlib
import os
import shutil
import uuid
import weakref
import zipfile
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np

from jsleep.errors import InputError
from jsleep.files import cache_dir, replacing

_FOLDER = "inputs-v3"
_DEFAULT_LIMIT_GB = 50.0


class Shelf(NamedTuple):
    path: Path
    size: int
    used: float


def folder_for(recipe: str) -> Path:
    return cache_dir() / _FOLDER / recipe


def limit_bytes() -> float:
    text = os.environ.get("JSLEEP_CACHE_GB") or str(_DEFAULT_LIMIT_GB)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 2**30
    raise InputError(f"JSLEEP_CACHE_GB must be a number of gigabytes, not {text!r}.")


def size_of(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):  # Another run may be renaming it.
                total += os.lstat(os.path.join(parent, name)).st_size
    return total


def shelves() -> list[Shelf]:
    """The least recently used first."""
    found = []
    for path in cache_dir().glob("inputs-v*/*/"):
        with contextlib.suppress(OSError):
            found.append(Shelf(path, size_of(path), path.stat().st_mtime))
    return sorted(found, key=lambda shelf: shelf.used)


def hold(shelf: Path, keep: bool = True) -> filelock.BaseFileLock:
    """Marks a shelf as used, and keeps it from removal for as long as the result lives; without `keep`, no longer."""
    lock = filelock.FileLock(shelf / f".use-{uuid.uuid4().hex}.lock", thread_local=False)
    # A cache may be read-only, and some cluster file systems have no locks.
    with contextlib.suppress(OSError, NotImplementedError):
        shelf.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
        os.utime(shelf)
    if not keep:
        weakref.finalize(lock, shutil.rmtree, shelf, ignore_errors=True)
    return lock


def in_use(shelf: Path) -> bool:
    for path in shelf.rglob(".use-*.lock"):
        try:
            with filelock.FileLock(path, timeout=0):
                pass
            path.unlink(missing_ok=True)
        except (OSError, NotImplementedError):  # Held, or there is no telling.
            return True
    return False


def prune(limit: float) -> list[Shelf]:
    """Removes the least recently used shelves until the rest fit in `limit` bytes, but none that a run holds."""
    kept = shelves()
    for shelf in list(kept):
        if (not limit or sum(own.size for own in kept) > limit) and not in_use(shelf.path):
            shutil.rmtree(shelf.path, ignore_errors=True)
            kept.remove(shelf)
    return kept


class Memo(MutableMapping[str, np.ndarray]):
    """A dataset's `memo`, kept in `folder` for later runs. It also holds the dataset's `locks` while that lives."""

    def __init__(self, folder: Path, locks: list[filelock.BaseFileLock]) -> None:
        self._folder, self._locks = folder, locks
        self._arrays: dict[str, np.ndarray] = {}

    def __getitem__(self, key: str) -> np.ndarray:
        if key not in self._arrays:
            try:
                with (self._folder / f"{key}.npz").open("rb") as file:  # An archive has checksums.
                    self._arrays[key] = np.load(file)["array"]
            except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile):
                raise KeyError(key) from None
        return self._arrays[key]

    def __setitem__(self, key: str, array: np.ndarray) -> None:
        self._arrays[key] = array
        with contextlib.suppress(OSError), replacing(self._folder / f"{key}.npz") as scratch:
            np.savez(scratch, array=array)

    def __delitem__(self, key: str) -> None:
        del self._arrays[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)
