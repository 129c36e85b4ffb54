"""Reading a file that may be gzipped, without unpacking more than a limit."""

import contextlib
import functools
import gzip
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from jsleep.data import limits
from jsleep.errors import InputError

_BLOCK_BYTES = 2**20
_FREE_BYTES = 100 * 10**6


def is_gzip(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextlib.contextmanager
def open_content(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is gzipped. The checksum is compared only on reading past the end."""
    try:
        with gzip.open(path) if is_gzip(path) else open(path, "rb") as file:
            yield cast(IO[bytes], file)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: it is damaged or cut short ({error}). Copy it again.") from error


def stated_size(path: Path) -> int:
    """The unpacked size that ends a gzip file. It is wrong if the file is cut, joined or over 4 GiB."""
    with open(path, "rb") as file:
        file.seek(-4, os.SEEK_END)
        return int.from_bytes(file.read(), "little")


def unpack(path: Path, limit: int, into: IO[bytes]) -> int:
    """Returns the unpacked size, or a size just over `limit` as soon as that is passed."""
    return sum(into.write(block) for block, _ in _blocks(path, limit))


def measure(path: Path, limit: int) -> int:
    """As `unpack`, but keeps nothing. The size is remembered, as a file's header is read several times."""
    status = path.stat()
    return _measure(path.absolute(), limit, (status.st_size, status.st_mtime_ns, stated_size(path)))


@functools.lru_cache(maxsize=10_000)
def _measure(path: Path, limit: int, _version: object) -> int:
    size = 0
    for block, packed in _blocks(path, limit):
        size += len(block)
        # Reaching the limit takes seconds, and no signal packs this well.
        if size > max(_FREE_BYTES, limits.MAX_EXPANSION * packed):
            raise InputError(
                f"{path}: it unpacks to more than {limits.MAX_EXPANSION} times its size, which is the limit "
                "where its header does not give that size. If it is sound, unpack it first."
            )
    return size


def _blocks(path: Path, limit: int) -> Iterator[tuple[bytes, int]]:
    """Each unpacked block with the packed bytes read so far, until `limit` is passed."""
    with open_content(path) as file:
        while file.tell() <= limit and (block := file.read(_BLOCK_BYTES)):
            yield block, os.lseek(file.fileno(), 0, os.SEEK_CUR)
