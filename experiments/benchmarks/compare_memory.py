"""The peak memory of `jsleep compare` for short and for long names of nights, on made-up hypnograms.

    python -m experiments.benchmarks.compare_memory

It measures the jsleep of the current folder.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

NIGHTS, EPOCHS, LENGTHS = 200, 1000, (10, 200)


def peak_megabytes(length: int) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        folders, random = [Path(scratch, name) for name in ("expert", "a", "b")], np.random.default_rng(0)
        for folder in folders:
            folder.mkdir()
            for night in range(NIGHTS):
                stages = random.choice(["W", "N1", "N2", "N3", "REM"], EPOCHS)
                (folder / f"{night:0>4}{'x' * (length - 4)}.txt").write_text("\n".join(stages))
        command = [sys.executable, "-m", "jsleep.compare", *map(str, folders), f"--out={scratch}/out"]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        if status:
            raise SystemExit("The comparison failed.")
        return usage.ru_maxrss / 1024


if __name__ == "__main__":
    for length in LENGTHS:
        print(
            f"{NIGHTS} nights of {EPOCHS:,} epochs, names of {length} characters: {peak_megabytes(length):,.0f} MB"
        )
