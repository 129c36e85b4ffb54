"""Made-up predictions and results, for the tests of scores and of pages."""

import numpy as np

from jsleep.evaluation import Predictions, calibration_error, summarise

STAGES = ("W", "N1", "N2", "N3", "REM")


def make_predictions(accuracies, epochs=200, classes=STAGES, seed=0):
    """One night a subject, each right about as often as its accuracy says. The truth ignores `seed`."""
    n = len(accuracies) * epochs
    truth = np.repeat(np.random.default_rng(1000).integers(len(classes), size=n), 20)[:n]
    rng = np.random.default_rng(seed)
    wrong = rng.random(n) > np.repeat(accuracies, epochs)
    predicted = (truth + wrong * rng.integers(1, len(classes), n)) % len(classes)
    subject, epoch = np.divmod(np.arange(n), epochs)
    return Predictions(
        night=[f"night-{s:03}" for s in subject],
        subject=[f"{s:03}" for s in subject],
        epoch=epoch,
        onset=30.0 * epoch,
        repeat=np.zeros(n),
        fold=subject,
        truth=truth,
        predicted=predicted,
        probabilities=0.7 * np.eye(len(classes))[predicted] + 0.3 / len(classes),
        classes=classes,
    )


def make_results(predictions, **changes):
    subjects = np.unique(predictions.subject).tolist()
    folds = [
        {
            "fold": i,
            "repeat": 0,
            "train_subjects": subjects[:i] + subjects[i + 1 :],
            "test_subjects": [subject],
        }
        | {"validation_subjects": [], "accuracy": 0.8, "kappa": None}
        for i, subject in enumerate(subjects)
    ]
    falling = [
        (2 / np.sqrt(np.arange(1, 100 - i % 7 + i % 2)) + i % 5 / 20).tolist() for i in range(len(folds))
    ]
    return {
        **summarise(predictions),
        "system": "frft_bilstm",
        "n_parameters": 76_587,
        "config": {"epochs": 100, "orders": [0.1, 0.3]},
        "protocol": "subject",
        "channels": ["Fpz-Cz"],
        "data": {
            "name": "clinic",
            "simulated": False,
            "n_nights": len(subjects),
            "n_subjects": len(subjects),
        },
        "folds": folds,
        "subjects_on_both_sides": False,
        "notes": [],
        "published": None,
        "parts": {},
        "curves": {"training": {"loss": falling, "validation_accuracy": [[] for _ in folds]}},
        "calibration_error": calibration_error(predictions.truth, predictions.probabilities),
        "training_seconds": 200.0,
        "devices": "2 cpu",
        **changes,
    }
