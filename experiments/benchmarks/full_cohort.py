"""The main job on a cohort as large as Sleep-EDF-20. Measured figures: docs/measurements.md.

    python -m experiments.benchmarks.full_cohort HYPNOGRAM_FOLDER [--epochs=100] [--ten_times]

The folder holds Sleep-EDF-20's 39 hypnograms. Each gets a recording of its own length, about 23 hours, made of
simulated epochs, so the scores mean nothing. Only the time and the memory are reported.
"""

import json
import os
import tempfile
from pathlib import Path

import edfio
import numpy as np
from absl import flags

from experiments.benchmarks.timing import run_python, timed
from jsleep import cli, data
from jsleep.errors import InputError
from jsleep.files import csv_text
from jsleep.simulator import SimulatedCohort

_CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")
_FLAGS = flags.FlagValues()
flags.DEFINE_integer("epochs", 100, "passes of training in the main job.", flag_values=_FLAGS)
flags.DEFINE_bool(
    "ten_times", False, "also measure the memory of ten times as many nights.", flag_values=_FLAGS
)


def write_recordings(hypnograms: list[Path], folder: Path) -> None:
    cohort = SimulatedCohort(1, 900)
    night, rng = cohort.load(cohort.entries[0], _CHANNELS, 100), np.random.default_rng(0)
    for path in hypnograms:
        stages = data.read_hypnogram(path).stages
        stages = np.maximum(stages[: np.flatnonzero(stages >= 0)[-1] + 1], 0)
        epochs = night.signals[[rng.choice(np.flatnonzero(night.stages == stage)) for stage in stages]]
        signals = [
            edfio.EdfSignal(epochs[:, i].ravel().astype(float), 100, label=label, physical_dimension="uV")
            for i, label in enumerate(_CHANNELS)
        ]
        header = edfio.read_edf(path)
        recording = edfio.Recording(startdate=header.startdate)
        edf = edfio.Edf(signals, recording=recording, starttime=header.starttime, data_record_duration=30)
        edf.write(folder / f"{path.name[:7]}0-PSG.edf")
        (folder / path.name).write_bytes(path.read_bytes())


def train(folder: Path, *settings: str) -> None:
    """Times one whole command, from EDF files to the report, with empty caches."""
    environment = os.environ | {"JSLEEP_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [
        "-m",
        "jsleep.main",
        "--experiment=frft_bilstm",
        "--channels=Fpz-Cz",
        f"--workdir={folder}/run",
    ]
    seconds, megabytes = timed(lambda: run_python([*command, *settings], environment))
    results = json.loads((folder / "run" / "results.json").read_text())
    print(
        f"{results['n_epochs']:,} scored epochs, {len(results['folds'])} folds, {results['config']['epochs']} passes: "
        f"{seconds:.0f} s, {megabytes / 1024:.1f} GB",
        flush=True,
    )


def ten_times(hypnograms: list[Path], folder: Path) -> None:
    """A manifest's nights are untrimmed, so these hold every epoch of the recordings."""
    rows = []
    for copy in range(10):
        for path in hypnograms:
            link = folder / f"copy{copy}-{path.name[:6]}.edf"
            link.hardlink_to(folder / "nights" / f"{path.name[:7]}0-PSG.edf")
            rows.append([link.name, f"nights/{path.name}", f"{copy}-{path.name[:5]}"])
    (folder / "manifest.csv").write_text(csv_text(["recording", "hypnogram", "subject"], rows))
    train(folder / "ten times", f"--data={folder}/manifest.csv", "--folds=2", "--set=epochs=11")


def main(arguments: list[str]) -> None:
    hypnograms = sorted(Path(arguments[0]).glob("SC4*-Hypnogram.edf")) if arguments else []
    if not hypnograms:
        raise InputError("Give a folder of Sleep-EDF's cassette hypnograms.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "nights").mkdir()
        write_recordings(hypnograms, folder / "nights")
        train(folder / "once", f"--data={folder}/nights", f"--set=epochs={_FLAGS.epochs}")
        if _FLAGS.ten_times:
            ten_times(hypnograms, folder)


if __name__ == "__main__":
    cli.run(main, _FLAGS, __doc__)
