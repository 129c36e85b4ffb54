"""Carrying out a sweep."""

import dataclasses
import hashlib
import os
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jsleep.comparing.comparison import SWEEP, SWEEP_FILES, TABLE_FILES, compare, show
from jsleep.comparing.score_rows import Row, description, intervals_of
from jsleep.config import Config
from jsleep.errors import InputError
from jsleep.evaluation import Predictions
from jsleep.evaluation.metrics import HEADLINE
from jsleep.evaluation.read_back import read_predictions
from jsleep.experiment import Sweep, runs_of
from jsleep.formats.records import RunRecord
from jsleep.formats.written import Written
from jsleep.report.comparison import Report
from jsleep.run import run_in
from jsleep.runs import outputs, results, resuming
from jsleep.runs.job import Job
from jsleep.runs.monitor import quietly, say
from jsleep.runs.preparation import open_system, prepare
from jsleep.runs.shared_phases import SharedPhases
from jsleep.runs.workdir import PREDICTIONS, RESULTS, Workdir

_VALIDATION = 0.2
_CHOICE_FILES = (RESULTS, PREDICTIONS)


def run_sweep(
    sweep: Sweep,
    runs: Mapping[str, Config] | None,
    workdir: str | os.PathLike[str],
    only: int | None = None,
    *,
    overwrite: bool = False,
) -> list[Row]:
    """Carries out a sweep's runs, or resumes them. Once all have finished, it prints their table.

    Args:
      sweep: the runs, and how to report them.
      runs: each run's config by its label, or None for those of `sweep`.
      workdir: gets a folder for each run, table.csv, report.html and manuscript/. Where the sweep chooses on
        validation data, it also gets the results of each fold's choice.
      only: the number of the one run to carry out, from 0.
      overwrite: start the runs again.

    Returns:
      The rows of table.csv; none while a run is unfinished.
    """
    runs, top = runs_of(sweep, {}) if runs is None else runs, Workdir(workdir, of=SWEEP)
    if only is not None and only not in range(len(runs)):
        raise InputError(f"--run={only}: this experiment's runs are numbered 0 to {len(runs) - 1}.")
    workdirs = {label: Workdir(top.path / _folder_name(number, label)) for number, label in enumerate(runs)}
    if sweep.choose_on_validation and top.run_file.exists():
        raise InputError(f"{top}: it holds run.json from something else. Choose another --workdir.")
    for config in runs.values():
        resuming.check_start(config, workdirs.values(), overwrite)
    earlier = {label: resuming.earlier_run(workdirs[label], runs[label], overwrite) for label in runs}
    files = (*_CHOICE_FILES, *TABLE_FILES) if sweep.choose_on_validation else TABLE_FILES
    is_listed = all(record.lists_outputs for run in workdirs.values() if (record := run.record()))
    if not all(resuming.is_finished_on(runs[label], workdirs[label], earlier[label]) for label in runs):
        if is_listed:
            top.outputs().check(files)
        # One run of a table is often a batch job of its own, which should not read the inputs of all the others.
        check(sweep if only is None else dataclasses.replace(sweep, against_first=False), runs, earlier)
    if jax.process_index() == 0:
        if not is_listed:
            top.outputs().set_aside(files)
        if overwrite:  # They would stand beside runs that they are not of.
            for folder in (top.path, top.manuscript, top.path / SWEEP_FILES):
                Written(folder).clear()
    shared = SharedPhases(next(iter(workdirs.values())), sweep.shared_phases)
    for number, (label, config) in enumerate(runs.items()):
        if only in (None, number):
            say(f"\nRun {number} ({number + 1} of {len(runs)}): {label}")
            run_in(config, workdirs[label], overwrite, shared if number else None)
    # With --overwrite, the other runs may still be those of the old code.
    if (overwrite and only is not None) or not all(run.is_finished for run in workdirs.values()):
        say("The table follows when every run has finished.")
        return []
    if only is not None:  # Opening a finished run checks that today's code would give it.
        with quietly():
            for label in (label for number, label in enumerate(runs) if number != only):
                run_in(runs[label], workdirs[label], overwrite=False)
    choice = None
    if sweep.choose_on_validation:
        rows, choice = _chosen(workdirs)
    else:
        rows = compare({label: run.path for label, run in workdirs.items()}, sweep.against_first)
    if objection := top.outputs().objection(files):  # Finished runs open all the same.
        Report(sweep.title, rows).print()
        say(f"{objection}, so the table is only printed. Move that file away to get new ones.")
        return rows
    if choice:
        outputs.write_results(top, *choice)
        outputs.write_report(top, *choice)
    show(sweep.title, rows, top.path, with_page=not choice)
    return rows


def _folder_name(number: int, label: str) -> str:
    return f"{number:02d}-{re.sub(r'[^a-z0-9.]+', '-', label.lower())[:100].strip('-.')}"


def with_validation(runs: Mapping[str, Config]) -> dict[str, Config]:
    """For `--sweep`: if a system holds no subjects out, every run is given the same share."""
    with quietly():
        if all(len(fold.validation) for config in runs.values() for fold in prepare(config).folds):
            return dict(runs)
    say(f"The sweep chooses on validation subjects, so it adds --set=validation={_VALIDATION}.")
    return {label: dataclasses.replace(config, validation=_VALIDATION) for label, config in runs.items()}


def check(sweep: Sweep, runs: Mapping[str, Config], earlier: Mapping[str, RunRecord | None]) -> None:
    """Refuses now what would fail hours in. `earlier` has the records of the runs that have begun."""
    first: tuple[str, Config, dict[str, Any]] | None = None
    for label, config in runs.items():
        record = earlier.get(label)
        rules = record.rules if record else None
        try:
            with quietly():
                if not (sweep.choose_on_validation or sweep.against_first):
                    open_system(config, rules)
                    continue
                shared = _must_share(sweep, prepare(resuming.continued(config, record), rules))
        except InputError as error:
            raise InputError(f"The run {label!r} cannot work. {error}") from error
        if first and (differing := [name for name in shared if shared[name] != first[2][name]]):
            raise InputError(
                f"The runs {first[0]!r} and {label!r} differ in their {differing[0]}, so they cannot be compared. "
                "Run them apart; for several seeds, use --set=repeats=N."
            )
        if first and sweep.choose_on_validation and config == first[1]:
            raise InputError(f"The runs {first[0]!r} and {label!r} are the same.")
        first = first or (label, config, shared)


def _must_share(sweep: Sweep, job: Job) -> dict[str, Any]:
    dataset, folds = job.dataset, [fold for fold in job.folds if len(fold.test)]
    tested = np.unique(np.concatenate([fold.test for fold in folds]))
    shared = {"classes": job.system.classes, "test subjects": sorted(dataset.subjects_of(tested))}
    if not sweep.choose_on_validation:
        return shared
    if not all(len(fold.validation) for fold in folds):
        raise InputError(
            "Some folds have no validation data to choose on. That takes three subjects or more, and a share "
            f"such as --set=validation={_VALIDATION} or subjects labelled `validation` in --split."
        )

    def epochs(rows: np.ndarray) -> str:
        columns = (
            np.array(dataset.night_names)[dataset.night[rows]],
            dataset.epoch[rows],
            dataset.labels[rows],
        )
        return hashlib.sha256(b"".join(column.tobytes() for column in columns)).hexdigest()

    return shared | {"folds": [(epochs(fold.test), epochs(fold.validation)) for fold in folds]}


def _chosen(workdirs: Mapping[str, Workdir]) -> tuple[list[Row], tuple[dict[str, Any], Predictions]]:
    """The table, and the results and predictions of the choice.

    Each fold chooses for itself, because one fold's validation data is another's test data.
    """
    found = {label: workdir.results() for label, workdir in workdirs.items()}
    accuracy = np.array(
        [[fold["validation_accuracy"] for fold in run["folds"]] for run in found.values()], float
    )
    winners = [list(found)[place] for place in accuracy.argmax(axis=0)]
    folds = [found[label]["folds"][place] | {"chosen": label} for place, label in enumerate(winners)]
    rows, parts = [], []
    for place, (label, run) in enumerate(found.items()):
        predictions = read_predictions(workdirs[label].path, run)
        parts.append(
            predictions[np.isin(predictions.fold, [f["fold"] for f in folds if f["chosen"] == label])]
        )
        rows.append(
            description(label, run)
            | {"validation_accuracy": accuracy[place].mean(), "wins": winners.count(label)}
        )
    predictions = results.joined(parts)
    predictions = predictions[np.lexsort((predictions.epoch, predictions.night, predictions.repeat))]
    first, *others = found.values()
    choices = "; ".join(f"{label} in {winners.count(label)}" for label in dict.fromkeys(winners))
    summary = first | results.scores(predictions)
    summary |= {
        "subjects_on_both_sides": any(run["subjects_on_both_sides"] for run in found.values()),
        "notes": [*first["notes"], f"Each fold chose its settings on its own validation data: {choices}."],
        "chosen": winners,
        "folds": folds,
        "config": {
            k: v for k, v in first["config"].items() if all(run["config"].get(k) == v for run in others)
        },
        "training_seconds": round(sum(row["training_seconds"] for row in rows), 1),
        **{"n_parameters": None, "published": None, "parts": {}, "curves": {}, "tables": {}},
    }
    if "per_cohort" in first:
        summary["per_cohort"] = results.per_cohort(predictions, first["per_cohort"])
    best = description("each fold's choice", summary) | {key: summary[key] for key in (*HEADLINE, "n_epochs")}
    best |= intervals_of(summary["intervals"])
    best |= {"validation_accuracy": accuracy.max(axis=0).mean(), "wins": len(winners)}
    return [*rows, best], (summary, predictions)
