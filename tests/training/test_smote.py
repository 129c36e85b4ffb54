import contextlib
import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from jsleep.runs.input_cache import Memo
from jsleep.training import neighbours, smote
from jsleep.training.feed import Supply
from jsleep.training.services import Monitor
from tests.systems.examples import dataset_of, examples_of

INPUTS = np.random.default_rng(0).standard_normal((200, 1, 6), np.float32)


def nearest(rows, k=5, dataset=None):
    return neighbours.nearest_neighbours(dataset or dataset_of(INPUTS, np.zeros(200, int)), np.array(rows), k)


@pytest.mark.parametrize("rows_at_once", [32, 2048])
@pytest.mark.parametrize("every", [1, 3, 20], ids=["all", "a third", "too few for the candidates"])
def test_a_folds_neighbours_are_those_of_a_kd_tree_of_its_own_rows(monkeypatch, rows_at_once, every):
    monkeypatch.setattr(neighbours, "_ROWS_AT_ONCE", rows_at_once)
    rows = np.arange(5, 200, every)
    expected = KDTree(INPUTS[rows, 0]).query(INPUTS[rows, 0], 6)[1][:, 1:]
    np.testing.assert_array_equal(nearest(rows), np.sort(rows[expected]))


def test_a_class_of_one_or_two_has_neighbours_all_the_same():
    assert nearest([7]).tolist() == [[7]]
    assert nearest([7, 9]).tolist() == [[9], [7]]


def test_distances_are_computed_once_for_all_folds_and_kept_for_a_later_run(monkeypatch, tmp_path):
    search, searches = neighbours._search, []
    monkeypatch.setattr(neighbours, "_search", lambda *arguments: searches.append(1) or search(*arguments))
    for _run in range(2):
        dataset = dataclasses.replace(dataset_of(INPUTS, np.zeros(200, int)), memo=Memo(tmp_path, []))
        for fold in range(5):
            rows = np.flatnonzero(np.arange(200) % 5 != fold)
            assert np.isin(nearest(rows, dataset=dataset), rows).all()
    assert len(searches) == 1


def test_the_search_shows_progress_and_can_be_stopped(monkeypatch):
    class Stopping(Monitor):
        @contextlib.contextmanager
        def progress(self, title):
            def show(done, remark):
                shown.append(done)
                self.stop_requested = len(shown) == 3

            yield show

    monkeypatch.setattr(neighbours, "_ROWS_AT_ONCE", 32)
    shown, examples = [], examples_of(INPUTS, (np.arange(200) % 5 < 3).astype(int))
    with pytest.raises(KeyboardInterrupt):
        smote.SmoteWindows(3, 4).prepare([examples], Supply(INPUTS), Stopping())
    assert len(shown) == 3 and 0 < shown[0] < shown[2] < 1


@given(st.lists(st.integers(0, 4), min_size=2, max_size=100))
def test_a_pass_balances_the_classes_with_training_epochs_of_the_same_class(stages):
    labels = np.repeat(stages, 2)
    examples = examples_of(INPUTS[: len(labels)], labels, slice(len(stages)))
    plan = smote.SmoteWindows(3, 4).training(examples)(np.random.default_rng(0))
    real = plan.rows >= 0
    rows, partners, blend = plan.rows[real], plan.partners[real], plan.blend[real]
    counts = np.bincount(examples.labels)
    assert np.bincount(labels[rows]).tolist() == np.where(counts, counts.max(), 0).tolist()
    assert set(rows[blend == 0]) == set(examples.rows) >= set(partners)
    assert (labels[rows] == labels[partners]).all()
    assert ((blend >= 0) & (blend < 1)).all() and not plan.blend[~real].any()


def test_real_windows_stay_whole_and_synthetic_epochs_keep_their_bouts():
    labels = np.tile(np.repeat([0, 1], [40, 10]), 4)
    draw = smote.SmoteWindows(2, 10, shift=False).training(examples_of(INPUTS, labels))
    plan = draw(np.random.default_rng(0))
    windows, blend = plan.rows.reshape(-1, 10), plan.blend.reshape(-1, 10)
    assert (np.diff(windows) == 1).all()
    assert sorted((blend > 0).sum(1)) == [0] * 20 + [10] * 12
    assert not np.array_equal(plan.blend, draw(np.random.default_rng(1)).blend)
