"""The loop's checkpoints, kept by Orbax."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath

from jsleep.errors import InputError
from jsleep.files import write_text
from jsleep.runs.storage import checksums, load_arrays, orbax, quiet_orbax, reading, saving
from jsleep.training.services import Checkpointer
from jsleep.training.trees import PyTree, flattened

ocp = orbax()
_CHECKSUMS = "checksums.json"


class Checkpoints(Checkpointer):
    """The latest state of one phase of one group of folds. A save is atomic, and all processes share in it."""

    @quiet_orbax()
    def __init__(self, folder: epath.Path) -> None:
        self._folder = folder
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        self._manager = ocp.CheckpointManager(folder, options=options)

    @quiet_orbax()
    def save(self, arrays: PyTree, progress: Mapping[str, Any]) -> None:
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(flattened(arrays)), progress=ocp.args.JsonSave(progress)
        )
        number = (self._manager.latest_step() or 0) + 1
        with saving(self._folder, flattened(arrays)):
            self._manager.save(number, args=items)
        if jax.process_index() == 0 and "://" not in str(self._folder):  # An object store keeps its own.
            write_text(self._folder / str(number) / _CHECKSUMS, json.dumps(self._checksums(number)))

    @quiet_orbax()
    def latest(self) -> tuple[dict[str, np.ndarray], dict[str, Any]] | None:
        number = self._manager.latest_step()
        if number is None:
            return None
        with reading(self._folder):
            listed = self._folder / str(number) / _CHECKSUMS  # Earlier releases wrote none.
            if listed.exists() and json.loads(listed.read_bytes()).items() - self._checksums(number).items():
                raise InputError(
                    f"{self._folder}: the checkpoint is damaged. Delete that folder to train its folds again."
                )
            progress = self._manager.restore(number, args=ocp.args.Composite(progress=ocp.args.JsonRestore()))
        return load_arrays(self._folder / str(number) / "arrays"), progress["progress"]

    @quiet_orbax()
    def close(self) -> None:
        self._manager.close()

    def _checksums(self, number: int) -> dict[str, str]:
        """Orbax reads damaged values without complaint. Its markers do not count, as they hold a path."""
        found = checksums(self._folder / str(number))
        return {name: checksum for name, checksum in found.items() if not name.endswith("commit_success.txt")}
