import datetime

import mne
import numpy as np
import pytest

from jsleep import data, scoring
from jsleep.errors import InputError
from tests.data.other_formats import as_raw
from tests.data.writers import FORMATS
from tests.scoring.nights import LABELS, NIGHT, START, ToneModel, tones, write_night


@pytest.fixture
def recording(tmp_path):
    return write_night(tmp_path / "night.edf")


def test_a_file_a_raw_and_a_night_give_the_same_stages(recording):
    for source in (recording, mne.io.read_raw_edf(recording, verbose="error"), data.load_night(recording)):
        scored = scoring.score(source, ToneModel())
        assert scored.labels == LABELS
        np.testing.assert_allclose(scored.confidence, [np.nan if stage < 0 else 0.68 for stage in NIGHT])
        assert scored.agreement is None


@pytest.mark.parametrize(
    ("recorded", "options", "doubt"),
    [
        ({"channels": ["Fpz-Cz"]}, {}, "staged from 'Fpz-Cz', but the model was trained on 'C4-M1'"),
        ({"gain": 3.5}, {}, "amplitude .* against 20 µV"),
        ({"gain": 0.25}, {}, "amplitude .* against 20 µV"),
        (
            {"channels": ["ECG"]},
            {"model": ToneModel(is_starter=True), "channels": ["ECG"]},
            "not look like EEG",
        ),
        ({}, {"lights_off": "23:00"}, "outside the recording"),
    ],
)
def test_a_doubt_is_warned_of_and_kept_without_the_folders_name(tmp_path, recorded, options, doubt):
    with pytest.warns(UserWarning, match=doubt):
        scored = scoring.score(
            write_night(tmp_path / "night.edf", **recorded), **{"model": ToneModel(), **options}
        )
    (kept,) = scored.warnings
    assert scored.labels == LABELS
    assert kept.startswith("night.edf: ")


@pytest.mark.parametrize(
    ("needs", "given", "message"),
    [
        (("C4-M1", "E1-M2"), None, "needs C4-M1, E1-M2"),
        (("E1-M2",), None, "needs E1-M2"),
        (("C4-M1", "E1-M2"), ["C4-M1"], "takes 2 channel"),
        (("C4-M1",), ["C4-M1", "C4-M1"], "named twice"),
        (("C4-M1",), ["Oz"], "no channel 'Oz'"),
    ],
)
def test_channels_that_do_not_fit_the_model_are_refused(recording, needs, given, message):
    with pytest.raises(InputError, match=message):
        scoring.score(recording, ToneModel(channels=needs), channels=given)


def test_a_model_of_feature_tables_is_refused(recording):
    model = ToneModel()
    model.fs = None
    with pytest.raises(InputError, match="feature tables"):
        scoring.score(recording, model)


@pytest.mark.parametrize(
    ("classes", "predicted", "expert", "compared"),
    [
        (("W", "Sleep"), [0, 1, 1, 1, 1, 0], "W N1 N2 N3 N3 REM", 2),
        (("W", "NREM", "REM"), [0, 1, 1, 1, 1, 0], "W N1 N2 N3 N3 REM", 3),
        (("W", "Light", "Deep", "REM"), [0, 1, 1, 2, 2, 0], "W N1 N2 N3 N3 REM", 4),
        (data.RK_STAGES, [0, 1, 2, 3, 4, 0], "W N1 N2 N3 N3 REM", 5),
        (data.RK_STAGES, [0, 1, 2, 3, 4, 0], "W S1 S2 S3 S4 REM", 6),
    ],
)
def test_the_expert_is_compared_in_the_classes_that_both_have(tmp_path, classes, predicted, expert, compared):
    (tmp_path / "expert.txt").write_text(expert.replace(" ", "\n"))
    recording = write_night(tmp_path / "night.edf", predicted)
    scored = scoring.score(recording, ToneModel(classes), hypnogram=tmp_path / "expert.txt")
    assert scored.agreement["accuracy"] == pytest.approx(5 / 6)
    assert len(scored.agreement["classes"]) == compared
    assert scored.statistics["total_sleep_time"] == 2
    assert len(scored.save(tmp_path / "out", ["html", "edf", "bids"])) == 6


def test_agreement_on_a_training_subject_is_refused(tmp_path):
    expert = data.Hypnogram(stages=np.array(NIGHT))
    assert not scoring.score(write_night(tmp_path / "p10.edf"), ToneModel(), hypnogram=expert).warnings
    for name in ("p1-PSG.edf", "SC4002E0-PSG.edf"):
        with pytest.raises(InputError, match="inflated"):
            scoring.score(write_night(tmp_path / name), ToneModel(), hypnogram=expert)


@pytest.mark.parametrize(
    ("off", "on"),
    [
        ("23:58:30", "0:03"),
        ("30s", "300 s"),
        (35, 290.0),
        ("2021-03-04T23:58:30", START + datetime.timedelta(minutes=5)),
        (datetime.time(23, 58, 30), "00:03:00"),
    ],
)
def test_the_lights_bound_the_statistics_across_midnight(recording, off, on):
    scored = scoring.score(recording, ToneModel(), lights_off=off, lights_on=on)
    assert scored.in_bed == slice(1, 10)
    assert (scored.statistics["time_in_bed"], scored.statistics["sleep_onset_latency"]) == (4.5, 0.5)
    assert scored.labels == LABELS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lights_off": "2300"}, "cannot be '2300'"),
        ({"lights_off": "25:00"}, "cannot be"),
        ({"lights_off": "2021-03-04T23:59+01:00"}, "local date"),
        ({"lights_off": "03:00"}, "no epoch lies between"),
        ({"lights_off": 200, "lights_on": 100}, "no epoch lies between"),
    ],
)
def test_lights_that_make_no_sense_are_refused(recording, options, message):
    with pytest.raises(InputError, match=message):
        scoring.score(recording, ToneModel(), **options)


def test_the_starter_weights_take_no_socket_and_no_bad_channel_unasked(tmp_path):
    starter = ToneModel(is_starter=True)
    for labels in (["A1", "A2", "A3", "B1", "C3", "C4"], ["E59", "E94"]):
        path = write_night(tmp_path / "a.edf", channels=labels)
        with pytest.raises(InputError, match=r"--channels.*sockets"):
            scoring.score(path, starter)
    assert scoring.score(path, starter, channels=["E59"]).warnings == ()
    raw = as_raw({name: tones([0] * 10) for name in ("C4-M1", "O1-M2")})
    raw.info["bads"] = ["C4-M1"]
    assert scoring.score(raw, starter).night.channels == ("O1-M2",)


def test_a_hypnogram_in_place_of_the_recording_is_called_one(tmp_path):
    with pytest.raises(InputError, match="Is it the hypnogram"):
        scoring.score(FORMATS["edf-plus"](tmp_path / "a.edf", [0, 1]), ToneModel(is_starter=True))


def test_labels_that_name_no_place_are_a_warning_unless_the_cohort_is_known(tmp_path):
    labels, starter = ["EEG1", "EEG2", "EEG3"], ToneModel(is_starter=True)
    with pytest.warns(UserWarning, match="electrodes of EEG1, EEG2, EEG3"):
        scoring.score(write_night(tmp_path / "a.edf", channels=labels), starter)
    scored = scoring.score(write_night(tmp_path / "mesa-sleep-0001.edf", channels=labels), starter)
    assert scored.channels == ("C4-M1", "Cz-Oz", "Fz-Cz")
