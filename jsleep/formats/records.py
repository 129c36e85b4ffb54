"""The JSON files that jsleep stores: their formats, reading and writing them, and what run.json holds."""

import dataclasses
import importlib.util
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from etils import epath

from jsleep.errors import InputError
from jsleep.files import write_text

WORKDIR_FORMAT = 3
CODE_FORMAT = 1
RESULTS_FORMAT = 1
PANELS_FORMAT = 1
MODEL_FORMAT = 2
LIST_FORMAT = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rules:
    """How a run treats its data. The defaults are those of a new run, and a stored run keeps the ones it began with.

    Attributes:
      spare_dead_channels: a night goes on without its dead channels. Otherwise only missing, flat and clipped epochs
        are unusable.
      manifest_folds: a manifest's fold column gives the folds.
      refuse_leaks: otherwise no person is taken to be in two cohorts, and a leak is a note in the results.
      summarise_usable: the run knows its inputs by a summary of the usable epochs. One of all epochs cannot be
        compared where some are unusable.
      starter: the weights that `init_from=starter` names.
      first_reading: the reading settings under which the files' digests were taken, if the run may be given others.
    """

    spare_dead_channels: bool = True
    manifest_folds: bool = True
    refuse_leaks: bool = True
    summarise_usable: bool = True
    starter: str = "starter"
    first_reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunRecord:
    """run.json, which tells one run from another. The fields with defaults are not stored: `migration` sets them.

    Attributes:
      config: the settings, by name.
      group_size: the folds that are trained together. The groups name the checkpoints.
      data_fingerprint: stands for the data.
      lists_outputs: whether the run lists what it writes, so that an edited or deleted file can be told.
      marks: what is known of the run's code where there is no code.json, as in `Identity.anywhere`.
      fixed_settings: those that must keep their values, because what they lead to was not recorded.
    """

    system: str
    config: Mapping[str, Any]
    group_size: int
    data_fingerprint: str
    rules: Rules = dataclasses.field(default_factory=Rules)
    lists_outputs: bool = True
    marks: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    fixed_settings: tuple[str, ...] = ()


def as_path(path: str | os.PathLike[str]) -> epath.Path:
    """An absolute local path, as Orbax needs, or an address in Google Cloud Storage."""
    if not is_remote(path):
        return epath.Path(Path(path).expanduser().absolute())
    if not str(path).startswith("gs://"):
        raise InputError(f"{path}: Orbax stores weights only in a local folder, or at a gs:// address.")
    if not importlib.util.find_spec("gcsfs"):
        raise InputError(f"{path}: this address needs another package: pip install gcsfs")
    return epath.Path(path)


def is_remote(path: str | os.PathLike[str]) -> bool:
    return "://" in str(path)


def read_record(path: epath.Path, newest_format: int) -> dict[str, Any]:
    """A file as it stands, checked for damage and for a format that this release does not know."""
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"] = int(record["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    if version > newest_format:
        raise InputError(
            f"{path}: format {version} was written by a newer jsleep; this one reads up to {newest_format}. "
            "Upgrade jsleep."
        )
    return record


def damaged(path: epath.Path, error: Exception) -> InputError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
    return InputError(
        f"{path}: the file is damaged, or was not written by jsleep ({cause}). Nothing was changed."
    )


def record_text(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def write_record(path: epath.Path, record: Mapping[str, Any]) -> None:
    if jax.process_index() == 0:
        write_text(path, record_text(record))
