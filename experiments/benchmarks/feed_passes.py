"""Passes of 20 folds through the loop of whichever jsleep is first on the path. `feed` runs it for both sides.

python -m experiments.benchmarks.feed_passes resident|streamed FOLDER
"""

import dataclasses
import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
import optax

import jsleep
from experiments.benchmarks import random_cohort
from experiments.benchmarks.timing import peak_mb
from jsleep import runtime
from jsleep.training import cross_validation
from jsleep.training.batches import Plan, Shuffled
from jsleep.training.dataset import Dataset, Examples, MappedInputs
from jsleep.training.splits import Fold
from jsleep.training.system import Phase, System

SIZES = {"resident": random_cohort.SLEEP_EDF_20, "streamed": random_cohort.SLEEP_EDF_78}
SHAPE = (1, 3000)
_FOLDS, _BATCH, _PASSES = 20, 32, 4
# A whole pass over 153 nights is 44 GB, which takes the earlier code minutes, so each fold has a sample.
_STREAMED_ROWS = 8192


class Sum(nn.Module):
    """Logits from the sum of an epoch's samples, which cannot be had without reading them all."""

    @nn.compact
    def __call__(
        self, inputs: Any, mask: Any, carry: Any = None, labels: Any = None, train: bool = False
    ) -> Any:
        centred = (inputs.sum(-1) - inputs.shape[-1] / 2) / np.sqrt(inputs.shape[-1] / 12)
        return nn.Dense(5, kernel_init=nn.initializers.zeros)(centred), None


@dataclasses.dataclass(frozen=True)
class Clocked(Shuffled):
    """Notes when plans are drawn. Both loops draw once a pass, so the intervals are the passes' times."""

    times: list[float] = dataclasses.field(default_factory=list, compare=False)

    def training(self, examples: Examples) -> Callable[[np.random.Generator], Plan]:
        draw = super().training(examples)

        def clocked(rng: np.random.Generator) -> Plan:
            self.times.append(time.perf_counter())
            return draw(rng)

        return clocked


def _outcomes(system: System, dataset: Dataset, folds: list[Fold]) -> list[Any]:
    if hasattr(cross_validation, "CrossValidation"):
        from jsleep.training.services import Options

        return cross_validation.CrossValidation(system, dataset, folds, Options()).run()
    from etils import epath

    from jsleep.config import Config

    earlier: Any = cross_validation
    with tempfile.TemporaryDirectory() as folder:
        config = Config(checkpoint_seconds=1e9)
        return earlier.cross_validate(config, system, dataset, folds, len(folds), epath.Path(folder))


def main(kind: str, folder: Path) -> None:
    runtime.configure(cpu_devices=runtime.cpu_count())
    size, rng, none = SIZES[kind], np.random.default_rng(0), np.empty(0, int)
    paths = [folder / f"{night}.npy" for night in range(size.nights)]
    inputs: Any = MappedInputs(paths)
    if kind == "resident":
        shape = inputs.shape
        if hasattr(cross_validation, "CrossValidation"):  # As each commit's own runs lay them out.
            from jsleep.training.dataset import aligned_empty

            inputs = aligned_empty(shape)
        else:
            inputs = np.empty(shape, np.float32)
        np.concatenate([np.load(path, mmap_mode="r") for path in paths], out=inputs)
    dataset = random_cohort.dataset_of(size, inputs, np.load(folder / "labels.npy"))
    trains = [np.flatnonzero(dataset.subject % _FOLDS != fold) for fold in range(_FOLDS)]
    if kind == "streamed":
        trains = [np.sort(rng.choice(rows, _STREAMED_ROWS, replace=False)) for rows in trains]
    batches = Clocked(_BATCH)
    phase = Phase(
        name="sum", network=Sum(), batches=batches, epochs=_PASSES, optimizer=optax.sgd, rate=lambda *_: 0.05
    )
    folds = [Fold(number, 0, rows, none, none) for number, rows in enumerate(trains)]
    outcomes = _outcomes(System(inputs=np.asarray, phases=(phase,)), dataset, folds)
    starts = batches.times[::_FOLDS]
    # The last interval is past compilation, whether or not the loop draws a pass ahead.
    seconds = starts[-1] - starts[-2]
    measured = {
        "package": jsleep.__file__,
        "seconds": seconds,
        "compile_seconds": starts[2] - starts[0] - seconds,
        "bytes": 4 * SHAPE[-1] * sum(map(len, trains)),
        "peak_mb": peak_mb(),
        "losses": [outcome.records["sum"].loss for outcome in outcomes],
    }
    (folder / "measured.json").write_text(json.dumps(measured))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
