"""Runs that take seconds."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from jsleep import evaluation
from jsleep.config import override

ROOT = Path(__file__).parents[1]


def tiny(config, **settings):
    """`config` at its smallest: three subjects, three folds, and the system's own tiny sizes."""
    smallest = {"simulated_subjects": 3, "simulated_epochs": 40, "folds": 3, "repeats": 1, "epochs": 2}
    return override(
        config, {**smallest, "learning_rate": 1e-3, "explained_epochs": 0, **config.tiny, **settings}
    )


def write_tables(folder, lengths=(30, 47, 64, 21, 55), seed=0):
    """Feature tables of unequal nights, one a subject, whose first five columns tell the stage."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    for number, length in enumerate(lengths):
        stages = rng.permutation(length) % 5
        features = (3 * np.eye(5, 7)[stages] + rng.normal(size=(length, 7))).astype(np.float32)
        names = [f"feature{column}" for column in range(7)]
        np.savez(
            folder / f"night{number}.npz", features=features, stages=stages, subject=f"s{number}", names=names
        )
    return folder


def read_results(workdir):
    return json.loads(Path(workdir, "results.json").read_text())


def read_predictions(workdir):
    return evaluation.Predictions.from_csv(Path(workdir) / "predictions.csv")


def start_main(*flags, devices=1, **options):
    """`python -m jsleep.main` as a process of its own, with its output and errors in one stream."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "jsleep.main", *map(str, flags)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def finish(process):
    """The exit status and the output."""
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    return process.returncode, output
