"""A published system with a layer or a network of the user's own."""

import dataclasses

import flax.linen as nn
import jax
import numpy as np
import pytest

import jsleep
from jsleep import models
from jsleep.systems import changing_subclass
from jsleep.systems.cnn_lstm import CnnLstm
from jsleep.systems.frft_bilstm import FrftBilstm
from jsleep.systems.sleepeegnet import SleepEegNet
from jsleep.systems.tinysleepnet import TinySleepNet
from tests.systems.examples import EEG, dataset_of, examples_of, rhythms
from tests.tiny import ROOT, read_predictions, tiny, write_tables

FILE = ROOT / "experiments" / "changed_network.py"


@pytest.fixture
def tables(tmp_path):
    """As real features do, these lie far from the statistics that a batch norm starts with."""
    folder = write_tables(tmp_path / "tables", lengths=(90, 120, 100))
    for path in folder.iterdir():
        table = dict(np.load(path))
        np.savez(path, **table | {"features": 10 + table["features"] / 10})
    return folder


def frft_gru(tables, **settings):
    config = jsleep.load_experiment(FILE)
    return tiny(config, data=tables, hidden=16, epochs=4, learning_rate=0.03, **settings)


def test_frft_bilstm_with_a_gru_and_a_stock_batch_norm_scores_well_and_has_its_report(tables, tmp_path):
    results = jsleep.run(frft_gru(tables), tmp_path / "run")
    assert results["kappa"] > 0.7
    report = (tmp_path / "run" / "report.html").read_text()
    assert "Feature screening" in report and "Mean activations" not in report
    assert not [note for note in results["notes"] if "figure" in note or "activations" in note]

    model = jsleep.load_model(tmp_path / "run", experiment=FILE)
    assert "GRUCell" in str(jax.tree.structure(model.variables))
    recorded = read_predictions(tmp_path / "run")
    recorded, stored = recorded[recorded.night == "night0"], np.load(tables / "night0.npz")
    table = jsleep.FeatureTable(features=stored["features"], stages=stored["stages"], names=stored["names"])
    found = model.member(int(recorded.fold[0])).predict(table)[1]
    np.testing.assert_allclose(found, recorded.probabilities, atol=1e-4)


@pytest.mark.slow
def test_the_same_network_fails_with_running_statistics_and_can_take_the_nights(tables, tmp_path):
    assert jsleep.run(frft_gru(tables, norm_statistics="running"), tmp_path / "running")["kappa"] < 0.2
    assert jsleep.run(frft_gru(tables, norm_statistics="night"), tmp_path / "night")["kappa"] > 0.7


def test_the_nights_statistics_are_refused_before_training_if_the_features_have_no_batch_norm():
    class Late(nn.Module):
        @nn.compact
        def __call__(self, x, train):
            return nn.BatchNorm(not train)(nn.Dense(5)(x))

    class Changed(FrftBilstm):
        def network(self):
            return Late()

    (phase,) = Changed(norm_statistics="night").build(jsleep.Source((), tuple("abcde"))).phases
    with pytest.raises(jsleep.InputError, match="first layer is a batch norm"):
        phase.fit(examples_of(np.eye(5), np.arange(5)))


@pytest.mark.slow
def test_a_changed_system_that_keeps_its_name_is_never_opened_as_the_published_one(tables, tmp_path):
    class Rectified(models.FeatureBiLSTM):
        """Its weights fit the published network."""

        def recurrent(self, x, mask, carry):
            return super().recurrent(nn.relu(x), mask, carry)

    class Changed(FrftBilstm):
        def network(self):
            return Rectified(hidden=self.hidden)

    jsleep.run(tiny(Changed(), data=tables, epochs=1), tmp_path / "run")
    for experiment in (None, FrftBilstm()):
        with pytest.raises(jsleep.InputError, match="trained by Changed, which changes frft_bilstm"):
            jsleep.load_model(tmp_path / "run", experiment)
    assert isinstance(jsleep.load_model(tmp_path / "run", Changed()).config, Changed)


def test_other_defaults_or_other_training_are_no_change_to_a_model():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Wider(FrftBilstm):
        hidden: int = 128

    class OtherBatches(FrftBilstm):
        scores_as_parent = True

        def build(self, source):
            return super().build(source)

    assert not any(map(changing_subclass, [FrftBilstm(), Wider(), OtherBatches(), TinyGru()]))


def test_a_figure_of_what_the_network_does_not_sow_is_left_out():
    def probe(*_):
        raise jsleep.NotSown

    inspection = jsleep.Inspection(dataset_of(np.eye(5), np.arange(5)), {}, probe)
    assert not list(SleepEegNet().build(EEG).panels(inspection))


class TinyGruNet(models.TinySleepNet):
    def recurrent(self, x, carry):
        carry, x = nn.RNN(nn.GRUCell(self.hidden), return_carry=True)(x, initial_carry=carry)
        return x, carry


class TinyGru(TinySleepNet):
    name = "tiny_gru"

    def network(self):
        return TinyGruNet(filters=8, hidden=16, dropout=0.1)


class NormalisedCNN(nn.Module):
    @nn.compact
    def __call__(self, signals, train):
        x = nn.Conv(16, (50,), 25)(signals.reshape(-1, signals.shape[-1], 1))
        x = nn.relu(nn.BatchNorm(not train)(x))
        return x.mean(axis=1).reshape(*signals.shape[:2], -1)


class NormalisedCnnLstm(CnnLstm):
    name = "normalised_cnn_lstm"

    def cnn(self):
        return NormalisedCNN()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "layer"), [(TinyGru, "GRUCell_0"), (NormalisedCnnLstm, "BatchNorm_0")])
def test_a_convolutional_system_learns_with_another_layer(kind, layer, tmp_path):
    nights = {"data": [rhythms(0, 100), rhythms(1, 100)], "test_data": [rhythms(2, 100)]}
    config = tiny(kind(), **nights, channels=("Fpz-Cz",), epochs=15, learning_rate=1e-2)
    assert jsleep.run(config, tmp_path)["kappa"] > 0.7
    assert layer in str(jax.tree.structure(jsleep.load_model(tmp_path, experiment=config).variables))
