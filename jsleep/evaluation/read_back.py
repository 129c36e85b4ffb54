"""A finished run's predictions, checked against what its results say of them."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jsleep.data.night import EPOCH_SECONDS
from jsleep.errors import InputError
from jsleep.evaluation.metrics import CALIBRATION_BINS, HEADLINE, calibration_error, headline
from jsleep.evaluation.predictions import DECIMALS, Predictions, distinct
from jsleep.evaluation.summary import confusions_by

Results = Mapping[str, Any]


def read_predictions(folder: str | os.PathLike[str], results: Results) -> Predictions:
    """The predictions.csv in `folder`, if it still gives the scores of `results`, its results.json."""
    path = os.path.join(folder, "predictions.csv")
    predictions = Predictions.from_csv(path)
    try:
        fault = next(_disagreements(predictions, results), None)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder}: its results are damaged ({error!r}).") from error
    if fault:
        raise InputError(
            f"{path}: these predictions are not those of the results beside them: {fault}. One of the two files was "
            "cut short or edited. Restore it; or delete predictions.csv and give the run's command again, which "
            "rebuilds it."
        )
    return predictions


def epoch_seconds_of(results: Results) -> float:
    """The length of a run's epochs: 30 s, unless a run on arrays gave another."""
    return results.get("epoch_seconds", EPOCH_SECONDS)


def _disagreements(predictions: Predictions, results: Results) -> Iterator[str]:
    """What the results do not record is not checked."""
    if tuple(results.get("classes", predictions.classes)) != predictions.classes:
        yield f"their classes are {'/'.join(predictions.classes)}, not {'/'.join(results['classes'])}"
    if results.get("n_epochs", len(predictions)) != len(predictions):
        yield f"they have {len(predictions):,} rows, not {results['n_epochs']:,}"
    subjects, confusions = confusions_by(predictions.subject, predictions)
    whole = confusions.sum(0)
    if results.get("confusion", whole.tolist()) != whole.tolist() or not _gives(whole, results):
        yield "their stages give other scores"
    if "per_subject" in results:
        yield from _by_group("subject", dict(zip(subjects, confusions, strict=True)), results["per_subject"])
    if folds := {fold["fold"]: fold for fold in results.get("folds", ()) if fold.get("n_epochs")}:
        by_fold = dict(zip(*confusions_by(predictions.fold, predictions), strict=True))
        yield from _by_group("fold", by_fold, folds)
    yield from _misplaced(predictions, results)
    chances = predictions.probabilities
    if not ((chances >= 0) & (chances <= 1)).all():
        yield "a probability is not between 0 and 1"
    if "calibration_error" in results and not _is_as_calibrated(predictions, results["calibration_error"]):
        yield "their probabilities give another calibration error"


def _by_group(
    kind: str, confusions: Mapping[Any, np.ndarray], recorded: Mapping[Any, Results]
) -> Iterator[str]:
    for name in {**confusions, **recorded}:
        if name not in confusions or name not in recorded:
            yield f"only one of them has the {kind} {name}"
        elif not _gives(confusions[name], recorded[name]):
            yield f"they give other scores for the {kind} {name}"


def _gives(confusion: np.ndarray, recorded: Results) -> bool:
    found = {**headline(confusion), "n_epochs": confusion.sum()}
    pairs = np.array(
        [(found[key], recorded[key]) for key in (*HEADLINE, "n_epochs") if key in recorded], float
    )
    now, then = pairs.reshape(-1, 2).T
    return np.allclose(now, then, rtol=0, atol=1e-9, equal_nan=True)


def _misplaced(predictions: Predictions, results: Results) -> Iterator[str]:
    (names, night), lengths = distinct(predictions.night), results.get("night_lengths")
    ends = np.array([lengths.get(name, 0) if lengths else np.inf for name in names])[night]
    if len(outside := np.flatnonzero((predictions.epoch < 0) | (predictions.epoch >= ends))):
        yield f"the night {names[night[outside[0]]]} has no epoch {predictions.epoch[outside[0]]}"
    places = np.stack([predictions.epoch, predictions.repeat, night])
    if not np.diff(places[:, np.lexsort(places)]).any(0).all():
        yield "an epoch is listed twice"
    starts = predictions.onset - epoch_seconds_of(results) * predictions.epoch
    if not np.allclose(starts, starts[np.unique(night, return_index=True)[1]][night], rtol=0, atol=0.01):
        yield f"the onsets of a night are not those of its epochs of {epoch_seconds_of(results):g} s"


def _is_as_calibrated(predictions: Predictions, recorded: float) -> bool:
    """Whether the calibration error is the `recorded` one.

    The file's rounding may move an epoch to another bin or class, which changes the error by at most 2 / n.
    """
    rounding, ranked = 10.0**-DECIMALS, np.sort(predictions.probabilities.astype(float))
    place = ranked[:, -1] * CALIBRATION_BINS
    on_edge = (np.abs(place - place.round()) < CALIBRATION_BINS * rounding) & (
        place.round() < CALIBRATION_BINS
    )
    tied = (ranked[:, -1:] - ranked[:, :-1] < rounding).any(1)
    found = calibration_error(predictions.truth, predictions.probabilities)
    return abs(found - recorded) <= rounding + 2 * np.mean(on_edge | tied)
