"""The shipped weights. The real nights are a development set: these tests guard against regressions."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jsleep
from experiments.nightnet import check_starter as check
from experiments.nightnet.starter import Starter, blended
from jsleep import data
from jsleep.config import Tag, tagged
from jsleep.errors import InputError
from jsleep.model import load_model
from jsleep.simulator import SimulatedCohort


@pytest.fixture(scope="module")
def stage():
    return check.stager(load_model("starter"))


@pytest.fixture(scope="module")
def nights(real_data):
    return check.recorded_nights(str(real_data / "ucd-nights"))


@pytest.fixture(scope="module")
def whole(stage, nights):
    return check.kappa(stage, nights)


def test_whole_nights(whole):
    assert whole >= 0.85


def test_pieces_of_half_an_hour(stage, nights):
    assert check.kappa(check.in_pieces(stage), nights) >= 0.82


def test_wake_against_deep_sleep(stage, real_data):
    excerpts = check.recorded_nights(str(real_data / "ucd-wake-deep"))
    assert check.confusion(stage, excerpts).sum() == 960
    assert check.wake_against_sleep(stage, excerpts) >= 0.92 and check.accuracy(stage, excerpts) >= 0.92


@pytest.mark.parametrize(
    ("alter", "value"),
    [
        (check.scaled, -1),
        (check.scaled, 0.25),
        (check.scaled, 4),
        (check.resampled, 200),
        (check.resampled, 256),
    ],
)
def test_gain_polarity_and_rate_do_not_matter(stage, nights, whole, alter, value):
    assert check.kappa(alter(stage, value), nights) == pytest.approx(whole, abs=0.03)


@pytest.mark.parametrize("channel", ["Fpz-Cz", "Pz-Oz"])
def test_five_minutes_of_daytime_are_wake(stage, real_data, channel):
    night = data.load_night(real_data / "sleep-edf" / "SC4001E0-first-5-minutes.edf", channels=[channel])
    assert (stage(night.signals.ravel(), night.fs) == 0).mean() >= 0.8


@pytest.mark.parametrize("channel", ["Fpz-Cz", "O2-M1", "E1-M2"])
def test_a_simulated_night_of_another_montage(stage, channel):
    cohort = SimulatedCohort(1, 720, seed=5)
    assert check.kappa(stage, [cohort.load(cohort.entries[0], [channel], 100)]) > 0.65


def test_n2_and_n3_are_confused_both_ways_alike(stage):
    cohort = SimulatedCohort(3)
    counts = check.confusion(stage, [cohort.load(entry, ["C4-M1"], 100) for entry in cohort.entries])
    assert counts[2, 3] < 0.1 * counts[2].sum() and counts[3, 2] < 0.25 * counts[3].sum()


def test_an_epoch_left_unstaged_counts_against_the_model():
    cohort = SimulatedCohort(1, 10)
    night = cohort.load(cohort.entries[0], ["EEG"], 100)
    stages = np.where(np.arange(10) < 4, -1, night.stages)
    assert check.wake_against_sleep(lambda *_: stages, [night]) == 0.6


def test_the_weights_are_small_simulated_and_from_the_experiment_file():
    files = [path for path in (Path(jsleep.__file__).parent / "starter").rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 2_000_000
    card = load_model("starter").card
    assert sum(leaf.size for leaf in jax.tree.leaves(load_model("starter").variables)) <= 300_000
    assert card["trained_on"]["simulated"]
    recipe = json.loads(json.dumps(dataclasses.asdict(Starter().config().for_recordings())))
    shared = (recipe.keys() & card["config"].keys()) - set(tagged(Tag.EXECUTION))
    assert {key: card["config"][key] for key in shared} == {key: recipe[key] for key in shared}


def test_the_teacher_shares_the_targets_but_not_the_line_between_n2_and_n3():
    teacher = np.tile(np.float32([0.2, 0, 0.3, 0.4, 0.1]), (1, 3, 1))
    expected = [[0.8, 0, 0.075, 0.1, 0.025], [0.1, 0, 0.85, 0, 0.05], [0.1, 0, 0.15, 0.2, 0.55]]
    np.testing.assert_allclose(blended(np.array([[0, 2, 4]]), teacher, 0.5)[0], expected, atol=1e-6)


def test_installing_never_replaces_a_folder_of_other_things(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="more than a model"):
        Starter(install=str(tmp_path)).execute(tmp_path / "run")
    assert (tmp_path / "thesis.txt").exists()
