import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsleep.errors import InputError
from jsleep.training.batches import Lanes, Sequences, Shuffled, Streams, Windows
from jsleep.training.dataset import Examples
from tests.training.datasets import dataset_of

LENGTHS = st.lists(st.integers(1, 300), min_size=1, max_size=4)
BATCHES = [
    Shuffled(7),
    Lanes(10, 25),
    Lanes(3, 4, shuffle_nights=False),
    Streams(3, 4),
    Windows(4, 10),
    Windows(2, 16, stride=5),
]


def examples_of(lengths):
    dataset = dataset_of(lengths)
    return Examples(dataset, np.arange(sum(lengths)), dataset.labels)


@pytest.mark.parametrize("batches", BATCHES, ids=repr)
@given(LENGTHS, st.integers(0, 99))
def test_a_training_pass_holds_every_row_once(batches, lengths, seed):
    rows = batches.training(examples_of(lengths))(np.random.default_rng(seed)).rows
    assert sorted(rows[rows >= 0]) == list(range(sum(lengths)))


@pytest.mark.parametrize("batches", BATCHES, ids=repr)
@given(LENGTHS)
def test_prediction_covers_every_row_with_sequences_that_stay_in_one_night(batches, lengths):
    examples = examples_of(lengths)
    rows = batches.prediction(examples.nights()).rows
    assert set(rows[rows >= 0]) == set(examples.rows)
    assert rows.shape[1:] == batches.prediction([]).rows.shape[1:]
    for sequence in rows.reshape(-1, rows.shape[-1]):
        real = sequence[: np.sum(sequence >= 0)]
        assert (np.diff(real) == 1).all() and len(set(examples.dataset.night[real])) <= 1


@given(LENGTHS, st.integers(0, 99))
def test_sequences_hold_every_row_and_pad_only_a_night_that_is_too_short(lengths, seed):
    examples = examples_of(lengths)
    rows = Sequences(3, 10).training(examples)(np.random.default_rng(seed)).rows.reshape(-1, 10)
    assert set(rows[rows >= 0]) == set(examples.rows)
    for sequence in rows[rows[:, 0] >= 0]:
        real = sequence[sequence >= 0]
        assert (np.diff(real) == 1).all() and len(real) == min(10, lengths[examples.dataset.night[real[0]]])


def test_lanes_are_contiguous_and_reset_between_nights():
    plan = Lanes(2, 3).prediction([np.arange(9), np.arange(9, 11)])
    expected = [[[0, 1, 2], [5, 6, 7]], [[3, 4, -1], [8, -1, -1]], [[9, -1, -1], [10, -1, -1]]]
    assert plan.rows.tolist() == expected
    assert plan.resets.tolist() == [True, False, True]


def test_balancing_repeats_the_rarer_classes():
    examples = Examples(dataset_of([10]), np.arange(10), np.array([0] * 7 + [3] * 2 + [4]))
    rows = Shuffled(4, balanced=True).training(examples)(np.random.default_rng(0)).rows
    assert np.bincount(examples.labels[rows[rows >= 0]]).tolist() == [7, 0, 0, 7, 7]
    assert set(rows[rows >= 0]) == set(range(10))


def test_streams_keep_each_night_in_one_lane_and_reset_between_groups():
    plan = Streams(2, 3).prediction([np.arange(4), np.arange(4, 6), np.arange(6, 8)])
    expected = [[[0, 1, 2], [4, 5, -1]], [[3, -1, -1], [-1, -1, -1]], [[6, 7, -1], [-1, -1, -1]]]
    assert plan.rows.tolist() == expected
    assert plan.resets.tolist() == [True, False, True]


def test_streams_skip_the_start_of_a_night_and_fill_a_batch_from_few_nights():
    draw = Streams(4, 5, skip=2).training(examples_of([40]))
    plans = [draw(np.random.default_rng(seed)).rows for seed in range(30)]
    assert {rows[rows >= 0].min() for rows in plans} == {0, 1, 2}
    assert all((rows[0] >= 0).all() for rows in plans)


def test_sampling_all_takes_every_window_once():
    rows = Sequences(2, 3, sampling="all").training(examples_of([4, 2]))(np.random.default_rng(0)).rows
    assert sorted(rows.reshape(-1, 3).tolist()) == [[-1, -1, -1], [0, 1, 2], [1, 2, 3], [4, 5, -1]]


def test_balanced_sampling_draws_classes_and_then_nights_evenly():
    examples = Examples(dataset_of([2, 8]), np.arange(10), np.array([0, 3] + [0] * 7 + [4]))
    rows = (
        Sequences(7, 1, sampling="balanced", draws=20_000).training(examples)(np.random.default_rng(0)).rows
    )
    expected = [1 / 6, 1 / 3] + [1 / 42] * 7 + [1 / 3]
    np.testing.assert_allclose(np.bincount(rows.ravel()) / rows.size, expected, atol=0.01)


def test_a_balanced_window_lies_anywhere_over_its_epoch_and_within_its_night():
    examples = Examples(dataset_of([500, 500]), np.arange(1000), (np.arange(1000) == 250).astype(int))
    draw = Sequences(50, 5, sampling="balanced", draws=5000).training(examples)
    rows = draw(np.random.default_rng(0)).rows.reshape(-1, 5)
    np.testing.assert_allclose((rows == 250).mean(axis=0), 0.1, atol=0.02)
    assert (np.diff(rows) == 1).all() and (rows[:, 0] // 500 == rows[:, -1] // 500).all()


def test_an_unknown_sampling_is_refused():
    with pytest.raises(InputError, match="Did you mean balanced"):
        Sequences(2, 3, sampling="balance")
