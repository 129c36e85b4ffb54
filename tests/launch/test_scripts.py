"""The launchers, with a recorder in Python's place."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
AWKWARD = ['--data=Bob\'s "nights" $(touch x) `touch x` $HOME $$ * \\ & ; # é', "--set=orders=[0.1, 0.3]", ""]
FLAGS = ["--experiment=nightnet", "--workdir=/mnt/run 1", *AWKWARD]
MAIN = ["-m", "jsleep.main", *FLAGS]
POD = ["--image=lab/jsleep:1", "--claim=sleep"]


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_shellcheck_finds_nothing():
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent) or "shellcheck"
    scripts = [*ROOT.glob("launch/*.sh"), *ROOT.glob("tests/launch/stand_ins/*")]
    done = subprocess.run([shellcheck, "-x", *scripts], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_one_node_gets_the_flags_unchanged(cluster):
    cluster.launch("slurm.sh", "--gpus=4", "--partition=gpu", "--", *FLAGS, "two\nlines")
    assert cluster.started() == [[*MAIN, "two\nlines"]]
    assert "--nodes=1 --gpus-per-node=4 --partition=gpu" in cluster.calls()


def test_each_node_gets_its_rank_and_the_first_as_coordinator(cluster):
    cluster.launch("slurm.sh", "--nodes=2", "--", *FLAGS)
    shared = [*MAIN, "--coordinator=127.0.0.1:20041", "--num_processes=2"]
    assert cluster.started() == [[*shared, "--process_id=0"], [*shared, "--process_id=1"]]


def test_a_sweep_is_an_array_and_then_its_table(cluster):
    cluster.launch("slurm.sh", "--sweep", "--", *FLAGS)
    assert cluster.started() == [MAIN, *([*MAIN, f"--run={run}"] for run in range(3))]
    assert "--dependency=afterok:41 " in cluster.calls().splitlines()[1]


@pytest.mark.parametrize(
    ("env", "job"), [({}, "41"), ({"SLURM_ARRAY_JOB_ID": "41", "SLURM_ARRAY_TASK_ID": "2"}, "41_2")]
)
def test_at_its_time_limit_a_job_saves_and_is_requeued(cluster, env, job):
    script = cluster.start_batch_script(HOLD="600", **env)
    wait_until(lambda: cluster.started() and (cluster.home / "tasks").exists())
    script.send_signal(signal.SIGUSR1)
    assert script.wait(30) == 143
    assert (cluster.home / "saved").exists()
    assert cluster.calls() == f"scancel --signal=TERM {job}\nscontrol requeue {job}\n"


def test_a_pre_empted_or_cancelled_job_saves_and_leaves_requeueing_to_slurm(cluster):
    script = cluster.start_batch_script(HOLD="600")
    wait_until(cluster.started)
    script.terminate()
    os.kill(int(next(cluster.home.glob("*.arguments")).stem), signal.SIGTERM)
    assert script.wait(30) == 143
    assert (cluster.home / "saved").exists()
    assert not cluster.calls()


def test_a_failed_job_keeps_its_status_and_is_not_requeued(cluster):
    assert cluster.start_batch_script(STATUS="3").wait(30) == 3
    assert not cluster.calls()


@pytest.mark.parametrize("options", [[], ["--detach"]])
def test_the_flags_survive_the_tpus_shell(cluster, options):
    cluster.launch("tpu.sh", "--tpu=v5", "--zone=z", *options, "--", *FLAGS, "two\nlines\n")
    wait_until(cluster.started)
    assert cluster.started() == [["-u", *MAIN, "two\nlines\n"]]


def test_a_pod_gets_the_last_commit_and_the_flags_on_every_host(cluster):
    checkout = shutil.copytree(ROOT / "launch", cluster.home / "checkout/launch").parent
    git = ["git", "-C", checkout, "-c", "user.name=test", "-c", "user.email="]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Launchers"]):
        subprocess.run([*git, *command], env=cluster.env, check=True, capture_output=True)
    (cluster.home / "bin").mkdir()
    (cluster.home / "bin/python3").symlink_to(cluster.env["JSLEEP_PYTHON"])
    cluster.env["PATH"] = f"{cluster.home / 'bin'}{os.pathsep}{cluster.env['PATH']}"
    flags = ["--experiment=cnn1d", "--workdir=gs://lab/run", *AWKWARD]
    cluster.launch(checkout / "launch/tpu.sh", "--tpu=v5", "--pod", "--install", "--", *flags)
    assert (cluster.home / "jsleep/launch/tpu.sh").read_text() == (ROOT / "launch/tpu.sh").read_text()
    assert cluster.started().count(["-m", "uv", "pip", "install", "-e", ".[tpu]"]) == 2
    assert cluster.started().count(["-u", "-m", "jsleep.main", *flags, "--coordinator=auto"]) == 2


def test_the_dry_run_of_a_pod_installs_and_starts_on_every_host(cluster):
    flags = ["--experiment=cnn1d", "--workdir=gs://lab/run", *AWKWARD]
    printed = cluster.launch("tpu.sh", "--tpu=v5", "--pod", "--install", "--dry_run", "--", *flags).stdout
    words = shlex.split(printed)
    assert words.count("gcloud") == words.count("--worker=all") == 3
    assert shlex.split(words[-1])[-len(flags) - 1 :] == [*flags, "--coordinator=auto"]


@pytest.mark.parametrize("launcher", [["slurm.sh"], ["slurm.sh", "--sweep"], ["tpu.sh", "--tpu=v5"]])
def test_a_dry_run_starts_nothing_and_prints_commands_that_do(cluster, launcher):
    printed = cluster.launch(*launcher, "--dry_run", "--", *FLAGS).stdout
    assert not cluster.started() and not cluster.calls()
    subprocess.run(["sh", "-ec", printed], env=cluster.env, cwd=cluster.home, check=True)
    assert cluster.started()[0][-len(MAIN) :] == MAIN


@pytest.mark.parametrize("nodes", [1, 3])
def test_each_pod_gets_the_flags_and_its_rank(cluster, nodes):
    options = [*POD, f"--nodes={nodes}", "--namespace=lab"]
    printed = cluster.launch("kubernetes.sh", *options, "--dry_run", "--", *FLAGS).stdout
    assert not cluster.calls()
    cluster.launch("kubernetes.sh", *options, "--", *FLAGS)
    assert cluster.calls() == "kubectl apply --namespace=lab -f -\n"
    assert (cluster.home / "manifest.yaml").read_text() == printed

    *services, job = yaml.safe_load_all(printed)
    pod = job["spec"]["template"]["spec"]
    # Kubernetes turns $$ into $, and $(NAME) into a variable's value.
    expansions = {"$$": "$", "$(RANK)": "2"}
    args = [re.sub(r"\$\$|\$\(.*?\)", lambda m: expansions[m[0]], a) for a in pod["containers"][0]["args"]]
    joining = ["--coordinator=jsleep-0.jsleep:8476", "--num_processes=3", "--process_id=2"]
    assert args == FLAGS + (joining if nodes > 1 else [])
    assert job["spec"]["completions"] == job["spec"]["parallelism"] == nodes
    assert [service["metadata"]["name"] for service in services] == [pod["subdomain"]] * (nodes > 1)


def test_the_image_copies_only_what_exists_and_is_let_through():
    copies = re.findall(r"^COPY (.*) \S+$", (ROOT / "launch/Dockerfile").read_text(), re.MULTILINE)
    allowed = re.findall(r"^!(.*)$", (ROOT / "launch/Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert " ".join(copies).split() == allowed
    assert all((ROOT / name).exists() for name in allowed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["slurm.sh", *FLAGS], "after --"),
        (["slurm.sh", "--", "--experiment=cnn1d"], "needs --workdir"),
        (["slurm.sh", "--nodes=two", "--", *FLAGS], "whole number"),
        (["slurm.sh", "--nodes", "2", "--", *FLAGS], "--name=value"),
        (["slurm.sh", "--array=0-3", "--", *FLAGS], "--sweep"),
        (["tpu.sh", "--", *FLAGS], "--tpu=NAME"),
        (["tpu.sh", "--tpu=v5", "--pod", "--dry_run", "--", *FLAGS], "gs://"),
        (["kubernetes.sh", "--claim=sleep", "--", *FLAGS], "--image"),
        (["kubernetes.sh", *POD, "--", *FLAGS, "--workdir", "run"], "under /mnt/"),
        (["kubernetes.sh", *POD, "--", *FLAGS, "two\nlines"], "line break"),
    ],
)
def test_a_mistake_is_named_before_anything_is_submitted(cluster, arguments, message):
    assert message in cluster.launch(*arguments, status=2).stderr
    assert not cluster.started() and not cluster.calls()


@pytest.mark.parametrize("script", ["slurm.sh", "tpu.sh", "kubernetes.sh"])
def test_help_gives_the_usage(cluster, script):
    usage = cluster.launch(script, "--help").stdout
    assert f"launch/{script}" in usage and "pipefail" not in usage
