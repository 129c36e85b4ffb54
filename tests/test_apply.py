"""`Model.apply` beyond what tests/systems/test_every_system.py asks of every system."""

import dataclasses

import jax
import numpy as np
import pytest

from experiments.faults import FILLS
from jsleep import data
from jsleep.errors import InputError
from jsleep.model import Model, load_model
from jsleep.systems.usleep import USleep
from jsleep.training.inputs import silenced
from jsleep.training.system import Source
from jsleep.training.traced_quality import usable_channels
from tests.scoring.nights import simulated
from tests.systems.examples import FLAT, QUICK, faulty_night
from tests.tiny import ROOT


@pytest.fixture(scope="module")
def released():
    return load_model(ROOT / "tests" / "fixtures" / "format-1" / "models" / "cnn1d")


def with_settings(model, **settings):
    return Model(model.card, dataclasses.replace(model.config, **settings), model.variables, False)


@pytest.mark.parametrize(
    "settings, counts",
    [
        ({"scale_on_usable": True}, False),
        pytest.param({}, True, marks=pytest.mark.slow),
        pytest.param({"scale_on_usable": True, "drop_flat_epochs": False}, True, marks=pytest.mark.slow),
    ],
    ids=["today", "released", "paper"],
)
def test_a_lost_electrode_sets_the_nights_scale_only_in_released_and_paper_models(released, settings, counts):
    model = with_settings(released, scaling="night", **settings)
    night = faulty_night(model)
    before = model.predict(night)[1][night.usable]
    night.signals[FLAT] = 3000 * np.sin(np.arange(3000))
    after = model.predict(night)[1][night.usable]
    assert (np.abs(after - before).max() > 1e-3) == counts
    np.testing.assert_allclose(model.apply(night.signals, night.usable)[night.usable], after, atol=1e-5)


def test_usleep_scales_by_the_usable_epochs_unless_it_follows_the_paper(released):
    night = faulty_night(released)
    for config, counted in (
        (USleep(), night.usable),
        (USleep(variant="paper"), ~np.isnan(night.signals[:, 0, 0])),
    ):
        inputs = config.build(Source(night.channels)).inputs(night)[counted]
        low, median, high = np.quantile(inputs, [0.25, 0.5, 0.75])
        assert (median, high - low) == pytest.approx((0, 1), abs=1e-5)


@pytest.mark.parametrize("rate", [100, 256])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_by_default_what_reading_calls_flat_or_saturated_is_unusable(rate):
    x = np.random.default_rng(0).normal(0, 20, (8, 30 * rate)).round(1)
    x[1], x[2, : 20 * rate], x[3, : 8 * rate], x[4, 7], x[6, 5 * rate : 18 * rate] = 0, -3, 5, np.nan, 200
    night = data.night_from_array(x.ravel(), rate, fs=100)
    assert night.usable.tolist() == [True, False, False, True, False, True, False, True]
    np.testing.assert_array_equal(usable_channels(night.signals, night.channels)[:, 0], night.usable)


@pytest.mark.slow
def test_the_traced_rules_mark_what_loading_marks():
    traced = jax.jit(lambda signals: usable_channels(signals, ["EEG"]), compiler_options=QUICK)
    random, brain, causes = np.random.default_rng(0), simulated().signals[:, 0], set()
    for fill in FILLS.values():
        x, length = brain.copy(), random.choice([4, 12, 35, 70])
        first = np.clip(random.integers(-20, 140 - length), 0, 120 - length)
        x[first : first + length] = fill(random, length * 3000, 100).reshape(length, 3000)
        flat, gap, clipped = random.choice(120, 3, replace=False)
        x[flat], x[gap, 9], x[clipped] = 3, np.nan, np.clip(10 * brain[clipped], -50, 50)
        night = data.night_from_array(x.ravel(), 100)
        np.testing.assert_array_equal(traced(night.signals), night.usable_channels)
        causes |= set(night.faults.ravel())
    assert len(causes) == len(data.FAULTS)


def test_hum_and_masked_samples_are_left_out_as_in_predict(released):
    x = simulated().signals[:40].copy()
    x[:20, 0] = FILLS["60 Hz hum with harmonics"](np.random.default_rng(0), 60_000, 100).reshape(20, 3000)
    x[30, 0, 5] = 1e6
    signals = np.ma.masked_greater(x, 1e5)
    night, found = data.night_from_array(signals, 100), np.asarray(released.apply(signals))
    assert np.flatnonzero(~night.usable).tolist() == [*range(20), 30]
    np.testing.assert_allclose(found[night.usable], released.predict(night)[1][night.usable], atol=1e-5)
    assert np.allclose(found[:20], 0.2) and np.isnan(found[30]).all()


def test_a_dead_channel_is_silenced_in_a_traced_night():
    good = np.array([[1, 0], [1, 0], [0, 0], [1, 1]], bool)
    signals, usable = jax.jit(silenced)(np.ones((4, 2, 1)), good)
    assert usable.tolist() == [True, True, False, True] and signals[..., 0].tolist() == [[1, 0]] * 3 + [
        [1, 1]
    ]


@pytest.mark.parametrize(
    "shape, usable",
    [((4, 3000), None), ((4, 1, 3840), None), ((0, 1, 3000), None), ((), None), ((4, 1, 3000), [1])],
)
def test_a_wrong_shape_is_named(released, shape, usable):
    with pytest.raises(InputError, match="shape"):
        released.apply(np.zeros(shape), usable)


@pytest.mark.slow
def test_a_released_model_gives_scorings_probabilities_on_a_real_night_with_lost_epochs(released, real_data):
    night = data.load_night(real_data / "ucd-nights" / "ucddb022-PSG.edf")
    found = jax.jit(released.apply)(night.signals)
    np.testing.assert_allclose(found[night.usable], released.predict(night)[1][night.usable], atol=1e-4)
    assert not night.usable.all() and np.allclose(found[~night.usable], 0.2)
