"""Scorers that were trained on real nights, as judges of the simulator.

    pip install --no-deps gssc importlib_resources
    jsleep train --experiment=experiments/nightnet/judges.py

Where YASA and GSSC agree with each other and not with the simulator's stage, the simulated signal may be at fault.
disagreements.png shows such epochs, the commonest kinds first. GSSC (Hanna and Flöel 2023) is under the AGPL: it is
optional here, is used nowhere else, and teaches the starter nothing. `--set=gssc=false` leaves YASA as the only judge.
"""

import collections
import contextlib
import dataclasses
import importlib.resources
import importlib.util
import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from experiments.nightnet.check_starter import as_raw, stage_with_yasa
from jsleep import evaluation
from jsleep.data.night import STAGES
from jsleep.errors import InputError
from jsleep.experiment import Task
from jsleep.files import csv_text, write_text
from jsleep.report.terminal import print_table
from jsleep.simulator import SimulatedCohort

_FS, _KINDS, _EXAMPLES = 100, 6, 3


def stage_with_gssc(samples: np.ndarray, rate: int) -> np.ndarray:
    import torch
    from gssc.infer import EEGInfer

    # Its networks are stored whole, which torch loads only when asked to.
    nets = importlib.resources.files("gssc.nets")
    loaded = (torch.load(str(nets / f"{name}_net_v1.pt"), weights_only=False) for name in ("sig", "gru"))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scorer = EEGInfer(*loaded, use_cuda=False, chunk_n=32)
        raw = as_raw(np.append(samples, samples[: 30 * rate]), rate)  # It leaves out the last epoch.
        return np.asarray(scorer.mne_infer(raw, eeg=["EEG"], eog=[], eeg_drop=False)[0])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Judges(Task):
    tiny: ClassVar[Mapping[str, Any]] = {"people": 1, "every": 20, "gssc": False}

    people: int = 12
    every: int = 3  # One stretch of 12 minutes in this many is recorded.
    gssc: bool = True
    seed: int = 1

    def execute(self, workdir: Path) -> None:
        if self.gssc and not importlib.util.find_spec("gssc"):
            raise InputError("GSSC is not installed. Install it as this file says, or give --set=gssc=false.")
        judges = {"YASA": stage_with_yasa} | ({"GSSC": stage_with_gssc} if self.gssc else {})
        cohort, signals, truths = SimulatedCohort(self.people, seed=self.seed, varied=True), [], []
        for night in map(cohort.night, cohort.entries):
            epochs = np.flatnonzero(np.arange(len(night.course.stages)) // 24 % self.every == 0)
            signals.append(night.signals(["C4-M1"], _FS, epochs, good_equipment=True)[:, 0])
            truths.append(night.course.stages[epochs])
        truth = np.concatenate(truths)
        verdicts = np.stack(
            [np.concatenate([stage(x.ravel(), _FS) for x in signals]) for stage in judges.values()]
        )
        print(f"\nMeasured on {len(truth):,} simulated epochs of {self.people} people.")
        for name, verdict in zip(judges, verdicts, strict=True):
            print(
                f"{name}: kappa {evaluation.scores(evaluation.confusion_matrix(truth, verdict, 5))['kappa']:.3f}"
            )
        overruled = np.flatnonzero((verdicts == verdicts[0]).all(axis=0) & (verdicts[0] != truth))
        kinds = collections.defaultdict(list)
        for epoch in overruled:
            kinds[STAGES[truth[epoch]], STAGES[verdicts[0, epoch]]].append(epoch)
        commonest = sorted(kinds, key=lambda kind: -len(kinds[kind]))
        header = ["Simulator", "The judges", "Epochs", "Share of the stage"]
        rows = [
            [*k, len(kinds[k]), f"{len(kinds[k]) / np.sum(truth == STAGES.index(k[0])):.1%}"]
            for k in commonest
        ]
        print_table(header, [list(map(str, row)) for row in rows])
        write_text(workdir / "table.csv", csv_text(header, rows))
        _draw(
            np.concatenate(signals),
            {kind: kinds[kind] for kind in commonest[:_KINDS]},
            workdir / "disagreements.png",
        )


def _draw(signals: np.ndarray, kinds: Mapping[tuple[str, str], list[int]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((18, 11), layout="constrained")
    for row, ((simulated, judged), epochs) in enumerate(kinds.items()):
        for column, epoch in enumerate(epochs[:: -(-len(epochs) // _EXAMPLES)]):
            ax = figure.add_subplot(_KINDS, _EXAMPLES, row * _EXAMPLES + column + 1)
            ax.plot(np.arange(signals.shape[1]) / _FS, signals[epoch], linewidth=0.4)
            ax.set(
                title=f"Simulated {simulated}, judged {judged}", xlim=(0, 30), ylim=(-130, 130), ylabel="µV"
            )
    figure.savefig(path)


EXPERIMENT = Judges()
