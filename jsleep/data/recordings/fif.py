"""What must be checked in a FIF recording before MNE opens it, which trusts every size and link in it."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path

from jsleep.data import limits
from jsleep.data.recordings import compressed
from jsleep.errors import InputError

# The kinds of tag that matter here.
_FILE_ID, _BLOCK_START, _BLOCK_END, _ROLE, _FILE_NAME = 100, 104, 105, 115, 118
_CHANNELS, _RATE, _BUFFER, _SKIP = 200, 201, 300, 301
_NEXT_FILE = 2
_SAMPLE_BYTES = {2: 2, 3: 4, 4: 4, 5: 8, 16: 2, 20: 8, 21: 16}
_MAX_TAGS = limits.MAX_SECONDS + limits.MAX_ROWS  # Buffers usually last a second.


def _tags(path: Path) -> Iterator[tuple[int, int, int, bytes]]:
    """The kind, type and size of each tag, and the start of its content."""
    is_packed, file_size, position, depth = compressed.is_gzip(path), path.stat().st_size, 0, 0
    damaged = InputError(
        f"{path}: it is not a FIF file, or is truncated or damaged. Copy or export it again."
    )
    with compressed.open_content(path) as file:
        for _ in range(_MAX_TAGS):
            file.seek(position)
            if len(head := file.read(16)) < 16:
                if depth or not position:
                    raise damaged
                return
            kind, form, size, following = struct.unpack(">iiii", head)
            end = position + 16 + size
            if size < 0 or 0 < following < end or (not position and kind != _FILE_ID):
                raise damaged
            if is_packed:
                limits.check_size(path, max(end, following), limits.MAX_UNPACKED_BYTES)
            elif end > file_size:
                raise damaged
            limits.check_size(path, size, limits.MAX_RECORD_BYTES)
            depth += (kind == _BLOCK_START) - (kind == _BLOCK_END)
            yield kind, form, size, b"" if kind == _BUFFER else file.read(min(size, 1024))
            if following < 0:
                file.read(1)  # To have gzip's checksum compared.
                return
            position = following or end
    limits.check_count(path, _MAX_TAGS + 1, _MAX_TAGS, "tags")


def _survey(path: Path) -> tuple[float, Path | None]:
    """How many seconds one file spans, and the file that continues it."""
    count = role = samples = skipped = 0
    rate, following = 0.0, None
    for kind, form, size, content in _tags(path):
        number = int.from_bytes(content[:4], "big", signed=True)
        if kind == _CHANNELS:
            limits.check_channels(path, number)
            count = count or number
        elif kind == _RATE and size == 4:
            rate = rate or struct.unpack(">f", content)[0]
        elif kind == _SKIP:
            skipped = abs(number)
        elif kind == _BUFFER and count > 0 and rate > 0:
            # A skip counts in buffers of the size of the next one.
            samples += (1 + skipped) * (size // (count * _SAMPLE_BYTES.get(form, 4)))
            skipped = 0
            limits.check_duration(path, samples / rate)
        elif kind == _ROLE:
            role = number
        elif kind == _FILE_NAME and role == _NEXT_FILE:
            following = path.parent / content.decode("latin-1")
    return samples / rate if samples else 0.0, following


def parts(path: Path) -> list[Path]:
    """The files that continue a recording that was split."""
    files, total = [path], 0.0
    while True:
        seconds, following = _survey(files[-1])
        limits.check_duration(path, total := total + seconds)
        if following is None:
            return files[1:]
        if not os.path.isfile(following):
            raise InputError(f"{path}: it continues in {following.name}, which is missing.")
        if any(os.path.samefile(following, file) for file in files):
            raise InputError(f"{path}: it is damaged: its parts continue each other in a circle.")
        files.append(following)


def check(path: Path) -> None:
    parts(path)
