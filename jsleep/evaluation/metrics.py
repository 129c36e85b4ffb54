"""Scores of a confusion matrix, and of probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsleep.errors import InputError
from jsleep.evaluation.stages import as_floats, as_stages

HEADLINE = ("accuracy", "macro_f1", "kappa")
CALIBRATION_BINS = 15


def confusion_matrix(truth: ArrayLike, predicted: ArrayLike, n_classes: int) -> np.ndarray:
    """Counts epochs by the expert's class (rows) and the predicted class (columns).

    Args:
      truth, predicted: class indices, `[epochs]`. Masked epochs are left out; -1 is refused.
      n_classes: the size of the matrix.

    Returns:
      Counts, `[n_classes, n_classes]`.

    Examples:
      >>> confusion_matrix([0, 0, 1], [0, 1, 1], 2).tolist()
      [[1, 1], [0, 1]]
    """
    actual, called = _classes("truth", truth, n_classes), _classes("predicted", predicted, n_classes)
    if actual.shape != called.shape:
        raise InputError(f"There are {actual.shape} true stages but {called.shape} predicted ones.")
    cells = (actual * n_classes + called)[(actual >= 0) & (called >= 0)]
    return np.bincount(cells, minlength=n_classes**2).reshape(n_classes, n_classes)


def scores(confusion: ArrayLike, classes: Sequence[str] | None = None) -> dict[str, Any]:
    """Accuracy, macro-F1, Cohen's kappa and per-class scores, as fractions.

    kappa = (p_o - p_e) / (1 - p_e), where p_o is the accuracy and p_e the agreement that the margins give by
    chance (Cohen 1960). Macro-F1 averages over the classes that occur in the truth or the prediction, as
    scikit-learn does. A score of 0/0, such as the recall of an absent stage, is None.

    Args:
      confusion: `[classes, classes]`, with the expert's classes as rows.
      classes: the keys of `per_class`; by default "0", "1", ...

    Returns:
      `accuracy`, `macro_f1`, `kappa`, `n_epochs`, and `per_class[name]` with `precision`, `recall`,
      `specificity`, `f1` and `n_epochs`.

    Examples:
      >>> round(scores([[20, 5], [10, 15]])["kappa"], 2)
      0.4
    """
    counts = as_floats(confusion)
    if counts.ndim != 2 or counts.shape[0] != counts.shape[1]:
        raise InputError(f"A confusion matrix is square, not of shape {counts.shape}.")
    if not (np.isfinite(counts) & (counts >= 0)).all():
        raise InputError(
            "A confusion matrix holds counts, but a cell of this one is negative, masked or not finite."
        )
    hits, actual, called, total = np.diag(counts), counts.sum(1), counts.sum(0), counts.sum()
    by_class = {
        "precision": ratio(hits, called),
        "recall": ratio(hits, actual),
        "specificity": ratio(total - actual - called + hits, total - actual),
        "f1": stage_f1(counts),
    }
    names = [str(index) for index in range(len(counts))] if classes is None else classes
    return {
        **{name: defined(value) for name, value in headline(counts).items()},
        "n_epochs": int(total),
        "per_class": {
            name: {**{key: defined(values[index]) for key, values in by_class.items()}, "n_epochs": int(n)}
            for index, (name, n) in enumerate(zip(names, actual, strict=True))
        },
    }


def calibration_error(truth: ArrayLike, probabilities: ArrayLike, bins: int = CALIBRATION_BINS) -> float:
    """The expected calibration error of the most probable class (Guo et al. 2017).

    It is the sum over bins of confidence of `share of epochs * abs(accuracy - mean confidence)`.

    Args:
      truth: class indices, `[epochs]`. Masked epochs are left out; -1 is refused.
      probabilities: `[epochs, classes]`, not logits.
      bins: how many bins of equal width lie between confidences of 0 and 1.

    Examples:
      >>> round(calibration_error([0, 1], [[0.9, 0.1], [0.9, 0.1]]), 2)
      0.4
    """
    chances, problem = as_floats(probabilities), "Calibration needs one row of probabilities for each epoch"
    if chances.ndim < 2 or chances.shape[:-1] != np.shape(truth):
        raise InputError(f"{problem}, not {chances.shape} for true stages of shape {np.shape(truth)}.")
    actual = _classes("truth", truth, chances.shape[-1])
    kept = (actual >= 0) & ~np.ma.getmaskarray(np.ma.asarray(probabilities)).any(-1)
    actual, chances = actual[kept], chances[kept]
    if not len(actual) or not ((chances >= 0) & (chances <= 1 + 1e-6)).all():
        raise InputError(f"{problem}: finite, and from 0 to 1. Logits need a softmax first.")
    confidence = chances.max(-1)
    gaps = np.bincount(confidence_bins(confidence, bins), (chances.argmax(-1) == actual) - confidence)
    return float(np.abs(gaps).sum() / len(actual))


def _classes(name: str, stages: ArrayLike, n_classes: int) -> np.ndarray:
    """Indices of classes, with -1 only where masked."""
    values = as_stages(name, stages, n_classes)
    if values.ndim > 1 and values.shape[-1] > 1 and np.isin(np.maximum(values, 0).sum(-1), (0, 1)).all():
        raise InputError(f"{name} looks like one-hot rows. Give indices of classes: {name}.argmax(-1).")
    if (values < 0).sum() > np.ma.count_masked(np.ma.asarray(stages)):
        raise InputError(f"{name} has unscored epochs (-1). Leave them out, or mask them.")
    return values


def confidence_bins(confidence: np.ndarray, bins: int) -> np.ndarray:
    return np.clip(np.ceil(confidence * bins).astype(int) - 1, 0, bins - 1)


def stage_f1(confusions: np.ndarray) -> np.ndarray:
    """Each class's F1 of [..., classes, classes]; NaN for one that neither side has."""
    return ratio(2 * np.diagonal(confusions, axis1=-2, axis2=-1), confusions.sum(-1) + confusions.sum(-2))


def headline(confusions: np.ndarray) -> dict[str, np.ndarray]:
    """The three headline scores of [..., classes, classes]; NaN where undefined."""
    counts = confusions.astype(np.float64)
    hits, actual, called = np.diagonal(counts, axis1=-2, axis2=-1), counts.sum(-1), counts.sum(-2)
    total, chance = actual.sum(-1), (actual * called).sum(-1)
    return {
        "accuracy": ratio(hits.sum(-1), total),
        "macro_f1": ratio(np.nansum(stage_f1(counts), -1), (actual + called > 0).sum(-1)),
        "kappa": ratio(total * hits.sum(-1) - chance, total**2 - chance),
    }


def defined(value: Any) -> float | None:
    """A number that JSON can hold: None in place of NaN."""
    return float(value) if np.isfinite(value) else None


def ratio(numerator: Any, denominator: Any) -> np.ndarray:
    """NaN where the denominator is 0."""
    return numerator / np.where(denominator == 0, np.nan, denominator)
