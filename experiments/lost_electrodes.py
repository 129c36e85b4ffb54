"""What scoring makes of an electrode that comes off.

    jsleep train --experiment=experiments/lost_electrodes.py --data=DATA/ucd-nights \\
        --set=excerpts=DATA/ucd-wake-deep

Each half of each night is replaced in turn by each filling of experiments/faults.py. Then each of three EEG channels
of some simulated nights is lost for a different third. `--set=model=WORKDIR` checks another one-channel model.
Measured figures: docs/measurements.md.
"""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from experiments.faults import FILLS, Fill
from experiments.tables import show_table
from jsleep import Model, Night, Task, data, evaluation, load_model, scoring
from jsleep.data.night import faults_of
from jsleep.data.quality.faults import holds_no_brain
from jsleep.simulator import SimulatedCohort

THIRDS = {"F4-M1": "50 Hz hum", "C4-M1": "Pink noise, 25 µV", "O2-M1": "Drift and noise"}


def flat(rng: np.random.Generator, samples: int, rate: float) -> np.ndarray:
    return np.zeros(samples)


def replaced(night: Night, losses: Sequence[tuple[int, slice, Fill]], fs: int = 100) -> Night:
    """The night as it loads once each `(channel, epochs, filling)` is written over it."""
    signals, rng = night.signals.copy(), np.random.default_rng(0)
    for channel, epochs, fill in losses:
        lost = signals[epochs, channel]
        lost[:] = fill(rng, lost.size, night.fs).reshape(lost.shape)
    rows = signals.swapaxes(0, 1).reshape(len(night.channels), -1)
    return data.night_from_array(rows, night.fs, data.Hypnogram(stages=night.stages), night.channels, fs)


def staged(night: Night, model: Model) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # The faults are made on purpose.
        return scoring.score(night, model).stages


def half_lost(night: Night, second: bool, fill: Fill, model: Model) -> tuple[float, float]:
    """The share of the lost half that is marked `?`, and the accuracy on the other half."""
    middle = len(night.stages) // 2
    lost, kept = (np.s_[middle:], np.s_[:middle]) if second else (np.s_[:middle], np.s_[middle:])
    stages = staged(replaced(night, [(0, lost, fill)], model.fs or 100), model)
    right = (stages == night.stages)[kept][night.stages[kept] >= 0]
    return float(np.mean(stages[lost] < 0)), float(right.mean())


def thirds_lost(night: Night, model: Model) -> tuple[float, float]:
    """Kappa of the intact night and with each channel lost for its own third, where `?` is an error."""
    edges = np.linspace(0, len(night.stages), 4).astype(int)
    losses = [(i, slice(edges[i], edges[i + 1]), FILLS[name]) for i, name in enumerate(THIRDS.values())]

    def kappa(some: Sequence[tuple[int, slice, Fill]]) -> float:
        stages = staged(replaced(night, some, model.fs or 100), model) % 6
        return evaluation.scores(evaluation.confusion_matrix(night.stages, stages, 6))["kappa"]

    return kappa([]), kappa(losses)


def nights_of(cohort: data.Cohort, channels: Sequence[str] = ()) -> Iterator[Night]:
    """One channel of each night, at the rate of its file."""
    channels = channels or cohort.choose_channels([["C4-M1"], ["C3-M2"], ["Fpz-Cz"]])
    for entry in cohort.entries:
        night: Any = cohort.load(entry, channels[:1], 100)
        yield (
            night
            if night.source_fs[0] == 100
            else cohort.load(entry, channels[:1], round(night.source_fs[0]))
        )


def newly_marked(nights: Iterator[Night]) -> tuple[int, int]:
    """How many scored epochs are taken to hold no brain signal, and how many there are."""
    marks = np.concatenate([faults_of(replaced(night, []))[night.stages >= 0, 0] for night in nights])
    return int(holds_no_brain(marks).sum()), len(marks)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LostElectrodes(Task):
    tiny: ClassVar[Mapping[str, Any]] = {"simulated_epochs": 60, "simulated_subjects": 1, "fillings": 1}

    model: str = "starter"
    data: str = "simulated"
    channels: tuple[str, ...] = ()
    excerpts: str = ""
    fillings: int = len(FILLS)
    simulated_subjects: int = 4
    simulated_epochs: int = 840

    def execute(self, workdir: Path) -> None:
        model, subjects, epochs = load_model(self.model), self.simulated_subjects, self.simulated_epochs
        is_simulated = self.data == "simulated"
        source = SimulatedCohort(2, epochs) if is_simulated else data.open_cohort(self.data)
        nights = list(nights_of(source, self.channels))

        def halves(fill: Fill) -> np.ndarray:
            return np.array([half_lost(night, s, fill, model) for night in nights for s in (False, True)]).T

        rows, when_flat = [], halves(flat)[1]
        for name in list(FILLS)[: self.fillings]:
            marked, accuracy = halves(FILLS[name])
            rows.append([name, 100 * marked.min(), 100 * np.abs(accuracy - when_flat).max()])
        header = ["Filling", "Marked, %", "Other half against flat, points"]
        print(f"\nThe worst half of {len(nights)} {'simulated' if is_simulated else 'real'} nights.")
        show_table(workdir / "table.csv", header, rows, decimals=1)

        varied = SimulatedCohort(25 * subjects, epochs, seed=7, varied=True)
        sets = {self.data: iter(nights), "simulated, varied": nights_of(varied, ["EEG"])}
        if self.excerpts:
            sets[self.excerpts] = nights_of(data.open_cohort(self.excerpts), self.channels)
        rows = [[name, *newly_marked(intact)] for name, intact in sets.items()]
        show_table(workdir / "intact.csv", ["Intact nights", "Marked", "Scored epochs"], rows)

        cohort: Any = SimulatedCohort(subjects, epochs)
        rows = [
            [entry.name, *thirds_lost(cohort.load(entry, list(THIRDS), 100), model)]
            for entry in cohort.entries
        ]
        show_table(
            workdir / "thirds.csv",
            ["Simulated night", "Kappa, intact", "Each channel lost for a third"],
            rows,
        )


EXPERIMENT = LostElectrodes()
