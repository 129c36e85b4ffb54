"""The loop's checkpoints, kept by Orbax."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from etils import epath

from jsleep.errors import InputError
from jsleep.files import write_text
from jsleep.formats import migration
from jsleep.formats.records import is_remote
from jsleep.formats.weight_files import COMMIT_MARKER, checksums, on_host, orbax, quiet_orbax, reading, saving
from jsleep.training.services import Checkpointer
from jsleep.training.trees import PyTree, flattened

_CHECKSUMS = "checksums.json"


class Checkpoints(Checkpointer):
    """The latest state of one phase of one group of folds. A save is atomic, and all processes share in it."""

    @quiet_orbax()
    def __init__(self, folder: epath.Path, read_only: bool = False) -> None:
        ocp, self._folder = orbax(), folder
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1,
            cleanup_tmp_directories=not read_only,
            enable_async_checkpointing=False,
            read_only=read_only,
            create=not read_only,
        )
        handlers = {"arrays": ocp.PyTreeCheckpointHandler(), "progress": ocp.JsonCheckpointHandler()}
        self._manager = ocp.CheckpointManager(folder, options=options, item_handlers=handlers)

    @quiet_orbax()
    def save(self, arrays: PyTree, progress: Mapping[str, Any]) -> None:
        args, leaves = orbax().args, flattened(arrays)
        number = (self._manager.latest_step() or 0) + 1
        with saving(self._folder, leaves):
            items = args.Composite(arrays=args.PyTreeSave(leaves), progress=args.JsonSave(progress))
            self._manager.save(number, args=items)
        if jax.process_index() == 0 and not is_remote(self._folder):  # An object store keeps its own.
            write_text(self._folder / str(number) / _CHECKSUMS, json.dumps(self._checksums(number)))

    @quiet_orbax()
    def latest(self) -> tuple[dict[str, np.ndarray], dict[str, Any]] | None:
        args, number = orbax().args, self._manager.latest_step()
        if number is None:
            return None
        with reading(self._folder):
            # A kill may have come between the save and these.
            listed = self._folder / str(number) / _CHECKSUMS
            if listed.exists() and json.loads(listed.read_bytes()).items() - self._checksums(number).items():
                raise InputError(
                    f"{self._folder}: the checkpoint is damaged. Delete that folder to train its folds again."
                )
            arrays = args.PyTreeRestore(restore_args=on_host(self._manager.item_metadata(number).arrays.tree))
            saved = self._manager.restore(
                number, args=args.Composite(arrays=arrays, progress=args.JsonRestore())
            )
            return saved.arrays, migration.checkpoint_progress(saved.progress)

    @quiet_orbax()
    def close(self) -> None:
        self._manager.close()

    def _checksums(self, number: int) -> dict[str, str]:
        """Orbax reads damaged values without complaint."""
        found = checksums(self._folder / str(number))
        return {name: checksum for name, checksum in found.items() if not name.endswith(COMMIT_MARKER)}


@quiet_orbax()
def has_checkpoint(folder: epath.Path) -> bool:
    """Whether the folder of a `Checkpoints` holds a whole save. A process may ask on its own."""
    return folder.is_dir() and any(orbax().step.standard_name_format().find_all(folder))
