"""Arrays that are masked or cut into epochs, and prepared `.npz` nights."""

import dataclasses

import numpy as np
import pytest

from jsleep import data
from jsleep.errors import InputError
from tests.data.writers import eeg

EPOCHS = np.stack([eeg(rate=100, seed=seed).reshape(10, 3000) for seed in (0, 1)], axis=1).astype("f4")


@pytest.mark.parametrize(
    "x", [EPOCHS[:, 0], EPOCHS[:, :1], EPOCHS[:, 0, :, None]], ids=lambda x: str(x.shape)
)
def test_a_prepared_night_loads_with_its_stages(tmp_path, x):
    np.savez(tmp_path / "a.npz", x=x, y=[0, 1, 2, 3, 4, 5, 6, 2, 2, 0], fs=100.0, ch_label=b"EEG Fpz-Cz")
    night = data.load_night(tmp_path / "a.npz")
    np.testing.assert_array_equal(night.signals, EPOCHS[:, :1])
    assert (night.channels, night.stages.tolist()) == (("EEG Fpz-Cz",), [0, 1, 2, 3, 4, -1, -1, 2, 2, 0])
    assert data.is_recording(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"features": np.zeros((9, 4))}, "NumPy file, but no prepared night"),
        ({"x": EPOCHS[:, 0, :2000], "fs": 100}, "epochs of 30 s"),
        ({"x": np.array([None]), "fs": 100}, "cannot be read"),
        ({"x": EPOCHS, "fs": [100, 100]}, "sampling rate"),
        ({"x": EPOCHS, "fs": 100, "y": ["W"] * 10}, r"`y` has the values \['W'\]"),
        ({"x": EPOCHS, "fs": 100, "y": [0, 1, 2, 3, 5] * 2}, "4 REM"),
    ],
)
def test_any_other_npz_file_is_named(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=f"a.npz.*{cause}"):
        data.load_night(tmp_path / "a.npz")


def test_stages_may_be_a_column_of_bytes_but_take_no_other_codes(tmp_path):
    np.savez(tmp_path / "a.npz", x=EPOCHS[:, 0], y=np.arange(10, dtype="u1")[:, None] % 6, fs=100)
    night = data.load_night(tmp_path / "a.npz", stage_codes="aasm")
    assert night.stages.tolist() == [0, 1, 2, 3, 4, -1, 0, 1, 2, 3]
    with pytest.raises(InputError, match="stage_codes=aasm and no other"):
        data.load_night(tmp_path / "a.npz", stage_codes="rk")


def test_an_array_of_epochs_is_not_taken_for_channels():
    for signals in (EPOCHS, EPOCHS.swapaxes(1, 2)):
        np.testing.assert_array_equal(data.night_from_array(signals, np.array(100)).signals, EPOCHS)
    np.testing.assert_array_equal(
        data.night_from_array(EPOCHS[:, 0], 100, channels="C3").signals, EPOCHS[:, :1]
    )
    night = data.night_from_array(EPOCHS[:, 0], 100, data.Hypnogram(stages=np.arange(10) % 5))
    np.testing.assert_array_equal(night.signals, EPOCHS[:, :1])
    assert data.night_from_array(EPOCHS[0], 100, channels=["C3", "C4"]).signals.shape == (1, 2, 3000)
    with pytest.raises(InputError, match=r"shape \(10, 3000\) could be .* epochs of one channel"):
        data.night_from_array(EPOCHS[:, 0], 100)
    with pytest.raises(InputError, match="Put the epochs first"):
        data.night_from_array(EPOCHS.swapaxes(0, 1), 100)


@pytest.mark.parametrize("kind", [np.int16, float])
def test_a_masked_sample_is_a_gap(kind):
    samples = np.ma.masked_array(eeg(rate=100).astype(kind), np.arange(30_000) == 7000)
    for signals in (samples, [samples, samples], samples.reshape(10, 1, 3000)):
        missing = np.isnan(data.night_from_array(signals, 100).signals)
        assert np.flatnonzero(missing.any(axis=(1, 2))).tolist() == [2]


def test_a_night_built_from_masked_arrays_loses_what_is_masked():
    night = data.night_from_array(EPOCHS, 100)
    stages = np.ma.masked_equal(np.arange(10) % 5, 3)
    masked = dataclasses.replace(night, signals=np.ma.masked_greater(EPOCHS, 40), stages=stages)
    np.testing.assert_array_equal(masked.signals, np.where(EPOCHS > 40, np.nan, EPOCHS))
    assert masked.stages.tolist() == [0, 1, 2, -1, 4] * 2
