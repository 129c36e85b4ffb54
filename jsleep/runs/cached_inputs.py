"""Each night's inputs, through the cache.

A recipe is keyed by its settings and by the code that can be found. As no digest sees all code, one cached night
is also computed again, and a recipe that now gives something else starts a new shelf.
"""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import json
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jsleep.config import Config, as_dict
from jsleep.data.cohorts.cohort import Entry
from jsleep.data.night import FeatureTable, Night, as_released
from jsleep.errors import InputError
from jsleep.files import replacing
from jsleep.inference.inputs import night_inputs, without_dead_channels
from jsleep.inference.system import System
from jsleep.runs import input_cache, sketch, user_code
from jsleep.runs.monitor import Console
from jsleep.runs.study import Part
from jsleep.runtime import cpu_count

_ROUNDING = 1e-5


class Cached(NamedTuple):
    """Each readable night's `.npy` file, beside which lies an `.npz` of facts; the others' problems; the hold."""

    paths: dict[Entry, Path]
    problems: list[str]
    lock: Any


class _Computed(NamedTuple):
    inputs: np.ndarray
    facts: dict[str, Any]


def fill(config: Config, system: System, part: Part, spare_channels: bool) -> Cached:
    """Nights are read in turn, while threads compute their inputs."""
    cohort, problems, fingerprints = part.cohort, {}, {}
    for entry in cohort.entries:
        try:
            fingerprints[entry] = cohort.fingerprint(entry)
        except (InputError, OSError) as error:
            problems[entry] = str(error)
    files = {entry: f"{digest(fingerprint)}.npy" for entry, fingerprint in fingerprints.items()}

    def read(entry: Entry) -> Callable[[], _Computed]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            night = cohort.load(entry, part.channels, system.fs)
        messages = [str(w.message) for w in caught if issubclass(w.category, UserWarning)]
        dead: list[str] = []
        if isinstance(night, Night):
            night, dead = without_dead_channels(night) if spare_channels else (as_released(night), [])
        facts = {"fingerprint": fingerprints[entry], "warnings": np.array(messages, str)}
        return functools.partial(_compute, system, entry, night, facts | {"dead": np.array(dead, str)})

    @functools.cache
    def computed(entry: Entry) -> _Computed | None:
        try:
            return read(entry)()
        except (InputError, OSError) as error:
            problems[entry] = str(error)
            return None

    with Console().progress(f"Reading {part.name}") as show:
        recipe = digest([_recipe(config, system, part), spare_channels])
        shelf, lock = _shelf(input_cache.folder_for(recipe), files, computed)
        # Each process starts on its own share, and then finds the others' in the cache if they share a disk.
        entries = [entry for entry in files if entry not in problems]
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
                    if not _is_whole(path := shelf / files[entry]):
                        pending.append((entry, pool.submit(_store, read(entry), path)))
                except (InputError, OSError) as error:
                    problems[entry] = str(error)
                if len(pending) > workers:
                    finish_oldest()
                show((done + 1 - len(pending)) / len(entries), "")
            while pending:
                finish_oldest()
        show(1.0, "")
    paths = {entry: shelf / file for entry, file in files.items() if entry not in problems}
    return Cached(paths, [*cohort.problems, *(problems[e] for e in cohort.entries if e in problems)], lock)


def _shelf(
    recipe: Path, files: dict[Entry, str], computed: Callable[[Entry], _Computed | None]
) -> tuple[Path, Any]:
    """The shelf on which a night is what the system now makes of it, or else a new one; and a hold on it."""
    outdated = []
    for shelf in sorted(recipe.glob("*")):
        entry = next((e for e, file in files.items() if _is_whole(shelf / file) and computed(e)), None)
        if entry and (now := computed(entry)):
            lock = input_cache.hold(shelf)
            if _matches(shelf / files[entry], now):
                return shelf, lock
            outdated.append(shelf.name)
    for entry, file in files.items():
        if now := computed(entry):
            # Named by its content, so that processes which start together fill the same one.
            shelf = recipe / digest([file, hashlib.sha256(now.inputs.tobytes()).hexdigest(), outdated])[:16]
            lock = input_cache.hold(shelf)
            _store(lambda: now, shelf / file)
            return shelf, lock
    return recipe, None


def _matches(path: Path, now: _Computed) -> bool:
    with contextlib.suppress(OSError), np.load(path.with_suffix(".npz")) as facts:
        then = np.load(path)
        if then.shape != now.inputs.shape:
            return False
        typical = np.abs(then).mean(axis=0, dtype=float).astype(np.float32)
        close = np.abs(then - now.inputs) <= _ROUNDING * np.maximum(np.abs(then), typical)
        return bool(close.all()) and all(np.array_equal(facts[k], now.facts[k]) for k in ("stages", "usable"))
    return False


def _compute(system: System, entry: Entry, night: Night | FeatureTable, known: dict[str, Any]) -> _Computed:
    try:
        inputs, present, usable = night_inputs(system, night)
    except InputError as error:
        raise InputError(f"{entry.name}: {error}") from error
    facts = {"stages": night.stages, "present": present, "usable": usable, "offset": 0.0, "amplitude": []}
    facts |= known | {"sums": sketch.sums_of_columns(inputs)}
    if isinstance(night, Night):
        facts |= {"offset": night.offset} | (
            {} if night.rk_stages is None else {"rk_stages": night.rk_stages}
        )
        if present.any():
            typical = usable if usable.any() else present
            facts["amplitude"] = np.median(night.signals.std(axis=-1)[typical], axis=0)
    return _Computed(np.ascontiguousarray(inputs), facts)


def _store(compute: Callable[[], _Computed], path: Path) -> None:
    inputs, facts = compute()
    # Each file appears whole, and writers of one key write the same content, so they need no lock.
    with replacing(path) as scratch:
        np.save(scratch, inputs)
    with replacing(path.with_suffix(".npz")) as scratch:
        np.savez(scratch, **facts)


def _is_whole(path: Path) -> bool:
    try:
        with path.with_suffix(".npz").open("rb") as file:
            return len(np.load(path, mmap_mode="r")) == len(np.load(file)["stages"])
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
        return False


def _recipe(config: Config, system: System, part: Part) -> str:
    settings = system.input_settings
    if settings is None:
        shared = {field.name for field in dataclasses.fields(Config)}
        settings = {key: value for key, value in as_dict(config).items() if key not in shared}
    package = Path(__file__).parents[1]
    sources = sorted(
        path for own in ("data", "transforms", "features") for path in (package / own).rglob("*.py")
    )
    sources += [Path(inspect.getfile(kind)) for kind in type(config).__mro__[:-1] if _has_file(kind)]
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return digest(
        [
            config.name,
            part.channels,
            system.fs,
            system.lowest_fs,
            settings,
            code,
            user_code.digest(system.inputs),
        ]
    )


def _has_file(kind: type) -> bool:
    try:
        return Path(inspect.getfile(kind)).is_file()
    except (OSError, TypeError):  # A class typed into a notebook.
        return False


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:32]
