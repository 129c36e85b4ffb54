"""`jsleep.cross_validate`, with ordinary Flax modules on arrays."""

import functools
import json
import shutil
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.metrics import cohen_kappa_score

import jsleep
from jsleep.runs import checkpoints
from tests.fixtures import make_arrays
from tests.tiny import ROOT

pytestmark = pytest.mark.tiny_runs


class Stager(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.9)(x)
        x = nn.relu(nn.Conv(32, (3,))(x))
        x = nn.Dropout(0.2, deterministic=not train)(x)
        x = nn.Bidirectional(nn.RNN(nn.GRUCell(16)), nn.RNN(nn.GRUCell(16)))(x)
        return nn.Dense(5)(x)


class Attending(nn.Module):
    @nn.compact
    def __call__(self, x, mask, train):
        x = nn.Dense(8)(nn.BatchNorm(use_running_average=not train, momentum=0.5)(x))
        attention = nn.MultiHeadDotProductAttention(2, dropout_rate=0.1, deterministic=not train)
        return nn.Dense(5)(x + attention(x, mask=mask[:, None, None]))


def needing_nnx(name):
    return pytest.importorskip(name, exc_type=ImportError)


def nights(lengths=(45, 61, 7, 38), seed=0):
    rng = np.random.default_rng(seed)
    stages = [rng.permutation(length) % 5 for length in lengths]
    return [100 + 3 * np.eye(5, 7)[night] + rng.normal(size=(len(night), 7)) for night in stages], stages


def quickly(network, inputs, stages, **options):
    defaults = {
        "folds": 2,
        "epochs": 8,
        "optimizer": optax.adam(0.03),
        "sequence_length": 10,
        "batch_size": 4,
    }
    return jsleep.cross_validate(network, inputs, stages, **defaults | options)


@pytest.mark.parametrize("kind", ["linen", "nnx"])
@pytest.mark.slow
def test_a_stock_model_learns_real_sleep(kind, real_data):
    network = Stager() if kind == "linen" else needing_nnx("tests.nnx_networks").Stager
    tables = [np.load(path) for path in sorted((real_data / "sleep-edf-20-features").glob("*.npz"))]
    inputs, stages = ([table[key] for table in tables] for key in ("features", "stages"))
    subjects = [str(table["subject"]) for table in tables]
    result = jsleep.cross_validate(
        network, inputs, stages, subjects, folds=3, epochs=4, optimizer=optax.adam(3e-3)
    )
    assert result.kappa >= 0.6
    assert result.kappa == pytest.approx(
        cohen_kappa_score(np.concatenate(stages), np.concatenate(result.predicted))
    )


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("linen", marks=pytest.mark.xdist_group("linen")),
        pytest.param("nnx", marks=[pytest.mark.xdist_group("nnx"), pytest.mark.slow]),
    ],
)
def network(request):
    return Attending() if request.param == "linen" else needing_nnx("tests.nnx_networks").Attending


@pytest.fixture(scope="module")
def result(network):
    return quickly(network, *nights())


def test_every_scored_epoch_is_predicted_once_by_the_fold_that_tests_it(result):
    inputs, stages = nights()
    assert result.accuracy == np.mean(np.concatenate(result.predicted) == np.concatenate(stages)) > 0.7
    assert sorted(name for fold in result.test_subjects for name in fold) == [f"night{i}" for i in range(4)]
    assert len(result.predictions) == 45 + 61 + 7 + 38 and np.shape(result.curves["loss"]) == (2, 8)
    for fold, names in enumerate(result.test_subjects):
        assert not set(names) & set(result.train_subjects[fold])
        for night in (int(name[-1]) for name in names):  # Alone, so no other night affected it.
            np.testing.assert_allclose(
                result.predict(inputs[night], fold), result.probabilities[night], atol=1e-5
            )


def test_the_weights_work_with_the_users_own_module(network, result):
    x, mask = nights()[0][0][None, :10].astype(np.float32), jnp.ones((1, 10), bool)
    if isinstance(network, nn.Module):
        logits = jax.jit(functools.partial(network.apply, train=False))(result.weights[1], x, mask)
    else:
        nnx = needing_nnx("flax.nnx")
        module = network(nnx.Rngs(0))
        nnx.update(module, result.weights[1])
        module.eval()
        logits = nnx.jit(lambda module: module(x, mask))(module)
    np.testing.assert_allclose(jax.nn.softmax(logits[0]), result.predict(x[0], fold=1), atol=1e-4)


def test_a_test_nights_inputs_and_stages_leave_its_folds_weights_unchanged(network, result):
    inputs, stages = nights()
    night = int(result.test_subjects[0][0][-1])
    inputs[night], stages[night] = (part[0] for part in nights([52], seed=1))
    changed = quickly(network, inputs, stages)
    same = [
        all(map(np.array_equal, *map(jax.tree.leaves, pair)))
        for pair in zip(result.weights, changed.weights, strict=True)
    ]
    assert same == [True, False]


@pytest.mark.slow
def test_folds_under_one_vmap_equal_folds_in_turn(network, result):
    stacked = quickly(network, *nights(), folds_at_once=2)
    np.testing.assert_allclose(
        *(np.concatenate(found.probabilities) for found in (stacked, result)), atol=5e-3
    )


def test_a_workdir_resumes_returns_a_finished_run_and_refuses_another(network, result, tmp_path, monkeypatch):
    save = checkpoints.Checkpoints.save

    def save_and_break(self, arrays, progress):
        if progress["epoch"] == 3:
            save(self, arrays, progress)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints.Checkpoints, "save", save_and_break)
        quickly(network, *nights(), workdir=tmp_path, checkpoint_seconds=0)
    for _ in ("resumed", "finished"):
        again = quickly(network, *nights(), workdir=tmp_path)
        np.testing.assert_equal(again.probabilities, result.probabilities)
        assert again.curves == result.curves
    assert json.loads((tmp_path / "results.json").read_text())["kappa"] == result.kappa
    with pytest.raises(jsleep.InputError, match="change in the training step"):
        quickly(network, *nights(), workdir=tmp_path, optimizer=optax.adam(0.02))
    with pytest.raises(jsleep.InputError, match="other data"):
        quickly(network, *nights(seed=1), workdir=tmp_path)


@pytest.mark.parametrize("state", ["finished", "stopped"])
def test_a_workdir_of_release_0_2_0_opens_or_resumes(state, tmp_path):
    stored = ROOT / "tests" / "fixtures" / "arrays-0.2.0"
    result = make_arrays.cross_validate(shutil.copytree(stored / state, tmp_path / state))
    expected = jsleep.evaluation.Predictions.from_csv(stored / "finished" / "predictions.csv")
    np.testing.assert_allclose(result.predictions.probabilities, expected.probabilities, atol=1e-4)


def test_plain_kernels_give_the_same_losses_and_bfloat16_nearly():
    network = nn.Sequential([nn.Conv(8, (3,)), nn.relu, nn.Dense(5)])
    fast, plain, rounded = (
        quickly(network, *nights(), epochs=2, standardise=True, **options)
        for options in ({}, {"kernels": "plain"}, {"precision": "bfloat16"})
    )
    np.testing.assert_allclose(plain.curves["loss"], fast.curves["loss"], rtol=1e-3)
    np.testing.assert_allclose(rounded.curves["loss"], fast.curves["loss"], rtol=0.05)
    assert (
        rounded.curves["loss"] != fast.curves["loss"] and rounded.summary["config"]["precision"] == "bfloat16"
    )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(rounded.weights)} == {"float32"}
    night = int(rounded.test_subjects[0][0][-1])
    np.testing.assert_allclose(
        rounded.predict(nights()[0][night], 0), rounded.probabilities[night], atol=1e-5
    )


def test_padding_does_not_disturb_a_stock_batch_norm():
    class Normed(nn.Module):
        @nn.compact
        def __call__(self, x, train):
            return nn.Dense(5)(
                nn.BatchNorm(use_running_average=not train, momentum=0.0, use_fast_variance=False)(x)
            )

    inputs, stages = nights([5, 5])  # 5 real epochs in a batch of 40.
    result = quickly(Normed(), inputs, stages, folds=[[0], [1]], epochs=1)
    found = result.weights[0]["batch_stats"]["BatchNorm_0"]
    np.testing.assert_allclose(found["mean"], inputs[1].mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found["var"], inputs[1].var(axis=0), rtol=1e-3)


def test_sides_gaps_a_schedule_and_early_stopping_with_no_file_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JSLEEP_CACHE", str(tmp_path))
    inputs, stages = nights()
    inputs[1][3], stages[1][5] = np.nan, -1
    sides = {"train": [7, 9], "validation": [4], "test": [8]}
    with pytest.warns(UserWarning, match=r"inputs\[1\]: 1 scored epochs are not finite"):
        result = quickly(
            nn.Sequential([nn.Dense(8), nn.relu, nn.Dense(5)]),
            inputs,
            stages,
            subjects=[7, 8, 9, 4],
            folds=sides,
            optimizer=lambda count: jnp.where(count < 60, 0.05, 0.0),
            epochs=60,
            patience=3,
            standardise=True,
        )
    assert (result.train_subjects, result.validation_subjects, result.test_subjects) == (
        [[7, 9]],
        [[4]],
        [[8]],
    )
    assert np.flatnonzero(result.predicted[1] < 0).tolist() == [3, 5] and (result.predicted[0] == -1).all()
    assert result.accuracy > 0.6 and 3 < len(result.curves["validation_kappa"][0]) < 60
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.adamw(optax.cosine_decay_schedule(0.2, 50)), optax.contrib.reduce_on_plateau()),
        optax.MultiSteps(optax.inject_hyperparams(optax.adam)(0.3), 2),
        optax.noisy_sgd(0.5, key=jax.random.key(0)),
    ],
    ids=["needs the loss", "accumulates", "holds a key"],
)
@pytest.mark.slow
def test_an_optimiser_with_unusual_state_trains_and_resumes(optimizer, tmp_path, monkeypatch):
    save = checkpoints.Checkpoints.save

    def save_and_break(self, arrays, progress):
        save(self, arrays, progress)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints.Checkpoints, "save", save_and_break)
        quickly(
            nn.Dense(5),
            *nights(),
            optimizer=optimizer,
            standardise=True,
            workdir=tmp_path,
            checkpoint_seconds=0,
        )
    assert (
        quickly(nn.Dense(5), *nights(), optimizer=optimizer, standardise=True, workdir=tmp_path).accuracy
        > 0.7
    )


class AlwaysDropping(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(5)(nn.Dropout(0.5, deterministic=False)(x))


class Flagged(nn.Module):
    @nn.compact
    def __call__(self, x, training=False):
        return nn.BatchNorm(use_running_average=not training)(x)


@pytest.mark.parametrize(
    "changes, expected",
    [
        ({"network": nn.Dense(3)}, "up to 4, but the network gives only 3"),
        (
            {"network": nn.Sequential([nn.Dense(5), lambda x: x[:, 0]])},
            r"must return one array \[batch, time, classes\]",
        ),
        ({"network": AlwaysDropping()}, "an argument `train`"),
        ({"network": nn.Sequential([nn.Dense(5), nn.softmax])}, "softmax"),
        ({"network": nn.Sequential([nn.Dense(9), nn.relu, nn.Dense(5), nn.sigmoid])}, "sigmoid"),
        ({"network": nn.Sequential([Flagged(), nn.Dense(5)])}, "BatchNorm_0 would be in testing mode"),
        ({"subjects": [7, 8, 9, None]}, r"subject of inputs\[3\] is missing"),
        ({"subjects": np.array([7, np.nan, 9, 4])}, r"subject of inputs\[1\] is missing"),
        ({"subjects": [7, 7.0, "7", "07 "]}, "at least two subjects"),
        ({"epoch_seconds": 0}, "epoch_seconds"),
        ({"network": Stager}, r"such as Stager\(\)"),
        ({"network": "a name"}, "NNX class"),
        ({"optimizer": optax.adam}, r"such as optax.adam\(1e-3\)"),
        ({"inputs": nights([45, 61, 7, 30])[0]}, r"stages\[3\] has 38 epochs, but inputs\[3\] has 30"),
        ({"inputs": nights()[0][0], "stages": nights()[1][0]}, "one array for each night"),
        ({"stages": [night + 0.5 for night in nights()[1]]}, r"stages\[0\] must be class indices"),
        ({"subjects": ["a", "b"]}, "as many inputs, stages and subjects"),
        ({"subjects": ["a"] * 4}, "at least two subjects"),
        ({"folds": [[0, 1], [1, 2, 3]]}, "two sides: night1"),
        ({"folds": [[0], [1]]}, "No fold is given for subject night2, night3"),
        ({"folds": [[0, 1], [2, 3, 4]]}, "no subject night4"),
        ({"folds": ["night0", "night1"]}, "list of lists"),
        ({"patience": 2}, "patience needs validation"),
        ({"epochs": 0}, "epochs must be 1 or more, and a whole number"),
        ({"folds": 1}, "folds must be 2 or more"),
        ({"precision": "bfloat"}, "Did you mean bfloat16"),
        ({"epoch": 3}, "no argument 'epoch'. Did you mean epochs"),
    ],
)
def test_a_mistake_is_named(changes, expected):
    inputs, stages = nights()
    with pytest.raises(jsleep.InputError, match=expected):
        quickly(**{"network": nn.Dense(5), "inputs": inputs, "stages": stages} | changes)


def test_an_nnx_instance_is_refused():
    with pytest.raises(jsleep.InputError, match="NNX class"):
        quickly(needing_nnx("flax.nnx").Dropout(0.1), *nights())


def test_the_namespace_is_lazy_whole_and_typed():
    program = "import sys, jsleep; print(sorted({'jax', 'numpy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).strip() == "[]"
    for_type_checkers = (
        (ROOT / "jsleep" / "__init__.py").read_text().split("__all__")[0].replace(",", " ").split()
    )
    assert all(getattr(jsleep, name) is not None and name in for_type_checkers for name in jsleep.__all__)
    assert (ROOT / "jsleep" / "py.typed").exists() and not hasattr(jsleep, "cross_validat")
