"""The time to list a cohort whose files all have one name, and the memory that a feature table takes.

python -m experiments.benchmarks.cohort_scaling
"""

import shutil
import tempfile
import time
import tracemalloc
from pathlib import Path

import edfio
import numpy as np

from jsleep import data


def listing_seconds(folder: Path, nights: int) -> float:
    """For `edf/pN/night.edf` with `scores/pN/night.txt`."""
    samples = np.random.default_rng(0).normal(0, 20, 3000)
    recording = edfio.Edf([edfio.EdfSignal(samples, 100, label="EEG", physical_dimension="uV")]).to_bytes()
    for night in range(nights):
        for name, content in ((f"edf/p{night}/night.edf", recording), (f"scores/p{night}/night.txt", b"W\n")):
            (folder / name).parent.mkdir(parents=True)
            (folder / name).write_bytes(content)
    start = time.process_time()
    assert len(data.open_cohort(folder).entries) == nights
    seconds = time.process_time() - start
    shutil.rmtree(folder)
    return seconds


def table_peak(folder: Path, dtype: str) -> float:
    """The peak while a table is loaded, as a multiple of its size."""
    features = np.ones((10_000, 2_500), dtype)
    np.savez(folder / "table.npz", features=features, stages=np.zeros(len(features), int))
    cohort = data.open_cohort(folder)
    tracemalloc.start()
    cohort.load(cohort.entries[0], (), 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / features.nbytes


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for nights in (300, 1_200):
            print(f"Listing {nights:,} nights: {listing_seconds(Path(scratch, 'cohort'), nights):.2f} s")
        for dtype in ("float32", "float64"):
            print(f"Loading a {dtype} table: {table_peak(Path(scratch), dtype):.2f} times its size")


if __name__ == "__main__":
    main()
