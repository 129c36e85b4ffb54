"""The launchers, with a recorder in Python's place."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.launch.clusters import wait_until

ROOT = Path(__file__).parents[2]
AWKWARD = ['--data=Bob\'s "nights" $(touch x) `touch x` $HOME $$ * \\ & ; # é', "--set=orders=[0.1, 0.3]", ""]
FLAGS = ["--experiment=nightnet", "--workdir=/mnt/run 1", *AWKWARD]
MAIN = ["-m", "jsleep.main", *FLAGS]
POD = ["--image=lab/jsleep:1", "--claim=sleep"]


def test_shellcheck_finds_nothing():
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent) or "shellcheck"
    scripts = [*ROOT.glob("launch/*.sh"), *ROOT.glob("tests/launch/stand_ins/*")]
    done = subprocess.run([shellcheck, "-x", *scripts], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_one_node_gets_the_flags_unchanged(cluster):
    cluster.launch("slurm.sh", "--gpus=4", "--partition=gpu", "--", *FLAGS, "two\nlines")
    assert cluster.started() == [[*MAIN, "two\nlines"]]
    assert "--gpus-per-node=4 --partition=gpu" in cluster.calls()


def test_flags_after_the_dashes_are_jsleeps_even_if_named_like_the_launchers(cluster):
    flags = ["--dry_run", "--sweep=seed=1,2", "--overwrite=false", "--nooverwrite"]
    cluster.launch("slurm.sh", "--", *FLAGS, *flags)
    assert cluster.started() == [[*MAIN, *flags]]


@pytest.mark.parametrize(
    ("option", "passed"),
    [
        ("--gres=scratch:100G", "--cpus-per-task=8 --mem=32G --gpus-per-node=1"),
        ("--gres=gpumem:10G", "--cpus-per-task=8 --mem=32G --gpus-per-node=1"),
        ("--gres=scratch:100G,gpu:2", "--cpus-per-task=8 --mem=32G"),
        ("--gres=shard:2", "--cpus-per-task=8 --mem=32G"),
        ("--mem-bind=local", "--cpus-per-task=8 --mem=32G --gpus-per-node=1"),
        ("--exclusive=user", "--cpus-per-task=8 --mem=32G --gpus-per-node=1"),
        ("--tres-per-task=cpu=4", "--mem=32G --gpus-per-node=1"),
        ("--tres-per-task=cpu=4,gres/gpu:a100=2", "--mem=32G"),
    ],
)
def test_an_option_replaces_only_the_default_of_its_kind(cluster, option, passed):
    assert (
        f"--nodes=1 {passed} {option} "
        in cluster.launch("slurm.sh", option, "--dry_run", "--", *FLAGS).stdout
    )


def test_each_node_gets_its_rank_and_the_first_as_coordinator(cluster):
    cluster.launch("slurm.sh", "--nodes=2", "--", *FLAGS)
    shared = [*MAIN, "--coordinator=127.0.0.1:20041", "--num_processes=2"]
    assert cluster.started() == [[*shared, "--process_id=0"], [*shared, "--process_id=1"]]


def test_a_sweep_is_an_array_and_then_its_table(cluster):
    cluster.launch("slurm.sh", "--sweep", "--", *FLAGS)
    assert cluster.started() == [MAIN, *([*MAIN, f"--run={run}"] for run in range(3))]
    assert "--dependency=afterok:41 " in cluster.calls().splitlines()[1]


@pytest.mark.parametrize("options", [[], ["--detach"]])
def test_the_flags_survive_the_tpus_shell(cluster, options):
    cluster.launch("tpu.sh", "--tpu=v5", "--zone=z", *options, "--", *FLAGS, "two\nlines\n")
    wait_until(cluster.started)
    assert cluster.started() == [["-u", *MAIN, "two\nlines\n"]]


@pytest.mark.parametrize("options, status", [([], 1), (["--detach"], 0)])
def test_a_dropped_connection_does_not_start_the_job_twice(cluster, options, status):
    cluster.env["DROP"] = "once"
    cluster.launch("tpu.sh", "--tpu=v5", *options, "--", *FLAGS, status=status)
    del cluster.env["DROP"]
    cluster.launch("tpu.sh", "--tpu=v5", "--", *FLAGS, "--seed=1")
    wait_until(lambda: len(cluster.started()) > 1)
    assert cluster.started() == [["-u", *MAIN], ["-u", *MAIN, "--seed=1"]]


def test_a_pod_gets_the_last_commit_and_the_flags_on_every_host(cluster):
    checkout = cluster.commit_checkout()
    (cluster.home / "bin").mkdir()
    (cluster.home / "bin/python3").symlink_to(cluster.env["JSLEEP_PYTHON"])
    cluster.env["PATH"] = f"{cluster.home / 'bin'}{os.pathsep}{cluster.env['PATH']}"
    flags = ["--experiment=cnn1d", "--workdir=gs://lab/run", *AWKWARD]
    cluster.launch(checkout / "launch/tpu.sh", "--tpu=v5", "--pod", "--install", "--", *flags)
    assert (cluster.home / "jsleep/launch/tpu.sh").read_text() == (ROOT / "launch/tpu.sh").read_text()
    assert [words[:4] for words in cluster.started()].count(["-m", "uv", "pip", "install"]) == 2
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


@pytest.mark.parametrize("version", ["1.26", kubernetes_validate.utils.latest_version()])
@pytest.mark.parametrize("options", [["--gpus=0"], ["--nodes=3", "--memory=1.5Ti"]])
def test_the_manifest_fits_kubernetes_schema(cluster, options, version):
    printed = cluster.launch("kubernetes.sh", *POD, *options, "--dry_run", "--", *FLAGS).stdout
    resources = list(yaml.safe_load_all(printed))
    for resource in resources:
        kubernetes_validate.validate(resource, version, strict=True)
    # The schema is strict down to the containers.
    resources[-1]["spec"]["template"]["spec"]["containers"][0]["arguments"] = []
    with pytest.raises(kubernetes_validate.ValidationError, match="arguments"):
        kubernetes_validate.validate(resources[-1], version, strict=True)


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
        (["slurm.sh", "--gpus=a100", "--", *FLAGS], "whole number"),
        (["slurm.sh", "-p", "--", *FLAGS], "-p needs a value"),
        (["slurm.sh", "-n", "4", "--", *FLAGS], "one process on each node"),
        (["slurm.sh", "--ntasks-per-node=2", "--", *FLAGS], "one process on each node"),
        (["slurm.sh", "--ntasks-per-gpu=1", "--", *FLAGS], "one process on each node"),
        (["slurm.sh", "--sweep=seed=1,2", "--", *FLAGS], "after the --"),
        (["slurm.sh", "--", *FLAGS, "--overwrite"], "throw its progress away"),
        (["slurm.sh", "--overwrite", "--", *FLAGS], "throw its progress away"),
        (["tpu.sh", "--tpu=v5", "--", "-overwrite", *FLAGS], "throw its progress away"),
        (["kubernetes.sh", *POD, "--", *FLAGS, "--overwrite=true"], "throw its progress away"),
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
