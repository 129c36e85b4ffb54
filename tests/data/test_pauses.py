"""Recordings that were paused or joined from pieces."""

import datetime

import mne
import numpy as np
import pytest

from jsleep import data, scoring
from jsleep.errors import InputError
from tests.data.other_formats import SIGNALS, as_raw, write_brainvision, write_eeglab
from tests.data.writers import START, write_edf
from tests.scoring.nights import ToneModel

STORED = SIGNALS["C4-M1"].reshape(10, 3000)
STAGES = [0, 1, 2, 3, 4, 0, 1, 2, 3, 4]
# The pause lasts a minute, from 120 s on.
WITH_PAUSE = [*STAGES[:4], -1, -1, *STAGES[4:]]
RESUMED = START + datetime.timedelta(seconds=180)
pytestmark = pytest.mark.filterwarnings("ignore:.*joined from pieces:UserWarning")


def brainvision(folder, markers=(), resumed=(RESUMED,)):
    return write_brainvision(folder / "a.vhdr", markers=[("New Segment", "", 120, 0, *resumed), *markers])


def two_files(folder):
    first = write_edf(folder / "a.edf", {"C4-M1": STORED[:4].ravel()}, seconds=120)
    second = write_edf(folder / "b.edf", {"C4-M1": STORED[4:].ravel()}, seconds=180, start=RESUMED)
    return mne.concatenate_raws([mne.io.read_raw(file, verbose="error") for file in (first, second)])


def eeglab(folder):
    event = np.array(
        [("boundary", 12_001.0, 6000.0)], [(key, object) for key in ("type", "latency", "duration")]
    )
    return write_eeglab(folder / "a.set", event=event)


def raw_of_edf(folder):
    path = write_edf(folder / "a.edf", {"C4-M1": STORED.ravel()}, onsets=[*range(120), *range(180, 360)])
    return mne.io.read_raw(path, verbose="error")


DATED = {
    "BrainVision": brainvision,
    "its Raw": lambda folder: mne.io.read_raw(brainvision(folder), verbose="error"),
    "two files": two_files,
    "their marks wiped": lambda folder: two_files(folder).set_annotations(None),
    "EEGLAB": eeglab,
    "a Raw of EDF+D": raw_of_edf,
}


@pytest.mark.parametrize("form", DATED)
def test_a_pause_of_known_length_is_a_gap(tmp_path, form):
    with pytest.warns(UserWarning, match=r"joined from pieces at 120 s \(a pause of 60 s"):
        night = data.load_night(DATED[form](tmp_path), data.Hypnogram(stages=WITH_PAUSE))
    np.testing.assert_allclose(night.signals[:, 0], np.insert(STORED, [4, 4], np.nan, axis=0), atol=0.02)
    assert night.stages.tolist() == WITH_PAUSE


def test_stages_that_count_only_the_stored_samples_pass_over_the_pause(tmp_path):
    words = [("Comment", f"Sleep stage {'W123R'[stage]}", 30 * i, 30) for i, stage in enumerate(STAGES)]
    path = brainvision(tmp_path, words[:8])
    raw = mne.io.read_raw(path, verbose="error")
    raw.annotations.rename({text: text.removeprefix("Comment/") for text in raw.annotations.description})
    for recording, hypnogram in ((path, path), (raw, raw.annotations)):
        assert data.load_night(recording, hypnogram).stages.tolist() == [*WITH_PAUSE[:-2], -1, -1]
    assert data.load_night(path, data.Hypnogram(stages=STAGES)).stages.tolist() == WITH_PAUSE


def test_a_segment_that_follows_at_once_is_no_join(tmp_path, recwarn):
    night = data.load_night(brainvision(tmp_path, resumed=[START + datetime.timedelta(seconds=120.4)]))
    assert len(night.signals) == 10 and not recwarn


def test_a_raw_cropped_after_a_pause_starts_by_the_clock(tmp_path):
    raw = mne.io.read_raw(brainvision(tmp_path), verbose="error").crop(150)
    night = data.load_night(raw)
    assert (night.start, len(night.signals)) == (START + datetime.timedelta(seconds=210), 5)


def test_a_raw_cropped_up_to_a_pause_is_one_piece(tmp_path, recwarn):
    raw = mne.io.read_raw(brainvision(tmp_path), verbose="error").crop(0, 120, include_tmax=False)
    night = data.load_night(raw, data.Hypnogram(stages=WITH_PAUSE, start=START))
    assert night.stages.tolist() == STAGES[:4] and not recwarn


def test_lights_after_a_pause_are_later_by_it(tmp_path):
    night = data.load_night(
        brainvision(tmp_path, [("Comment", "Lights off", 30, 0), ("Comment", "Lights on", 270, 0)])
    )
    assert (night.lights_off, night.lights_on) == (30, 330)


def two_arrays(_):
    halves = [as_raw().crop(0, 120, include_tmax=False), as_raw().crop(120)]
    return mne.concatenate_raws(halves, verbose="error")


UNDATED = {
    "BrainVision": lambda folder: brainvision(folder, resumed=()),
    "a clock that goes back": lambda folder: brainvision(folder, resumed=[START]),
    "two arrays": two_arrays,
    "their marks wiped": lambda folder: two_arrays(folder).set_annotations(None),
    "EEGLAB": lambda folder: write_eeglab(folder / "a.set", events=[("boundary", 120), ("cough", 130)]),
}


@pytest.mark.parametrize("form", UNDATED)
def test_an_undated_join_takes_only_a_hypnogram_of_the_same_samples(tmp_path, form):
    recording = UNDATED[form](tmp_path)
    with pytest.warns(UserWarning, match="joined from pieces"):
        night = data.load_night(recording, data.Hypnogram(stages=STAGES))
    np.testing.assert_allclose(night.signals[:, 0], STORED, atol=0.02)
    assert night.stages.tolist() == STAGES
    with pytest.raises(InputError, match="nothing says how much time is missing"):
        data.load_night(recording, data.Hypnogram(stages=WITH_PAUSE, start=START))
    with pytest.raises(InputError, match="lights in seconds"):
        scoring.score(recording, ToneModel(), lights_on="00:02")
