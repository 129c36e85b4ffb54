"""What the starter weights learn from: simulated people, staged both by the simulator and by YASA.

YASA (Vallat and Walker 2021, BSD licence) was trained on real nights, so its probabilities tell where real scorers
would draw the lines in a simulated signal. Those labels are model-labelled. YASA comes with the `test` extra.
"""

import functools
import hashlib
import importlib.metadata
import importlib.resources
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.nightnet.check_starter import as_raw
from jsleep.data.cohorts.cohort import Cohort, Entry
from jsleep.data.night import EPOCH_SECONDS, STAGES, FeatureTable
from jsleep.features import nightly
from jsleep.features.nightnet import N_AMPLITUDE, N_BASIC, N_SPREAD, against_night
from jsleep.features.nightnet_epochs import FRAME_SIZE, FS, N_FRAMES, measure
from jsleep.simulator import SimulatedCohort, montage
from jsleep.simulator.night import SimulatedNight

STRETCH = 48
N_INPUTS = N_BASIC + N_AMPLITUDE + N_SPREAD + N_FRAMES * FRAME_SIZE
_CENTRAL = "C4-M1"
_OTHER_EEG = tuple(name for name in montage.DERIVATIONS if not name.startswith(("C4-M", "C3-M")))
_EOG = ("E1-M2", "E1-M2", "E2-M2", "E1-E2")
_EOG_SHARE, _WRONG_GAIN_SHARE = 0.35, 0.1


class Lessons(Cohort):
    """A table for each simulated person: nightnet's inputs, and then YASA's five probabilities.

    Its rows are whole stretches of 24 minutes, from the central EEG and from one other channel. Each channel is
    normalised in several ways: as a night, for which stretches from all over the night stand; as the excerpt, nap or
    spliced recording that the varied cohort has of this person; and as each stretch alone. YASA sees all of the
    central EEG at once, through good equipment, as it is made for whole nights.
    """

    name = "simulated"
    simulated = True
    feature_names = (*(f"input {i}" for i in range(N_INPUTS)), *(f"YASA {stage}" for stage in STAGES))

    def __init__(self, people: int, stretches: int, seed: int) -> None:
        self._stretches = stretches
        self._people = SimulatedCohort(people, stretches * STRETCH, seed, varied=True)
        self.entries = self._people.entries

    def choose_channels(self, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
        return ()

    def fingerprint(self, entry: Entry) -> str:
        recipe = self._people.fingerprint(entry), importlib.metadata.version("yasa")
        return hashlib.sha256(repr(recipe).encode()).hexdigest()

    def load(self, entry: Entry, channels: Sequence[str] = (), fs: int = FS) -> FeatureTable:
        night = self._people.night(entry)
        rng = np.random.default_rng([self._people.seed, *entry.name.encode()])
        sample = _stretches(rng, len(night.course.stages), self._stretches)
        epochs = np.union1d(sample, night.recorded)
        teacher = yasa_probabilities(night, epochs)
        signals = night.signals(
            [_CENTRAL, rng.choice(_EOG if rng.random() < _EOG_SHARE else _OTHER_EEG)], FS, epochs
        )
        signals *= np.where(rng.random((2, 1)) < _WRONG_GAIN_SHARE, 5 ** rng.uniform(-1, 1, (2, 1)), 1)
        measured = nightly.map_epochs(functools.partial(measure, amplitude=True, frames=True), signals)
        tables, stages = [], []
        for recording in (sample, night.recorded, *sample.reshape(-1, STRETCH)):
            places = np.searchsorted(epochs, recording)
            rows = _whole_stretches(len(places))
            for inputs in against_night(
                measured[places], np.ones(len(places), bool), amplitude=True, spread=True
            ).swapaxes(0, 1):
                tables.append(np.concatenate([inputs, teacher[places]], axis=1, dtype=np.float32)[rows])
                stages.append(night.course.stages[epochs[places]][rows])
        return FeatureTable(
            features=np.concatenate(tables), stages=np.concatenate(stages), names=self.feature_names
        )


def yasa_probabilities(night: SimulatedNight, epochs: np.ndarray) -> np.ndarray:
    import yasa

    samples = night.signals([_CENTRAL], FS, epochs, good_equipment=True).ravel()
    features = yasa.SleepStaging(as_raw(samples, FS), eeg_name="EEG").get_features()
    # It would take the stretches for one short night.
    features["time_hour"] = epochs * EPOCH_SECONDS / 3600
    features["time_norm"] = epochs / len(night.course.stages)
    classifier = _classifier()
    order = [list(classifier.classes_).index(stage) for stage in ("W", "N1", "N2", "N3", "R")]
    return classifier.predict_proba(features[classifier.feature_name_], num_threads=1)[:, order]


@functools.cache
def _classifier() -> Any:
    import joblib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It was stored by an older scikit-learn.
        return joblib.load(importlib.resources.files("yasa.classifiers") / "clf_eeg_lgb_0.5.0.joblib")


def _stretches(rng: np.random.Generator, epochs: int, count: int) -> np.ndarray:
    """One from each of `count` equal parts of a night."""
    part = epochs // count
    starts = np.arange(count) * part + rng.integers(part - STRETCH + 1, size=count)
    return (starts[:, None] + np.arange(STRETCH)).ravel()


def _whole_stretches(count: int) -> np.ndarray:
    """The last overlaps the one before, and a recording of less than one is repeated."""
    starts = np.minimum(np.arange(0, count, STRETCH), max(count - STRETCH, 0))
    return (starts[:, None] + np.arange(STRETCH)).ravel() % count
