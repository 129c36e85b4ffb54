"""The launchers start jsleep itself, through stand-ins, on three tiny feature tables."""

import json
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SWEEP = """
from jsleep import Sweep
from jsleep.systems.frft_bilstm import EXPERIMENT as BASE

RATES = {"slow": {"learning_rate": 1e-4}, "fast": {"learning_rate": 1e-2}}
EXPERIMENT = Sweep(title="Rates", base=BASE, variants=RATES)
"""


@pytest.fixture
def job(cluster):
    """The flags of the cheapest real run."""
    cluster.use_python(sys.executable)
    cluster.env["PYTHONPATH"] = str(Path(__file__).parents[2])
    data = cluster.home / "Bob's $nights"
    data.mkdir()
    rng = np.random.default_rng(0)
    for subject in "abc":
        stages = np.arange(30) % 5
        features = rng.normal(stages[:, None], 1, (30, 3))
        np.savez(
            data / f"{subject}.npz", features=features, stages=stages, subject=subject, names=list("xyz")
        )
    return [
        f"--data={data}",
        f"--workdir={cluster.home / 'run 1'}",
        "--set=epochs=1",
        "--set=explained_epochs=0",
    ]


def finished_runs(cluster):
    return [json.loads(path.read_text()) for path in (cluster.home / "run 1").rglob("results.json")]


def test_two_slurm_nodes_finish_one_run(cluster, job):
    with socket.create_server(("127.0.0.1", 0)) as free:
        cluster.env["JSLEEP_PORT"] = str(free.getsockname()[1])
    cluster.launch("slurm.sh", "--nodes=2", "--gpus=0", "--", "--experiment=frft_bilstm", *job)
    assert [run["n_epochs"] for run in finished_runs(cluster)] == [90]


def test_a_slurm_array_finishes_a_sweep(cluster, job):
    (cluster.home / "rates.py").write_text(SWEEP)
    log = cluster.launch("slurm.sh", "--sweep", "--", "--experiment=rates.py", *job).stderr
    assert {run["config"]["learning_rate"] for run in finished_runs(cluster) if "folds" in run} == {
        1e-4,
        1e-2,
    }
    table = log[log.rindex("Rates") :]
    assert "slow" in table and "fast" in table
