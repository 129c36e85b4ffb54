"""Each system's memory, on random inputs of Sleep-EDF-20's size. Measured figures: docs/speed.md.

    python -m experiments.benchmarks.memory [SYSTEM...] [--scale=10]

All 20 folds go through the real loop, in the groups that it chooses: fitting, one step of every phase and a
checkpoint. With --scale the inputs stay on disk, and are also streamed once in full through the batches.
"""

import concurrent.futures
import dataclasses
import multiprocessing
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numpy as np
from absl import flags

from experiments.benchmarks.timing import peak_mb
from jsleep import cli, runtime, systems

_FLAGS = flags.FlagValues()
flags.DEFINE_integer("scale", 1, "times as many nights.", flag_values=_FLAGS)


class FirstStep:
    """A system's own batches, with each pass cut short after one step."""

    def __init__(self, batches: Any) -> None:
        self.uses_context, self.prediction, self._batches = batches.uses_context, batches.prediction, batches
        self.prepare = getattr(batches, "prepare", None)

    def training(self, examples: Any) -> Callable[[np.random.Generator], Any]:
        draw = self._batches.training(examples)

        def first_step(rng: np.random.Generator) -> Any:
            plan = draw(rng)
            return dataclasses.replace(plan, **{k: v[:1] for k, v in vars(plan).items() if v is not None})

        return first_step


def measure(name: str, scale: int, folder: Path) -> str:
    runtime.configure(cpu_devices=runtime.cpu_count())
    from experiments.benchmarks import random_cohort
    from jsleep.runs.checkpoints import Checkpoints
    from jsleep.training import capacity
    from jsleep.training.cross_validation import CrossValidation, training_examples
    from jsleep.training.feed import Feed, Supply
    from jsleep.training.services import Options
    from jsleep.training.splits import Design, make_folds
    from jsleep.training.stack import Stack
    from jsleep.training.system import Source
    from jsleep.workdir import as_path

    system = systems.default_config(name).build(Source(("Fpz-Cz",)))
    shape, (subjects, nights, stages) = random_cohort.input_shape(system), random_cohort.SLEEP_EDF_20
    size = random_cohort.Size(subjects * scale, nights * scale, tuple(count * scale for count in stages))
    inputs = (
        random_cohort.in_memory(size, shape) if scale == 1 else random_cohort.on_disk(size, shape, folder)
    )
    dataset = random_cohort.dataset_of(size, inputs)
    folds = make_folds(dataset, system.split, Design(folds=20))
    examples = training_examples(dataset, folds[0])
    if scale > 1:
        plan = system.phases[0].batches.training(examples)(np.random.default_rng(0))
        for _ in Feed(Stack(1), Supply(inputs), [plan]).chunks(0, 8):
            pass
    # Predicting whole nights for selection and testing would take long, and adds only a row of output an epoch.
    phases = [
        dataclasses.replace(p, batches=cast(Any, FirstStep(p.batches)), epochs=1, select=None)
        for p in system.phases
    ]
    system = dataclasses.replace(system, phases=tuple(phases))
    folds = [dataclasses.replace(f, validation=f.validation[:0], test=f.test[:0]) for f in folds]
    validation = CrossValidation(system, dataset, folds, Options())
    validation.run(lambda *names: Checkpoints(as_path(folder.joinpath("checkpoints", *names))))
    peak = peak_mb()
    resident, working = (
        max(f(p, examples) for p in phases) for f in (capacity.resident_bytes, capacity.working_bytes)
    )
    sizes = (f"{size / 2**20:,.0f} MB" for size in (4 * np.prod(inputs.shape), resident, working))
    return f"| `{name}` | {' | '.join(sizes)} | {validation.group_size} | {peak / 2**10:.1f} GB |"


def main(names: list[str]) -> None:
    print("| System | Inputs | A fold's state | A fold's step | Folds held | Peak |\n" + "|---" * 6 + "|")
    for name in names or systems.NAMES:
        context = multiprocessing.get_context("spawn")
        with (
            tempfile.TemporaryDirectory() as folder,
            concurrent.futures.ProcessPoolExecutor(1, context) as pool,
        ):
            print(pool.submit(measure, name, _FLAGS.scale, Path(folder)).result(), flush=True)


if __name__ == "__main__":
    cli.run(main, _FLAGS, __doc__)
