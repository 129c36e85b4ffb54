"""Datasets made up for tests of the loop."""

import numpy as np

from jsleep.training.dataset import Dataset


def dataset_of(lengths, subjects=None):
    """Nights of these lengths, whose labels cycle through the classes and show in the inputs."""
    subjects = np.arange(len(lengths)) if subjects is None else np.unique(subjects, return_inverse=True)[1]
    night = np.repeat(np.arange(len(lengths)), lengths)
    epoch = np.concatenate([np.arange(length) for length in lengths])
    labels = (epoch % 5).astype(np.int32)
    noise = np.random.default_rng(0).normal(size=(len(night), 5))
    return Dataset(
        inputs=(2 * np.eye(5)[labels] + noise).astype(np.float32),
        labels=labels,
        usable=np.ones(len(night), bool),
        night=night,
        subject=subjects[night],
        epoch=epoch,
        onset=30.0 * epoch,
        night_names=tuple(f"night{i}" for i in range(len(lengths))),
        subject_names=tuple(f"s{i}" for i in range(subjects.max() + 1)),
    )
