"""Several channels staged by a one-channel model, and electrodes that come off."""

import json

import numpy as np
import pytest

import jsleep
from experiments import lost_electrodes
from experiments.faults import FILLS
from jsleep import data, scoring
from jsleep.errors import InputError
from jsleep.model import load_model
from jsleep.scoring.combining import Vote, combined
from jsleep.simulator import SimulatedCohort
from tests.data.writers import write_edf
from tests.report.reading import Page
from tests.scoring.nights import ToneModel, simulated, tones

STARTER = ToneModel(is_starter=True)


def write(path, channels, seconds=None, **options):
    return write_edf(path, channels, seconds=seconds or len(next(iter(channels.values()))) // 100, **options)


@pytest.fixture(scope="module")
def starter():
    return load_model("starter")


def test_each_epoch_is_the_weighted_mean_of_its_usable_channels(tmp_path):
    channels = {"E1-M2": [1, 4, 4, 4, -1], "C3-M2": [2, 2, -1, -1, -1], "C4-M1": [2, -1, 3, -1, -1]}
    scored = scoring.score(write(tmp_path / "a.edf", {k: tones(v) for k, v in channels.items()}), STARTER)
    assert scored.channels == ("C4-M1", "C3-M2", "E1-M2") and scored.labels == ["N2", "N2", "N3", "REM", "?"]
    np.testing.assert_allclose(
        scored.confidence, 0.08 + 0.6 * np.array([2 / 2.5, 1 / 1.5, 1 / 1.5, 1, np.nan]), 1e-6
    )
    assert [vote.stages.tolist() for vote in scored.votes] == list(channels.values())[::-1]


def test_a_stage_that_is_not_the_most_probable_stands_unless_channels_differ():
    odds = np.array([[0.4, 0.6]] * 2)
    votes = [Vote("a", 1, np.array([0, 0]), odds), Vote("b", 1, np.array([0, 1]), odds)]
    assert combined(votes)[0].tolist() == [0, 1]


def test_any_one_channel_model_combines_named_channels_and_those_of_a_night(tmp_path):
    path = write(tmp_path / "a.edf", {"C4-M1": tones([1, -1]), "C3-M2": tones([-1, 3])})
    assert scoring.score(path, ToneModel()).labels == ["N1", "?"]
    names = ["C4-M1", "C3-M2"]
    for source, options in ((path, {"channels": names}), (data.load_night(path, channels=names), {})):
        with pytest.warns(UserWarning, match="staged from 'C3-M2', but"):
            assert scoring.score(source, ToneModel(), **options).labels == ["N1", "N3"]


def test_a_channel_that_cannot_be_used_is_left_out_aloud(tmp_path):
    class Choosy(ToneModel):
        def predict(self, night):
            if night.source_fs[0] < 50:
                raise InputError("it is too slow.")
            return super().predict(night)

    channels = {"C4-M1": tones([1, 2]), "C3-M2": np.array([1.0]), "EOG": tones([1, 2])[::10]}
    with pytest.warns(UserWarning) as caught:
        scored = scoring.score(write(tmp_path / "a.edf", channels, record=60), Choosy(is_starter=True))
    assert scored.channels == ("C4-M1",) and scored.labels == ["N1", "N2"]
    assert ["C3-M2 is left out" in str(caught[0].message), "EOG is left out" in str(caught[1].message)] == [
        True
    ] * 2
    assert scored.save(tmp_path / "out")


def test_spare_electrodes_of_a_dense_cap_stand_in_for_dead_ones(tmp_path):
    dead = dict.fromkeys(("C4-M1", "C3-M2", "F4-M1", "F3-M2", "O2-M1", "O1-M2"), tones([-1]))
    path = write(tmp_path / "a.edf", dead | dict.fromkeys(("P3-M2", "P4-M1", "Cz-M1"), tones([3])))
    with pytest.warns(UserWarning, match="in every epoch"):
        scored = scoring.score(path, STARTER)
    assert scored.channels == ("Cz-M1", "P4-M1", "P3-M2") and scored.labels == ["N3"]


def test_eog_alone_is_staged_and_said_so(tmp_path):
    with pytest.warns(UserWarning, match="from EOG alone"):
        assert scoring.score(write(tmp_path / "a.edf", {"EOG": tones([4])}), STARTER).labels == ["REM"]


def test_the_page_and_the_statistics_give_each_channels_faults_and_their_differences(tmp_path):
    hum = FILLS["60 Hz hum with harmonics"](np.random.default_rng(0), 15_000, 100) / 2
    channels = {"C4-M1": np.append(tones([2] * 5), hum), "EEG <b>": tones([2, 2, 4, 4, 2, 3, 3, 3, 3, 3])}
    with pytest.warns(UserWarning) as caught:
        scored = scoring.score(write(tmp_path / "a.edf", channels), STARTER)
    assert "epochs 6–10 (mains hum in 5 epochs)" in str(caught[-1].message) and "?" not in scored.labels
    _, statistics, html = scored.save(tmp_path / "out")
    assert json.loads(statistics.read_text())["faults"] == {"C4-M1": {"mains hum": 5}, "EEG <b>": {}}
    page = Page(html.read_text(encoding="utf-8"))
    page.assert_self_contained_and_inert()
    text = " ".join(page.text.split())
    for words in ("C4-M1 50.0%", "6–10 C4-M1 mains hum", "3–4 N2 by C4-M1; REM by EEG <b>"):
        assert words in text


def test_a_label_that_promises_no_eeg_does_not_let_noise_through(tmp_path):
    path = write(tmp_path / "a.edf", {"Input 1": np.random.default_rng(0).normal(0, 20, 15_000)})
    with pytest.warns(UserWarning):
        assert scoring.score(path, STARTER, channels=["Input 1"]).labels == ["?"] * 5


@pytest.mark.parametrize("channels", [None, ["F4-M1", "E1-M2"]])
@pytest.mark.slow
def test_evaluating_a_cohort_gives_the_stages_of_scoring_each_night(tmp_path, starter, channels):
    montages = {"a": ["C4-M1", "F4-M1", "E1-M2"], "b": ["F4-M1", "E1-M2", "O2-M1"]}
    (tmp_path / "nights").mkdir()
    cohort = SimulatedCohort(2, 120)
    for entry, (name, names) in zip(cohort.entries, montages.items(), strict=True):
        night = cohort.load(entry, names, 100)
        signals = dict(zip(names, night.signals.swapaxes(0, 1).reshape(len(names), -1), strict=True))
        signals["F4-M1"] = signals["F4-M1"] * (np.arange(night.signals[:, 0].size) >= 60_000)
        write(
            tmp_path / "nights" / f"{name}.edf",
            {key: samples.clip(-300, 300) for key, samples in signals.items()},
        )
        (tmp_path / "nights" / f"{name}.txt").write_text("\n".join(data.STAGES[i] for i in night.stages))
    settings = {"channels": channels} if channels else {}
    results = jsleep.evaluate_model(starter, tmp_path / "nights", tmp_path / "out", settings)
    found = jsleep.evaluation.Predictions.from_csv(tmp_path / "out" / "predictions.csv")
    for name in montages:
        scored = scoring.score(tmp_path / "nights" / f"{name}.edf", starter, channels=channels)
        np.testing.assert_allclose(found[found.night == name].probabilities, scored.probabilities, atol=1e-5)
    assert set(results["channels"]) == set(channels or montages["a"] + montages["b"])
    assert "combined epoch by epoch" in (tmp_path / "out/manuscript/methods.md").read_text()


@pytest.mark.slow
def test_a_lost_half_of_a_real_night_is_marked_and_does_not_disturb_the_other(real_data, starter):
    night = next(lost_electrodes.nights_of(data.open_cohort(real_data / "ucd-nights")))
    _, when_flat = lost_electrodes.half_lost(night, True, lost_electrodes.flat, starter)
    for name in ("50 Hz hum", "White noise, 1 µV", "Pink noise, 25 µV", "Drift", "Square wave, 1 Hz"):
        marked, accuracy = lost_electrodes.half_lost(night, True, FILLS[name], starter)
        assert marked >= 0.95 and accuracy == pytest.approx(when_flat, abs=0.02), name


def test_each_channel_may_be_lost_for_a_different_third(starter):
    intact, damaged = lost_electrodes.thirds_lost(simulated(*lost_electrodes.THIRDS, epochs=840), starter)
    assert intact > 0.6 and damaged == pytest.approx(intact, abs=0.03)
