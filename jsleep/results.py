"""From the folds' outcomes to results.json and the files beside it."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from etils import epath

from jsleep import __version__, evaluation
from jsleep.report import manuscript
from jsleep.report.training import RunReport
from jsleep.training.cross_validation import Outcome
from jsleep.training.dataset import Dataset
from jsleep.training.panels import Panel, as_record
from jsleep.training.system import Probabilities, System
from jsleep.workdir import PANELS_FORMAT, RESULTS_FORMAT, RUN, record_text
from jsleep.written import Written


def devices() -> str:
    kinds = collections.Counter(device.device_kind for device in jax.devices())
    return ", ".join(f"{count} {kind} device{'s' * (count > 1)}" for kind, count in kinds.items())


def predictions(system: System, dataset: Dataset, outcomes: Sequence[Outcome]) -> evaluation.Predictions:
    """One row for each test epoch of each repeat, in order of night and time."""
    rows = np.concatenate([outcome.fold.test for outcome in outcomes])
    sizes = [len(outcome.fold.test) for outcome in outcomes]
    predicted, probabilities = _decide(system, _pooled(outcomes))
    repeat = np.repeat([outcome.fold.repeat for outcome in outcomes], sizes)
    return evaluation.Predictions(
        night=np.array(dataset.night_names, object)[dataset.night[rows]],
        subject=np.array(dataset.subject_names, object)[dataset.subject[rows]],
        epoch=dataset.epoch[rows],
        onset=dataset.onset[rows],
        repeat=repeat,
        fold=np.repeat([outcome.fold.number for outcome in outcomes], sizes),
        truth=dataset.labels[rows],
        predicted=predicted,
        probabilities=probabilities,
        classes=system.classes,
    )[np.lexsort((rows, repeat))]


def joined(parts: Sequence[evaluation.Predictions]) -> evaluation.Predictions:
    """The rows of all `parts`, which have the same classes."""
    columns = [field.name for field in dataclasses.fields(parts[0]) if field.name != "classes"]
    arrays: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in columns}
    return dataclasses.replace(parts[0], **arrays)


def summary(
    system: System,
    dataset: Dataset,
    outcomes: Sequence[Outcome],
    predictions: evaluation.Predictions,
) -> dict[str, Any]:
    """The entries of results.json that training gives."""
    folds = [_fold_summary(system, dataset, outcome) for outcome in outcomes]
    truth = np.concatenate([dataset.labels[outcome.fold.test] for outcome in outcomes])
    parts = system.parts(truth, _pooled(outcomes))
    first = outcomes[0]
    weights = [first.variables[phase.name]["params"] for phase in system.phases if phase.in_model]
    return {
        "subjects_on_both_sides": any(
            set(fold["test_subjects"]) & {*fold["train_subjects"], *fold["validation_subjects"]}
            for fold in folds
        ),
        **scores(predictions),
        "parts": {name: _part_summary(*part) for name, part in parts.items() if (part.truth >= 0).any()},
        "n_parameters": sum(leaf.size for leaf in jax.tree.leaves(weights)),
        "training_seconds": round(sum(outcome.seconds for outcome in outcomes), 1),
        "devices": devices(),
        "folds": folds,
        "curves": {
            name: {
                curve: [np.round(getattr(outcome.records[name], curve), 5).tolist() for outcome in outcomes]
                for curve in ("loss", "accuracy", "validation_accuracy")
            }
            for name in first.records
        },
    }


def scores(predictions: evaluation.Predictions) -> dict[str, Any]:
    error = evaluation.calibration_error(predictions.truth, predictions.probabilities)
    return {**evaluation.summarise(predictions), "calibration_error": error}


def per_cohort(
    predictions: evaluation.Predictions, cohorts: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """The facts and scores of each cohort that has test epochs."""
    found = {}
    for name, facts in cohorts.items():
        # One person may have nights in several cohorts. Before that could be, results listed no nights.
        column, names = (
            (predictions.night, "nights") if "nights" in facts else (predictions.subject, "subjects")
        )
        if len(own := predictions[np.isin(column, facts[names])]):
            summary = scores(own)
            found[name] = {**facts, "subjects": list(summary.pop("per_subject")), **summary}
    return found


def record(system: str, config: Mapping[str, Any], entries: Mapping[str, Any]) -> dict[str, Any]:
    """The content of results.json."""
    return {
        "format_version": RESULTS_FORMAT,
        "jsleep_version": __version__,
        "system": system,
        **entries,
        "config": config,
    }


def data_files(predictions: evaluation.Predictions, panels: Sequence[Panel]) -> dict[str, str]:
    files = {"predictions.csv": predictions.to_csv()}
    if panels:
        files["panels.json"] = record_text(
            {"format_version": PANELS_FORMAT, "panels": list(map(as_record, panels))}
        )
    return files


def write(
    folder: epath.Path,
    results: dict[str, Any],
    predictions: evaluation.Predictions,
    panels: Sequence[Panel] = (),
    of: object = RUN,
) -> None:
    """`of` tells these results from others, as for `Written`."""
    if jax.process_index() == 0:
        report, written = RunReport(results, predictions, panels), Written(folder, of)
        files = data_files(predictions, panels) | {"report.html": report.page()}
        written.check([*files, "results.json"])
        report.write_manuscript(folder / manuscript.FOLDER)
        written.write(
            files | {"results.json": record_text(results)}
        )  # Last, as it marks the run as finished.


def _fold_summary(system: System, dataset: Dataset, outcome: Outcome) -> dict[str, Any]:
    fold = outcome.fold
    test = _part_summary(system.classes, dataset.labels[fold.test], _decide(system, outcome.test)[0])
    validation_accuracy = None
    if len(fold.validation) and outcome.validation:
        correct = _decide(system, outcome.validation)[0] == dataset.labels[fold.validation]
        validation_accuracy = float(correct.mean())
    return {
        "fold": fold.number,
        "repeat": fold.repeat,
        **({"label": fold.label} if fold.label else {}),
        "train_subjects": dataset.subjects_of(fold.train),
        "validation_subjects": dataset.subjects_of(fold.validation),
        "test_subjects": dataset.subjects_of(fold.test),
        "validation_accuracy": validation_accuracy,
        **{key: test[key] for key in ("accuracy", "kappa", "n_epochs")},
    }


def _part_summary(classes: tuple[str, ...], truth: np.ndarray, predicted: np.ndarray) -> dict[str, Any]:
    confusion = evaluation.confusion_matrix(truth[truth >= 0], predicted[truth >= 0], len(classes))
    return {
        "classes": list(classes),
        "confusion": confusion.tolist(),
        **evaluation.scores(confusion, classes),
    }


def _pooled(outcomes: Sequence[Outcome]) -> Mapping[str, np.ndarray]:
    return {name: np.concatenate([outcome.test[name] for outcome in outcomes]) for name in outcomes[0].test}


def _decide(system: System, probabilities: Probabilities) -> tuple[np.ndarray, np.ndarray]:
    pretraining = {phase.name for phase in system.phases if not phase.in_model}
    return system.decide({name: values for name, values in probabilities.items() if name not in pretraining})
