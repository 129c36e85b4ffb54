import numpy as np
import pytest

from jsleep import data
from jsleep.errors import InputError
from tests.data.writers import eeg, write_edf

ISRUC = ["C3-A2", "C4-A1", "F3-A2", "F4-A1", "O1-A2", "O2-A1", "LOC-A2", "ROC-A1", "X1", "X2", "X3"]


def load(tmp_path, labels, wanted):
    """The wanted channels, and every stored signal."""
    stored = [eeg(30, 100, seed) for seed in range(len(labels))]
    path = write_edf(tmp_path / "a.edf", dict(zip(labels, stored, strict=True)), seconds=30)
    return data.load_night(path, channels=wanted).signals[0], np.array(stored)


@pytest.mark.parametrize(
    "names",
    [
        ("C4-M1", "EEG C4-A1", "c4_a1", "C4:M1", "C4M1", "EEG C4 - M1", "C4/A1", "EEG_C4_M1", "C4-M1 (EEG)"),
        ("E1-M2", "LOC-A2", "EOG LOC-M2", "EOG E1-A2", "EOG(L)-A2", "LEOG-M2"),
        ("O1-M2", "01-A2"),
        ("T3", "EEG T7-REF"),
        ("EEG Fpz-Cz", "FPZ-CZ", "FpzCz"),
        ("EOG horizontal", "EOG-Horizontal"),
        ("EOG (left)", "EOG Left Horiz", "LOC"),
    ],
)
def test_spellings_of_one_channel(names):
    assert all(data.same_channel(names[0], name) for name in names)


@pytest.mark.parametrize(
    "pair",
    [
        ("C4-M1", "C4-M2"),
        ("C4-M1", "C4"),
        ("C3-M2", "M2-C3"),
        ("E1", "E2"),
        ("EEG", "EEG 2"),
        ("EOG Left", "EMG Left"),
    ],
)
def test_different_channels(pair):
    assert not data.same_channel(*pair)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("EEG", ["EEG", "EEG(sec)", "Fpz-Cz", "O1-A2", "EEG F4-LER", "F4-EOG (left)", "Cz"]),
        ("EOG", ["EOG horizontal", "LOC-A2", "E2-M1", "EEG ROC-REF", "EOG(L)"]),
        ("EMG", ["EMG submental", "Chin1-Chin2", "X1"]),
        (
            "other",
            [
                "SpO2",
                "ECG",
                "EEG EKG1-REF",
                "C3 Impedance",
                "Resp oro-nasal",
                "Position",
                "CO2",
                "PO2 (mmHg)",
            ],
        ),
    ],
)
def test_kinds(kind, names):
    assert [data.channel_kind(name) for name in names] == [kind] * len(names)


@pytest.mark.parametrize(
    ("labels", "wanted", "weights"),
    [
        (["A1", "C4"], "C4-M1", [-1, 1]),
        (["EEG C4-Ref", "EEG M1-Ref"], "C4-A1", [1, -1]),
        (["C4-Cz", "M1-Cz"], "C4-M1", [1, -1]),
        (["C4", "M1", "C4-A1"], "C4-M1", [0, 0, 1]),
        (["C4-A1", "C4-M1"], "C4-M1", [0, 1]),
        (["Cz-Fpz"], "Fpz-Cz", [-1]),
        (["Chin 1", "Chin 2"], "chin1-chin2", [1, -1]),
        (["EEG F4-LER", "EOG Left Horiz", "EOG Right Horiz"], "F4-EOG (left)", [1, -1, 0]),
        (["EOG Left Horiz", "EEG F4-CLE", "EEG A2-CLE"], "F4-EOG (left)", [-1, 1, 0]),
    ],
)
def test_derivations(tmp_path, labels, wanted, weights):
    signals, stored = load(tmp_path, labels, [wanted])
    np.testing.assert_allclose(signals[0], weights @ stored, atol=0.02)


@pytest.mark.parametrize(
    "labels",
    [ISRUC, ["C3-M2", "C4-M1", "F3-M2", "F4-M1", "O1-M2", "O2-M1", "E1-M2", "E2-M1", "24", "25", "26"]],
)
def test_the_names_of_isruc(tmp_path, labels):
    signals, stored = load(tmp_path, labels[::-1], ISRUC)
    np.testing.assert_allclose(signals, stored[::-1], atol=0.02)


def test_the_unreferenced_night_of_isruc(tmp_path):
    signals, stored = load(
        tmp_path, ["C3", "C4", "F3", "F4", "O1", "O2", "LOC", "ROC", "A2", "A1"], ISRUC[:8]
    )
    np.testing.assert_allclose(signals, stored[:8] - np.tile(stored[8:], (4, 1)), atol=0.02)


def test_electrodes_at_two_rates_and_a_reference_stored_as_zero(tmp_path):
    channels = {"C4": eeg(30, 256), "M1": eeg(30, 128, seed=1), "M2": np.zeros(3000)}
    night = data.load_night(write_edf(tmp_path / "a.edf", channels, seconds=30), channels=["C4-M1", "C4-M2"])
    expected = np.array([eeg(30, 100) - eeg(30, 100, seed=1), eeg(30, 100)])
    np.testing.assert_allclose(night.signals[0, :, 30:-30], expected[:, 30:-30], atol=0.3)
    assert night.usable.all()


@pytest.mark.parametrize(
    ("labels", "wanted", "message"),
    [
        (["C3-M2", "SpO2"], ["C4-M1"], "no channel 'C4-M1'.*'C3-M2', 'SpO2'"),
        (["C4-M2", "M1-Cz"], ["C4-M1"], "no channel 'C4-M1'"),
        (["C4-M1"], ["C4"], "no channel 'C4'"),
        (["EEG C4-A1", "C4:A1"], ["C4-M1"], "ambiguous.*'EEG C4-A1' or 'C4:A1'"),
        (["C3", "C3 "], ["C3"], "ambiguous.*'C3 #1' or 'C3 #2'"),
        (["C3-M2", "C4-M1"], None, "2 EEG channels.*'C3-M2', 'C4-M1'"),
        (["SpO2"], None, "no EEG channels.*'SpO2'"),
    ],
)
def test_a_missing_or_ambiguous_channel_lists_those_present(tmp_path, labels, wanted, message):
    with pytest.raises(InputError, match=f"a.edf.*{message}"):
        load(tmp_path, labels, wanted)


def test_one_of_two_channels_with_one_label_can_be_chosen(tmp_path):
    signals, stored = load(tmp_path, ["C3", "C3 "], ["C3 #2"])
    np.testing.assert_allclose(signals[0], stored[1], atol=0.02)


def test_choosing_takes_the_first_preferred_set_or_the_only_eeg(recording):
    assert data.list_channels(recording) == ("C4-M1",)
    assert data.choose_channels(recording, [["Fpz-Cz"], ["C4-A1", "EOG"], ["C4-A1"]]) == ("C4-A1",)
    assert data.choose_channels(recording, [["Fpz-Cz"]]) == ("C4-M1",)


BIOSEMI = [f"{bank}{number}" for bank in "ABCDE" for number in range(1, 9)]


def test_sockets_are_not_electrodes(tmp_path):
    with pytest.raises(InputError, match=r"no channel 'C4-M1'.*sockets"):
        load(tmp_path, BIOSEMI, ["C4-M1"])
    with pytest.raises(InputError, match=r"40 EEG channels.*--channels"):
        data.choose_channels(tmp_path / "a.edf", [["C4-A1"], ["C3"], ["E1"]])
    signals, stored = load(tmp_path, BIOSEMI, ["C4", "b7-a1"])
    np.testing.assert_allclose(signals, [stored[19], stored[14] - stored[0]], atol=0.02)
    with pytest.raises(InputError, match=r"no electrodes 'C4-A1'.*socket C4-socket A1"):
        load(tmp_path, BIOSEMI, ["C4-A1"])
    np.testing.assert_allclose(
        load(tmp_path, BIOSEMI, ["socket C4-socket A1"])[0], [stored[19] - stored[0]], atol=0.02
    )


def test_a_net_has_no_eyes_and_a_spare_input_makes_no_sockets(tmp_path):
    assert [data.channel_kind(name) for name in ("E59", "E257", "E59-E190", "E1")] == ["EEG"] * 3 + ["EOG"]
    with pytest.raises(InputError, match="no channel 'LOC'"):
        load(tmp_path, ["EEG E1", "EEG E2", "EEG E3", "EEG E59"], ["LOC"])
    load(tmp_path, ["C4-M1", "D1", "ECG"], None)
    signals, stored = load(tmp_path, ["C4", "A1", "O1", "LOC", "D1"], ["C4-M1"])
    np.testing.assert_allclose(signals[0], stored[0] - stored[1], atol=0.02)
