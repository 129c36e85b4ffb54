import csv
import dataclasses
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jsleep.errors import InputError
from jsleep.evaluation import Predictions, paired_difference, summarise
from tests.evaluation.examples import make_predictions

VARIED = np.linspace(0.5, 0.9, 20)


def test_the_interval_of_accuracy_is_the_t_interval_of_equally_long_subjects():
    predictions = make_predictions(VARIED)
    summary = json.loads(json.dumps(summarise(predictions), allow_nan=False))
    accuracies = (predictions.truth == predictions.predicted).reshape(20, -1).mean(1)
    expected = stats.ttest_1samp(accuracies, 0).confidence_interval()
    np.testing.assert_allclose(summary["intervals"]["accuracy"], expected)
    np.testing.assert_allclose([s["accuracy"] for s in summary["per_subject"].values()], accuracies)
    assert summary == summarise(predictions)


def test_one_subject_has_no_interval():
    assert summarise(make_predictions([0.8]))["intervals"] == dict.fromkeys(["accuracy", "macro_f1", "kappa"])


def test_pairing_finds_a_gain_that_the_separate_intervals_hide():
    better, worse = make_predictions(VARIED + 0.03), make_predictions(VARIED)
    assert summarise(better)["intervals"]["kappa"][0] < summarise(worse)["intervals"]["kappa"][1]
    kappa = paired_difference(better, worse)["kappa"]
    assert kappa["difference"] == pytest.approx(summarise(better)["kappa"] - summarise(worse)["kappa"])
    assert 0 < kappa["interval"][0] < kappa["difference"] < kappa["interval"][1]


def test_pairing_uses_the_common_epochs_in_any_order_and_any_number_of_repeats():
    whole = make_predictions(VARIED)
    part = whole[whole.epoch < 50]
    found = paired_difference(whole, part[np.tile(np.arange(len(part))[::-1], 2)])
    assert (found["n_epochs"], found["n_subjects"]) == (1000, 20)
    assert found["accuracy"]["a"] == summarise(part)["accuracy"]
    assert found["accuracy"]["interval"] == [0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p[p.subject != "001"], "different subjects.*001"),
        (lambda p: dataclasses.replace(p, classes=tuple("abcde")), "different classes"),
        (lambda p: dataclasses.replace(p, epoch=p.epoch + 1000), "no test epoch in common"),
        (lambda p: dataclasses.replace(p, truth=p.predicted), "different expert stages"),
    ],
)
def test_runs_that_cannot_be_paired_are_refused(change, message):
    predictions = make_predictions([0.7, 0.8])
    with pytest.raises(InputError, match=message):
        paired_difference(predictions, change(predictions))


@given(
    name=st.text('=+-@ ,"\n\r\té0a', min_size=1), classes=st.sampled_from([("W", "Sleep"), tuple("abcdef")])
)
def test_predictions_survive_their_file(tmp_path_factory, name, classes):
    written = dataclasses.replace(make_predictions([0.5], 9, classes), night=[name] * 9)
    path = tmp_path_factory.getbasetemp() / "predictions.csv"
    path.write_bytes(written.to_csv().encode())
    read = Predictions.from_csv(path)
    for field in ("night", "subject", "epoch", "onset", "repeat", "fold", "truth", "predicted", "classes"):
        np.testing.assert_array_equal(getattr(read, field), getattr(written, field))
    np.testing.assert_allclose(read.probabilities, written.probabilities, atol=1e-6)
    with path.open(newline="", encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert row["truth"] == classes[written.truth[0]]
    assert row["night"][0] not in "=+-@"


@pytest.mark.parametrize(
    "damage",
    [lambda text: "", lambda text: text[:-20], lambda text: text[3:], lambda text: text.replace("p_", "q_")],
)
def test_a_damaged_file_is_named(tmp_path, damage):
    (tmp_path / "cut.csv").write_text(damage(make_predictions([0.5]).to_csv()))
    with pytest.raises(InputError, match=r"cut\.csv"):
        Predictions.from_csv(tmp_path / "cut.csv")
