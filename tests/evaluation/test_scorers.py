"""Agreement with several scorers, against a count epoch by epoch and scikit-learn's weighted scores."""

import collections
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from jsleep.data.cohorts.consensus import consensus, ranking
from jsleep.errors import InputError
from jsleep.evaluation import against_scorers


def counted_ranking(scorings):
    def soft_agreement(scorer):
        votes = [collections.Counter(np.delete(epoch, scorer)) for epoch in scorings.T]
        return sum(
            Fraction(tally[stage], max(tally.values()))
            for tally, stage in zip(votes, scorings[scorer], strict=True)
        )

    return sorted(range(len(scorings)), key=soft_agreement, reverse=True)


def counted_scores(stages, group):
    truth, weights = [], []
    for epoch in group.T.tolist():
        (first, most), *rest = collections.Counter(epoch).most_common()
        truth.append(epoch[0] if rest and rest[0][1] == most else first)
        weights.append(epoch.count(truth[-1]) / len(epoch))
    kept = np.array(truth) >= 0
    sides, weight = (np.array(truth)[kept], stages[kept]), {"sample_weight": np.array(weights)[kept]}
    return {
        "accuracy": metrics.accuracy_score(*sides, **weight),
        "kappa": metrics.cohen_kappa_score(*sides, **weight),
        "weighted_f1": metrics.f1_score(
            *sides, labels=range(5), average="weighted", zero_division=0, **weight
        ),
    }


@given(st.integers(2, 7), st.floats(0.2, 1), st.integers(0, 1000))
def test_any_number_of_scorers_with_ties_and_unscored_epochs(n_scorers, noise, seed):
    rng = np.random.default_rng(seed)
    shape = (n_scorers + 1, 40)
    drawn = np.where(rng.random(shape) < noise, rng.integers(-1, 5, shape), rng.integers(-1, 5, 40))
    predicted, scorings = drawn[0], drawn[1:]
    found, order = against_scorers(predicted, scorings), counted_ranking(scorings)
    assert ranking(scorings) == order
    assert found["model"] == pytest.approx(counted_scores(predicted, scorings[order[:-1]]))
    scorer = seed % n_scorers
    others = scorings[[other for other in order if other != scorer]]
    assert found["scorers"][scorer] == pytest.approx(counted_scores(scorings[scorer], others))


def test_a_tie_goes_to_the_best_ranked_even_if_nobody_else_gave_that_stage():
    stages, weights = consensus(np.array([[4, 4, -1], [1, 1, 0], [1, 1, -1], [2, 1, 0], [2, 2, 3]]))
    assert stages.tolist() == [4, 1, -1] and weights.tolist() == [0.2, 0.6, 0.4]


def test_a_night_with_no_consensus_has_no_scores():
    found = against_scorers([0, 1], [[-1, -1], [-1, -1]])
    assert found["model"] == {"accuracy": None, "kappa": None, "weighted_f1": None}


@pytest.mark.parametrize(
    ("predicted", "scorings", "cause"),
    [
        ([0, 1], [[0, 1]], "two scorings or more"),
        ([0], [[0, 1], [0, 1]], "as long as"),
        ([0, 1], [[0, 1], [0]], "differ in length"),
        ([0, 1], [0, 1], r"\[scorers, epochs\]"),
        (["W", "N1"], [[0, 1], [0, 1]], "must be numbers"),
        ([0, 1], [[0, 9], [0, 1]], "not 9"),
        ([0, np.nan], [[0, 1], [0, 1]], "not nan"),
    ],
)
def test_bad_arrays_are_refused(predicted, scorings, cause):
    with pytest.raises(InputError, match=cause):
        against_scorers(predicted, scorings)
