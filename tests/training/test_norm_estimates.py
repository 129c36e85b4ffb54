"""Batch norms' statistics come from the training fold and the weights that predict, whatever the layer."""

import dataclasses

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

from jsleep.training import norm_statistics
from jsleep.training.batches import Shuffled, Streams
from jsleep.training.cross_validation import CrossValidation
from jsleep.training.services import Options
from jsleep.training.splits import Design, make_folds
from jsleep.training.system import Phase, Split, System
from tests.training.datasets import dataset_of

pytestmark = pytest.mark.tiny_runs


class Normalised(nn.Module):
    momentum: float = 0.99

    @nn.compact
    def __call__(self, x, train):
        x = nn.BatchNorm(not train, momentum=self.momentum, use_fast_variance=False, name="first")(x)
        x = nn.BatchNorm(not train, momentum=self.momentum, name="second")(nn.Dense(6, name="dense")(x))
        return nn.Dense(5)(x)


def trained(network, dataset, validation=0.0, options=None, **settings):
    settings = {"batches": Shuffled(200), "epochs": 4, "optimizer": optax.adam(0.05)} | settings
    system = System(inputs=None, phases=(Phase(name="net", network=network, **settings),))
    folds = make_folds(dataset, Split(validation=validation), Design(folds=2))
    return CrossValidation(system, dataset, folds, options or Options()).run()


def scaled(gain, shift, lengths=(100,) * 4):
    dataset = dataset_of(lengths)
    return dataclasses.replace(dataset, inputs=np.float32(gain * (dataset.inputs + shift)))


@pytest.mark.parametrize(
    "momentum, gain, averaging",
    [(0.99, 50, 0.0), (0.999, 1e-4, 0.5), pytest.param(0.0, 1e7, 0.0, marks=pytest.mark.slow)],
)
def test_the_statistics_are_the_training_folds_under_the_final_weights(momentum, gain, averaging):
    dataset = scaled(gain, 7)
    for outcome in trained(Normalised(momentum), dataset, averaging=averaging):
        params, found = (outcome.variables["net"][name] for name in ("params", "batch_stats"))
        x = dataset.inputs[outcome.fold.train].astype(float)  # They make one batch.
        y = (x - x.mean(0)) / np.sqrt(x.var(0) + 1e-5) * params["first"]["scale"] + params["first"]["bias"]
        y = y @ params["dense"]["kernel"] + params["dense"]["bias"]
        np.testing.assert_allclose(found["first"]["mean"], x.mean(0), rtol=2e-3)
        np.testing.assert_allclose(found["first"]["var"], x.var(0), rtol=2e-3)
        np.testing.assert_allclose(found["second"]["mean"], y.mean(0), atol=1e-3)
        np.testing.assert_allclose(found["second"]["var"], y.var(0), rtol=2e-2)


def test_validation_and_testing_use_them_and_running_statistics_fail_here():
    dataset = scaled(50, 7)
    settings = {"validation": 0.25, "keep_best": True, "epochs": 12}
    (estimated, _), (running, _) = (
        trained(Normalised(), dataset, mean_statistics=on, **settings) for on in (True, False)
    )

    def accuracy(outcome, side):
        return np.mean(getattr(outcome, side)["net"].argmax(1) == dataset.labels[getattr(outcome.fold, side)])

    assert accuracy(estimated, "test") > 0.6 > 0.4 > accuracy(running, "test")
    assert accuracy(estimated, "validation") == max(estimated.records["net"].validation_accuracy)
    assert estimated.records["net"].loss == running.records["net"].loss


@pytest.mark.parametrize("at_once", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_each_batch_counts_by_its_epochs_and_no_test_epoch_counts(at_once, monkeypatch):
    monkeypatch.setattr(norm_statistics, "steps_that_fit", lambda *_: 2)
    dataset = dataset_of([30, 60, 90, 120])
    dataset.inputs[:] += 10 * dataset.night[:, None]
    options = Options(folds_at_once=at_once)
    for outcome in trained(Normalised(), dataset, options=options, batches=Streams(1, 30), epochs=1):
        batches, found = dataset.inputs[outcome.fold.train].reshape(-1, 30, 5), outcome.variables["net"]
        np.testing.assert_allclose(found["batch_stats"]["first"]["mean"], batches.mean((0, 1)), rtol=1e-3)
        np.testing.assert_allclose(found["batch_stats"]["first"]["var"], batches.var(1).mean(0), rtol=1e-3)


class Mixed(nn.Module):
    """A frozen layer, a counter, and a layer behind them."""

    @nn.compact
    def __call__(self, x, train):
        for dtype in (int, float):
            count = self.variable(
                "batch_stats", dtype.__name__, lambda dtype=dtype: jax.numpy.zeros((), dtype)
            )
            if train and not self.is_initializing():
                count.value += 1
        x = nn.Conv(5, (1,), use_bias=False, name="conv")(nn.BatchNorm(True, name="frozen")(x))
        return nn.BatchNorm(not train, name="live")(x)


def test_values_that_are_no_running_average_stay():
    dataset = scaled(1, 7)
    outcome = trained(Mixed(), dataset)[0]
    params, found = (outcome.variables["net"][name] for name in ("params", "batch_stats"))
    assert (found["int"], found["float"]) == (4, 4)
    assert (found["frozen"]["mean"] == 0).all() and (found["frozen"]["var"] == 1).all()
    x = dataset.inputs[outcome.fold.train] * params["frozen"]["scale"] + params["frozen"]["bias"]
    np.testing.assert_allclose(found["live"]["mean"], x.mean(0) @ params["conv"]["kernel"][0], atol=1e-2)


def test_an_nnx_modules_are_estimated_too():
    networks = pytest.importorskip("tests.nnx_networks", exc_type=ImportError)
    dataset = scaled(3, 7)
    outcome = trained(lambda rngs: networks.Stager(rngs, 5), dataset, epochs=1)[0]
    found = outcome.variables["net"]["batch_stats"]["norm"]
    np.testing.assert_allclose(found["mean"], dataset.inputs[outcome.fold.train].mean(0), rtol=1e-3)


class BehindAConstant(nn.Module):
    """Fixed gains lie among the statistics, as a frozen layer's values and all buffers of an NNX module do."""

    @nn.compact
    def __call__(self, x, train):
        gains = self.variable("batch_stats", "gains", lambda: jax.numpy.full((1, 1, 5), 3.0))
        return nn.BatchNorm(not train, name="live")(x * gains.value)


def test_a_layer_behind_fixed_values_is_estimated():
    dataset = scaled(1, 7)
    outcome = trained(BehindAConstant(), dataset, epochs=1)[0]
    found, x = outcome.variables["net"]["batch_stats"]["live"], 3 * dataset.inputs[outcome.fold.train]
    np.testing.assert_allclose([found["mean"], found["var"]], [x.mean(0), x.var(0)], rtol=2e-3)


class Spectral(nn.Module):
    """Flax keeps the vector of a power iteration in `batch_stats`, and from zero it never recovers."""

    @nn.compact
    def __call__(self, x, train):
        return nn.SpectralNorm(nn.Dense(5, name="dense"), n_steps=20, name="norm")(x, update_stats=train)


def test_a_spectral_norm_still_divides_by_the_largest_singular_value():
    variables = trained(Spectral(), scaled(1, 0))[0].variables["net"]
    (sigma,) = (value for name, value in variables["batch_stats"]["norm"].items() if name.endswith("sigma"))
    np.testing.assert_allclose(sigma, np.linalg.norm(variables["params"]["dense"]["kernel"], 2), rtol=1e-2)
