"""Each pass of each fold, in metrics.jsonl and for TensorBoard."""

import json
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from etils import epath

from jsleep.errors import InputError
from jsleep.training.services import MetricsWriter

_UPLOAD_SECONDS = 30


class MetricsFiles(MetricsWriter):
    """Adds the passes that metrics.jsonl lacks, so that a resumed run repeats none.

    An object store cannot append, so there the files grow in a local folder and are copied now and then.
    """

    def __init__(self, workdir: epath.Path) -> None:
        self._workdir = workdir
        self._scratch = tempfile.TemporaryDirectory() if "://" in str(workdir) else None
        self._folder = Path(self._scratch.name if self._scratch else workdir)
        self._written: dict[tuple[str, int], int] = {}
        self._events: dict[int, Any] = {}
        self._uploaded = time.monotonic()
        if jax.process_index() == 0 and (earlier := workdir / "metrics.jsonl").exists():
            content = earlier.read_bytes()
            whole = content[: content.rfind(b"\n") + 1]  # A kill may have cut the last line short.
            if self._scratch or whole != content:
                (self._folder / "metrics.jsonl").write_bytes(whole)
            try:
                self._written = {
                    (row["phase"], row["fold"]): row["pass"] for row in map(json.loads, whole.splitlines())
                }
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(f"{earlier}: the file is damaged. Delete it, and it is rebuilt.") from error

    def write(self, phase: str, fold: int, history: Sequence[Mapping[str, float | None]]) -> None:
        known = self._written.get((phase, fold), 0)
        if jax.process_index() != 0 or len(history) <= known:
            return
        new = list(enumerate(history[known:], known + 1))
        with (self._folder / "metrics.jsonl").open("a", encoding="utf-8") as file:
            file.writelines(
                json.dumps({"phase": phase, "fold": fold, "pass": n, **own}) + "\n" for n, own in new
            )
        self._written[phase, fold] = len(history)
        self._to_tensorboard(phase, fold, new)
        if time.monotonic() - self._uploaded > _UPLOAD_SECONDS:
            self._upload()

    def close(self) -> None:
        for writer in self._events.values():
            writer.close()
        self._upload()
        if self._scratch:
            self._scratch.cleanup()

    def _to_tensorboard(self, phase: str, fold: int, passes: Sequence[tuple[int, Mapping[str, Any]]]) -> None:
        """A folder for each fold, so that TensorBoard draws the folds over each other."""
        from tensorboardX.event_file_writer import EventsWriter
        from tensorboardX.proto.event_pb2 import Event
        from tensorboardX.proto.summary_pb2 import Summary

        if fold not in self._events:
            folder = self._folder / "tensorboard" / f"fold-{fold}"
            folder.mkdir(parents=True, exist_ok=True)
            self._events[fold] = EventsWriter(str(folder / "events"), f".{time.time_ns()}")
        for number, own in passes:
            values = [
                Summary.Value(tag=f"{phase}/{k}", simple_value=v) for k, v in own.items() if v is not None
            ]
            self._events[fold].write_event(
                Event(wall_time=time.time(), step=number, summary=Summary(value=values))
            )
        self._events[fold].flush()

    def _upload(self) -> None:
        for path in self._folder.rglob("*") if self._scratch else ():
            if path.is_file():
                (self._workdir / path.relative_to(self._folder).as_posix()).write_bytes(path.read_bytes())
        self._uploaded = time.monotonic()
