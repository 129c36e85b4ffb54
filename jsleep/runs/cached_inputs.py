"""Each night's inputs, as files in the cache.

A later run takes them only if all that they depend on is known: the night's files, the settings, the libraries and
the source. That is so of jsleep's own systems, and of a user's that says so. Any other's are computed afresh.
"""

import collections
import concurrent.futures
import dataclasses
import hashlib
import io
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jsleep.config import Config, as_dict
from jsleep.data.cohorts import copies
from jsleep.data.cohorts.cohort import Entry
from jsleep.data.night import FeatureTable, Night, as_released
from jsleep.errors import InputError
from jsleep.files import DiskFull, digest, replacing, write_bytes
from jsleep.runs import identity, input_cache, sketch, user_code
from jsleep.runs.monitor import Console
from jsleep.runs.study import Part
from jsleep.runtime import cpu_count, in_threads
from jsleep.training.inputs import night_inputs, without_dead_channels
from jsleep.training.system import System

Facts = dict[str, Any]


class Cached(NamedTuple):
    """Each readable night's `.npy` file, beside which lies an `.npz` of facts; the others' problems; the hold."""

    paths: dict[Entry, Path]
    problems: list[str]
    lock: Any


def fill(config: Config, system: System, part: Part, spare_channels: bool) -> Cached:
    """Nights are read in turn, while threads compute their inputs."""
    cohort, problems, fingerprints = part.cohort, {}, {}
    for entry in cohort.entries:
        try:
            fingerprints[entry] = cohort.fingerprint(entry)
        except (InputError, OSError) as error:
            problems[entry] = str(error)
    users = [file for file in user_code.files_of(config, system) if user_code.is_users(str(file))]
    sources = [*user_code.package_files(), *users]
    recipe = digest([_settings(config, system, part), spare_channels, user_code.content_digest(sources)])
    # A file that was saved after Python started may not be the code that is running.
    is_shared = (system.cache_inputs or user_code.is_ours(type(config))) and user_code.are_as_run(sources)
    shelf = input_cache.folder_for(recipe if is_shared else uuid.uuid4().hex)
    lock, machine = input_cache.hold(shelf, keep=is_shared), identity.machine()
    paths = {entry: shelf / f"{digest(fingerprint)}.npy" for entry, fingerprint in fingerprints.items()}

    def read(entry: Entry) -> tuple[Night | FeatureTable, Facts]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            night = cohort.load(entry, part.channels, system.fs)
        if cohort.fingerprint(entry) != fingerprints[entry]:
            raise _ChangedError(
                f"{entry.name}: its files changed while they were read. Give the command again."
            )
        messages = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
        facts = {"fingerprint": fingerprints[entry], "warnings": np.array(messages, str), "machine": machine}
        facts["marks"], dead = copies.marks_of(night), list[str]()
        if isinstance(night, Night):
            night, dead = without_dead_channels(night) if spare_channels else (as_released(night), [])
        return night, facts | {"dead": np.array(dead, str)}

    def store(entry: Entry, night: Night | FeatureTable, known: Facts) -> None:
        inputs, facts = _compute(system, entry, night)
        _store(paths[entry], inputs, facts | known | {"is_as_keyed": user_code.are_as_run(sources)})

    with Console().progress(f"Reading {part.name}") as show:
        is_intact = in_threads(lambda entry: _is_intact(paths[entry], fingerprints[entry]), list(paths))
        # Each process starts on its own share, and then finds the others' in the cache if they share a disk.
        entries = [entry for entry, intact in zip(paths, is_intact, strict=True) if not intact]
        order = sorted(range(len(entries)), key=lambda i: (i - jax.process_index()) % jax.process_count())
        pending: collections.deque[tuple[Entry, concurrent.futures.Future[None]]] = collections.deque()
        workers = min(cpu_count(), 8)

        def finish_oldest() -> None:
            entry, future = pending.popleft()
            try:
                future.result()
            except InputError as error:
                problems[entry] = str(error)

        with concurrent.futures.ThreadPoolExecutor(workers) as pool:
            for done, entry in enumerate(entries[i] for i in order):
                try:
                    if not _is_intact(paths[entry], fingerprints[entry]):
                        pending.append((entry, pool.submit(store, entry, *read(entry))))
                except (_ChangedError, DiskFull):
                    raise
                except (InputError, OSError) as error:
                    problems[entry] = str(error)
                if len(pending) > (workers if done else 0):  # The first goes alone, since it compiles.
                    finish_oldest()
                show((done + 1 - len(pending)) / len(entries), "")
            while pending:
                finish_oldest()
        show(1.0, "")
    good = {entry: path for entry, path in paths.items() if entry not in problems}
    return Cached(good, [*cohort.problems, *(problems[e] for e in cohort.entries if e in problems)], lock)


def facts_of(path: Path) -> Facts:
    """The facts beside a night's `.npy` file. The archive's own checksums are checked as it is read."""
    with path.with_suffix(".npz").open("rb") as file, np.load(file) as stored:
        return dict(stored)


class _ChangedError(InputError):
    """The night is not a bad one, so `skip_bad` must not leave it out."""


def _compute(system: System, entry: Entry, night: Night | FeatureTable) -> tuple[np.ndarray, Facts]:
    try:
        inputs, present, usable = night_inputs(system, night)
    except InputError as error:
        raise InputError(f"{entry.name}: {error}") from error
    facts = {"stages": night.stages, "present": present, "usable": usable, "offset": 0.0, "amplitude": []}
    facts["sums"] = sketch.sums_of_columns(inputs)
    if isinstance(night, Night):
        facts["offset"], facts["unit_is_given"] = night.offset, night.unit_is_given
        if night.rk_stages is not None:
            facts["rk_stages"] = night.rk_stages
        if present.any():
            typical = usable if usable.any() else present
            facts["amplitude"] = np.median(night.signals.std(axis=-1)[typical], axis=0)
    return np.ascontiguousarray(inputs), facts


def _store(path: Path, inputs: np.ndarray, facts: Facts) -> None:
    # Each file appears whole, and the facts vouch for the inputs, so writers need no lock.
    content = io.BytesIO()
    np.save(content, inputs)
    write_bytes(path, content.getbuffer())
    with replacing(path.with_suffix(".npz")) as scratch:
        np.savez(scratch, **facts, checksum=hashlib.sha256(content.getbuffer()).hexdigest())


def _is_intact(path: Path, fingerprint: str) -> bool:
    try:
        facts = facts_of(path)
        with path.open("rb") as file:
            is_whole = hashlib.file_digest(file, "sha256").hexdigest() == facts["checksum"]
        return bool(is_whole and facts["fingerprint"] == fingerprint and facts["is_as_keyed"])
    except (OSError, ValueError, EOFError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile):
        return False


def _settings(config: Config, system: System, part: Part) -> list[Any]:
    settings = system.input_settings
    if settings is None or not user_code.is_ours(type(config)):
        shared = {field.name for field in dataclasses.fields(Config)}
        settings = {key: value for key, value in as_dict(config).items() if key not in shared} | {
            **(settings or {})
        }
    x64 = jax.config.values["jax_enable_x64"]
    return [config.name, part.channels, system.fs, system.lowest_fs, settings, identity.libraries(), x64]
