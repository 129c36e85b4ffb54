"""The sizes past which a file is refused, before much is allocated for it."""

from pathlib import Path

from jsleep.errors import InputError

MAX_DAYS = 14
MAX_SECONDS = MAX_DAYS * 86_400
MAX_RATE = 100_000
MAX_RECORD_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 100 * 10**6
MAX_TABLE_BYTES = 2 * 10**9
MAX_UNPACKED_BYTES = 2 * 10**9
MAX_EXPANSION = 200
MAX_CHANNELS = 9_999
MAX_ROWS = 500_000
MAX_CELLS = 10_000_000
MAX_LINE_CHARACTERS = 1_000_000


def check_duration(source: object, seconds: float) -> None:
    if not seconds <= MAX_SECONDS:
        raise InputError(
            f"{source}: it spans {seconds / 86_400:,.1f} days, and the limit is {MAX_DAYS}. "
            "Check its times, or split it."
        )


def check_size(source: object, size: int, limit: int = MAX_TEXT_BYTES) -> None:
    if size > limit:
        raise InputError(f"{source}: it holds {size / 1e6:,.1f} MB, and the limit is {limit / 1e6:,.0f} MB.")


def check_count(source: object, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"{source}: it has more than {limit:,} {things}, which is the limit.")


def check_channels(source: object, count: float) -> None:
    if not count <= MAX_CHANNELS:
        raise InputError(f"{source}: it promises {count:,.0f} channels, and the limit is {MAX_CHANNELS:,}.")


def check_text(path: Path, lines: int = MAX_ROWS) -> None:
    """Checks the size and the number of lines of a text file that a library will read whole."""
    check_size(path, path.stat().st_size)
    with open(path, "rb") as file:
        count = sum(block.count(b"\n") for block in iter(lambda: file.read(2**20), b""))
    check_count(path, count, lines, "lines")
