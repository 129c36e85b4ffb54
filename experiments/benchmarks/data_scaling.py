"""Time and memory of reading, at one and at ten times a night and a cohort.

    python -m experiments.benchmarks.data_scaling

The files are noise, written to a temporary folder (about 700 MB). Each row runs in a process of its own.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.timing import peak_mb
from jsleep import data


def write_recording(path: Path, hours: int, channels: int = 1, rate: int = 128) -> None:
    """One minute of noise, repeated."""
    import edfio

    noise = np.random.default_rng(0).normal(0, 20, (channels, 60 * rate))
    signals = [
        edfio.EdfSignal(x, rate, label=f"EEG {i + 1}", physical_dimension="uV") for i, x in enumerate(noise)
    ]
    minute, header_size = edfio.Edf(signals).to_bytes(), 256 * (channels + 1)
    with open(path, "wb") as file:
        file.write(minute[:236] + f"{3600 * hours:<8}".encode() + minute[244:header_size])
        for _ in range(60 * hours):
            file.write(minute[header_size:])


def write_hypnogram(path: Path, hours: int) -> None:
    rows = (f"{30 * i},30,{data.STAGES[i // 20 % 5]}\n" for i in range(120 * hours))
    path.write_text("onset,duration,stage\n" + "".join(rows))


def load_cohort(folder: Path) -> None:
    cohort = data.open_cohort(folder)
    channels = cohort.choose_channels([])
    for entry in cohort.entries:
        cohort.fingerprint(entry)
        cohort.load(entry, channels, 100)


def measure(work: Callable[[], Any], rounds: int) -> tuple[float, float]:
    """The median processor time, and the process's peak memory."""
    seconds = []
    for _ in range(rounds):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), peak_mb()


def cases(folder: Path) -> dict[str, tuple[Callable[[], Any], int]]:
    """Writes the files, and gives each row's work and how often to repeat it."""
    found: dict[str, tuple[Callable[[], Any], int]] = {"nothing: Python and the imports": (int, 1)}
    for hours in (8, 80):
        write_recording(folder / f"{hours}.edf", hours)
        write_hypnogram(folder / f"{hours}.csv", hours)
    for reader in ("auto", "pyedflib"):
        for hours in (8, 80):
            files = (folder / f"{hours}.edf", folder / f"{hours}.csv")
            work = functools.partial(data.load_night, *files, reader=reader)
            found[f"a night of {hours} h, one channel at 128 Hz, reader={reader}"] = (work, 3)
    for nights in (10, 100):
        (cohort := folder / f"{nights} nights").mkdir()
        for night in range(nights):
            for suffix in ("edf", "csv"):
                os.link(folder / f"8.{suffix}", cohort / f"night{night}.{suffix}")
        found[f"a cohort of {nights} such nights of 8 h"] = (functools.partial(load_cohort, cohort), 1)
    write_recording(folder / "day.edf", 24, channels=12, rate=256)
    work = functools.partial(data.load_night, folder / "day.edf", channels=["EEG 1", "EEG 2", "EEG 3"])
    found["24 h, 3 of 12 channels at 256 Hz"] = (work, 1)
    return found


def main() -> None:
    print("| Work | Processor seconds | Peak MB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, (work, rounds) in cases(Path(folder)).items():
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, megabytes = process.submit(measure, work, rounds).result()
            print(f"| {name} | {seconds:.3f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
