"""Small nights and datasets, made by hand."""

import dataclasses

import numpy as np

from jsleep import data
from jsleep.data.night import Night, with_basic_faults
from jsleep.kernels import device
from jsleep.simulator import SimulatedCohort
from jsleep.training.dataset import Dataset, Examples
from jsleep.training.system import Source

EEG = Source(("EEG Fpz-Cz",))
GAPS, FLAT = np.array([5, 7, 8]), np.arange(14, 21)
HERTZ = np.array([21, 6, 13, 1.5, 9])
# For a program that runs once.
QUICK = device.compiler_options(once=True) | {"xla_cpu_parallel_codegen_split_count": 1}


def faulty_night(model, epochs=27):
    """A simulated night with gaps, an epoch alone between two of them, and a flat stretch."""
    cohort = SimulatedCohort(1, epochs, seed=3)
    night = cohort.load(cohort.entries[0], model.channels, model.fs)
    night.signals[GAPS], night.signals[FLAT] = np.nan, 7
    night.usable[GAPS] = night.usable[FLAT] = False
    return dataclasses.replace(night, usable_channels=None)


def rhythms(seed, fs):
    """A night whose stages a rhythm gives away."""
    rng = np.random.default_rng(seed)
    stages = np.repeat(rng.permutation(25) % 5, 4)
    phases = (
        2 * np.pi * np.cumsum(np.repeat(HERTZ[stages] * rng.uniform(0.97, 1.03, len(stages)), 30 * fs)) / fs
    )
    signal = 40 * np.sin(phases) + 8 * rng.normal(size=len(phases))
    # Tones are no brain signal, but are to be learnt all the same.
    return with_basic_faults(data.night_from_array(signal, fs, data.Hypnogram(stages=stages), ["Fpz-Cz"], fs))


def night_of(signals, fs=100):
    epochs, channels, _ = signals.shape
    return Night(
        signals=signals.astype(np.float32),
        stages=np.full(epochs, -1),
        fs=fs,
        channels=("EEG",) * channels,
        source_fs=(fs,) * channels,
        usable=np.ones(epochs, bool),
    )


def dataset_of(inputs, labels):
    """One night of one subject."""
    rows = np.arange(len(labels))
    return Dataset(
        inputs=np.asarray(inputs, np.float32),
        labels=np.asarray(labels),
        usable=rows >= 0,
        night=0 * rows,
        subject=0 * rows,
        epoch=rows,
        onset=30.0 * rows,
        night_names=("night",),
        subject_names=("subject",),
    )


def examples_of(inputs, labels, rows=slice(None)):
    dataset = dataset_of(inputs, labels)
    return Examples(dataset, dataset.epoch[rows], dataset.labels[rows])
