"""Showing how far some work has come: a bar on a terminal or in a notebook, and a line now and then in a log."""

import contextlib
import io
import sys
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

_LOG_SECONDS = 30
_REDRAW_SECONDS = 0.25
# Work that ends sooner is not shown, so that a run's many short stages do not fill the screen.
_QUIET_SECONDS = 1.0
_LINE = "{desc}: {percentage:.0f}%{postfix}, {remaining} left"
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left{postfix}"


class Show(Protocol):
    def __call__(self, done: float, remark: str = "", /) -> None: ...


@contextlib.contextmanager
def progress(title: str) -> Iterator[Show]:
    """Yields `show(share done, remark)`, which writes to stderr. Work that gives a remark is shown however short."""
    # In a notebook without widgets, tqdm warns, and writes text.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    is_log = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    bar: Any = None

    def show(done: float, remark: str = "", /) -> None:
        nonlocal bar
        if bar is None:  # The first call comes after any compilation, so the speed counts from here.
            quiet_seconds = _LOG_SECONDS if is_log else _QUIET_SECONDS
            bar = tqdm(
                desc=title,
                total=1.0,
                initial=done,
                postfix=remark,
                file=_Lines() if is_log else None,
                bar_format=_LINE if is_log else _BAR,
                mininterval=_LOG_SECONDS if is_log else _REDRAW_SECONDS,
                miniters=0,
                delay=0 if remark else quiet_seconds,
            )
        bar.set_postfix_str(remark, refresh=False)
        bar.update(done - bar.n)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


class _Lines(io.TextIOBase):
    """Takes what tqdm would draw over one line of a terminal, and gives each new state a line of its own."""

    def __init__(self) -> None:
        self._last = ""

    def write(self, text: str) -> int:
        line = text.strip().removesuffix(", ? left").removesuffix(", 00:00 left")
        if line and line != self._last:
            print(line, file=sys.stderr, flush=True)
            self._last = line
        return len(text)
