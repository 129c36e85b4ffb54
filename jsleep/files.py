"""Writing files so that a crash leaves the old content or the new, and text stays text."""

import csv
import errno
import hashlib
import io
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs


def cache_dir() -> Path:
    """Where downloads, features and compiled programs are kept: `JSLEEP_CACHE`, or the user's cache."""
    return Path(os.environ.get("JSLEEP_CACHE") or platformdirs.user_cache_dir("jsleep"))


def digest(value: object) -> str:
    """A hash of JSON values that is the same in every process. Anything else counts by its `repr`."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:32]


class DiskFull(OSError):
    """A full disk. Unlike a bad file, it must stop a whole batch."""


@contextmanager
def writing(path: os.PathLike[str]) -> Iterator[None]:
    """Turns a full disk into `DiskFull`. It goes by the system's text, as Orbax's TensorStore gives no errno."""
    try:
        yield
    except DiskFull:
        raise
    except Exception as error:
        for cause in map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
            if cause in str(error):
                raise DiskFull(
                    f"{path} cannot be written: the disk is full ({cause}). Free some space, and give the same "
                    "command again."
                ) from None
        raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path that becomes `path` in one step if the block succeeds."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(path)
    finally:
        if scratch.exists():
            scratch.unlink()


def file_lock(path: os.PathLike[str], timeout: float = -1) -> Any:
    """A lock that ends with its process, however that ends. A soft lock would outlive a killed job."""
    import filelock

    return filelock.FileLock(path, timeout, thread_local=False, fallback_to_soft=False)


@contextmanager
def locked(path: os.PathLike[str], timeout: float = -1) -> Iterator[None]:
    """Holds `file_lock`, or raises `TimeoutError`. Some cluster file systems have no locks, and there it holds none."""
    lock = file_lock(path, timeout)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    try:
        yield
    finally:
        lock.release()


def write_text(path: os.PathLike[str], text: str) -> None:
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def write_bytes(path: os.PathLike[str], content: bytes | memoryview) -> None:
    """Writes atomically, to a local path or to an object store's `epath.Path`."""
    if "://" in str(path):
        from etils import epath

        epath.Path(path).write_bytes(bytes(content))  # An object appears whole or not at all.
        return
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(content)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A CSV table. A string that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for table in ([header], rows) for row in table)
    return text.getvalue()
