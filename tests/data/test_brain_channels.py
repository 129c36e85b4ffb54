"""Which derivations of a montage are offered for scoring."""

import mne
import numpy as np
import pytest

from jsleep.data.recordings.brain_channels import brain_channels
from jsleep.data.recordings.montage import Montage

CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 Cz C4 T4 T5 P3 Pz P4 T6 O1 O2"
SIX = "C4-M1 C3-M2 F4-M1 F3-M2 O2-M1 O1-M2"


@pytest.mark.parametrize(
    ("labels", "chosen", "guess"),
    [
        ("EOG_E1-M2 O2-M1 F4-M1 EEG_C3-A2 ECG Chin", "C3-M2 F4-M1 O2-M1 E1-M2", ""),
        ("O2 C4 M1", "C4-M1 O2-M1", ""),
        ("C3-REF C4-REF A1-REF A2-REF LOC-REF ROC-REF", "C4-M1 C3-M2 E1-M2 E2-M1", ""),
        ("C3-Cz Fz-Cz M1-Cz", "C3-M1 Fz-M1", ""),
        ("EEG_Pz-Oz EEG_Fpz-Cz EOG_horizontal", "Fpz-Cz Pz-Oz EOG_horizontal", ""),
        ("C4-M1 C4 M1 M1-M2", "C4-M1 C4", "own reference"),
        (f"{CAP} A1 A2", SIX, ""),
        (CAP, "C4 C3 F4 F3 O2 O1", "no mastoid"),
        ("EEG1 EEG2", "EEG1 EEG2", "do not say where"),
        ("EEG", "EEG", ""),
        ("A1 A2 A3 B1 C3 C4", "", ""),
        (
            " ".join(f"{bank}{n}" for bank in "AB" for n in range(1, 33)),
            "A3-B3 A9-B9 A14-B14 A19-B19 A25-B25 A30-B30",
            "guess",
        ),
    ],
)
def test_a_montage_gives_these_derivations(labels, chosen, guess):
    montage = Montage(tuple(label.replace("_", " ") for label in labels.split()))
    choice = brain_channels(montage)
    assert choice.eeg + choice.eog == [name.replace("_", " ") for name in chosen.split()]
    assert [guess in said for said in choice.guesses] == ([True] if guess else [])
    assert len({montage.resolve("a.edf", name) for name in choice.eeg}) == len(choice.eeg)


def test_a_bad_electrode_is_passed_over_on_either_side():
    assert brain_channels(Montage(("C3", "C4", "F4", "M1", "M2"), bad=("M1", "F4"))).eeg == ["C4-M2", "C3-M2"]


@pytest.mark.parametrize("size", [128, 256])
def test_the_sensors_of_an_egi_net_lie_where_mne_has_the_electrodes(size):
    def directions(name):
        montage = mne.channels.make_standard_montage(name)
        info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
        places = np.array([channel["loc"][:3] for channel in info["chs"]]) - [[0, 0.01, 0.04]]
        return dict(
            zip(montage.ch_names, places / np.linalg.norm(places, axis=1, keepdims=True), strict=True)
        )

    net, cap = directions(f"GSN-HydroCel-{size}"), directions("easycap-M1")
    cap |= {"M1": cap["TP9"], "M2": cap["TP10"]}
    sites = [name for name in f"{CAP} T7 T8 M1 M2".split() if name in cap]
    sensors = "-".join(brain_channels(Montage(tuple(net))).eeg).split("-")
    nearest = [max(sites, key=lambda site: net[sensor] @ cap[site]) for sensor in sensors]
    assert nearest == SIX.replace(" ", "-").split("-")
