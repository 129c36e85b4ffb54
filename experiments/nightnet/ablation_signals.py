"""The parts of the starter's recipe, judged by how well a small starter carries over to other recordings.

    jsleep train --experiment=experiments/nightnet/ablation_signals.py --data=DATA/ucd-nights \\
        --set=excerpts=DATA/ucd-wake-deep

Each variant is trained on simulated recordings alone, then scored on held-out simulated ones and on `--data`.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from experiments.nightnet import check_starter as check
from experiments.nightnet.starter import Starter
from jsleep.config import SIMULATED, override
from jsleep.experiment import Task
from jsleep.files import csv_text, write_text
from jsleep.model import load_model
from jsleep.report.terminal import print_table
from jsleep.report.wording import decimal

VARIANTS: dict[str, dict[str, Any]] = {
    "the starter's recipe": {},
    "no frames": {"frame_width": 0},
    "no amplitude": {"amplitude": False},
    "no spread": {"night_spread": False},
    "no teacher": {"teacher_share": 0.0},
    "windows of 12 minutes": {"sequence_length": 24, "batch_size": 32},
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AblationOnSignals(Task):
    tiny: ClassVar[Mapping[str, Any]] = {"recordings": 3, "longest": 48, "epochs": 1, "variants": 1}

    data: str = SIMULATED
    channels: tuple[str, ...] = ()
    excerpts: str = ""
    recordings: int = 800
    longest: int = Starter.longest
    epochs: int = 2
    seed: int = 0
    variants: int = len(VARIANTS)  # How many of them to run.

    def execute(self, workdir: Path) -> None:
        nights = check.recorded_nights(self.data, self.channels)
        excerpts = check.recorded_nights(self.excerpts, self.channels) if self.excerpts else []
        base = Starter(
            recordings=self.recordings, longest=self.longest, epochs=self.epochs, seed=self.seed, seeds=1
        )
        rows: list[list[Any]] = []
        for label, changes in list(VARIANTS.items())[: self.variants]:
            folder = workdir / label.replace(" ", "-").replace("'", "")
            held_out = base.train(override(base.config(), {"holdout": 0.1, **changes}), folder)["kappa"]
            stage = check.stager(load_model(folder))
            kappas = check.kappa(stage, nights), check.kappa(check.in_pieces(stage), nights)
            rows.append(
                [label, held_out, *kappas, check.wake_against_sleep(stage, excerpts) if excerpts else None]
            )
        header = ["Variant", "Simulated kappa", "Nights, kappa", "Pieces, kappa", "Excerpts, wake or sleep"]
        print(f"\nThe nights and pieces are {'simulated' if self.data == SIMULATED else 'real'}.")
        print_table(header, [[label, *map(decimal, values)] for label, *values in rows])
        write_text(workdir / "table.csv", csv_text(header, rows))


EXPERIMENT = AblationOnSignals()
