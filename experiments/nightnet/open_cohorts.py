"""Real weights: the starter fine-tuned on the open cohorts, and tested by leaving one cohort out.

    jsleep train --experiment=experiments/nightnet/open_cohorts.py --data=hmc,ucddb,cap,sleep-edf-78 \\
        --workdir=real-weights
    jsleep score night.edf --out=scored --model=real-weights

In training, each window comes from one of its night's EEG and EOG channels, drawn at random. In testing, each channel
is scored alone. The stored model is then trained on all cohorts, and scores a whole montage as the starter does.
The cohorts' terms apply to it. Without --data, two simulated cohorts stand in. No figure is claimed for this file.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jsleep import model
from jsleep.config import BY_COHORT, SIMULATED
from jsleep.data.cohorts.cohort import Cohort, Entry
from jsleep.data.cohorts.recorded import RecordedCohort
from jsleep.data.recordings.brain_channels import brain_channels
from jsleep.data.recordings.opening import montage_of
from jsleep.errors import InputError
from jsleep.experiment import Task
from jsleep.report.terminal import print_summary
from jsleep.run import run
from jsleep.runs.study import distinct_names, open_cohort, several
from jsleep.scoring.channel_choice import ANY_CHANNEL
from jsleep.simulator import SimulatedCohort
from jsleep.systems.nightnet import Nightnet
from jsleep.training.batches import PADDING, Plan, Windows, in_groups_of
from jsleep.training.dataset import Examples
from jsleep.training.system import Source, System

# Between a night's name and its channel's.
_AT = " @ "


class EachChannel(Cohort):
    """A cohort in which each EEG and EOG channel of a night is a night of its own, of the same subject."""

    def __init__(self, name: str, cohort: Cohort) -> None:
        self.name, self.simulated, self._cohort = name, cohort.simulated, cohort
        self._sources: dict[Entry, tuple[Entry, str]] = {}
        problems = list(cohort.problems)
        for entry in cohort.entries:
            try:
                for channel in self._channels(entry):
                    self._sources[Entry(f"{entry.name}{_AT}{channel}", entry.subject)] = entry, channel
            except InputError as error:
                problems.append(str(error))
        self.entries, self.problems = tuple(self._sources), tuple(problems)
        self._fingerprint = functools.cache(cohort.fingerprint)

    def _channels(self, entry: Entry) -> list[str]:
        if isinstance(self._cohort, SimulatedCohort):
            return ["C4-M1", "Fpz-Cz", "E1-M2"]
        if not isinstance(self._cohort, RecordedCohort):
            raise InputError(f"{self.name}: {entry.name} is not a recording.")
        recording = self._cohort.pairs[entry.name].recording
        choice = brain_channels(montage_of(recording))
        if not choice.eeg + choice.eog:
            raise InputError(f"{recording}: it has no EEG or EOG channel.")
        return choice.eeg + choice.eog

    def choose_channels(self, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
        return (ANY_CHANNEL,)

    def load(self, entry: Entry, channels: Sequence[str], fs: int) -> Any:
        night, channel = self._sources[entry]
        return self._cohort.load(night, [channel], fs)

    def fingerprint(self, entry: Entry) -> str:
        night, channel = self._sources[entry]
        return f"{self._fingerprint(night)}{_AT}{channel}"

    def prepare(self, stages: np.ndarray) -> np.ndarray:
        return self._cohort.prepare(stages)


@dataclasses.dataclass(frozen=True)
class RandomChannel(Windows):
    """A pass cuts each night into windows once, and takes each from one of the channels that have a signal there."""

    def training(self, examples: Examples) -> Callable[[np.random.Generator], Plan]:
        dataset, rows = examples.dataset, examples.rows
        channel = dataset.night[rows]
        names = [name.rpartition(_AT)[0] for name in dataset.night_names]
        night = np.unique(names, return_inverse=True)[1][channel]

        def draw(rng: np.random.Generator) -> Plan:
            window = (dataset.epoch[rows] + rng.integers(self.length, size=len(names))[night]) // self.length
            # One candidate for each channel of each window, and the first of each window in a random order.
            starts = np.flatnonzero((np.diff(window, prepend=-1) != 0) | (np.diff(channel, prepend=-1) != 0))
            stops, order = np.append(starts[1:], len(rows)), rng.permutation(len(starts))
            keys = np.stack([night, window], axis=1)[starts[order]]
            chosen = rng.permutation(order[np.unique(keys, axis=0, return_index=True)[1]])
            places = starts[chosen, None] + np.arange(self.length)
            windows = np.where(places < stops[chosen, None], rows.take(places, mode="clip"), PADDING)
            return Plan(in_groups_of(windows, self.size))

        return draw


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnRandomChannels(Nightnet):
    """Only its batches differ, so its model opens as any nightnet does."""

    scores_as_parent: ClassVar[bool] = True

    def build(self, source: Source) -> System:
        system = super().build(source)
        batches = RandomChannel(self.batch_size, self.sequence_length, -(-self.sequence_length // 2))
        return dataclasses.replace(system, phases=(dataclasses.replace(system.phases[0], batches=batches),))


@dataclasses.dataclass(frozen=True, kw_only=True)
class OpenCohorts(Task):
    tiny: ClassVar[Mapping[str, Any]] = {"simulated_epochs": 30, "epochs": 1}

    data: str = SIMULATED
    epochs: int = 20
    learning_rate: float = 2e-3
    seed: int = 0
    simulated_epochs: int = 240

    def cohorts(self) -> list[EachChannel]:
        if self.data == SIMULATED:
            stand_ins = {f"simulated-{i}": SimulatedCohort(2, self.simulated_epochs, seed=i) for i in (1, 2)}
            return [EachChannel(name, cohort) for name, cohort in stand_ins.items()]
        if len(sources := several(self.data)) < 2:
            raise InputError(f"Leaving one cohort out needs two or more, as in --data={self.data},hmc.")
        cohorts = (open_cohort(Nightnet(data=source)) for source in sources)
        return [EachChannel(*named) for named in zip(distinct_names(sources), cohorts, strict=True)]

    def execute(self, workdir: Path) -> dict[str, Any]:
        config = OnRandomChannels(
            channels=(ANY_CHANNEL,),
            init_from=model.STARTER,
            split=BY_COHORT,
            final_model=True,
            skip_bad=True,  # Among so many channels some are dead. The results list them.
            seed=self.seed,
            epochs=self.epochs,
            learning_rate=self.learning_rate,
            fine_tuning_factor=1.0,
            sequence_length=48,
            batch_size=16,
            weight_decay=0.05,
            dropout=0.15,
        )
        results = run(config, workdir, data=self.cohorts())
        print_summary(results)
        print(f"Score a night with --model={workdir}")
        return results


EXPERIMENT = OpenCohorts()
