"""The main job on a cohort as large as Sleep-EDF-20. Measured figures: docs/measurements.md.

    python -m experiments.benchmarks.full_cohort HYPNOGRAM_FOLDER [--epochs=100]

The folder holds Sleep-EDF-20's 39 hypnograms. Each gets a recording of its own length, about 23 hours, made of
simulated epochs, so the scores mean nothing. Only the time and the memory are reported.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

import edfio
import numpy as np

from experiments.benchmarks.timing import run_python, timed
from jsleep import data
from jsleep.simulator import SimulatedCohort

_CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")


def write_recordings(hypnograms: list[Path], folder: Path) -> None:
    """Each is made of another simulated person's epochs, as nights that share samples are refused as copies."""
    cohort, rng = SimulatedCohort(len(hypnograms), 900), np.random.default_rng(0)
    for path, entry in zip(hypnograms, cohort.entries, strict=True):
        night = cohort.load(entry, _CHANNELS, 100)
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


def train(folder: Path, passes: int) -> None:
    """Times the whole command, from EDF files to the report, with empty caches."""
    environment = os.environ | {"JSLEEP_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [
        "-m",
        "jsleep",
        "train",
        "--experiment=frft_bilstm",
        "--channels=Fpz-Cz",
        f"--set=epochs={passes}",
    ]
    command += [f"--data={folder / 'nights'}", f"--workdir={folder / 'run'}"]
    seconds, megabytes = timed(lambda: run_python(command, environment))
    results = json.loads((folder / "run" / "results.json").read_text())
    print(
        f"{results['n_epochs']:,} scored epochs, {len(results['folds'])} folds, {passes} passes: "
        f"{seconds:.0f} s, {megabytes / 1024:.1f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="HYPNOGRAM_FOLDER")
    parser.add_argument("--epochs", type=int, default=100, help="passes of training")
    arguments = parser.parse_args()
    if not (hypnograms := sorted(arguments.folder.glob("SC4*-Hypnogram.edf"))):
        parser.error(f"{arguments.folder} holds none of Sleep-EDF's cassette hypnograms.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "nights").mkdir()
        write_recordings(hypnograms, folder / "nights")
        train(folder, arguments.epochs)


if __name__ == "__main__":
    main()
