"""Each pass of each fold, in metrics.jsonl and for TensorBoard."""

import collections
import json
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jsleep.errors import InputError
from jsleep.formats.records import is_remote
from jsleep.runs.workdir import Workdir
from jsleep.training.services import MetricsWriter

_UPLOAD_SECONDS = 30
# A TensorBoard writer holds two threads and three files open. Any further folds get theirs when the run stops or ends.
_LIVE_FOLDS = 40


class MetricsFiles(MetricsWriter):
    """Adds the passes that metrics.jsonl lacks, so that a resumed run repeats none.

    An object store cannot append, so there the files grow in a local folder and are copied now and then.
    """

    def __init__(self, workdir: Workdir) -> None:
        self._workdir = workdir
        self._scratch = tempfile.TemporaryDirectory() if is_remote(workdir.path) else None
        self._local = Workdir(self._scratch.name) if self._scratch else workdir
        self._written: dict[tuple[str, int], int] = {}
        self._boards: dict[int, Any] = {}
        self._waiting = collections.defaultdict[int, list[tuple[str, float, int, float]]](list)
        self._uploaded = time.monotonic()
        if jax.process_index() == 0 and workdir.metrics_file.exists():
            content = workdir.metrics_file.read_bytes()
            whole = content[: content.rfind(b"\n") + 1]  # A kill may have cut the last line short.
            if self._scratch or whole != content:
                self._local.metrics_file.write_bytes(whole)
            try:
                self._written = {
                    (row["phase"], row["fold"]): row["pass"] for row in map(json.loads, whole.splitlines())
                }
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(
                    f"{workdir.metrics_file}: the file is damaged. Delete it, and it is rebuilt."
                ) from error

    def write(self, phase: str, fold: int, history: Sequence[Mapping[str, float | None]]) -> None:
        known = self._written.get((phase, fold), 0)
        if jax.process_index() != 0 or len(history) <= known:
            return
        with open(self._local.metrics_file, "a", encoding="utf-8") as file:
            for number, values in enumerate(history[known:], known + 1):
                file.write(json.dumps({"phase": phase, "fold": fold, "pass": number, **values}) + "\n")
                self._waiting[fold] += [
                    (f"{phase}/{name}", value, number, time.time())
                    for name, value in values.items()
                    if value is not None
                ]
        self._written[phase, fold] = len(history)
        if fold in self._boards or len(self._boards) < _LIVE_FOLDS:
            self._to_tensorboard(fold)
        if time.monotonic() - self._uploaded > _UPLOAD_SECONDS:
            self._upload()

    def close(self) -> None:
        for fold in dict.fromkeys([*self._boards, *self._waiting]):
            self._to_tensorboard(fold)
            self._boards.pop(fold).close()
        self._upload()
        if self._scratch:
            self._scratch.cleanup()

    def _to_tensorboard(self, fold: int) -> None:
        """A folder for each fold, so that TensorBoard draws the folds over each other."""
        from tensorboardX import SummaryWriter

        if fold not in self._boards:
            folder = str(self._local.tensorboard / f"fold-{fold}")
            suffix = (
                f".{time.time_ns()}"  # Otherwise a run that resumes within a second would replace its file.
            )
            self._boards[fold] = SummaryWriter(folder, max_queue=1000, flush_secs=2, filename_suffix=suffix)
        for tag, value, step, walltime in self._waiting.pop(fold, ()):
            self._boards[fold].add_scalar(tag, value, step, walltime)

    def _upload(self) -> None:
        local = Path(self._local.path)
        for path in local.rglob("*") if self._scratch else ():
            if path.is_file():
                (self._workdir.path / path.relative_to(local).as_posix()).write_bytes(path.read_bytes())
        self._uploaded = time.monotonic()
