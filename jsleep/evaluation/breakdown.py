"""Where the errors lie: near changes of stage or away from them, and at what confidence."""

from typing import Any

import numpy as np

from jsleep.evaluation.agreement import whole_nights
from jsleep.evaluation.metrics import (
    CALIBRATION_BINS,
    calibration_error,
    confidence_bins,
    confusion_matrix,
    scores,
)
from jsleep.evaluation.predictions import Predictions


def by_transition(predictions: Predictions) -> dict[str, dict[str, Any]]:
    """The scores `near` a transition, which is on either side of a change of the true stage, and `away`."""
    size = len(predictions.classes)
    confusions = np.zeros((2, size, size), int)
    for night in whole_nights(predictions):
        changes = (np.diff(night.truth) != 0) & (np.diff(night.epoch) == 1)
        is_near = np.append(changes, False) | np.append(False, changes)
        confusions += [
            confusion_matrix(night.truth[rows], night.predicted[rows], size) for rows in (is_near, ~is_near)
        ]
    near, away = (scores(confusion, predictions.classes) for confusion in confusions)
    return {"near": near, "away": away}


def reliability(predictions: Predictions) -> dict[str, Any]:
    """The mean confidence, the accuracy and the size of each bin of `calibration_error` that has epochs."""
    truth, probabilities = predictions.truth, predictions.probabilities.astype(float)
    confidence = probabilities.max(-1)
    _, which, counts = np.unique(
        confidence_bins(confidence, CALIBRATION_BINS), return_inverse=True, return_counts=True
    )
    return {
        "confidence": (np.bincount(which, confidence) / counts).tolist(),
        "accuracy": (np.bincount(which, probabilities.argmax(-1) == truth) / counts).tolist(),
        "n_epochs": counts.tolist(),
        "calibration_error": calibration_error(truth, probabilities),
    }


def review_curve(predictions: Predictions) -> dict[str, list[float]]:
    """The accuracy of the epochs that remain when a share of the least confident is left for review.

    Epochs of equal confidence are taken in proportion, so that their order does not matter.
    """
    confidence = predictions.probabilities[np.arange(len(predictions)), predictions.predicted]
    _, level, counts = np.unique(-confidence, return_inverse=True, return_counts=True)
    correct = np.bincount(level, predictions.predicted == predictions.truth)
    shares = np.arange(91) / 100
    kept = (1 - shares) * len(predictions)
    right = np.interp(kept, np.append(0, counts.cumsum()), np.append(0, correct.cumsum()))
    return {"share": shares.tolist(), "accuracy": (right / kept).tolist()}
