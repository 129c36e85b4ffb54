"""Stretches that hold no brain signal are marked, and those that hold one are not."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from experiments import faults
from experiments.faults import FILLS
from jsleep import data
from jsleep.cli import describe
from jsleep.config import override
from jsleep.data.quality import band_cells
from jsleep.data.quality.faults import holds_no_brain
from jsleep.runs.extraction import extract
from jsleep.runs.preparation import open_system
from jsleep.simulator import SimulatedCohort
from jsleep.systems.cnn1d import Cnn1d
from tests.data.writers import write, write_edf
from tests.scoring.nights import simulated
from tests.tiny import tiny


def filling(fill, epochs, rate=100, seed=0):
    return fill(np.random.default_rng(seed), epochs * 30 * rate, rate)


def brain(epochs=120, channel="C4-M1"):
    return simulated(channel).signals[:epochs].ravel()


def causes(night):
    return {data.FAULTS[fault] for fault in night.faults.ravel()}


@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_cells_of_steady_noise_vary_as_theory_says(exponent):
    epochs = filling(faults.noise(10, exponent), 200).reshape(200, -1)
    cells = band_cells.cells(epochs, np.arange(200), 14)
    assert [cells.waxing.mean(), cells.reshaping.mean()] == pytest.approx([1, 1], abs=0.04)


@pytest.mark.parametrize("name", FILLS)
def test_a_channel_that_is_lost_all_night_is_marked(name):
    assert data.night_from_array(filling(FILLS[name], 90, 128), 128).usable.mean() < 0.05


@pytest.mark.parametrize(
    ("name", "rate", "cause"),
    [
        ("50 Hz hum", 128, "mains hum"),
        ("50 Hz hum", 64, "mains hum"),
        ("60 Hz hum with harmonics", 100, "mains hum"),
        ("60 Hz hum with harmonics", 512, "mains hum"),
        ("White noise, 1 µV", 200, "noise"),
        ("Pink noise, 25 µV", 256, "noise"),
        ("Drift", 100, "drift"),
        ("Square wave, 1 Hz", 128, "a regular wave"),
        ("ECG, 800 µV", 200, "ECG or pulses"),
    ],
)
def test_an_excerpt_of_six_minutes_is_marked_with_its_cause(name, rate, cause):
    assert causes(data.night_from_array(filling(FILLS[name], 12, rate), rate)) == {cause}


@given(st.integers(0, 80), st.floats(-1, 2), st.floats(0, 3), st.integers(0, 99))
def test_noise_of_any_size_and_colour_is_marked_where_it_lies(first, exponent, log_size, seed):
    samples = brain().reshape(120, -1).copy()
    samples[first : first + 40] = filling(faults.noise(10**log_size, exponent), 40, seed=seed).reshape(40, -1)
    lost = ~data.night_from_array(samples.ravel(), 100).usable
    assert lost[first : first + 40].sum() >= 38 and lost.sum() - lost[first : first + 40].sum() <= 4


@pytest.mark.parametrize(
    "alter",
    [
        lambda x: (-x, 100),
        lambda x: (x / 20, 100),
        lambda x: (signal.resample_poly(x, 64, 25), 256),
        lambda x: (signal.resample_poly(x, 1, 2), 50),
        lambda x: (x + filling(faults.hum(300, 60, 4), 120), 100),
        lambda x: (x + filling(faults.heart(60, 65), 120), 100),
        lambda x: (x + filling(faults.drift(500, 4), 120), 100),
        lambda x: (x + filling(faults.swelling(faults.filtered(faults.noise(40), 15, 45), 3), 120), 100),
    ],
    ids=["inverted", "scaled", "256 Hz", "50 Hz", "hum", "ECG", "drift", "muscle"],
)
def test_eeg_with_something_on_top_is_still_eeg(alter):
    assert data.night_from_array(*alter(brain())).usable.all()


def test_the_simulators_eeg_and_eog_are_kept_and_emg_is_not_judged():
    cohort, marks = SimulatedCohort(12, 240, seed=3, varied=True), []
    for entry in cohort.entries:
        night = cohort.load(entry, ["EEG", "E1-M2"], 100)
        rows = [*night.signals.swapaxes(0, 1).reshape(2, -1), filling(faults.noise(8), len(night.stages))]
        marks.append(data.night_from_array(rows, 100, channels=["EEG", "E1-M2", "Chin"]).faults)
    assert holds_no_brain(np.concatenate(marks)).mean() < 0.001


def test_real_recordings_are_kept(real_data):
    files = [*real_data.glob("ucd-nights/*-PSG.edf"), *real_data.glob("ucd-wake-deep/*.edf")]
    marks = [data.load_night(file).faults.ravel() for file in files]
    five_minutes = real_data / "sleep-edf/SC4001E0-first-5-minutes.edf"
    marks.append(data.load_night(five_minutes, channels=data.list_channels(five_minutes)[:3]).faults.ravel())
    assert len(files) == 14 and holds_no_brain(np.concatenate(marks)).mean() < 0.005


def test_an_electrode_is_missed_in_a_difference_but_noise_that_cancels_is_no_fault(tmp_path):
    hiss, common = filling(faults.noise(1), 20), filling(faults.noise(100), 20)
    for c4, m1, usable in [(hiss, brain(20) / 2, False), (brain(20) + common, common, True)]:
        path = write_edf(tmp_path / "a.edf", {"C4": c4, "M1": m1}, seconds=600, top=1000)
        assert data.load_night(path, channels=["C4-M1"]).usable.tolist() == [usable] * 20


def half_hum():
    return np.concatenate([brain(20), filling(FILLS["60 Hz hum with harmonics"], 20)])


def test_faults_are_dropped_from_a_copy_that_they_no_longer_fit():
    night = data.night_from_array(half_hum(), 100)
    assert dataclasses.replace(night, offset=1.0).faults is night.faults
    assert dataclasses.replace(night, usable=np.ones(40, bool)).faults is None


def test_training_leaves_them_out_but_not_in_a_released_run_or_a_papers_variant():
    def unusable(config, is_current=True):
        study, system = open_system(config)
        return (~extract(config, system, study, spare_channels=is_current).dataset.usable).sum()

    stages = data.Hypnogram(stages=simulated().stages[:40])
    samples = (half_hum(), filling(faults.noise(9), 40), brain(40))
    nights = [data.night_from_array(signal, 100, stages, ["Fpz-Cz"]) for signal in samples]
    config = tiny(Cnn1d(), data=nights[::2])
    assert [unusable(config), unusable(config, is_current=False)] == [20, 0]
    assert unusable(override(tiny(Cnn1d(), data=nights), {"variant": "paper"})) == 0


def test_describe_says_where_and_why(tmp_path, capsys):
    path = write_edf(tmp_path / "a.edf", {"C4-M1": half_hum(), "C3-M2": brain(40)}, seconds=1200, top=1000)
    write(tmp_path / "a.txt", "N2\n" * 40)
    for arguments in ([path], [tmp_path, "--channels=C4-M1"], [path, tmp_path / "a.txt", "--channels=C4-M1"]):
        with pytest.raises(SystemExit) as ending:
            describe.main(list(map(str, arguments)))
        assert ending.value.code == 0
        printed = capsys.readouterr().out
        assert "C4-M1: mains hum in 20 epochs (epochs 21–40)" in printed and "C3-M2: " not in printed
