"""Orbax storage of arrays by name. They come back on the host, so any number of devices can take them."""

import contextlib
import errno
import hashlib
import importlib
import json
import logging
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl.logging import get_absl_logger
from etils import epath

from jsleep.errors import InputError
from jsleep.files import writing

_METADATA_BYTES = 2**20


def orbax() -> Any:
    """`orbax.checkpoint`, which is slow to import, and logs as it is."""
    with quiet_orbax():
        return importlib.import_module("orbax.checkpoint")


def save_arrays(path: epath.Path, leaves: Mapping[str, Any]) -> None:
    ocp = orbax()
    with saving(path, leaves), quiet_orbax(), ocp.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(path, dict(leaves), force=True)
    # Orbax notes the absolute path in this marker, but only looks for the file. A model should not carry it.
    if jax.process_index() == 0 and (marker := path / "commit_success.txt").exists():
        marker.write_text("")


def load_arrays(path: epath.Path) -> dict[str, np.ndarray]:
    ocp = orbax()
    with reading(path), quiet_orbax(), ocp.PyTreeCheckpointer() as checkpointer:
        names = checkpointer.metadata(path).item_metadata.tree
        on_host = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
        return checkpointer.restore(path, restore_args=on_host)


def load_intact_arrays(path: epath.Path) -> dict[str, np.ndarray]:
    """`load_arrays`, for files that match their checksums.

    Orbax is slow to import beside scoring one night. So TensorStore reads Orbax's usual layout on a local
    disk, and any other is left to Orbax.
    """
    import tensorstore as ts

    with reading(path):
        names = (
            None
            if "://" in str(path)
            else _names_in_usual_layout(json.loads((path / "_METADATA").read_bytes()))
        )
        if names is None:
            return load_arrays(path)
        files = {"driver": "file", "path": f"{os.path.realpath(path)}/"}
        store = ts.KvStore.open({"driver": "ocdbt", "base": files}).result()
        spec = {"driver": "zarr", "fill_missing_data_reads": False}
        opening = {name: ts.open(spec, kvstore=store / f"{name}/", open=True, read=True) for name in names}
        arrays = {name: array.result().read() for name, array in opening.items()}
        return {name: array.result() for name, array in arrays.items()}


def _names_in_usual_layout(metadata: Mapping[str, Any]) -> list[str] | None:
    """The arrays' names, if each is a Zarr 2 array with all its chunks stored, in one OCDBT database."""
    layout = [metadata.get(key) for key in ("use_ocdbt", "use_zarr3", "store_array_data_equal_to_fill_value")]
    if layout != [True, False, True]:
        return None
    return [leaf["key_metadata"][0]["key"] for leaf in metadata["tree_metadata"].values()]


@contextlib.contextmanager
def saving(path: epath.Path, leaves: Mapping[str, Any]) -> Iterator[None]:
    """Looks for room first, as TensorStore's threads each print a traceback when the disk fills under them."""
    with writing(path):
        if "://" not in str(path):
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
