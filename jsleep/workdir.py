"""A run's folder: whose it is, and what it holds."""

import contextlib
import dataclasses
import importlib.util
import json
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from etils import epath

from jsleep.config import EXECUTION_FIELDS, as_dict, as_text, following, stored_settings, without_additions
from jsleep.errors import InputError
from jsleep.files import write_text
from jsleep.report import manuscript
from jsleep.written import Written

WORKDIR_FORMAT = 3
CODE_FORMAT = 1
RESULTS_FORMAT = 1
PANELS_FORMAT = 1
# What people read, and may edit. These go by the rule of `Written`.
OUTPUTS = ("predictions.csv", "report.html", "panels.json", "results.json")
# What those are of. run.json tells one run from another.
RUN = "run"
# What only jsleep reads, in the order of removal, with the run's record last.
_STATE = (
    "model/model.json",
    "model/weights",
    "model/weights.orbax-checkpoint-tmp*",
    "checkpoints/folds-[0-9]*-[0-9]*",
    "metrics.jsonl",
    "tensorboard/fold-[0-9]*/events.out.tfevents.*",
    "code.json",
)
_FOLDERS = (manuscript.FOLDER, "model", "checkpoints", "tensorboard/fold-[0-9]*", "tensorboard")
# Up to format 2, a release guessed what these now have to say. Its runs may be given them, and go on.
READING_FIELDS = ("stage_codes", "hypnogram_options", "unit", "trim_wake", "cohort_settings")
START_AGAIN = "Nothing was changed. Choose another --workdir, or start this one again with --overwrite."


def as_path(path: str | os.PathLike[str]) -> epath.Path:
    """An absolute local path, as Orbax needs, or an object store's address."""
    if "://" not in str(path):
        return epath.Path(Path(path).expanduser().absolute())
    if not str(path).startswith(("gs://", "s3://")):
        raise InputError(f"{path}: Orbax writes to a local folder, or to a gs:// or s3:// address.")
    package = "gcsfs" if str(path).startswith("gs") else "s3fs"
    if not importlib.util.find_spec(package):
        raise InputError(f"{path}: this address needs another package: pip install {package}")
    return epath.Path(path)


def read_record(path: epath.Path, newest_format: int) -> dict[str, Any]:
    """A JSON file of ours, checked for damage and for a format that this release does not know."""
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged, or was not written by jsleep ({error}).") from error
    if version > newest_format:
        raise InputError(
            f"{path}: format {version} was written by a newer jsleep; this one reads up to {newest_format}. "
            "Upgrade jsleep."
        )
    return record


def record_text(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def write_record(path: epath.Path, record: Mapping[str, Any]) -> None:
    if jax.process_index() == 0:
        write_text(path, record_text(record))


def read_results(workdir: str | os.PathLike[str]) -> dict[str, Any]:
    """A finished run's results.json."""
    path = as_path(workdir) / "results.json"
    if not path.exists():
        raise InputError(f"{workdir}: there is no results.json, so this is not a finished run's workdir.")
    return read_record(path, RESULTS_FORMAT)


def config_record(config: Any) -> dict[str, Any]:
    return json.loads(json.dumps(as_dict(config)))


def earlier_run(
    workdir: epath.Path, config: Any, overwrite: bool = False, asked_for: Collection[str] = ()
) -> dict[str, Any] | None:
    """The record of the run to go on with, if `workdir` holds one. A folder that holds anything else is refused.

    `asked_for` names the settings that are known to be the user's choice, even where they have their defaults.
    """
    advice = "Nothing was changed. Choose another --workdir."
    if workdir.exists() and not workdir.is_dir():
        raise InputError(f"{workdir}: this is a file, not a folder. {advice}")
    if not (workdir / "run.json").exists():
        names = (*OUTPUTS, "checkpoints", "model", "metrics.jsonl", "code.json")
        if found := [name for name in names if (workdir / name).exists()]:
            raise InputError(f"{workdir}: it holds {', '.join(found)} from something else. {advice}")
        return None
    record = read_record(workdir / "run.json", WORKDIR_FORMAT)
    if not {"system", "config", "data_fingerprint"} <= record.keys():
        raise InputError(
            f"{workdir / 'run.json'}: the file is damaged, or was not written by jsleep. {advice}"
        )
    is_new = overwrite or not _has_progress(workdir)
    if is_new or not (workdir / "results.json").exists():
        check_outputs(workdir, record)
    if is_new:
        _check_links(workdir)
        return None
    if record["system"] != config.name:
        raise InputError(f"{workdir}: it holds a run of {record['system']}, not {config.name}. {START_AGAIN}")
    # Files are compared by content.
    then = config_record(type(config)()) | stored_settings(config, record["config"])
    by_content = {"data", "test_data", "split"} if record["format_version"] > 1 else {"data"}
    by_content |= {"folds"} if config.name == "cross_validate" else set()
    by_content |= set() if is_current(record) else set(READING_FIELDS)
    now = config_record(config)
    now = config_record(as_begun(config, record)) | {key: now[key] for key in asked_for if key in now}
    differences = [
        f"{key} was {then[key]!r}, now {value!r}"
        for key, value in now.items()
        if then[key] != value and key not in EXECUTION_FIELDS | by_content
    ]
    if differences:
        advice = START_AGAIN
        # The papers' files have gained the variant since release 0.1.0.
        if now.get("variant") == "paper" and "variant" not in record["config"]:
            off = [key for key in without_additions(config) if then[key] != getattr(type(config), key)]
            flags = "".join(f" --set={key}={as_text(then[key])}" for key in off)
            advice += f" To go on with it as it began, add --set=variant=default{flags}."
        raise InputError(
            f"{workdir}: it holds a run with a different config ({'; '.join(differences)}). {advice}"
        )
    return record


def as_begun(config: Any, record: Mapping[str, Any] | None) -> Any:
    """A run that is older than a field goes on as it began, where that field is left at its default.

    It also keeps the sizes that it took from its starting model.
    """
    kept = {
        key: value
        for key, value in getattr(config, "added_fields", {}).items()
        if record
        and key not in record["config"]
        and getattr(config, key) == getattr(type(config), key) != value
    }
    config = dataclasses.replace(config, **kept) if kept else config
    return following(config, record["config"]) if record else config


def is_current(record: Mapping[str, Any]) -> bool:
    """Whether this run.json is of a release that lists its outputs, guesses nothing, and refuses every leak."""
    return record["format_version"] > 2


def check_outputs(workdir: epath.Path, record: Mapping[str, Any]) -> None:
    """Refuses a workdir in which a run would replace a file that is not its own, or has been edited."""
    if is_current(record):
        Written(workdir).check(OUTPUTS)


def make_room(workdir: epath.Path) -> None:
    """Moves an earlier release's outputs out of the way."""
    path = workdir / "run.json"
    if jax.process_index() == 0 and path.exists() and not is_current(read_record(path, WORKDIR_FORMAT)):
        Written(workdir).set_aside(reversed(OUTPUTS))


def clear(workdir: epath.Path) -> None:
    """Removes what an earlier run wrote, and nothing else. results.json, the mark of a finished run, goes first."""
    if jax.process_index() != 0 or not (workdir / "run.json").exists():
        return
    for folder in (workdir, workdir / manuscript.FOLDER):
        Written(folder).clear()
    for path in _state_of(workdir):
        path.rmtree() if path.is_dir() and not os.path.islink(path) else path.unlink()
    for folder in (folder for name in _FOLDERS for folder in list(workdir.glob(name))):
        if folder.is_dir() and not os.path.islink(folder) and not any(folder.iterdir()):
            folder.rmtree()
    (workdir / "run.json").unlink()


def holds(workdir: epath.Path, path: str | os.PathLike[str]) -> bool:
    """Whether `path` is the workdir or lies in it, by any way of writing either."""
    ours, other = (Path(str(p) if "://" in str(p) else os.path.realpath(p)) for p in (workdir, as_path(path)))
    return other.is_relative_to(ours)


def _state_of(workdir: epath.Path) -> list[epath.Path]:
    return [path for pattern in _STATE for path in workdir.glob(pattern)]


def _check_links(workdir: epath.Path) -> None:
    for path in _state_of(workdir):
        if not holds(workdir, path.parent):
            raise InputError(
                f"{path} lies outside the workdir, by a link, so it may be another run's. Nothing was changed. "
                "Remove the link, or empty the folder that it leads to."
            )


def _has_progress(workdir: epath.Path) -> bool:
    """Whether there is anything to lose. A run that failed before its first checkpoint leaves nothing."""
    saves = (path for path in workdir.glob("checkpoints/*/*/*") if path.name.isdigit())
    is_remote = "://" in str(workdir)  # There a save has its final name before it is whole.
    return any((workdir / name).exists() for name in ("results.json", "model/model.json")) or any(
        not is_remote or (path / "commit_success.txt").exists() for path in saves
    )


@contextlib.contextmanager
def locked(workdir: epath.Path) -> Iterator[None]:
    """Keeps a second command out of a local workdir. The lock ends with the process, however that ends."""
    import filelock

    if "://" in str(workdir) or jax.process_index() != 0:
        yield
        return
    workdir.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(workdir / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{workdir}: another command is running in this workdir.") from None
    except NotImplementedError:  # Some cluster file systems have no locks.
        pass
    try:
        yield
    finally:
        lock.release()
