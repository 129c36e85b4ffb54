"""Datasets with a real cohort's size and shares of the stages, and nothing else of it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# Under their released names, because `feed_passes` also runs this file against an earlier commit.
from jsleep.training.dataset import Dataset, MappedInputs


class Size(NamedTuple):
    """`stages` counts the epochs of W, N1, N2, N3 and REM."""

    subjects: int
    nights: int
    stages: tuple[int, ...]

    def rows_by_night(self) -> list[np.ndarray]:
        return np.array_split(np.arange(sum(self.stages)), self.nights)


SLEEP_EDF_20 = Size(20, 39, (8_285, 2_804, 17_799, 5_703, 7_717))
SLEEP_EDF_78 = Size(78, 153, (65_951, 21_522, 69_132, 13_039, 25_835))


def in_memory(size: Size, shape: Sequence[int]) -> np.ndarray:
    """Random inputs, aligned as a run's are."""
    from jsleep.training.dataset import aligned_empty

    inputs = aligned_empty((sum(size.stages), *shape))
    return np.random.default_rng(0).random(dtype=np.float32, out=inputs)


def on_disk(size: Size, shape: Sequence[int], folder: Path) -> MappedInputs:
    """Random inputs in a file for each night."""
    rng, paths = np.random.default_rng(0), [folder / f"{night}.npy" for night in range(size.nights)]
    for path, rows in zip(paths, size.rows_by_night(), strict=True):
        np.save(path, rng.random((len(rows), *shape), np.float32))
    return MappedInputs(paths)


def dataset_of(size: Size, inputs: Any, labels: np.ndarray | None = None) -> Dataset:
    """Nights of equal length. Without `labels`, the stages come in random order."""
    if labels is None:
        labels = np.random.default_rng(0).permutation(np.repeat(np.arange(5, dtype=np.int32), size.stages))
    nights = size.rows_by_night()
    night = np.repeat(np.arange(size.nights), list(map(len, nights)))
    epoch = np.concatenate([rows - rows[0] for rows in nights])
    return Dataset(
        inputs=inputs,
        labels=labels,
        usable=np.ones(len(night), bool),
        night=night,
        subject=night * size.subjects // size.nights,
        epoch=epoch,
        onset=30.0 * epoch,
        night_names=tuple(map(str, range(size.nights))),
        subject_names=tuple(map(str, range(size.subjects))),
    )


def input_shape(system: Any, channels: Sequence[str] = ("Fpz-Cz",)) -> tuple[int, ...]:
    """The shape of one epoch's inputs, from a short simulated night."""
    from jsleep.simulator import SimulatedCohort

    cohort = SimulatedCohort(1, 10)
    return system.inputs(cohort.load(cohort.entries[0], channels, system.fs)).shape[1:]
