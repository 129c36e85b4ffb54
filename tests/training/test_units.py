"""Training and evaluating refuse a doubtful unit as scoring does."""

import dataclasses

import numpy as np
import pytest

import jsleep
from jsleep import data
from jsleep.errors import InputError
from jsleep.model import load_model
from jsleep.runs.extraction import extract
from jsleep.runs.preparation import open_system
from jsleep.simulator import SimulatedCohort
from jsleep.systems.tinysleepnet import TinySleepNet
from tests.data.writers import write_edf
from tests.tiny import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*has no unit:UserWarning")


def cohort_with_an_odd_night(folder, gain, unit):
    """The true samples of three nights, of which the last is stored otherwise."""
    cohort, truth = SimulatedCohort(3, 20), []
    for i, entry in enumerate(cohort.entries):
        night, odd = cohort.load(entry, ["Fpz-Cz"], 100), {"unit": unit, "top": 1000 * gain}
        samples = night.signals.ravel() * (gain if i == 2 else 1)
        write_edf(
            folder / f"{'abc'[i]}.edf", {"Fpz-Cz": samples}, seconds=600, **odd if i == 2 else {"top": 1000}
        )
        (folder / f"{'abc'[i]}.txt").write_text("\n".join(data.STAGES[stage] for stage in night.stages))
        truth.append(night.signals)
    return np.concatenate(truth)


def inputs(config):
    study, system = open_system(config)
    return extract(config, system, study).dataset.inputs


def test_training_takes_a_night_without_a_unit_only_once_it_is_given(tmp_path):
    truth, config = cohort_with_an_odd_night(tmp_path, 1e-3, ""), TinySleepNet(data=tmp_path)
    with pytest.raises(InputError, match=r"c: channel 'Fpz-Cz' has no unit.*--set=unit=mV"):
        inputs(config)
    np.testing.assert_allclose(inputs(dataclasses.replace(config, unit="mV")), truth, atol=0.05)


def test_training_refuses_a_night_that_is_far_smaller_than_the_rest(tmp_path):
    truth, config = cohort_with_an_odd_night(tmp_path, 0.1, "uV"), TinySleepNet(data=tmp_path)
    with pytest.raises(InputError, match=r"c: the amplitude of 'Fpz-Cz'"):
        inputs(config)
    np.testing.assert_allclose(inputs(dataclasses.replace(config, skip_bad=True)), truth[:40], atol=0.05)
    assert len(inputs(dataclasses.replace(config, unit="uV"))) == 60


def test_evaluating_takes_a_night_without_a_unit_only_once_it_is_given(tmp_path):
    cohort_with_an_odd_night(tmp_path / "nights", 1e-3, "")
    model = load_model(ROOT / "tests" / "fixtures" / "format-1" / "models" / "cnn_lstm")
    with pytest.raises(InputError, match=r"has no unit.*--set=unit=mV"):
        jsleep.evaluate_model(model, tmp_path / "nights", tmp_path / "out")
    results = jsleep.evaluate_model(model, tmp_path / "nights", tmp_path / "out", {"unit": "mV"})
    assert results["data"]["n_nights"] == 3
