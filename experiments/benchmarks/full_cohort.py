"""The main job on a cohort as large as Sleep-EDF-20, beside release 0.1.0. Figures: docs/speed.md.

    python -m experiments.benchmarks.full_cohort HYPNOGRAM_FOLDER [--epochs=100] [--ten_times]

The folder holds Sleep-EDF-20's 39 hypnograms. Each gets a recording of its own length, about 23 hours, made of
simulated epochs, so the scores mean nothing. Only the time and the memory are reported.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np
from absl import flags

from experiments.benchmarks import release
from jsleep import cli, data
from jsleep.errors import InputError
from jsleep.files import csv_text
from jsleep.simulator import SimulatedCohort

_CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")
_TURN_SECONDS = 2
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


class Job:
    """One whole command of the jsleep in `code`, which runs only during its turns."""

    def __init__(self, code: Path, folder: Path, name: str, *arguments: str) -> None:
        self._workdir, self.seconds, self.peak_gb = folder / name, 0.0, 0.0
        self._command = [sys.executable, "-P", "-m", "jsleep.main", "--experiment=frft_bilstm"]
        self._command += [f"--workdir={self._workdir}", "--channels=Fpz-Cz", *arguments]
        settings = {"JSLEEP_CACHE": f"{folder}/{name}-cache", "PYTHONWARNINGS": "ignore"}
        self._environment = release.environment(code) | settings
        self._process: subprocess.Popen | None = None
        self.results: dict = {}

    def take_turn(self) -> None:
        start = time.perf_counter()
        self._process = process = self._process or subprocess.Popen(
            self._command, stdout=subprocess.DEVNULL, env=self._environment
        )
        os.kill(process.pid, signal.SIGCONT)
        while time.perf_counter() - start < _TURN_SECONDS and not self.results:
            time.sleep(0.05)
            ended, status, usage = os.wait4(process.pid, os.WNOHANG)
            if ended:
                process.returncode = os.waitstatus_to_exitcode(status)
                if status:
                    raise RuntimeError(f"{self._command} failed.")
                self.peak_gb = usage.ru_maxrss / 2**20
                self.results = json.loads((self._workdir / "results.json").read_text())
        if not self.results:
            os.kill(process.pid, signal.SIGSTOP)
        self.seconds += time.perf_counter() - start

    def close(self) -> None:
        if self._process:
            self._process.kill()


def in_turns(*jobs: Job) -> None:
    """A shared machine's speed drifts by more within a run than two runs differ, so they pause for each other."""
    try:
        while unfinished := [job for job in jobs if not job.results]:
            for job in unfinished:
                job.take_turn()
    finally:
        for job in jobs:
            job.close()


def ten_times(hypnograms: list[Path], folder: Path) -> None:
    """A manifest's nights are untrimmed, so these hold every epoch of the recordings."""
    rows = []
    for copy in range(10):
        for path in hypnograms:
            link = folder / f"copy{copy}-{path.name[:6]}.edf"
            link.hardlink_to(folder / "nights" / f"{path.name[:7]}0-PSG.edf")
            rows.append([link.name, f"nights/{path.name}", f"{copy}-{path.name[:5]}"])
    (folder / "manifest.csv").write_text(csv_text(["recording", "hypnogram", "subject"], rows))
    job = Job(
        release.CHECKOUT, folder, "ten", f"--data={folder}/manifest.csv", "--folds=2", "--set=epochs=11"
    )
    in_turns(job)
    print(f"{len(rows)} untrimmed nights, {job.results['n_epochs']:,} epochs, 2 folds: {job.peak_gb:.1f} GB")


def main(arguments: list[str]) -> None:
    hypnograms = sorted(Path(arguments[0]).glob("SC4*-Hypnogram.edf")) if arguments else []
    if not hypnograms:
        raise InputError("Give a folder of Sleep-EDF's cassette hypnograms.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "nights").mkdir()
        write_recordings(hypnograms, folder / "nights")
        release.unpack(folder)
        # A job's clock runs on while it is paused, so twice the usual interval gives the usual checkpoints.
        given = f"--data={folder}/nights", f"--set=epochs={_FLAGS.epochs}", "--set=checkpoint_seconds=120"
        codes = {"today": release.CHECKOUT, release.COMMIT: folder}
        jobs = {name: Job(code, folder, name, *given) for name, code in codes.items()}
        in_turns(*jobs.values())
        for name, job in jobs.items():
            print(
                f"{name} (jsleep {job.results['jsleep_version']}), {job.results['n_epochs']:,} scored epochs, "
                f"empty caches, EDF files to report: {job.seconds:.0f} s; {job.peak_gb:.1f} GB",
                flush=True,
            )
        if _FLAGS.ten_times:
            ten_times(hypnograms, folder)


if __name__ == "__main__":
    cli.run(main, _FLAGS, __doc__)
