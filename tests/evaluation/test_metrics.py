import json
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from jsleep.errors import InputError
from jsleep.evaluation import calibration_error, confusion_matrix, scores

YOU_TABLE_6 = [
    [6139, 329, 211, 100, 641],
    [336, 818, 695, 25, 655],
    [415, 181, 13826, 969, 634],
    [52, 0, 429, 4669, 8],
    [157, 263, 879, 11, 5558],
]
MOUSAVI_TABLE_2 = [
    [7161, 432, 67, 27, 219],
    [442, 1486, 364, 25, 409],
    [359, 735, 14187, 1035, 837],
    [37, 9, 560, 4857, 2],
    [153, 307, 368, 2, 6520],
]
MICHIELLI_TABLE_5 = [[810, 28, 3, 9], [10, 2537, 231, 2], [4, 331, 4438, 187], [8, 0, 133, 1549]]


@pytest.mark.parametrize(
    ("confusion", "printed"),
    [
        (YOU_TABLE_6, {"accuracy": 81.61, "macro_f1": 74.66, "kappa": 74.68}),
        (YOU_TABLE_6, {"f1": [84.57, 39.71, 86.24, 85.42, 77.39]}),
        (MOUSAVI_TABLE_2, {"accuracy": 84.26, "macro_f1": 79.66}),
        (MOUSAVI_TABLE_2, {"precision": [87.84, 50.05, 91.26, 81.69, 81.63]}),
        (MOUSAVI_TABLE_2, {"recall": [90.58, 54.51, 82.71, 88.87, 88.71]}),
        (MOUSAVI_TABLE_2, {"specificity": [96.97, 96.08, 94.20, 96.90, 95.59]}),
        (MICHIELLI_TABLE_5, {"accuracy": 90.80, "specificity": [99.77, 95.21, 93.10, 97.69]}),
        ([[562, 202], [215, 1558]], {"accuracy": 83.56, "recall": [73.56, 87.87]}),
    ],
)
def test_the_papers_matrices_give_their_printed_scores(confusion, printed):
    found = scores(confusion)
    for name, expected in printed.items():
        value = found[name] if name in found else [of_class[name] for of_class in found["per_class"].values()]
        np.testing.assert_allclose(100 * np.array(value), expected, atol=0.011)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1, max_size=30))
def test_scores_equal_scikit_learns_even_with_absent_stages(pairs):
    truth, predicted = np.array(pairs).T
    confusion = confusion_matrix(truth, predicted, 5)
    found = json.loads(json.dumps(scores(confusion), allow_nan=False))
    with warnings.catch_warnings(action="ignore"):
        expected = {
            "accuracy": metrics.accuracy_score(truth, predicted),
            "macro_f1": metrics.f1_score(truth, predicted, average="macro"),
            "kappa": metrics.cohen_kappa_score(truth, predicted),
        }
        by_class = metrics.precision_recall_fscore_support(
            truth, predicted, labels=range(5), zero_division=np.nan
        )
    np.testing.assert_array_equal(confusion, metrics.confusion_matrix(truth, predicted, labels=range(5)))
    np.testing.assert_allclose(
        np.array([found[name] for name in expected], float), list(expected.values()), atol=1e-12
    )
    for name, values in zip(("precision", "recall", "f1", "n_epochs"), by_class, strict=True):
        np.testing.assert_allclose(
            np.array([of_class[name] for of_class in found["per_class"].values()], float), values
        )


@pytest.mark.parametrize(
    ("truth", "predicted"),
    [
        ([1, -1], [0, 0]),
        ([0, 1], [0, 5]),
        ([0, 1], [0]),
        ([0, 1], [0.2, 1.7]),
        ([0, np.nan], [0, 0]),
        (np.eye(5), np.roll(np.eye(5), 1, 1)),
        (np.eye(3, dtype=bool), np.eye(3, dtype=bool)),
    ],
)
def test_stages_that_would_be_miscounted_are_refused(truth, predicted):
    with pytest.raises(InputError):
        confusion_matrix(truth, predicted, 5)


@pytest.mark.parametrize(
    ("truth", "probabilities"),
    [([0, -1], np.eye(2)), ([0, 2], np.eye(2)), ([0, 1], [[3, -1], [0, 2]]), (np.eye(2), np.eye(2))],
)
def test_calibration_refuses_unscored_epochs_logits_and_one_hot_rows(truth, probabilities):
    with pytest.raises(InputError):
        calibration_error(truth, probabilities)


def test_masked_epochs_are_left_out_and_a_batch_of_nights_is_counted():
    truth = np.ma.masked_less([0, 1, 1, -1], 0)
    assert confusion_matrix(truth, np.ma.array([0, 1, 0, 0], mask=[0, 0, 1, 0]), 2).tolist() == [
        [1, 0],
        [0, 1],
    ]
    assert calibration_error(truth, [[1, 0], [0, 1], [0, 1], [np.nan, np.nan]]) == 0
    assert confusion_matrix([[0, 1], [1, 1]], [[1, 1], [1, 1]], 2).tolist() == [[0, 1], [0, 3]]


def test_calibration_error_of_a_worked_example():
    # Four epochs at 0.9 of which three are right, and one at 0.65 that is right.
    probabilities = [[0.9, 0.1]] * 4 + [[0.35, 0.65]]
    assert calibration_error([0, 0, 0, 1, 1], probabilities) == pytest.approx(0.8 * 0.15 + 0.2 * 0.35)


def test_stages_drawn_from_the_probabilities_are_calibrated_and_sharpened_ones_are_not():
    rng = np.random.default_rng(0)
    probabilities = rng.dirichlet(np.ones(5), 50_000)
    truth = rng.multinomial(1, probabilities).argmax(1)
    sharpened = probabilities**3 / (probabilities**3).sum(1, keepdims=True)
    assert calibration_error(truth, probabilities) < 0.01
    assert calibration_error(truth, sharpened) > 0.2
