"""How frft_bilstm's choices of batch-norm statistics hold on whole nights, untrimmed nights and short pieces.

    jsleep train --experiment=experiments/norm_statistics.py --set=data=DATA/sleep-edf-20-features

One run is trained, and each fold's weights stage its test nights with each kind of statistics. An untrimmed night is
made by repeating the night's own wake epochs before and after it, to three times its length; only the original
epochs are scored. Measured figures: docs/measurements.md.
"""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

import jsleep
from jsleep.report.terminal import print_table
from jsleep.report.wording import decimal
from jsleep.runs.study import open_study
from jsleep.systems.frft_bilstm import FrftBilstm

_PIECES = {"2-hour pieces": 240, "30-minute pieces": 60}
_KINDS = ("training", "plain statistics of the recording", "night")


def _recordings(stages: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name of each form of a night, its rows, and its stages with -1 where they do not count."""
    rows = np.arange(len(stages))
    yield "Whole nights", rows, stages
    wake = np.resize(rows[stages == 0], len(rows) * (stages == 0).any())
    yield (
        "Untrimmed nights",
        np.concatenate([wake, rows, wake]),
        np.pad(stages, len(wake), constant_values=-1),
    )
    for name, length in _PIECES.items():
        for piece in np.array_split(rows, max(1, len(rows) // length)):
            yield name, piece, stages[piece]


@dataclasses.dataclass(frozen=True, kw_only=True)
class NormStatistics(jsleep.Task):
    """The defaults are the leakage audit's schedule."""

    tiny: ClassVar[Mapping[str, Any]] = {"folds": 2, "epochs": 1}

    data: str = jsleep.setting(
        "", "a folder of feature tables. Without one, the features of three simulated nights."
    )
    folds: int = jsleep.setting(5, "the number of folds.")
    epochs: int = jsleep.setting(20, "the number of passes over the training data.")
    learning_rate: float = jsleep.setting(1e-3, "the optimiser's rate.")

    def execute(self, workdir: Path) -> list[list[Any]]:
        settings: Any = dataclasses.asdict(self) | {"data": self.data or _simulated_tables()}
        config = FrftBilstm(norm_statistics="night", **settings)
        results, cohort = jsleep.run(config, workdir), open_study(config).parts[0].cohort
        by_night = jsleep.load_model(workdir)
        by_fold = jsleep.Model(
            by_night.card, jsleep.override(config, {"norm_statistics": "training"}), by_night.variables, False
        )
        confusions: Any = collections.defaultdict(lambda: np.zeros((len(_KINDS), 5, 5), int))
        for fold in results["folds"]:
            fixed, adapting = by_fold.member(fold["fold"]), by_night.member(fold["fold"])
            norm = jax.tree.map(lambda members: members[0], fixed.variables["bilstm"]["batch_stats"]["norm"])
            for entry in (entry for entry in cohort.entries if entry.subject in fold["test_subjects"]):
                night: Any = cohort.load(entry, (), 100)
                for name, rows, truth in _recordings(night.stages):
                    x = night.features[rows]
                    plain = (x - x.mean(0)) * np.sqrt(norm["var"] / (x.var(0) + 1e-5)) + norm["mean"]
                    for place, (model, features) in enumerate([(fixed, x), (fixed, plain), (adapting, x)]):
                        found = model.predict(dataclasses.replace(night, features=features, stages=truth))[0]
                        np.add.at(confusions[name][place], (truth[truth >= 0], found[truth >= 0]), 1)
        table = [
            [name, *(jsleep.evaluation.scores(counts, jsleep.STAGES)["kappa"] for counts in by_kind)]
            for name, by_kind in confusions.items()
        ]
        print(f"Kappa, measured on {self.data or 'simulated data'}:")
        print_table(["Recording", *_KINDS], [[name, *map(decimal, kappas)] for name, *kappas in table])
        return table


def _simulated_tables() -> list[jsleep.FeatureTable]:
    cohort = jsleep.simulator.SimulatedCohort(3, 120)
    nights = [cohort.load(entry, ["Fpz-Cz"], 100) for entry in cohort.entries]
    names = ("activity", "mobility", "complexity")
    return [
        jsleep.FeatureTable(
            features=np.stack(jsleep.transforms.hjorth(night.signals[:, 0]), -1),
            stages=night.stages,
            names=names,
        )
        for night in nights
    ]


EXPERIMENT = NormStatistics()
