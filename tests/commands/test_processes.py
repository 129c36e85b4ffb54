"""Real processes: killed, pre-empted, on other numbers of devices, and two at once on loopback."""

import itertools
import json
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from jsleep.model import load_model
from tests.commands.bucket import Bucket
from tests.tiny import finish, read_predictions, start_main, write_tables

pytestmark = [pytest.mark.xdist_group("processes"), pytest.mark.slow]
SAVE_EVERY_EPOCH = "--set=checkpoint_seconds=0"


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    """Five folds, which divide neither two devices nor eight."""
    settings = {"hidden": 4, "lanes": 2, "sequence_length": 8, "epochs": 12, "learning_rate": 0.01}
    settings["explained_epochs"] = 0
    data = write_tables(tmp_path_factory.mktemp("tables"))
    return ["--experiment=frft_bilstm", f"--data={data}", *(f"--set={k}={v}" for k, v in settings.items())]


@pytest.fixture(scope="module")
def unbroken(flags, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    status, output = finish(start_main(*flags, f"--workdir={workdir}"))
    assert status == 0, output
    return read_predictions(workdir)


def start(flags, workdir, *more, devices=1):
    return start_main(*flags, f"--workdir={workdir}", *more, devices=devices)


def start_pair(flags, workdir, *more):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"--coordinator=127.0.0.1:{probe.getsockname()[1]}"
    return [
        start(flags, workdir, *more, coordinator, "--num_processes=2", f"--process_id={i}") for i in (0, 1)
    ]


def wait_for(workdir, pattern, process):
    wait_until(lambda: _exists(workdir, f"checkpoints/*/*/{pattern}"), process)


def wait_until(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process)[1]
        time.sleep(0.002)


def _exists(workdir, pattern):
    try:
        return any(workdir.glob(pattern))
    except FileNotFoundError:  # A checkpoint was renamed under the search.
        return False


def resumed_outputs(*processes):
    outcomes = [finish(process) for process in processes]
    assert [status for status, _ in outcomes] == [0] * len(processes), outcomes
    assert "resuming" in outcomes[0][1]
    return [output for _, output in outcomes]


def assert_same(unbroken, workdir, atol=1e-5):
    predictions = read_predictions(workdir)
    np.testing.assert_array_equal(predictions.predicted, unbroken.predicted)
    np.testing.assert_allclose(predictions.probabilities, unbroken.probabilities, rtol=0, atol=atol)


def assert_logged_once(workdir):
    rows = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    assert sorted((row["fold"], row["pass"]) for row in rows) == list(
        itertools.product(range(5), range(1, 13))
    )
    assert len({path.parent for path in workdir.glob("tensorboard/*/events.out.tfevents.*")}) == 5


def test_kill_9_in_the_middle_of_a_save_loses_nothing(flags, unbroken, tmp_path):
    process = start(flags, tmp_path, SAVE_EVERY_EPOCH)
    wait_for(tmp_path, "[3-9].orbax-checkpoint-tmp*", process)
    process.kill()
    assert finish(process)[0] == -signal.SIGKILL and not (tmp_path / "results.json").exists()
    resumed_outputs(start(flags, tmp_path))
    assert_same(unbroken, tmp_path, atol=0)
    assert_logged_once(tmp_path)


def test_sigterm_saves_and_the_run_resumes_on_another_number_of_devices(flags, unbroken, tmp_path):
    process = start(flags, tmp_path, SAVE_EVERY_EPOCH, devices=2)
    wait_for(tmp_path, "[2-9]", process)
    process.terminate()
    status, output = finish(process)
    assert status == 143 and "saved" in output and "Traceback" not in output
    (output,) = resumed_outputs(start(flags, tmp_path, devices=8))
    assert_same(unbroken, tmp_path)
    assert "8 cpu devices" in output


def test_ctrl_c_saves_and_no_pass_is_logged_twice(flags, unbroken, tmp_path):
    process = start(flags, tmp_path)
    wait_until(lambda: (tmp_path / "metrics.jsonl").exists(), process)
    process.send_signal(signal.SIGINT)
    status, output = finish(process)
    assert status == 130 and "Ctrl-C and saved" in output and "Traceback" not in output
    assert "pass 12 of 12" in resumed_outputs(start(flags, tmp_path))[0]
    assert_same(unbroken, tmp_path, atol=0)
    assert_logged_once(tmp_path)


def test_two_processes_survive_the_death_of_one(flags, unbroken, tmp_path, monkeypatch):
    monkeypatch.setenv("JSLEEP_CACHE", str(tmp_path / "cache"))  # Empty, so that both write to it at once.
    first, second = start_pair(flags, tmp_path, SAVE_EVERY_EPOCH)
    try:
        wait_for(tmp_path, "[2-9]/arrays/ocdbt.process_1", second)
    finally:
        for process in (second, first):  # As a scheduler ends the rest of a job.
            process.kill()
            finish(process)
    assert not (tmp_path / "results.json").exists()
    outputs = resumed_outputs(*start_pair(flags, tmp_path))
    assert_same(unbroken, tmp_path)
    assert ["Results:" in output for output in outputs] == [True, False]


@pytest.fixture
def bucket(monkeypatch):
    with Bucket() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for name, value in server.environment().items():
            monkeypatch.setenv(name, value)
        yield server
        server.shutdown()


def test_a_bucket_that_cannot_be_written_is_refused_before_any_night_is_read(bucket, tmp_path):
    bucket.is_read_only = True
    command = [sys.executable, "-m", "jsleep.main", "--experiment=nightnet", f"--data={tmp_path}"]
    done = subprocess.run([*command, "--workdir=gs://lab/run"], capture_output=True, text=True)
    assert done.returncode == 1 and "gs://lab/run: this workdir cannot be written" in done.stderr


def test_as_a_containers_first_process_it_ends_on_a_sigterm_before_training(tmp_path):
    contained = ["unshare", "--user", "--map-root-user", "--pid", "--fork"]
    if not shutil.which("unshare") or subprocess.run([*contained, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no process namespace")
    (tmp_path / "early.py").write_text("import os, signal\nos.kill(os.getpid(), signal.SIGTERM)\n")
    command = [sys.executable, "-m", "jsleep.main", f"--experiment={tmp_path / 'early.py'}"]
    assert subprocess.run([*contained, *command], capture_output=True).returncode == 143


def test_two_processes_in_a_bucket_stop_together_and_resume(flags, unbroken, bucket, tmp_path):
    flags = [flag for flag in flags if "explained_epochs" not in flag]
    pair = start_pair(flags, "gs://lab/run", SAVE_EVERY_EPOCH)
    try:
        wait_until(lambda: any("/2/arrays/" in name for name in list(bucket.objects)), pair[1])
        pair[1].terminate()
        outcomes = [finish(process) for process in pair]
    finally:
        for process in pair:
            process.kill()
    assert [status for status, _ in outcomes] == [143, 143], outcomes
    resumed_outputs(*start_pair(flags, "gs://lab/run"))
    for name, (content, _) in bucket.objects.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if not name.endswith("/"):
            (tmp_path / name).write_bytes(content)
    assert_same(unbroken, tmp_path / "run")
    assert_logged_once(tmp_path / "run")
    assert len(load_model(tmp_path / "run").card["members"]) == 5
    assert len(list(tmp_path.glob("run/checkpoints/*/*/*"))) == 1
