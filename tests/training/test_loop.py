"""The loop's own rules, on networks small enough to reason about."""

import dataclasses
import functools

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

from jsleep.errors import InputError
from jsleep.formats.records import as_path
from jsleep.runs import checkpoints
from jsleep.systems.frft_bilstm import FrftBilstm
from jsleep.training import capacity, feed, loop, network, pace, projection
from jsleep.training.batches import Shuffled
from jsleep.training.cross_validation import CrossValidation, training_examples
from jsleep.training.services import Options
from jsleep.training.splits import Design, make_folds
from jsleep.training.system import Phase, Source, Split, System
from tests.training.datasets import dataset_of


class Linear(nn.Module):
    @nn.compact
    def __call__(self, inputs):
        return nn.Dense(5, kernel_init=nn.initializers.zeros)(inputs)


def linear_phase(**changes):
    phase = Phase(
        name="linear",
        network=Linear(),
        batches=Shuffled(200),
        epochs=3,
        optimizer=optax.sgd,
        rate=lambda *_: 0.5,
    )
    return dataclasses.replace(phase, **changes)


def cross_validation(dataset, *phases, validation=0.0, **options):
    folds = make_folds(dataset, Split(validation=validation), Design(folds=3))
    return CrossValidation(System(inputs=None, phases=phases), dataset, folds, Options(**options))


def train(folder, *arguments, **options):
    return cross_validation(*arguments, **options).run(
        lambda *names: checkpoints.Checkpoints(as_path(folder).joinpath(*names))
    )


def softmax(z):
    return np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)


def test_training_is_gradient_descent_on_the_folds_own_rows_and_averages_its_weights(tmp_path):
    dataset = dataset_of([20, 35, 50])
    phase = linear_phase(rate=lambda done, updates: 0.5 * (1 - done) + 0.1 * updates, averaging=0.2)
    for outcome in train(tmp_path, dataset, phase):
        x = np.c_[dataset.inputs, np.ones(len(dataset.inputs))]
        rows, w = outcome.fold.train, np.zeros((6, 5))
        average = w
        for step, decay in enumerate([1 / 10, 2 / 11, 0.2]):
            error = softmax(x[rows] @ w) - np.eye(5)[dataset.labels[rows]]
            w = w - (0.5 * (1 - step / 3) + 0.1 * step) * x[rows].T @ error / len(rows)
            average = decay * average + (1 - decay) * w
        np.testing.assert_allclose(outcome.test["linear"], softmax(x[outcome.fold.test] @ average), atol=1e-5)


@pytest.mark.parametrize(
    "lift", [lambda f: f, pytest.param(jax.vmap, marks=pytest.mark.slow)], ids=["alone", "vmapped"]
)
def test_padding_changes_no_weight_moment_or_statistic(lift):
    phase, shape = FrftBilstm(hidden=4).build(Source((), ("a", "b"))).phases[0], (3, 4, 2)
    key, rng = jax.random.PRNGKey(0), np.random.default_rng(0)

    @jax.jit
    def first_state():
        return loop.initial_state(
            phase, key, network.initial_variables(phase, key, {"kept": np.ones(2, bool)}, shape), shape
        )

    step = jax.jit(lift(functools.partial(loop.train_steps, phase)))

    def after(inputs, mask, labels):
        table = feed.Table(inputs.reshape(-1, 2), labels.ravel(), (2,))
        rows = np.where(mask, np.arange(mask.size).reshape(mask.shape), -1)
        arguments = table, first_state(), feed.Chunk(rows, np.ones(2, bool), *np.zeros((2, 2), np.float32))
        if lift is jax.vmap:
            return jax.tree.map(lambda a: a[0], step(*jax.tree.map(lambda a: a[None], arguments))[0])
        return step(*arguments)[0]

    def same(a, b):
        return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))

    inputs, labels = rng.normal(size=(2, *shape)).astype(np.float32), rng.integers(5, size=(2, 3, 4))
    mask = np.zeros((2, 3, 4), bool)
    assert same(after(inputs, mask, labels), first_state())
    mask[0, 1:, :3] = True
    trained = after(inputs, mask, labels)
    assert trained.updates == 1 and not same(trained.variables, first_state().variables)
    assert same(
        after(np.where(mask[..., None], inputs, np.float32(1e9)), mask, np.where(mask, labels, 0)), trained
    )


def test_each_fold_stops_on_its_own_validation_and_keeps_its_best_weights(tmp_path):
    dataset = dataset_of([40] * 5)
    # It learns for two epochs and then unlearns.
    phase = linear_phase(
        epochs=9, keep_best=True, patience=2, rate=lambda _, n: jax.numpy.where(n < 2, 0.5, -5.0)
    )
    for outcome in train(tmp_path, dataset, phase, validation=0.2):
        curve = outcome.records["linear"].validation_accuracy
        assert len(curve) == outcome.records["linear"].best_epoch + 3 < 9
        kept = np.mean(outcome.validation["linear"].argmax(1) == dataset.labels[outcome.fold.validation])
        assert kept == max(curve) > curve[-1]


def test_calibration_fits_the_validation_epochs_and_changes_no_decision(tmp_path):
    dataset = dataset_of([100] * 4)
    plain, calibrated = (
        train(tmp_path / str(on), dataset, linear_phase(calibrate=on), validation=0.3)[0]
        for on in (False, True)
    )
    labels = dataset.labels[plain.fold.validation]
    before, after = (
        np.log(o.validation["linear"][range(len(labels)), labels]).mean() for o in (plain, calibrated)
    )
    assert after > before + 0.05
    np.testing.assert_array_equal(plain.test["linear"].argmax(1), calibrated.test["linear"].argmax(1))


def test_a_later_phase_trains_on_the_epochs_that_it_selects(tmp_path):
    dataset, seen = dataset_of([30] * 3), []
    second = linear_phase(
        name="second",
        targets=(-1, 0, -1, -1, 1),
        select=lambda labels, earlier: earlier["linear"].argmax(1) == labels,
        fit=lambda examples: seen.append(examples) or {},
    )
    outcomes = train(tmp_path, dataset, linear_phase(), second, folds_in_memory=3)
    for outcome, examples in zip(outcomes, seen, strict=True):
        dense, rows = outcome.variables["linear"]["params"]["Dense_0"], outcome.fold.train
        first = (dataset.inputs[rows] @ dense["kernel"] + dense["bias"]).argmax(1)
        expected = rows[(first == dataset.labels[rows]) & np.isin(first, [1, 4])]
        assert examples.rows.tolist() == expected.tolist()
        assert examples.labels.tolist() == (dataset.labels[expected] == 4).tolist()


def test_a_loss_that_is_not_finite_stops_the_run_and_names_the_fold(tmp_path):
    dataset = dataset_of([10] * 3)
    dataset.inputs[:10] = 1e38  # The first subject, whom fold 0 only tests.
    with pytest.raises(InputError, match=r"fold 1 .*loss is not finite"):
        train(tmp_path, dataset, linear_phase())


def test_a_run_resumes_within_an_epoch_whatever_the_size_of_its_chunks(tmp_path, monkeypatch):
    dataset, phase = dataset_of([20, 35, 50]), linear_phase(batches=Shuffled(8))
    unbroken = train(tmp_path / "unbroken", dataset, phase)
    save = checkpoints.Checkpoints.save

    def save_and_break(self, arrays, progress):
        if progress["epoch"] == 1 and progress["step"]:
            save(self, arrays, progress)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(feed, "chunk_bytes", lambda: 2000)
        patch.setattr(checkpoints.Checkpoints, "save", save_and_break)
        train(tmp_path / "broken", dataset, phase, checkpoint_seconds=0)
    for a, b in zip(unbroken, train(tmp_path / "broken", dataset, phase), strict=True):
        np.testing.assert_array_equal(a.test["linear"], b.test["linear"])
        np.testing.assert_allclose(a.records["linear"].loss, b.records["linear"].loss, rtol=1e-5)


def test_an_accelerators_memory_decides_on_the_inputs_and_on_how_many_folds_go_together(monkeypatch):
    dataset, phase = dataset_of([10] * 3), linear_phase()
    examples = training_examples(dataset, make_folds(dataset, Split(), Design())[0])

    def having(memory, resident=False):
        monkeypatch.setattr(capacity, "memory_bytes", lambda: memory)
        return capacity.Capacity(examples, resident, Options())

    step = capacity.working_bytes(phase, examples)
    assert having(0).folds_at_once(phase) == 1 and capacity.inputs_fit(dataset.inputs)
    assert [having(14 * step, resident).folds_at_once(phase) for resident in (False, True)] == [7, 6]
    assert capacity.inputs_fit(dataset.inputs)
    assert having(21 * capacity.resident_bytes(phase, examples)).group_size([phase], 20) == 5
    having(dataset.inputs.nbytes)
    assert not capacity.inputs_fit(dataset.inputs)


def test_processes_take_the_smallest_of_their_choices(monkeypatch):
    dataset = dataset_of([10] * 3)
    examples = training_examples(dataset, make_folds(dataset, Split(), Design())[0])
    monkeypatch.setattr("jsleep.training.stack._of_every_process", lambda here: np.array([here, [2]]))
    chosen = capacity.Capacity(examples, False, Options(folds_at_once=5, folds_in_memory=4))
    assert chosen.folds_at_once(linear_phase()) == chosen.group_size([linear_phase()], 20) == 2


def test_the_projection_counts_every_folds_steps_and_changes_no_result(monkeypatch):
    dataset, phase = dataset_of([40] * 3), linear_phase(batches=Shuffled(8), epochs=7)
    expected = cross_validation(dataset, phase).run()
    validation = cross_validation(dataset, phase, folds_in_memory=1)
    assert projection.project(validation)[0].seconds > 0
    for a, b in zip(validation.run(), expected, strict=True):
        np.testing.assert_array_equal(a.test["linear"], b.test["linear"])
    monkeypatch.setattr(projection, "_seconds_a_step", lambda *_: 1.0)
    (cost,) = projection.project(validation)
    assert (cost.updates, cost.seconds) == (7 * 10, 3 * (7 * 10 + 5))


@pytest.mark.parametrize(
    "seconds, steps_left, may_grow, length",
    [(0.01, 10**5, True, 200), (0.2, 10**5, True, 4), (0.01, 100, True, 4), (0.01, 10**5, False, 4)],
)
def test_only_quick_chunks_of_a_long_run_grow_and_only_once(seconds, steps_left, may_grow, length):
    paced = pace.Pace(1000, 4, may_grow)
    assert sum(paced.grows(seconds, steps_left) for _ in range(30)) == (length > 4) and paced.length == length


def test_chunks_that_grow_within_a_pass_change_no_prediction(monkeypatch):
    dataset, phase, lengths = dataset_of([90, 85, 70]), linear_phase(batches=Shuffled(4)), set()
    steady, chunk = cross_validation(dataset, phase).run(), feed.Feed.chunk
    monkeypatch.setattr(feed, "chunk_bytes", lambda: 1)
    monkeypatch.setattr(pace, "_AIM_SECONDS", 1e6)
    monkeypatch.setattr(pace, "_LEAST_SECONDS_LEFT", 0)
    monkeypatch.setattr(feed.Feed, "chunk", lambda self, start, n: lengths.add(n) or chunk(self, start, n))
    for a, b in zip(steady, cross_validation(dataset, phase).run(), strict=True):
        np.testing.assert_array_equal(a.test["linear"], b.test["linear"])
        np.testing.assert_allclose(a.records["linear"].loss, b.records["linear"].loss, rtol=1e-5)
    assert lengths == {1, 44}
