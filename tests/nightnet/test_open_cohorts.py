import numpy as np
import pytest

from experiments.nightnet.open_cohorts import OpenCohorts, RandomChannel
from jsleep.scoring import score
from jsleep.simulator import SimulatedCohort, write_cohort
from jsleep.training.dataset import Dataset, Examples


def test_each_window_comes_from_one_random_channel_that_has_a_signal():
    names = ("a @ C4-M1", "a @ E1-M2", "b @ Fpz-Cz")
    night, epoch = np.repeat(np.arange(3), 40), np.tile(np.arange(40), 3)
    zeros = np.zeros(120, int)
    dataset = Dataset(
        inputs=zeros[:, None], labels=zeros, usable=zeros == 0, night=night, subject=night // 2, epoch=epoch,
        onset=30.0 * epoch, night_names=names, subject_names=("a", "b"),
    )  # fmt: skip
    rows = np.flatnonzero((night != 1) | (epoch < 20))
    draw, rng = RandomChannel(2, 4).training(Examples(dataset, rows, zeros[rows])), np.random.default_rng(0)
    counts = np.zeros(120)
    for _ in range(200):
        windows = [window[window >= 0] for window in draw(rng).rows.reshape(-1, 4)]
        assert all(len(set(night[window])) <= 1 and (np.diff(window) == 1).all() for window in windows)
        taken = np.concatenate(windows)
        assert len({(night[row] // 2, epoch[row]) for row in taken}) == len(taken) >= 77
        counts[taken] += 1 / 200
    np.testing.assert_allclose(counts[[5, 45, 30, 70, 100]], [0.5, 0.5, 1, 0, 1], atol=0.12)


@pytest.mark.slow
def test_stand_ins_are_left_out_in_turn_and_leave_a_model_that_scores_a_montage(tmp_path):
    montages = {"one": ["C4-M1", "E1-M2", "EMG"], "other": ["EEG Fpz-Cz"]}
    for seed, (name, channels) in enumerate(montages.items(), 1):
        write_cohort(SimulatedCohort(2, 40, seed=seed), tmp_path / name, channels)
    results = OpenCohorts(data=f"{tmp_path}/one,{tmp_path}/other", epochs=1).execute(tmp_path / "run")
    assert [fold["test_subjects"] for fold in results["folds"]] == [
        ["sim000s1", "sim001s1"],
        ["sim000s2", "sim001s2"],
    ]
    assert {name: part["n_epochs"] for name, part in results["per_cohort"].items()} == {
        "one": 160,
        "other": 80,
    }
    ((recording, hypnogram),) = write_cohort(SimulatedCohort(1, 60), tmp_path / "new", ["F4-M1", "E2-M1"])
    scored = score(recording, tmp_path / "run", hypnogram=hypnogram)
    assert scored.channels == ("F4-M1", "E2-M1") and scored.agreement["kappa"] > 0.4
