"""nightnet beside LightGBM with rolling context, on feature tables, leaving one subject out.

    jsleep train --experiment=experiments/nightnet/against_lightgbm.py --data=DATA/sleep-edf-20-features

It ends with the paired interval and each model's calibration error. LightGBM comes with the `test` extra.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jsleep import evaluation
from jsleep.comparing import comparison
from jsleep.config import SIMULATED, Config, override
from jsleep.data.night import STAGES, FeatureTable, Night
from jsleep.experiment import Task
from jsleep.features.nightnet import night_features
from jsleep.run import run
from jsleep.systems.nightnet import Nightnet
from jsleep.training.dataset import Examples
from jsleep.training.system import Source, System


def with_rolling_context(night: Night | FeatureTable) -> np.ndarray:
    """YASA's recipe: the features, and their means over 7.5 minutes and the last 2, scaled within the night."""
    import pandas as pd

    values = night_features(night) if isinstance(night, Night) else night.features
    table = pd.DataFrame(values.reshape(len(values), -1))
    around = table.rolling(15, center=True, min_periods=1, win_type="triang").mean()
    context = pd.concat([table, around, table.rolling(4, min_periods=1).mean()], axis=1, ignore_index=True)
    spread = context.quantile(0.95) - context.quantile(0.05)
    return np.hstack([table, (context - context.median()) / spread.where(spread > 0, 1)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class LightGbm(Config):
    name: ClassVar[str] = "lightgbm"
    trees: int = 200
    learning_rate: float = 0.08

    def build(self, source: Source) -> System:
        return System(inputs=with_rolling_context, estimator=self._estimate)

    def _estimate(self, train: Examples, test: np.ndarray) -> np.ndarray:
        import lightgbm

        settings = {"objective": "multiclass", "num_class": len(STAGES), "learning_rate": self.learning_rate}
        settings |= {"feature_fraction": 0.3, "max_bin": 63, "seed": self.seed, "verbose": -1}
        settings |= {"deterministic": True, "force_col_wise": True}
        booster = lightgbm.train(settings, lightgbm.Dataset(train.inputs(), train.labels), self.trees)
        return np.asarray(booster.predict(test))


@dataclasses.dataclass(frozen=True, kw_only=True)
class AgainstLightGbm(Task):
    tiny: ClassVar[Mapping[str, Any]] = {"folds": 2, "simulated_epochs": 40, "epochs": 1, "trees": 2}

    data: str = SIMULATED
    folds: int = 20
    seed: int = 0
    simulated_epochs: int = 900
    epochs: int = Nightnet.epochs
    trees: int = LightGbm.trees

    def execute(self, workdir: Path) -> None:
        shared = {key: getattr(self, key) for key in ("data", "folds", "seed", "simulated_epochs")}
        configs = {"LightGBM": LightGbm(trees=self.trees), "nightnet": Nightnet(epochs=self.epochs)}
        folders: dict[str, Any] = {label: workdir / label.lower() for label in configs}
        for label, config in configs.items():
            run(override(config, shared), folders[label])
        rows = comparison.compare(folders, against_first=True)
        for row, folder in zip(rows, folders.values(), strict=True):
            predictions = evaluation.Predictions.from_csv(folder / "predictions.csv")
            row["calibration_error"] = evaluation.calibration_error(
                predictions.truth, predictions.probabilities
            )
        comparison.show("nightnet beside LightGBM", rows, workdir)  # type: ignore[arg-type]
        for row in rows:
            print(f"Expected calibration error of {row['run']}: {row['calibration_error']:.3f}")


EXPERIMENT = AgainstLightGbm()
