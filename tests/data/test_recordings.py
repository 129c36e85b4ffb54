import datetime
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsleep import data
from jsleep.data.quality.faults import FLAT, MISSING
from jsleep.data.recordings import edf
from jsleep.data.recordings.edf_header import read_header
from jsleep.data.recordings.resampling import resample
from jsleep.errors import InputError
from tests.data.writers import STAGES, START, eeg, write_edf

TRUTH = eeg(rate=100).reshape(10, 3000)


def damaged(night):
    """These sines are no brain signal, so `usable` is false throughout."""
    return np.isin(night.faults[:, 0], [MISSING, FLAT])


def assert_is_the_eeg(night, epochs=10):
    """Against the same waves sampled at 100 Hz, apart from the two ends, where the filter lacks samples."""
    assert night.signals.shape == (epochs, 1, 3000)
    np.testing.assert_allclose(night.signals.ravel()[30:-30], TRUTH[:epochs].ravel()[30:-30], atol=0.25)


@given(
    rate=st.sampled_from([50, 64, 100, 125, 128, 200, 250, 256, 500, 512]),
    record=st.sampled_from([1, 2, 4, 10, 20, 30, 60]),
    bdf=st.booleans(),
    plus=st.sampled_from([{}, {"notes": []}, {"records": -1}, {"patient": "Zoë"}]),
)
def test_any_rate_and_record_length_round_trips(tmp_path_factory, rate, record, bdf, plus):
    channels = {"SpO2": np.full(60, 96.0), "EEG C4-A1": eeg(60, rate), "EMG": eeg(60, 10, seed=1)}
    path = tmp_path_factory.mktemp("edf") / "night.dat"
    night = data.load_night(write_edf(path, channels, seconds=60, record=record, bdf=bdf, **plus))
    assert_is_the_eeg(night, 2)
    assert (night.signals.dtype, night.source_fs, night.start) == (np.float32, (rate,), START)


@pytest.mark.parametrize(("record", "samples"), [(0.1, 20), (0.7, 91), (7, 1000), (1.001, 256), (45, 9001)])
def test_odd_records_and_rates_do_not_drift(tmp_path, record, samples):
    seconds = record * np.ceil(300 / record)
    path = write_edf(
        tmp_path / "a.edf", {"C3": eeg(seconds, samples / record)}, seconds=seconds, record=record
    )
    assert_is_the_eeg(data.load_night(path))


@given(
    bdf=st.booleans(),
    seed=st.integers(0, 99),
    span=st.lists(st.integers(0, 70), min_size=2, max_size=2, unique=True),
)
def test_any_span_of_stored_integers_is_read_as_edfio_wrote_it(tmp_path_factory, bdf, seed, span):
    import edfio

    top, path = 2**23 if bdf else 2**15, tmp_path_factory.mktemp("edf") / "a.edf"
    stored = np.random.default_rng(seed).integers(-top, top, (2, 70), np.int32 if bdf else np.int16)
    stored[1, :3] = -top, -1, top - 1
    signal, file = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    file([signal.from_digital(row, 7) for row in stored]).write(path)
    first, last = sorted(span)
    for read in (edf.read_digital, edf.read_with_pyedflib):
        np.testing.assert_array_equal(read(read_header(path), 1, first, last), stored[1, first:last])


def test_pyedflib_reads_only_when_asked_and_nothing_stands_in_for_it(recording, tmp_path, monkeypatch):
    ours = data.load_night(recording).signals
    np.testing.assert_array_equal(data.load_night(recording, reader="pyedflib").signals, ours)
    lax = write_edf(tmp_path / "a.edf", time="23:58:00")
    with pytest.raises(InputError, match=r"a.edf: pyedflib cannot read it .*starttime"):
        data.load_night(lax, reader="pyedflib")
    monkeypatch.setitem(sys.modules, "pyedflib", None)
    np.testing.assert_array_equal(data.load_night(lax).signals, ours)
    with pytest.raises(InputError, match="pyedflib cannot read it"):
        data.load_night(recording, reader="pyedflib")


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        *[
            (unit, 1)
            for unit in ("UV", "uv", "µV", "μV", "microV", "microvol", "uVolt", "[uV]", "mcV", "мкВ", "?V")
        ],
        *[(unit, 1) for unit in (b"\xb5V", b"\x83\xcaV", b"\xe6V", b"\xa6\xccV", "ÂµV", b"uV\0\0")],
        *[(unit, 1e3) for unit in ("mV", "MV", "milliV", "mVolt", "millivol")],
        *[(unit, 1e6) for unit in ("V", "v", "Volt", "volts")],
        ("nV", 1e-3),
    ],
)
def test_units_become_microvolts(tmp_path, unit, scale):
    path = write_edf(tmp_path / "a.edf", {"C3": eeg(30) / scale}, seconds=30, unit=unit, top=500 / scale)
    assert_is_the_eeg(data.load_night(path), 1)


@pytest.mark.parametrize(
    ("options", "doubt"),
    [
        ({"unit": ""}, "has no unit"),
        ({"unit": "counts"}, "'counts', which is not a known voltage"),
        ({"records": 320}, "read 300 whole data records, where its header promises 320"),
        ({"records": 200}, "read 300 whole data records, where its header promises 200"),
    ],
)
def test_a_faulty_header_is_a_warning_beside_the_right_samples(tmp_path, options, doubt):
    with pytest.warns(UserWarning, match=f"a.edf.*{doubt}"):
        assert_is_the_eeg(data.load_night(write_edf(tmp_path / "a.edf", **options)))


@pytest.mark.parametrize("options", [{"unit": "mV"}, {"low": "-0.5", "high": "0.5"}])
def test_an_implausible_amplitude_is_a_warning(tmp_path, options):
    with pytest.warns(UserWarning, match=r"a.edf.*implausible amplitude.*--unit"):
        data.load_night(write_edf(tmp_path / "a.edf", **options))


@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({"low": "-500,0", "high": "+5,0E2", "duration": "1,0", "records": "300.0"}, START),
        ({"date": "4/3/21", "time": "23:58:00"}, START),
        ({"date": "04.03.yy"}, START),
        ({"date": "31.02.21"}, START),
        ({"date": "00.00.00", "identification": "Startdate X"}, None),
        ({"date": "", "time": ""}, None),
        ({"date": "04.03.70", "identification": "Startdate 04-MAR-1970"}, START.replace(year=1970)),
        ({"patient": "山田 太郎".encode("cp932"), "identification": b"\xff\xfe\0"}, START),
        ({"records": 0}, START),
        ({"onsets": np.arange(300) + 0.25, "kind": "EDF+C"}, START + datetime.timedelta(seconds=0.25)),
        ({"onsets": np.zeros(300), "kind": "EDF+C"}, START),
    ],
)
def test_odd_headers_load(tmp_path, options, start):
    night = data.load_night(write_edf(tmp_path / "a.edf", **options))
    assert_is_the_eeg(night)
    assert night.start == start


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"low": "500"}, "cannot be calibrated"),
        ({"high": "abc"}, "cannot be calibrated"),
        ({"duration": "0"}, "records last 0 s"),
        ({"duration": "x"}, "record duration is 'x'"),
        ({"samples": "-5"}, "samples a record"),
        ({"onsets": [0, 1, 2, *range(1, 298)]}, "record 4 starts at 1 s, before the last one ends"),
        ({"seconds": 20}, "lasts 20 s, too short"),
        ({"channels": {}, "notes": []}, "only annotations"),
    ],
)
def test_damage_is_named(tmp_path, options, cause):
    with pytest.raises(InputError, match=f"a.edf.*{cause}"):
        data.load_night(write_edf(tmp_path / "a.edf", **options))


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"", "empty"), (b"\x1f\x8b" * 200, "compressed"), (b"0\n" * 200, "not an EDF")],
)
def test_what_is_not_a_recording_is_named(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "a.edf").write_bytes(content)
    assert not data.is_recording(tmp_path / "a.edf")
    with pytest.raises(InputError, match=f"a.edf.*{cause}"):
        data.load_night(tmp_path / "a.edf")


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.tuples(st.integers(168, 767), st.sampled_from(b"09-+.,e \0\xff")), min_size=1, max_size=4))
def test_a_damaged_header_never_crashes(tmp_path_factory, edits):
    path = write_edf(tmp_path_factory.mktemp("edf") / "a.edf", seconds=30, onsets=range(30))
    content = bytearray(path.read_bytes())
    for position, byte in edits:
        content[position] = byte
    path.write_bytes(content)
    try:
        assert data.load_night(path).signals.shape[1:] == (1, 3000)
    except InputError as error:
        assert "a.edf" in str(error)


@pytest.mark.parametrize("kind", ["EDF+D", "EDF+C"])
@pytest.mark.parametrize(("gap", "lost"), [((120, 180), [4, 5]), ((100, 145), [3, 4]), ((61, 62), [2])])
def test_a_gap_keeps_its_place_and_stays_out_of_its_neighbours(tmp_path, gap, lost, kind):
    onsets = np.delete(np.arange(300), slice(*gap))
    jump = 300.0 * (np.arange(300) >= gap[1])  # It would ring in the epoch before, if the gap were closed.
    samples = (eeg().reshape(300, 128) + jump[:, None])[onsets].ravel()
    path = write_edf(tmp_path / "a.edf", {"C3": samples}, seconds=len(onsets), onsets=onsets, kind=kind)
    night = data.load_night(path, data.Hypnogram(stages=np.array(STAGES)))
    assert np.isnan(night.signals[lost]).all()
    assert np.flatnonzero(damaged(night)).tolist() == lost
    expected = TRUTH + jump[::30, None]
    np.testing.assert_allclose(night.signals[~damaged(night), 0], expected[~damaged(night)], atol=2)
    assert night.stages.tolist() == STAGES


def test_flat_and_clipped_epochs_are_unusable_and_a_brief_excursion_is_not(tmp_path):
    samples = eeg().reshape(10, 3840)
    samples[1] = 7
    samples[2, 1000:] = 0
    samples[3] *= 100
    samples[4] = np.clip(samples[4] * 10, -150, 150)
    samples[5, :500] = 500
    samples[6] = 30 * np.sin(np.arange(3840) * np.pi / 2)
    night = data.load_night(write_edf(tmp_path / "a.edf", {"C3": samples.ravel()}))
    assert np.flatnonzero(damaged(night)).tolist() == [1, 2, 3, 4]
    assert np.isfinite(night.signals).all()


def test_an_array_loads_with_its_gaps():
    samples = eeg(rate=256) / 1e3
    samples[256 * 90 : 256 * 125] = np.nan
    night = data.night_from_array(samples, 256, data.Hypnogram(stages=STAGES), unit="mV")
    assert np.isnan(night.signals[3:5]).all()
    np.testing.assert_allclose(night.signals[~damaged(night), 0], np.delete(TRUTH, [3, 4], axis=0), atol=2)
    assert (night.channels, night.stages.tolist()) == (("EEG",), STAGES)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros((3000, 2)), 100), r"\[channels, samples\]"),
        ((eeg(), 0), "sampling rate"),
        ((eeg(), 128, None, ["a", "b"]), "1 channels, but 2 names"),
        ((eeg(), 128, None, None, 0.5), "fs must be"),
        ((eeg(), 128, [0, 1]), "Hypnogram"),
    ],
)
def test_a_bad_array_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        data.night_from_array(*arguments)


def test_an_mne_raw_loads_like_its_file_and_keeps_its_time_when_cropped(recording):
    import mne

    raw = mne.io.read_raw_edf(recording, verbose="error")
    np.testing.assert_allclose(data.load_night(raw).signals, data.load_night(recording).signals, atol=1e-3)
    raw.crop(tmin=60).annotations.append(120, 30, "BAD_ACQ_SKIP")
    night = data.load_night(raw, data.Hypnogram(stages=STAGES, start=START))
    assert night.stages.tolist() == STAGES[2:]
    assert np.flatnonzero(damaged(night)).tolist() == [2]


@pytest.mark.parametrize(("up", "down"), [(25, 32), (1, 2), (25, 64), (2, 1), (4, 5), (700, 1001), (1, 20)])
def test_resampling_equals_scipy_with_each_phase_scaled_to_one(up, down):
    from scipy import signal

    x, ratio = np.random.default_rng(0).normal(size=5005).astype(np.float32), Fraction(up, down)
    up, down = ratio.as_integer_ratio()
    taps = signal.firwin(20 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    for phase in range(up):
        taps[phase::up] /= up * taps[phase::up].sum()
    expected = signal.resample_poly(x.astype(float), up, down, window=taps, padtype="edge")
    cuts = [0, 101, len(expected)]
    ours = np.concatenate([resample(lambda a, b: x[a:b], len(x), ratio, *cuts[i : i + 2]) for i in (0, 1)])
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    np.testing.assert_allclose(ours, signal.resample_poly(x, up, down, padtype="edge"), atol=4e-3)


def test_mains_does_not_alias_and_an_offset_leaves_no_ripple():
    hum = 100 * np.sin(2 * np.pi * 60 * np.arange(300 * 256) / 256)
    night = data.night_from_array(eeg(rate=256) + hum + 30_000, 256)
    np.testing.assert_allclose(night.signals[1:-1, 0] - 30_000, TRUTH[1:-1], atol=0.4)


def test_a_long_night_has_no_seams_between_its_blocks():
    night = data.night_from_array(eeg(7200, 128), 128)
    np.testing.assert_allclose(night.signals.ravel()[30:-30], eeg(7200, 100)[30:-30], atol=0.25)


def test_loading_a_night_imports_nothing_heavy(recording):
    code = f"import sys, jsleep.data; jsleep.data.load_night({str(recording)!r}); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"pyedflib", "edfio", "jax", "scipy", "openpyxl", "requests", "rich", "mne"} & set(modules)
