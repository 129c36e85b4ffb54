"""Opening what is to be compared: finished runs, and folders of hypnograms."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from etils import epath

from jsleep.comparing.hypnogram_folders import read_stagings
from jsleep.comparing.stagings import Staging, Stagings
from jsleep.data import limits
from jsleep.data.night import UNSCORED
from jsleep.errors import InputError, suggestion
from jsleep.evaluation.predictions import distinct
from jsleep.evaluation.read_back import epoch_seconds_of, read_predictions
from jsleep.runs.study import distinct_names
from jsleep.workdir import RESULTS_FORMAT, as_path, read_record, read_results

READING = ("stage_codes", "hypnogram_options")
# The results of a model on another cohort, as release 0.1.0 wrote them.
_OLD_EVALUATION = "evaluation.json"


@dataclasses.dataclass(frozen=True, eq=False)
class Contender:
    """A run, a program or a scorer.

    Attributes:
      given: its path as the user wrote it, or the name that the user gave it.
      name: a short one, for tables and figures.
      results: a run's results.json; empty for a folder of hypnograms.
    """

    given: str
    name: str
    path: epath.Path
    stagings: Stagings
    results: Mapping[str, Any]

    @property
    def epoch_seconds(self) -> float:
        return epoch_seconds_of(self.results)


def open_contenders(
    runs: Sequence[str | os.PathLike[str]],
    scorers: Sequence[str | os.PathLike[str]],
    settings: Mapping[str, str],
) -> tuple[list[Contender], list[Contender]]:
    """Those that are judged, and the scorers. `settings` are for all folders, or as `NAME.key` for one."""
    sides = [[own for given in side for own in _expanded(os.fspath(given))] for side in (runs, scorers)]
    for side in sides:
        paths = [os.path.realpath(path) for _, path in side]
        if twice := [path for (_, path), real in zip(side, paths, strict=True) if paths.count(real) > 1]:
            raise InputError(f"{twice[0]} is named twice.")
    unnamed = list(dict.fromkeys(path for side in sides for name, path in side if not name))
    short = dict(zip(unnamed, distinct_names(unnamed) if unnamed else (), strict=True))
    _check_settings(settings, {name or short[path] for side in sides for name, path in side})
    judged: list[Contender] = []
    judges: list[Contender] = []
    for side, found in zip(sides, (judged, judges), strict=True):
        for label, path in side:
            name = label or short[path]
            reading = {key: settings.get(f"{name}.{key}", settings.get(key, "")) for key in READING}
            found += _opened(label or path, name, path, reading)
    if runs_among := [own.given for own in judges if own.results]:
        raise InputError(f"{runs_among[0]} is a run. --scorers takes folders of hypnograms, or a cohort.")
    names = [own.name for own in judges]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two scorers are called {twice[0]}.")
    return judged, judges


def _expanded(given: str) -> list[tuple[str, str]]:
    """The name, if any, and the path of `NAME=PATH`. A sweep's folder stands for its runs."""
    name, path = "", given
    if "=" in given and not as_path(given).exists():
        name, _, path = given.partition("=")
    if not (path and as_path(path).exists()):
        parent = Path(path).parent
        nearby = [str(own) for own in parent.iterdir() if own.is_dir()] if parent.is_dir() else []
        advice = suggestion(path, nearby)
        raise InputError(
            f"There is no run or folder {path!r}." + (f" {advice}" if advice.startswith("Did") else "")
        )
    folder = as_path(path)
    inside = sorted(folder.glob("[!.]*")) if folder.is_dir() and not _is_run(folder) else []
    runs = [own for own in inside if own.is_dir() and _is_run(own)]
    if runs and (runs == inside or (folder / "table.csv").exists()):
        return [(name, os.path.join(path, own.name)) for own in runs]
    return [(name, path)]


def _is_run(folder: epath.Path) -> bool:
    has_results = any((folder / name).exists() for name in ("results.json", _OLD_EVALUATION))
    return (has_results and (folder / "predictions.csv").exists()) or (folder / "run.json").exists()


def _check_settings(settings: Mapping[str, str], names: Collection[str]) -> None:
    for setting in settings:
        name, _, key = setting.rpartition(".")
        if name and name not in names:
            raise InputError(f"--set={setting}: nothing here is called {name!r}. {suggestion(name, names)}")
        if key not in READING:
            known = READING if name else (*READING, "nights")
            raise InputError(f"There is no setting {key!r} here. {suggestion(key, known)}")


def _opened(given: str, name: str, path: str, reading: Mapping[str, str]) -> list[Contender]:
    folder = as_path(path)
    if folder.is_dir() and _is_run(folder):
        is_old = (folder / _OLD_EVALUATION).exists() and not (folder / "results.json").exists()
        results = read_record(folder / _OLD_EVALUATION, RESULTS_FORMAT) if is_old else read_results(path)
        if not {"system", "data"} <= results.keys():
            raise InputError(f"{path}: its results are damaged, or were not written by jsleep.")
        return [Contender(given, name, folder, _of_run(folder, results), results)]
    if "://" in path:
        raise InputError(
            f"{path}: it holds no finished run, and hypnograms are read only from local folders."
        )
    return [
        Contender(", ".join(filter(None, [given, own.scorer])), own.scorer or name, folder, own, {})
        for own in read_stagings(Path(path).expanduser(), **reading)
    ]


def _of_run(folder: epath.Path, results: Mapping[str, Any]) -> Stagings:
    predictions, lengths, nights = read_predictions(folder, results), results.get("night_lengths", {}), {}
    seconds = epoch_seconds_of(results)
    limits.check_duration(str(folder), seconds * float(max([predictions.epoch.max(), *lengths.values()])))
    repeats = np.unique(predictions.repeat)
    names, night = distinct(predictions.night)
    by_night = np.split(np.argsort(night, kind="stable"), np.bincount(night).cumsum()[:-1])
    for name, rows in zip(names, by_night, strict=True):
        own = predictions[rows]
        shape = len(repeats), max(lengths.get(name, 0), own.epoch.max() + 1)
        cells = np.searchsorted(repeats, own.repeat), own.epoch
        stages, expert = np.full(shape, UNSCORED), np.full(shape[1], UNSCORED)
        probabilities = np.full((*shape, len(own.classes)), np.nan, np.float32)
        stages[cells], probabilities[cells], expert[own.epoch] = own.predicted, own.probabilities, own.truth
        nights[name] = Staging(
            stages=stages,
            probabilities=probabilities,
            expert=expert,
            subject=str(own.subject[0]),
            offset=float(own.onset[0] - seconds * own.epoch[0]),
            may_go_on=name not in lengths,
        )
    return Stagings(nights, predictions.classes, results["data"]["simulated"])
