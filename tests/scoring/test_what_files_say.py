"""Units, lights, bad channels and labels, as a file states them or fails to."""

import dataclasses

import mne
import numpy as np
import pytest

from jsleep import data, scoring, systems
from jsleep.data.recordings.lights import from_annotations
from jsleep.errors import InputError
from jsleep.model import load_model
from jsleep.training.inputs import night_inputs
from jsleep.training.system import Source, System
from tests.data.other_formats import write_brainvision, write_fif
from tests.data.writers import write, write_edf
from tests.scoring.nights import LABELS, NIGHT, ToneModel, read_rows, simulated, tones

STARTER = ToneModel(is_starter=True)
RAW_SAMPLES = System(inputs=lambda night: night.signals)


def recorded(path, gain=1.0, labels=("C4-M1",), **options):
    channels = dict.fromkeys(labels, gain * tones(NIGHT))
    return write_edf(path, channels, seconds=30 * len(NIGHT), top=500 * gain, **options)


@pytest.mark.parametrize(
    ("stated", "gain", "true"),
    [
        ("", 1e-3, "mV"),
        ("", 1, "uV"),
        ("counts", 4, "0.25uV"),
        ("uV", 1e-3, "mV"),
        ("mV", 1, "µV"),
        ("V", 1e-3, "mV"),
    ],
)
def test_a_doubtful_unit_is_refused_where_gain_matters_until_it_is_given(tmp_path, stated, gain, true):
    path = recorded(tmp_path / "a.edf", gain, unit=stated)
    with pytest.warns(UserWarning, match="a.edf: channel 'C4-M1' has"):
        night = data.load_night(path)
    with pytest.raises(InputError, match=r"'C4-M1' has .* depends on .*--unit=mV.*--set=unit=mV"):
        night_inputs(RAW_SAMPLES, night)
    assert night_inputs(dataclasses.replace(RAW_SAMPLES, depends_on_gain=False), night)[2].sum() == 11
    inputs = night_inputs(RAW_SAMPLES, data.load_night(path, unit=true))[0]
    np.testing.assert_allclose(inputs.ravel(), tones(NIGHT), atol=0.02)


def test_a_given_unit_spares_a_file_that_is_right_and_is_itself_checked(tmp_path):
    night = data.load_night(recorded(tmp_path / "a.edf"), unit="mV")
    np.testing.assert_allclose(night.signals.ravel(), tones(NIGHT), atol=0.02)
    with pytest.warns(UserWarning), pytest.raises(InputError, match="implausible amplitude"):
        night_inputs(RAW_SAMPLES, data.load_night(recorded(tmp_path / "a.edf", unit=""), unit="V"))
    for unit in ("mA", "0uV", "10", "-1mV"):
        with pytest.raises(InputError, match="not a unit of voltage"):
            data.load_night(tmp_path / "a.edf", unit=unit)


@pytest.mark.parametrize(("gain", "true"), [(0.1, "10uV"), (10, "0.1uV")])
def test_a_tenfold_error_is_refused_by_a_model_that_knows_its_training_data(tmp_path, gain, true):
    path = recorded(tmp_path / "a.edf", gain)
    with pytest.raises(InputError, match=r"a.edf: the amplitude .* against 20 µV.*--unit"):
        scoring.score(path, ToneModel())
    assert scoring.score(path, STARTER).labels == LABELS
    assert not scoring.score_all(path, tmp_path / "out", ToneModel(), unit=true, formats=["csv"]).failures
    with pytest.warns(UserWarning, match="Expect more errors"):
        assert scoring.score(path, ToneModel(), unit="uV").labels == LABELS


def test_the_systems_that_say_that_gain_does_not_matter_are_right():
    night, free = data.night_from_array(simulated().signals[:20], 100), []
    for name in systems.NAMES:
        system = systems.default_config(name).build(Source(night.channels))
        if not system.depends_on_gain:
            small = dataclasses.replace(night, signals=night.signals / 1000)
            np.testing.assert_allclose(system.inputs(small), system.inputs(night), atol=2e-3, err_msg=name)
            free.append(name)
    assert sorted(free) == ["cnn1d", "nightnet", "sleepeegnet", "usleep"]


@pytest.mark.parametrize(
    ("notes", "lights"),
    [
        ([(60, 0, "Lights Off@@EEG F4-A1"), (900, 30, "LIGHTS_ON")], (60, 900)),
        ([(0, 0, "Lights on"), (70, 0, "Comment/Licht aus"), (900, 0, "Licht an")], (70, 900)),
        (
            [(60, 0, "Lights out"), (400, 0, "Light on"), (450, 0, "Light off"), (900, 0, "Light on")],
            (60, 900),
        ),
        ([(60, 0, "Lights off"), (400, 0, "Lights on"), (450, 0, "Lights off")], (60, None)),
        ([(60, 0, "Lights turned off, supine"), (900, 0, "Note;Lights_On_Marker")], (60, 900)),
        ([(60, 840, "Lumières éteintes")], (60, 900)),
        ([(0, 0, "Lights on"), (5, 0, "Light sleep"), (9, 0, "asked for lights off later")], (None, None)),
    ],
)
def test_the_first_lights_off_and_the_last_lights_on_count(notes, lights):
    assert from_annotations(notes) == lights


def test_the_lights_of_a_recording_bound_its_statistics_unless_others_are_given(tmp_path):
    path = recorded(
        tmp_path / "a.edf", notes=[(30, 0, "Lights off"), (100, 0, "Cough"), (300, 0, "Lights on")]
    )
    raw = mne.io.read_raw(path, verbose="error")
    for recording in (path, raw, data.load_night(path)):
        statistics = scoring.score(recording, ToneModel()).statistics
        assert (statistics["time_in_bed"], statistics["sleep_onset_latency"]) == (4.5, 0.5)
    assert scoring.score(path, ToneModel(), lights_off=0).in_bed == slice(0, 10)
    assert scoring.score(raw.crop(30), ToneModel()).in_bed == slice(0, 9)


def test_the_hypnograms_lights_come_before_the_recordings(tmp_path):
    path = recorded(tmp_path / "a.edf", notes=[(30, 0, "Lights off"), (300, 0, "Lights on")])
    rows = [f"{30 * i},30,{label}" for i, label in enumerate(LABELS)]
    hypnogram = write(tmp_path / "a.csv", "\n".join(["onset,duration,stage", "60,0,Lights off", *rows]))
    assert scoring.score(path, ToneModel(), hypnogram=hypnogram).in_bed == slice(2, 10)


EVENTS = (
    "onset\tduration\ttrial_type\tvalue\n0\t30\tW\t0\nn/a\tn/a\tLights off\t7\n{}\tn/a\tnote\tLights off\n"
)


@pytest.mark.parametrize(
    ("ending", "writer"), [("edf", write_edf), ("vhdr", write_brainvision), ("fif", write_fif)]
)
def test_the_lights_of_bids_events_are_used_unasked(tmp_path, ending, writer):
    path = writer(tmp_path / f"sub-1_task-sleep_eeg.{ending}")
    write(tmp_path / "sub-1_task-sleep_events.tsv", EVENTS.format("60,0") + "240\t0\tLights on\t8", "utf-16")
    write(tmp_path / "sub-1_task-nap_events.tsv", EVENTS.format(5))
    night = data.load_night(path)
    assert (night.lights_off, night.lights_on) == (60, 240)
    night = data.load_night(mne.io.read_raw(path, verbose="error").crop(30))
    assert (night.lights_off, night.lights_on) == (30, 210)


def test_bids_events_come_before_annotations_and_need_their_times(tmp_path):
    path = recorded(tmp_path / "sub-1_eeg.edf", notes=[(30, 0, "Lights off"), (300, 0, "Lights on")])
    write(tmp_path / "sub-1_events.tsv", EVENTS.format(60))
    assert scoring.score(path, ToneModel()).in_bed == slice(2, 10)
    write(tmp_path / "sub-1_events.tsv", EVENTS.format("23:59"))
    with pytest.raises(InputError, match=r"events.tsv: a row of the lights has the time '23:59'"):
        data.load_night(path)
    write(tmp_path / "sub-1_events.tsv", "0,Light sleep")
    assert data.load_night(path).lights_off == 30
    write(tmp_path / "sub-1_events.tsv", "Night 1\nOnset;trial_type\n90;Lights off")
    assert data.load_night(path).lights_off == 90


def test_time_in_bed_before_the_recording_is_a_gap(tmp_path):
    with pytest.warns(UserWarning, match="outside the recording"):
        statistics = scoring.score(recorded(tmp_path / "a.edf"), ToneModel(), lights_off="23:48").statistics
    assert (statistics["time_in_bed"], statistics["total_sleep_time"]) == (16, 4)
    assert statistics["sleep_onset_latency"] is None


@pytest.mark.parametrize(
    ("sidecar", "encoding"),
    [("sub-1/eeg/sub-1_task-sleep_run-1_channels.tsv", "utf-8-sig"), ("task-sleep_channels.tsv", "utf-16")],
)
def test_a_channel_that_bids_marks_as_bad_or_as_no_eeg_is_not_chosen(tmp_path, sidecar, encoding):
    path = recorded(tmp_path / "sub-1/eeg/sub-1_task-sleep_run-1_eeg.edf", labels=["C4-M1", "C3-M2", "O1-M2"])
    assert len(scoring.score(path, STARTER).channels) == 3
    rows = ["name\ttype\tunits\tstatus", "C4-M1\tEEG\tµV\tbad", "C3-M2\tEEG\tµV\tgood", "O1-M2\tECG\tµV\tn/a"]
    (tmp_path / sidecar).write_text("\r\n".join(rows), encoding)
    for recording in (path, mne.io.read_raw(path, verbose="error")):
        assert scoring.score(recording, STARTER).channels == ("C3-M2",)
    with pytest.warns(UserWarning, match="marked as bad, but is used as asked"):
        assert scoring.score(path, STARTER, channels=["C4-M1"]).labels == LABELS
    write(path.with_suffix(".txt"), "\n".join(LABELS))
    listed = f"recording,hypnogram,subject\n{path},{path.with_suffix('.txt')},1\n"
    cohort = data.open_cohort(write(tmp_path / "list.csv", listed))
    with pytest.raises(InputError, match="'C4-M1' is marked as bad"):
        cohort.load(cohort.entries[0], ["C4-M1"], 100)


def test_a_bad_channel_is_found_under_another_spelling_or_else_is_refused(tmp_path):
    path = recorded(tmp_path / "sub-1_psg.edf", labels=["EEG C4-A1", "EEG C3-A2"])
    write(tmp_path / "sub-1_channels.tsv", "name\tstatus\nC4-M1\tbad\nC3-M2\tgood\nO1-M2\tbad")
    assert scoring.score(path, STARTER).channels == ("C3-M2",)
    write(tmp_path / "sub-1_channels.tsv", "name\tstatus\nC4\tbad\nC3-M2\tgood")
    with pytest.raises(InputError, match=r"marks 'C4' as bad, .* does not list its channel 'EEG C4-A1'"):
        scoring.score(path, STARTER)


@pytest.mark.parametrize(
    ("labels", "used"),
    [
        (["PSG_C4-M1", "PSG_EOG", "PSG_EMG", "PSG_THOR"], ("C4-M1", "PSG_EOG")),
        (["Amp1 C4-M1", "Amp1 Flow", "Leg A1"], ("C4-M1",)),
        (["C3-M2 (uV)", "Imp C4-M1"], ("C3-M2",)),
        (["C3-M2", "Z_C4-M1"], ("C3-M2",)),
        (["EEG C4-M1", "EEG Snore", "EEG Chest", "EEG SaO2", "EEG Geluid"], ("C4-M1",)),
        (["EEG", "EEG Airflow", "EEG Pos"], ("EEG",)),
    ],
)
def test_a_word_before_a_label_neither_hides_eeg_nor_makes_it(tmp_path, labels, used):
    scored = scoring.score(recorded(tmp_path / "a.edf", labels=labels), STARTER)
    assert scored.night.channels == used


def test_a_folder_names_every_file_that_could_be_a_night_and_is_not_scored(tmp_path):
    recorded(tmp_path / "in/a.edf")
    np.savez(tmp_path / "in/b.npz", x=tones(NIGHT).reshape(-1, 3000), fs=100, ch_label="C4-M1")
    for name in ("a.txt", "README", "c.npy", "d/CHANNEL1.DAT", "e/a.zip"):
        write(tmp_path / "in" / name, "?")
    with pytest.warns(UserWarning, match=r"not opened: c.npy, d.CHANNEL1.DAT, e.a.zip\. "):
        batch = scoring.score_all(tmp_path / "in", tmp_path / "out", ToneModel(), formats=["csv"])
    assert [(row["name"], row["total_sleep_time"]) for row in batch.rows] == [("a", 4), ("b", 4)]


def test_an_export_is_scored_as_it_is_without_its_original(tmp_path):
    recorded(tmp_path / "in/a.edf")
    write(tmp_path / "in/a.trc", "?")
    with pytest.warns(UserWarning, match="a.edf stands for it"):
        batch = scoring.score_all(tmp_path / "in", tmp_path / "out", ToneModel(), formats=["csv"])
    assert not batch.failures and [row["stage"] for row in read_rows(tmp_path / "out/a.csv")] == LABELS


def test_a_hypnogram_that_cannot_be_compared_gives_no_agreement_and_changes_no_stage(tmp_path):
    only_where_flat = data.Hypnogram(stages=np.where(np.array(NIGHT) < 0, 2, -1))
    with pytest.warns(UserWarning, match="no epoch of the hypnogram can be compared"):
        scored = scoring.score(recorded(tmp_path / "a.edf"), ToneModel(), hypnogram=only_where_flat)
    assert (scored.agreement, scored.labels, scored.statistics["total_sleep_time"]) == (None, LABELS, 4)


@pytest.fixture(scope="module")
def starter():
    return load_model("starter")


ELECTRODES = [
    "Fp1",
    "Fp2",
    "F3",
    "F4",
    "Fz",
    "C3",
    "C4",
    "Cz",
    "P3",
    "P4",
    "Pz",
    "O1",
    "O2",
    "Oz",
    "M1",
    "M2",
]


@pytest.mark.parametrize(
    ("sources", "labels", "options", "doubt"),
    [
        (["C4-M1"], ["C4-M1"], {"unit": ""}, "has no unit"),
        (["C4-M1"], ["C4-M1"], {"unit": "V"}, "implausible amplitude"),
        (["C4-M1", "F3-M2"], ["EEG1", "EEG2"], {}, "do not say where"),
        (["C4-Cz", "F3-Cz"], ["C4", "F3"], {}, "no mastoid"),
        (
            [f"{name}-Fpz" for name in ELECTRODES],
            [f"B{i + 1}" for i in range(16)],
            {},
            "guess at derivations",
        ),
        (["E1-M2"], ["E1-M2"], {}, "from EOG alone"),
    ],
)
def test_what_the_starter_only_warns_of_does_not_spoil_its_stages(
    tmp_path, starter, sources, labels, options, doubt
):
    night = simulated(*sources, epochs=240)
    channels = dict(zip(labels, night.signals.swapaxes(0, 1).reshape(len(labels), -1), strict=True))
    with pytest.warns(UserWarning, match=doubt):
        scored = scoring.score(
            write_edf(tmp_path / "a.edf", channels, seconds=7200, top=1000, **options), starter
        )
    assert np.mean(scored.stages == night.stages) > 0.78


@pytest.mark.parametrize(
    "sites", ["C4 C3 F4 F3 O2 O1 M1 M2", "P4 Fz Cz Fp1 Oz F4 C3 Pz"], ids=["right", "wrong"]
)
def test_the_guess_at_an_egi_net_does_not_spoil_the_stages(tmp_path, starter, sites):
    night = simulated(*(f"{name}-Fpz" for name in ELECTRODES), epochs=240)
    channels = {f"E{number}": np.zeros(7200) for number in range(1, 129)}
    for number, site in zip((104, 36, 124, 24, 83, 70, 57, 100), sites.split(), strict=True):
        channels[f"E{number}"] = night.signals[:, ELECTRODES.index(site)].ravel()
    with pytest.warns(UserWarning, match="EGI HydroCel net of 128"):
        scored = scoring.score(write_edf(tmp_path / "a.edf", channels, seconds=7200, top=1000), starter)
    assert np.mean(scored.stages == night.stages) > 0.78
