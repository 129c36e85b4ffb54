"""Arrays by name, stored by Orbax. They come back on the host, so any number of devices can take them."""

import contextlib
import errno
import hashlib
import importlib
import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl.logging import get_absl_logger
from etils import epath

from jsleep.errors import InputError
from jsleep.files import writing
from jsleep.formats.records import is_remote

# Orbax looks for this file to know that a save is whole. It notes the absolute path in it, and never reads that.
COMMIT_MARKER = "commit_success.txt"
_METADATA_BYTES = 2**20


def orbax() -> Any:
    """`orbax.checkpoint`, which is slow to import, and logs as it is imported."""
    with quiet_orbax():
        return importlib.import_module("orbax.checkpoint")


def save_arrays(path: epath.Path, leaves: Mapping[str, Any]) -> None:
    with saving(path, leaves), quiet_orbax(), orbax().PyTreeCheckpointer() as checkpointer:
        checkpointer.save(path, dict(leaves), force=True)
    if jax.process_index() == 0 and (path / COMMIT_MARKER).exists():  # A model is passed around.
        (path / COMMIT_MARKER).write_text("")


def load_arrays(path: epath.Path) -> dict[str, np.ndarray]:
    with reading(path), quiet_orbax(), orbax().PyTreeCheckpointer() as checkpointer:
        # Orbax would cancel `link/..`, and read other files than those that were checked.
        path = path if is_remote(path) else epath.Path(os.path.realpath(path))
        names = checkpointer.metadata(path).item_metadata.tree
        return checkpointer.restore(path, restore_args=on_host(names))


def on_host(names: Iterable[str]) -> dict[str, Any]:
    """The `restore_args` that give these arrays as NumPy's."""
    as_numpy = orbax().RestoreArgs(restore_type=np.ndarray)
    return dict.fromkeys(names, as_numpy)


@contextlib.contextmanager
def saving(path: epath.Path, leaves: Mapping[str, Any]) -> Iterator[None]:
    """Looks for room first, as TensorStore's threads each print a traceback when the disk fills under them."""
    with writing(path):
        if not is_remote(path):
            folder = next(folder for folder in (path, *path.parents) if folder.exists())
            if (
                shutil.disk_usage(folder).free
                < sum(leaf.nbytes for leaf in leaves.values()) + _METADATA_BYTES
            ):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        yield


@contextlib.contextmanager
def reading(path: epath.Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Orbax and TensorStore report damage as many types, bare Exception included.
        cause = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
        raise InputError(f"{path}: the stored weights are damaged or incomplete ({cause}).") from error


@contextlib.contextmanager
def quiet_orbax() -> Iterator[None]:
    """Orbax logs what it then handles or raises, such as a save left unfinished by a kill. Other logs go on."""

    def is_not_orbax(record: logging.LogRecord) -> bool:
        return "orbax" not in Path(record.pathname).parts

    # Without a handler on the root logger, absl would install one, and the user's `basicConfig` would do nothing.
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    get_absl_logger().addFilter(is_not_orbax)
    try:
        yield
    finally:
        get_absl_logger().removeFilter(is_not_orbax)
        logging.root.removeHandler(placeholder)


def checksums(folder: epath.Path, prefix: str = "") -> dict[str, str]:
    """The SHA-256 of each file below `folder`, by its path from there."""
    found: dict[str, str] = {}
    for path in sorted(folder.iterdir()) if folder.is_dir() else []:
        if path.is_dir():
            found |= checksums(path, f"{prefix}{path.name}/")
        else:
            with path.open("rb") as file:
                found[prefix + path.name] = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type]
    return found
