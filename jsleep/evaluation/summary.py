"""A run's scores, with intervals by a jackknife over subjects.

Epochs of one person are not independent, so it is people who are left out in turn.
"""

from typing import Any

import numpy as np

from jsleep.errors import InputError
from jsleep.evaluation.metrics import HEADLINE, defined, headline, scores, stage_f1
from jsleep.evaluation.predictions import Predictions, distinct
from jsleep.evaluation.significance import jackknife_interval, signed_rank_p

_LOWEST = {"accuracy": 0, "macro_f1": 0, "kappa": -1}


def summarise(predictions: Predictions, seed: int = 0) -> dict[str, Any]:
    """The scores of results.json, pooled over folds and repeats.

    Args:
      predictions: a run's test epochs, as `Predictions.from_csv` reads them from its predictions.csv.
      seed: has no effect, as nothing is drawn at random.

    Returns:
      What `scores` gives, and `classes`, `confusion`, `per_subject[name]` (the three headline scores and
      `n_epochs`), `interval_method` and `intervals[score]`: [low, high], the 95% interval by a jackknife over
      subjects with Student's t, or None with one subject.
    """
    if not len(predictions):
        raise InputError("There are no test epochs to score.")
    subjects, confusions = confusions_by(predictions.subject, predictions)
    by_subject, pooled, without = map(headline, (confusions, confusions.sum(0), _without_each(confusions)))
    return {
        **scores(confusions.sum(0), predictions.classes),
        "classes": list(predictions.classes),
        "confusion": confusions.sum(0).tolist(),
        "interval_method": "jackknife",
        "intervals": {
            name: jackknife_interval(pooled[name], without[name], (_LOWEST[name], 1)) for name in HEADLINE
        },
        "per_subject": {
            subject: {
                **{name: defined(by_subject[name][i]) for name in HEADLINE},
                "n_epochs": int(confusions[i].sum()),
            }
            for i, subject in enumerate(subjects)
        },
    }


def paired_difference(a: Predictions, b: Predictions, seed: int = 0) -> dict[str, Any]:
    """How much better `a` is than `b`, on the epochs that both tested.

    The jackknife leaves the same subject out of both, so that differences between people cancel.

    Args:
      a, b: the `Predictions` of two runs, with the same classes and subjects.
      seed: has no effect, as nothing is drawn at random.

    Returns:
      `n_epochs`, `n_subjects`, and for each of `accuracy`, `macro_f1` and `kappa` a dict of `a`, `b`,
      `difference` (a - b), its 95% `interval` [low, high], and the `p_value` of Wilcoxon's signed-rank test on
      the subjects' own scores. With one subject the last two are None.
    """
    if a.classes != b.classes:
        raise InputError(f"The runs have different classes: {'/'.join(a.classes)} and {'/'.join(b.classes)}.")
    if unshared := sorted(set(a.subject) ^ set(b.subject)):
        raise InputError(
            f"The runs were tested on different subjects: {len(unshared)} are in only one of them "
            f"({', '.join(unshared[:5])}). Compare runs on the same data."
        )
    subject = distinct(np.concatenate([a.subject, b.subject]))[1]
    names, night = distinct(np.concatenate([a.night, b.night]))
    night = subject * len(names) + night  # Two subjects may each have a night1.
    epoch = np.concatenate([a.epoch, b.epoch])
    keys_a, keys_b = np.split(night * (epoch.max(initial=0) + 1) + epoch, [len(a)])
    common, in_a, in_b = np.intersect1d(keys_a, keys_b, return_indices=True)
    if not common.size:
        raise InputError("The runs have no test epoch in common. Compare runs on the same nights.")
    if differing := int((a.truth[in_a] != b.truth[in_b]).sum()):
        raise InputError(
            f"The runs have different expert stages for {differing} epochs, so they cannot be paired."
        )
    shared = a[np.isin(keys_a, common)], b[np.isin(keys_b, common)]
    first, second = (confusions_by(p.subject, p)[1] for p in shared)
    score_a, score_b = headline(first.sum(0)), headline(second.sum(0))
    without_a, without_b = headline(_without_each(first)), headline(_without_each(second))
    each_a, each_b = headline(first), headline(second)
    result: dict[str, Any] = {"n_epochs": len(common), "n_subjects": len(first)}
    for name in HEADLINE:
        difference, widest = score_a[name] - score_b[name], 1 - _LOWEST[name]
        result[name] = {
            "a": defined(score_a[name]),
            "b": defined(score_b[name]),
            "difference": defined(difference),
            "interval": jackknife_interval(difference, without_a[name] - without_b[name], (-widest, widest)),
            "p_value": signed_rank_p(each_a[name] - each_b[name]),
        }
    return result


def stage_intervals(predictions: Predictions) -> dict[str, list[float] | None]:
    """The 95% interval of each class's F1."""
    confusions = confusions_by(predictions.subject, predictions)[1]
    pooled, without = stage_f1(confusions.sum(0)), stage_f1(_without_each(confusions))
    return {
        name: jackknife_interval(pooled[index], without[:, index], (0, 1))
        for index, name in enumerate(predictions.classes)
    }


def mean_interval(values: np.ndarray, subjects: np.ndarray) -> list[float] | None:
    """The 95% interval of the mean over nights, of which a subject may have several."""
    names, index = np.unique(subjects, return_inverse=True)
    if len(names) < 2:
        return None
    sums, counts = _without_each(np.bincount(index, values)), _without_each(np.bincount(index))
    return jackknife_interval(values.mean(), sums / counts)


def confusions_by(group: np.ndarray, predictions: Predictions) -> tuple[list[Any], np.ndarray]:
    """The sorted values of `group`, and a confusion matrix for each."""
    names, index = distinct(group)
    confusions = np.zeros((len(names), len(predictions.classes), len(predictions.classes)), np.int64)
    np.add.at(confusions, (index, predictions.truth, predictions.predicted), 1)
    return names.tolist(), confusions


def _without_each(by_subject: np.ndarray) -> np.ndarray:
    """For each subject, the sum over all the others."""
    return by_subject.sum(0) - by_subject
