"""Real recordings and hypnograms, against their expected outcomes, MNE and the papers' counts."""

import collections
import json
import shutil
import warnings

import numpy as np
import pytest

from jsleep import data
from jsleep.data.cohorts import public, sleep_edf
from jsleep.data.recordings import edf
from jsleep.data.recordings.edf_header import read_header
from jsleep.data.recordings.opening import open_recording
from jsleep.errors import InputError
from tests.data.writers import write_edf

MICHIELLI = "4001 4002 4011 4012 4021 4031 4051 4061 4112 4122 4131 4182"


@pytest.mark.parametrize("number", range(39))
def test_each_form_has_its_expected_outcome(real_data, number):
    forms = real_data / "forms"
    cases = json.loads((forms / "expected.json").read_text())
    assert len(cases) == 39
    case = cases[number]
    arguments = (forms / case["recording"], case["hypnogram"] and forms / case["hypnogram"], ["C4-M1"])
    if case["expect"] == "error":
        with pytest.raises(InputError, match=(case["hypnogram"] or case["recording"]).split("/")[1]):
            data.load_night(*arguments)
        return
    codes = {"hypnograms/codes-rem-is-5.txt": "aasm5", "hypnograms/codes-without-legend.txt": "aasm"}
    if case["hypnogram"] in codes:
        with pytest.raises(InputError, match=r"no legend.*stage_codes="):
            data.load_night(*arguments)
        assert (
            data.load_night(*arguments, stage_codes=codes[case["hypnogram"]]).stages.tolist()
            == case["stages"]
        )
        return
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        night = data.load_night(*arguments)
    assert bool(doubts) == ("warning" in case["expect"])
    signals, clean = night.signals, data.load_night(forms / "recordings/clean.edf").signals
    if case["expect"] == "gap":
        assert np.isnan(signals[4:6]).all()
        assert np.flatnonzero(~night.usable).tolist() == [4, 5]
        signals = np.delete(signals, [4, 5], axis=0)
    np.testing.assert_allclose(signals, clean, atol=1 if case["expect"] == "gap" else 0.03)
    assert night.stages.tolist() == case.get("stages", [-1] * len(night.stages))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("bdf_test.edf", 3),
        ("duplicate_channel_labels.edf", 2),
        ("subject1.edf", 0),
        ("test.bdf", 5),
        ("test_generator_datarec_generator_2.bdf", 1),
        ("test_subsecond.edf", 0),
        ("test_uneven_samp.edf", 0),
        ("test_uneven_samp.edf", 1),
    ],
)
def test_public_recordings_agree_with_mne(real_data, name, channel):
    import mne

    path = real_data / "public-files" / name
    recording = open_recording(path)
    label = recording.names[channel].replace(" #2", "-1")
    raw = mne.io.read_raw(
        path, include=[label], exclude_after_unique=True, encoding="latin1", verbose="error"
    )
    expected = raw.get_data()[0] * 1e6
    assert recording.rates[channel] == pytest.approx(raw.info["sfreq"])
    assert recording.seconds == pytest.approx(len(expected) / raw.info["sfreq"])
    assert recording.start.replace(microsecond=0) == raw.info["meas_date"].replace(tzinfo=None, microsecond=0)
    ours = recording.trace(channel).read(0, len(expected))
    np.testing.assert_allclose(ours, expected, atol=1e-6 * np.abs(expected).max() + 1e-3)


def test_a_header_without_data_is_refused(real_data):
    with pytest.raises(InputError, match=r"Invalid DataRecord Count\.edf: it holds no data"):
        data.load_night(real_data / "public-files/Invalid DataRecord Count.edf")


def test_both_libraries_give_the_same_samples(real_data):
    compared = 0
    for path in [*real_data.glob("forms/recordings/*"), *real_data.glob("public-files/[dt]*.?df")]:
        header = read_header(path)
        for i, signal in enumerate(header.signals):
            if signal.holds_annotations or header.spare_bytes:
                continue
            span = (signal.samples // 3, signal.samples * header.records)
            try:
                first = edf.read_with_pyedflib(header, i, *span)
            except InputError:
                break
            np.testing.assert_array_equal(edf.read_digital(header, i, *span), first)
            compared += 1
    assert compared > 20


def test_public_annotations_agree_with_mne(real_data):
    import mne

    path = real_data / "public-files/annotations.edf"
    hypnogram, notes = data.read_hypnogram(path), mne.read_annotations(path)
    expected = np.full(len(hypnogram.stages), -1)
    names = ["Sleep stage W", "Sleep stage N1", "Sleep stage N2", "Sleep stage N3", "Sleep stage R"]
    for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True):
        if text in names:
            expected[round(onset / 30) : round((onset + duration) / 30)] = names.index(text)
    assert (expected >= 0).sum() > 2000
    np.testing.assert_array_equal(hypnogram.stages, expected)


def _column(path, column):
    return [line.split("\t")[column] for line in path.read_text().split("\n")[1:] if line]


def test_public_hypnograms_agree_with_their_legends(real_data):
    folder = real_data / "public-files"
    path = folder / "data_full_6hrs_100Hz_hypno_30s.txt"
    np.testing.assert_array_equal(data.read_hypnogram(path).stages, np.loadtxt(path))

    path = folder / "sub-001_ses-001_task-sleep_acq-scoring_events.tsv"
    by_sidecar = {"1": 0, "2": 4, "3": 1, "4": 2, "5": 3}
    assert data.read_hypnogram(path).stages.tolist() == [by_sidecar[code] for code in _column(path, 2)]

    path = folder / "sub-23_task-Sleep_acq-psg_events.tsv"
    with pytest.raises(InputError, match=r'no legend.*stage_codes="aasm"'):
        data.read_hypnogram(path)
    assert data.read_hypnogram(path, stage_codes="aasm").stages.tolist() == [
        int(code) for code in _column(path, 5)
    ]

    path = folder / "nfle5.txt"
    events = collections.Counter(line.split("\t")[2] for line in path.read_text().split("\n")[22:] if line)
    hypnogram = data.read_hypnogram(path)
    counts = [events[f"SLEEP-{name}"] for name in ("S0", "S1", "S2", "S3", "S4", "REM")]
    assert np.bincount(hypnogram.rk_stages + 1)[1:].tolist() == counts
    assert (str(hypnogram.start), len(hypnogram.stages)) == ("22:48:25", 1056)  # The last is at 07:35:55.


def _with_stand_ins(folder, hypnograms, name):
    """The real hypnograms beside recordings that have only their names and starts, and last a whole day."""
    for path in hypnograms:
        shutil.copy(path, folder)
        day = {"EEG Fpz-Cz": np.tile([20.0, -20, 5, -5, 0, 10, -10, 15], 2900)}
        write_edf(folder / name(path), day, seconds=87_000, record=30, start=read_header(path).start)
    return folder


@pytest.fixture(scope="module")
def cassettes(real_data, tmp_path_factory):
    hypnograms = real_data.glob("sleep-edf/hypnograms/SC*")
    return _with_stand_ins(
        tmp_path_factory.mktemp("cassettes"), hypnograms, lambda p: f"{p.name[:7]}0-PSG.edf"
    )


def _prepared(cohort, field="stages"):
    nights = [cohort.load(entry, ["Fpz-Cz"], 1) for entry in cohort.entries]
    return [getattr(night, field)[cohort.prepare(night.stages)] for night in nights]


def test_sleep_edf_20_has_the_counts_of_mousavi_and_you(cassettes):
    cohort = data.open_cohort(cassettes)
    assert (cohort.name, len(cohort.entries), cohort.problems) == ("sleep-edf-20", 39, ())
    assert len({entry.subject for entry in cohort.entries}) == 20
    nights = _prepared(cohort)
    assert np.bincount(np.concatenate(nights)).tolist() == [8285, 2804, 17799, 5703, 7717]
    assert sum(len(night) // 250 * 250 for night in nights) == 38_000


def test_the_twelve_nights_of_michielli_have_their_counts(cassettes):
    cohort = data.open_cohort(cassettes, nights=[f"SC{night}" for night in MICHIELLI.split()])
    assert cohort.name != "sleep-edf-20"
    assert np.bincount(np.concatenate(_prepared(cohort)))[1:].tolist() == [920, 4969, 1695, 1866]


def test_the_2002_set_has_the_counts_of_yildirim(real_data, tmp_path):
    _with_stand_ins(tmp_path, real_data.glob("sleep-edf/2002/*.hyp"), lambda path: f"{path.stem}.rec")
    cohort = data.open_cohort(tmp_path, trim_wake=False)
    assert cohort.name == "sleep-edf-2002"
    with pytest.warns(UserWarning, match="its length is"):  # The telemetry nights are shorter than a day.
        stages = np.concatenate(_prepared(cohort, "rk_stages"))
    assert np.bincount(stages).tolist() == [8055, 604, 3621, 672, 627, 1609]


def test_telemetry_hypnograms_agree_with_mne(real_data):
    import mne

    paths = sorted(real_data.glob("sleep-edf/hypnograms/ST*"))
    assert len(paths) == 6
    for path in paths:
        notes, expected = mne.read_annotations(path), []
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True):
            expected += [-1] * (round(onset / 30) - len(expected)) + ["W1234R".find(text[-1])] * round(
                duration / 30
            )
        assert data.read_hypnogram(path).rk_stages.tolist() == expected


def test_two_editions_of_one_night_agree_once_aligned_by_the_clock(real_data, tmp_path):
    newer = real_data / "sleep-edf/hypnograms/ST7022JM-Hypnogram.edf"
    hours = {"EEG": np.tile([20.0, -20, 5, -5, 0, 10, -10, 15], 940)}
    path = write_edf(tmp_path / "night.edf", hours, seconds=28_200, record=30, start=read_header(newer).start)
    older = data.load_night(path, real_data / "sleep-edf/2002/st7022j0.hyp", fs=1)  # It starts 2.5 h sooner.
    np.testing.assert_array_equal(older.rk_stages, data.load_night(path, newer, fs=1).rk_stages)


def test_the_named_sets_have_the_nights_of_the_real_indexes(real_data):
    def nights(file):
        return {
            sleep_edf.night_of(name.split("/")[-1]) for name in (real_data / file).read_text().split()
        } - {None}

    cassettes = {night for night in nights("sleep-edf/RECORDS") if night.startswith("SC")}
    assert public.SETS["sleep-edf-78"].nights == cassettes
    assert (len(cassettes), len(set(map(sleep_edf.subject_of, cassettes)))) == (153, 78)
    assert public.SETS["sleep-edf-2013"].nights == nights("sleep-edf/RECORDS-v1")
    assert public.SETS["sleep-edf-2002"].nights == nights("sleep-edf/2002/SHA256SUMS.txt")


def test_only_the_lost_stretch_of_the_real_nights_is_unusable(real_data):
    cohort = data.open_cohort(real_data / "ucd-nights")
    nights = [cohort.load(entry, cohort.choose_channels([["Fpz-Cz"]]), 100) for entry in cohort.entries]
    assert [(len(night.stages), int((~night.usable).sum())) for night in nights] == [(822, 0), (787, 65)]
    np.testing.assert_array_equal(nights[1].usable, nights[1].stages >= 0)


def test_the_real_feature_tables_load(real_data):
    cohort = data.open_cohort(real_data / "sleep-edf-20-features")
    assert sum(len(cohort.load(entry, (), 100).stages) for entry in cohort.entries) == 36_803
    assert (len({entry.subject for entry in cohort.entries}), len(cohort.feature_names)) == (20, 39)


def test_the_channels_of_sleep_edf_resolve(real_data):
    path = real_data / "sleep-edf/SC4001E0-first-5-minutes.edf"
    night = data.load_night(path, channels=["Fpz-Cz", "Pz-Oz", "EOG horizontal", "EMG submental"])
    assert (night.signals.shape, night.source_fs) == ((10, 4, 3000), (100, 100, 100, 1))
    assert night.usable.all()
