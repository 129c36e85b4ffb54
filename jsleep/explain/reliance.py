"""What a run's models rest on, measured on a sample of the epochs that each fold tested."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsleep.data.night import Night
from jsleep.explain.baselines import background, of_epochs
from jsleep.explain.occluding import BANDS, occluded
from jsleep.training.cross_validation import CrossValidation, Outcome
from jsleep.training.dataset import Dataset, Rows
from jsleep.training.inputs import night_inputs

# In epochs: the length of a stretch, and the least that is taken of a night.
_STRETCH, _EXCERPT = 10, 120
# Permuting computes no features, so it can take more epochs in the same time.
_PERMUTED_FACTOR = 10
_MOST_COLUMNS = 100

Groups = Mapping[str, Mapping[str, Sequence[int]]]


class _Tested(NamedTuple):
    """Usable test epochs of one night, and the fold that tested them."""

    outcome: Outcome
    rows: Rows


def by_band(
    validation: CrossValidation, outcomes: Sequence[Outcome], load: Callable[[int], Night], most: int
) -> dict[str, Any]:
    """For each class, how far its mean probability in its own epochs falls when a band becomes background.

    `load` gives the dataset's night of that number. About `most` epochs are used, or all if there are no more.
    """
    system, dataset, rng = validation.system, validation.dataset, np.random.default_rng(0)
    tested = _tested_nights(dataset, outcomes)
    each = max(min(_EXCERPT, most), most // len(tested))
    if sum(len(part.rows) for part in tested) > most:
        tested = [
            part._replace(rows=_excerpt(dataset, part.rows, each, rng))
            for part in _spread(tested, most // each)
        ]
    bands = {name: band for name, band in BANDS.items() if band[0] < system.fs / 2}

    def variants() -> Iterator[tuple[Outcome, np.ndarray]]:
        for outcome, rows in tested:
            night = of_epochs(load(dataset.night[rows[0]]), dataset.epoch[rows])
            night = dataclasses.replace(night, usable=dataset.usable[rows])
            yield outcome, night_inputs(system, night)[0]
            for _, without_band in occluded(night, "band", np.arange(len(rows)), background(night), bands):
                yield outcome, night_inputs(system, without_band)[0]

    labels, found = _restaged(validation, tested, variants(), 1 + len(bands))
    of_true_class = found[:, np.arange(len(labels)), labels]
    present = np.unique(labels)
    means = np.array([of_true_class[:, labels == label].mean(axis=1, dtype=float) for label in present])
    return {
        "n_nights": len({dataset.night[part.rows[0]] for part in tested}),
        "classes": [system.classes[label] for label in present],
        "n_epochs": np.bincount(labels)[present].tolist(),
        "bands": {name: list(band) for name, band in bands.items()},
        "probability": means[:, 0].tolist(),
        "drops": (means[:, :1] - means[:, 1:]).tolist(),
    }


def by_feature(
    validation: CrossValidation, outcomes: Sequence[Outcome], groups: Groups, most: int
) -> dict[str, Any]:
    """How far the scores fall when a group of features is shuffled among the test epochs of each night."""
    dataset, rng = validation.dataset, np.random.default_rng(0)
    tested = _tested_nights(dataset, outcomes)
    tested = _spread(tested, int(_PERMUTED_FACTOR * most / np.mean([len(part.rows) for part in tested])))
    named = [(kind, name, list(columns)) for kind in groups for name, columns in groups[kind].items()]

    def variants() -> Iterator[tuple[Outcome, np.ndarray]]:
        for outcome, rows in tested:
            inputs, order = dataset.inputs.take(rows, axis=0), rng.permutation(len(rows))
            yield outcome, inputs
            for *_, columns in named:
                shuffled = inputs.copy()
                shuffled[..., columns] = inputs[..., columns][order]
                yield outcome, shuffled

    labels, found = _restaged(validation, tested, variants(), 1 + len(named))
    probability = found[:, np.arange(len(labels)), labels].mean(axis=1, dtype=float)
    accuracy = (found.argmax(axis=2) == labels).mean(axis=1)
    return {
        "n_nights": len({dataset.night[part.rows[0]] for part in tested}),
        "n_epochs": len(labels),
        "groups": [
            {
                "kind": kind,
                "name": name,
                "n_features": len(columns),
                "accuracy_drop": float(accuracy[0] - accuracy[place]),
                "probability_drop": float(probability[0] - probability[place]),
            }
            for place, (kind, name, columns) in enumerate(named, 1)
        ],
    }


def column_groups(names: Sequence[str] | None, input_shape: tuple[int, ...]) -> Groups:
    """Each column of a feature table alone, if the system takes the table as it is and it is not too wide."""
    if not names or input_shape != (len(names),) or len(names) > _MOST_COLUMNS:
        return {}
    return {"Feature": {name: [column] for column, name in enumerate(names)}}


def _tested_nights(dataset: Dataset, outcomes: Sequence[Outcome]) -> list[_Tested]:
    return [
        _Tested(outcome, rows)
        for outcome in outcomes
        for rows in dataset.by_night(outcome.fold.test[dataset.usable[outcome.fold.test]])
    ]


def _spread(tested: Sequence[_Tested], count: int) -> list[_Tested]:
    """`count` of the nights, but at least one, at even steps through the list."""
    count = min(max(count, 1), len(tested))
    return [tested[place * len(tested) // count] for place in range(count)]


def _excerpt(dataset: Dataset, rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """`size` of a night's rows, in short stretches, so that every class is about equally represented."""
    labels, kept = dataset.labels[rows], np.zeros(len(rows), bool)
    reach = min(_STRETCH, max(size // len(np.unique(labels)), 1))
    while kept.sum() < min(size, len(rows)):
        # The class that has the fewest epochs so far, of those that have any left.
        label = min(np.unique(labels[~kept]), key=lambda label: np.sum(kept & (labels == label)))
        start = max(rng.choice(np.flatnonzero(~kept & (labels == label))) - reach // 2, 0)
        kept[start : start + reach] = True
    return rows[kept][:size]


def _restaged(
    validation: CrossValidation, tested: Sequence[_Tested], variants: Iterator[Any], each: int
) -> tuple[np.ndarray, np.ndarray]:
    """The classes `[epochs]` and the probabilities `[variants, epochs, classes]`, given `each` variants a night."""
    found = list(validation.restage(variants))
    labels = validation.dataset.labels[np.concatenate([part.rows for part in tested])]
    return labels, np.stack([np.concatenate(found[variant::each]) for variant in range(each)])
