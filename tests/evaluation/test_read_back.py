"""Predictions are read back only if they give the results beside them."""

import dataclasses
import json
import tracemalloc

import numpy as np
import pytest

from jsleep.errors import InputError
from jsleep.evaluation import Predictions, paired_difference
from jsleep.evaluation.read_back import read_predictions
from tests.evaluation.examples import make_predictions, make_results
from tests.tiny import ROOT


@pytest.fixture(params=[1, 2])
def stored(request):
    folder = ROOT / f"tests/fixtures/format-{request.param}/finished"
    return json.loads((folder / "results.json").read_text()), Predictions.from_csv(folder / "predictions.csv")


def first_changed(predictions, column, value):
    values = getattr(predictions, column).copy()
    values[0] = value
    return dataclasses.replace(predictions, **{column: values})


def test_a_stored_run_opens_after_its_rows_were_sorted_and_saved_by_a_spreadsheet(stored, tmp_path):
    results, predictions = stored
    (tmp_path / "predictions.csv").write_text(predictions[::-1].to_csv(), "utf-8-sig", newline="")
    read = read_predictions(tmp_path, results)
    assert np.mean(read.truth == read.predicted) == results["accuracy"]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda p: p[:-5], "93 rows, not 98"),
        (lambda p: first_changed(p, "predicted", 0), "other scores"),
        (lambda p: first_changed(p, "truth", 0), "other scores"),
        (lambda p: first_changed(p, "subject", "s1"), "subject s0"),
        (lambda p: first_changed(p, "fold", 1), "fold 0"),
        (lambda p: first_changed(p, "epoch", 1), "listed twice"),
        (lambda p: first_changed(p, "epoch", 500), "onsets"),
        (lambda p: first_changed(p, "onset", np.nan), "onsets"),
        (lambda p: first_changed(p, "epoch", -1), "no epoch -1"),
        (lambda p: first_changed(p, "probabilities", [0, 0, 1, 0, 0]), "calibration"),
        (lambda p: first_changed(p, "probabilities", np.nan), "between 0 and 1"),
        (lambda p: dataclasses.replace(p, classes=tuple("abcde")), "classes"),
    ],
)
def test_an_edit_is_refused(stored, tmp_path, edit, cause):
    results, predictions = stored
    (tmp_path / "predictions.csv").write_text(edit(predictions).to_csv(), newline="")
    with pytest.raises(InputError, match=rf"predictions\.csv.*{cause}"):
        read_predictions(tmp_path, results)


def test_rounding_that_moves_an_epoch_to_another_bin_is_no_edit(tmp_path):
    chances = np.array([[0.6000001, 0.3999999], [0.59, 0.41]])
    predictions = dataclasses.replace(
        make_predictions([1], 2, ("W", "Sleep")), truth=[0, 1], predicted=[0, 0], probabilities=chances
    )
    (tmp_path / "predictions.csv").write_text(predictions.to_csv(), newline="")
    assert len(read_predictions(tmp_path, make_results(predictions, calibration_error=(0.4 + 0.59) / 2))) == 2


def test_memory_does_not_grow_with_the_length_of_names(tmp_path):
    made = make_predictions([0.8] * 4, epochs=4000)

    def peak(length):
        names = [name.ljust(length, "x") for name in made.night]
        (tmp_path / "p.csv").write_text(
            dataclasses.replace(made, night=names, subject=names).to_csv(), newline=""
        )
        tracemalloc.start()
        read = Predictions.from_csv(tmp_path / "p.csv")
        paired_difference(read, read)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    paired_difference(made, made)  # Its imports are not counted.
    assert peak(200) < 1.2 * peak(10)
