"""Telling the user how a run goes, and hearing SIGTERM and Ctrl-C."""

import contextlib
import io
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import jax

from jsleep.progress import progress
from jsleep.training.services import Monitor


class Note(NamedTuple):
    """Something that a reader of a run's scores needs to know. Programs go by its `code`, never by its `text`."""

    code: str
    text: str


class Preempted(SystemExit):
    """The run was asked to stop by SIGTERM, and has saved its state."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


def say(message: str) -> None:
    if jax.process_index() == 0:
        print(message, flush=True)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a rehearsal, whose messages and warnings the real thing will repeat. Progress still shows."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


class Console(Monitor):
    """The monitor of a real run. Of several processes, only the first speaks."""

    def __init__(self) -> None:
        self._signal: int | None = None

    def say(self, message: str) -> None:
        say(message)

    def progress(self, title: str) -> Any:
        return progress(title) if jax.process_index() == 0 else super().progress(title)

    @contextlib.contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """SIGTERM and Ctrl-C then only ask the run to stop. A second Ctrl-C does not wait."""

        def hear(number: int, _: Any) -> None:
            if number == self._signal == signal.SIGINT:
                raise KeyboardInterrupt
            self.stop_requested, self._signal = True, number

        is_main = threading.current_thread() is threading.main_thread()
        numbers = [signal.SIGTERM, signal.SIGINT] if is_main else []
        previous = {number: signal.signal(number, hear) for number in numbers}
        try:
            yield
            self.stop_if_requested()
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def stop(self) -> NoReturn:
        by_key = self._signal == signal.SIGINT
        say(f"Stopped by {'Ctrl-C' if by_key else 'SIGTERM'} and saved. The same command resumes.")
        raise KeyboardInterrupt if by_key else Preempted
