import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsleep.errors import InputError
from jsleep.training.splits import Design, assigned, make_folds
from jsleep.training.system import Split
from tests.training.datasets import dataset_of

SUBJECTS = st.lists(st.integers(0, 9), min_size=2, max_size=15).filter(
    lambda subjects: len(set(subjects)) > 1
)


@given(SUBJECTS, st.integers(2, 12), st.sampled_from([0.0, 0.1, 0.5]), st.integers(0, 99))
def test_no_subject_is_on_two_sides_and_each_repeat_tests_every_epoch_once(
    subjects, n_folds, validation, seed
):
    dataset = dataset_of([7] * len(subjects), subjects)
    folds = make_folds(dataset, Split(validation=validation), Design(folds=n_folds, seed=seed, repeats=2))
    assert len(folds) == 2 * min(n_folds, len(set(subjects)))
    for fold in folds:
        sides = [
            name for rows in (fold.train, fold.validation, fold.test) for name in dataset.subjects_of(rows)
        ]
        assert len(fold.train) and sorted(sides) == sorted(dataset.subject_names)
    for repeat in range(2):
        tested = np.concatenate([fold.test for fold in folds if fold.repeat == repeat])
        assert sorted(tested) == list(range(len(dataset.labels)))


def test_epoch_wise_folds_are_stratified_80_10_10():
    dataset = dataset_of([100] * 10)
    for fold in make_folds(dataset, Split(by="epoch", validation=0.1), Design(folds=10)):
        counts = [
            np.bincount(dataset.labels[rows]).tolist() for rows in (fold.train, fold.validation, fold.test)
        ]
        assert counts == [[160] * 5, [20] * 5, [20] * 5]


def test_a_single_split_is_70_15_15():
    (fold,) = make_folds(dataset_of([500, 500]), Split(by="epoch", validation=0.15, test=0.15), Design())
    assert [len(fold.train), len(fold.validation), len(fold.test)] == [700, 150, 150]
    assert len({*fold.train, *fold.validation, *fold.test}) == 1000


def test_the_final_model_trains_on_everyone_and_tests_no_one():
    *folds, final = make_folds(dataset_of([5] * 4), Split(), Design(folds=2, final_model=True))
    assert (len(folds), len(final.train), len(final.test)) == (2, 20, 0)


def test_the_audits_shortcut_differs_only_in_what_validates():
    dataset, split = dataset_of([5] * 6), Split(validation=0.2)
    honest, leaky = (make_folds(dataset, split, Design(validate_on_test=on)) for on in (False, True))
    for a, b in zip(honest, leaky, strict=True):
        assert (a.train.tolist(), a.test.tolist()) == (b.train.tolist(), b.validation.tolist())


def test_one_subject_is_refused():
    with pytest.raises(InputError, match="two subjects"):
        make_folds(dataset_of([5, 5], [0, 0]), Split(), Design())


def own_folds(labels, validation=0.0):
    dataset = dataset_of([5] * len(labels))
    assignment = assigned("split.csv", zip(dataset.subject_names, labels, strict=True), dataset.subject_names)
    folds = make_folds(dataset, Split(validation=validation), Design(assignment=assignment))
    return [[dataset.subjects_of(rows) for rows in (f.train, f.validation, f.test)] for f in folds]


@pytest.mark.parametrize("labels", [["10", "2", "02"], ["fold10", "Fold2", "fold2"], ["b", "a", "A"]])
def test_own_folds_run_in_the_order_of_their_labels(labels):
    assert own_folds(labels) == [[["s0"], [], ["s1", "s2"]], [["s1", "s2"], [], ["s0"]]]


def test_fixed_sides_are_one_fold_and_may_go_with_folds():
    assert own_folds(["Test", "val", "train", "training"]) == [[["s2", "s3"], ["s1"], ["s0"]]]
    expected = [[["s1", "s3"], ["s2"], ["s0"]], [["s0", "s3"], ["s2"], ["s1"]]]
    assert own_folds(["1", "2", "validation", "train"]) == expected


def test_the_validation_subjects_of_fixed_sides_do_not_depend_on_who_is_tested():
    few, many = (own_folds(["train"] * 8 + ["test"] * n, validation=0.25)[0] for n in (1, 7))
    assert few[:2] == many[:2] and len(few[1]) == 2


@pytest.mark.parametrize(
    "rows, expected",
    [
        ("anna:1 ben:2", "No fold is given for subject cy"),
        ("anna:1 ben:2 cy:2 bne:1", "no subject bne. Did you mean ben"),
        ("anna:1 ben:2 cy:2 anna:2", r"two sides: anna \(1 and 2\)"),
        ("anna:train ben:validation cy:train", "no subject is tested"),
        ("anna:1 ben:1 cy:validation", "no subject is left to train on"),
        ("anna:trian ben:train cy:test", "'trian' a fold, or a mistake for train"),
        ("anna:1 ben:train cy:test", "beside `test`"),
    ],
)
def test_a_faulty_assignment_is_refused(rows, expected):
    with pytest.raises(InputError, match=f"split.csv: .*{expected}"):
        assigned("split.csv", [row.split(":") for row in rows.split()], ["anna", "ben", "cy"])
