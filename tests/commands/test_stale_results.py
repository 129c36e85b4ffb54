"""Edited code never gets an old result, from the cache or from a workdir."""

import dataclasses
import gc
import json
import os
import shutil

import numpy as np
import pytest

import jsleep
from jsleep import user_code
from jsleep.runs import identity, input_cache
from jsleep.runs.preparation import prepare
from tests.own_system import write_system
from tests.scoring.nights import simulated
from tests.tiny import read_results, write_tables

FLAGS = ("--experiment=code/mine.py", "--data=tables", "--folds=2")
pytestmark = [pytest.mark.xdist_group("stale"), pytest.mark.tiny_runs]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    config = jsleep.override(jsleep.load_experiment(write_system(folder / "code")), {"folds": 2})
    assert jsleep.run(config, folder / "work", data=write_tables(folder / "tables"))["kappa"] > 0.6
    return folder / "work"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "old, new",
    [('GAIN["all"] * night', "0 * night"), ('{"all": 1.0}', '{"all": 0.0}')],
    ids=["in the code", "in a value"],
)
@pytest.mark.slow
def test_an_input_function_that_is_edited_in_a_second_file_is_run_again(main, finished, tmp_path, old, new):
    write_system(tmp_path / "code", old, new)
    assert main(*FLAGS, "--workdir=zeros")[0] is None
    assert read_results("zeros")["kappa"] < 0.1
    write_system(tmp_path / "code")
    main(*FLAGS, "--workdir=again")
    assert read_results("again")["kappa"] == read_results(finished)["kappa"]


@pytest.mark.parametrize("opts_in", [False, True])
def test_an_edit_outside_the_source_shows_unless_the_system_takes_the_cache(tmp_path, monkeypatch, opts_in):
    """The edit leaves the first night alone."""
    monkeypatch.setattr(user_code, "are_as_run", lambda files: True)
    monkeypatch.setenv("JSLEEP_CACHE", str(tmp_path / "cache"))
    phases = "phases=(phase,)"
    config = jsleep.load_experiment(
        write_system(tmp_path / "code", phases, f"{phases}, cache_inputs={opts_in}")
    )
    config = jsleep.override(config, {"folds": 2, "data": str(write_tables(tmp_path / "tables"))})
    before = prepare(config).dataset.inputs
    monkeypatch.setattr("parts.inputs", lambda night: (len(night.stages) == 30) * night.features)
    after = prepare(config).dataset.inputs
    assert before[30:].all() and (np.array_equal(before, after) if opts_in else not after[30:].any())
    gc.collect()
    assert len(input_cache.shelves()) == opts_in


@pytest.mark.parametrize(
    "old, new, named",
    [
        ('{"all": 1.0}', '{"all": 1.01}', "the inputs"),
        ("* night.features", "* night.features + 1e-6 * (len(night.stages) == 21)", "the inputs"),
        ("nn.relu", "nn.gelu", "network's output"),
        ("Dense(16)", "Dense(17)", "layers"),
        ("Dropout(0.1", "Dropout(0.2", "training step"),
        ("nn.initializers.zeros", "nn.initializers.lecun_normal()", "initial weights"),
        ("zeros)(x)", "zeros)(jax.lax.stop_gradient(x))", "training step"),
        ("zeros)(x)", "zeros)(x if train else x.clip(max=1e9))", "network's output"),
        ("cross_entropy(logits,", "cross_entropy(logits / 1.00001,", "training step"),
        ("labels, mask)\n\n", "labels, mask) * (1 + (mask.sum() == 3))\n\n", "training step"),
        ("weight_decay=1e-4", "weight_decay=2e-4", "training step"),
        ("{5000: 0.1}", "{5001: 0.1}", "training step"),
        ("Shuffled(16)", "Shuffled(16, balanced=True)", "batches"),
        ("loss=parts.loss,", "loss=parts.loss, augment=lambda key, x: -x,", "training step"),
        ("loss=parts.loss,", "loss=parts.loss, select=lambda labels, _: labels > 0,", "choice of epochs"),
        ("phases=(phase,)", "phases=(phase,), decide=lambda p: (p['net'].argmin(-1), p['net'])", "decision"),
    ],
)
def test_an_edited_system_is_refused_in_its_old_workdir(main, finished, tmp_path, old, new, named):
    before = contents(finished)
    write_system(tmp_path / "code", old, new)
    message, output = main(*FLAGS, f"--workdir={finished}")
    assert named in message and "--overwrite" in message and "already finished" not in output
    assert contents(finished) == before


def test_an_edit_that_changes_no_program_is_the_same_system(main, finished, tmp_path):
    write_system(tmp_path / "code", "def loss(", "def unused():\n    pass\n\n\ndef loss(")
    assert "already finished" in main(*FLAGS, f"--workdir={shutil.copytree(finished, 'work')}")[1]


def test_another_machine_may_round_otherwise_but_runs_the_same_programs(
    main, finished, tmp_path, monkeypatch
):
    flags = *FLAGS, f"--workdir={shutil.copytree(finished, 'work')}"
    monkeypatch.setattr(identity, "machine", lambda: "another")
    write_system(tmp_path / "code", "{5000: 0.1}", "{5001: 0.1}")
    assert "training step" in main(*flags)[0]
    write_system(tmp_path / "code", '{"all": 1.0}', '{"all": 1.1}')
    assert "the inputs" in main(*flags)[0]
    write_system(tmp_path / "code", '{"all": 1.0}', '{"all": 1.001}')
    assert "already finished" in main(*flags)[1]


def test_a_mark_that_only_the_earlier_record_has_counts_as_a_change():
    then = identity.Identity({"the layers of cnn": "digest"})
    assert identity.Identity({}).changes_since(then) == ["the layers of cnn"]


def test_what_another_jax_makes_of_a_flat_epoch_locks_nobody_out(tmp_path, monkeypatch):
    signals = simulated().signals[:24, 0].reshape(2, 12, 3000).copy()
    signals[0, 3] = 0
    stages = jsleep.data.Hypnogram(stages=np.arange(12) % 5)
    nights = [jsleep.data.night_from_array(x.ravel(), 100, stages) for x in signals]
    old, new = (
        'GAIN["all"] * night.features',
        "np.where((size := night.signals.std(axis=2)) > 0, size, GAIN['all'])",
    )
    config = jsleep.override(jsleep.load_experiment(write_system(tmp_path, old, new)), {"folds": 2})

    def record(flat_value, machine):
        monkeypatch.setattr("parts.GAIN", {"all": flat_value})
        monkeypatch.setattr(identity, "machine", lambda: machine)
        job = prepare(dataclasses.replace(config, data=nights))
        return identity.of(job.config, job.system, job.dataset, job.folds, job.observed, job.bits)

    first = record(0.0, "one")
    assert record(500.0, "another").changes_since(first) == []
    assert record(500.0, "one").changes_since(first) == ["the inputs"]


@pytest.mark.parametrize("is_finished", [True, False])
@pytest.mark.slow
def test_a_new_jax_locks_nobody_out_and_edits_are_still_noticed(main, finished, tmp_path, is_finished):
    work = shutil.copytree(finished, tmp_path / "work")
    code = json.loads((work / "code.json").read_text())
    for record in code["records"]:
        record["libraries"]["jax"], record["machine"] = "0.1.0", "another"
        record["same_libraries"] = dict.fromkeys(record["same_libraries"], "traced otherwise")
    (work / "code.json").write_text(json.dumps(code))
    if not is_finished:
        (work / "results.json").unlink()
    write_system(tmp_path / "code", "nn.relu", "nn.gelu")
    assert "a change in parts.py" in main(*FLAGS, "--workdir=work")[0]
    write_system(tmp_path / "code", "def loss(", "# A comment.\ndef loss(")
    assert main(*FLAGS, "--workdir=work")[0] is None
    assert read_results(work)["confusion"] == read_results(finished)["confusion"]
    write_system(tmp_path / "code", "nn.relu", "nn.gelu")
    assert "network's output" in main(*FLAGS, "--workdir=work")[0]


def test_a_finished_run_opens_when_its_data_is_gone_but_not_for_other_data(main, tmp_path):
    write_system(tmp_path / "code")
    main(*FLAGS, "--workdir=work")
    write_tables(tmp_path / "tables", seed=1)
    assert "other data" in main(*FLAGS, "--workdir=work")[0]
    shutil.rmtree(tmp_path / "tables")
    message, output = main(*FLAGS, "--workdir=work")
    assert (
        message is None and "cannot be checked" in output and f"{read_results('work')['kappa']:.3f}" in output
    )
    assert "nowhere" in main(*FLAGS, "--workdir=work", "--data=nowhere")[0]


@pytest.mark.slow
def test_a_sweeps_table_never_mixes_runs_of_old_and_new_code(main, tmp_path):
    flags = *FLAGS, "--sweep=epochs=1,2", "--workdir=work"
    write_system(tmp_path / "code")
    assert "table follows" in main(*flags, "--run=0")[1]
    write_system(tmp_path / "code", "nn.relu", "nn.gelu")
    assert "network's output" in main(*flags, "--run=1")[0] and not (tmp_path / "work/table.csv").exists()


def test_overwrite_starts_again_and_removes_only_what_jsleep_wrote(main, finished, tmp_path):
    work = shutil.copytree(finished, tmp_path / "work")
    users = [
        work / name for name in ("notes.txt", "model/mine.txt", "checkpoints/mine", "tensorboard/fold-0/mine")
    ]
    for path in users:
        path.write_text("mine")
    write_system(tmp_path / "code", "nn.relu", "0 * nn.relu")
    assert "nowhere" in main(*FLAGS, "--workdir=work", "--overwrite", "--data=nowhere")[0]
    assert read_results(work) == read_results(finished)
    assert main(*FLAGS, "--workdir=work", "--overwrite", "--set=epochs=2")[0] is None
    assert read_results(work)["kappa"] < 0.1 and all(path.read_text() == "mine" for path in users)
    assert len((work / "metrics.jsonl").read_text().splitlines()) == 2 * 2
    assert len(list(work.glob("tensorboard/*/events*"))) == 2


@pytest.mark.parametrize("name, content", [("results.json", "{}"), ("run.json", '{"format_version": 1}')])
def test_overwrite_leaves_another_programs_folder_alone(main, tmp_path, name, content):
    write_system(tmp_path / "code")
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / name).write_text(content)
    assert "Nothing was changed" in main(*FLAGS, "--workdir=work", "--overwrite")[0]
    assert contents(tmp_path / "work") == {tmp_path / "work" / name: content.encode()}


@pytest.mark.slow
def test_a_run_that_failed_before_its_first_checkpoint_does_not_claim_the_workdir(main, tmp_path):
    write_system(tmp_path / "code")
    assert "diverged" in main(*FLAGS, "--workdir=work", "--set=learning_rate=1e30")[0]
    assert main(*FLAGS, "--workdir=work")[0] is None
    rows = [json.loads(line) for line in (tmp_path / "work/metrics.jsonl").read_text().splitlines()]
    assert [row["loss"] for row in rows if row["fold"] == 0] == pytest.approx(
        read_results("work")["curves"]["net"]["loss"][0], abs=1e-5
    )


@pytest.mark.slow
def test_the_cache_drops_what_was_used_longest_ago_but_nothing_in_use(command, tmp_path, monkeypatch):
    monkeypatch.setenv("JSLEEP_CACHE", str(tmp_path / "cache"))
    shelves = [input_cache.folder_for(name) for name in "abcd"]
    for shelf in shelves:
        shelf.mkdir(parents=True)
        np.save(shelf / "night.npy", np.zeros(2**20, np.uint8))
    lock = input_cache.hold(shelves[0])
    for age, shelf in enumerate(shelves):
        os.utime(shelf, (age, age))
    assert [shelf.path.name for shelf in input_cache.prune(2.5 * 2**20)] == ["a", "d"]
    assert "inputs: 2.0 MB of at most 50.0 GB" in command("jsleep.cache")[1]
    assert "Removed 1.0 MB of inputs. The rest is in use." in command("jsleep.cache", "--clear")[1]
    del lock
    monkeypatch.setenv("JSLEEP_CACHE_GB", "0.0005")
    write_system(tmp_path / "code")
    command("jsleep.main", *FLAGS, "--dry_run")
    assert not shelves[0].exists()
    monkeypatch.setenv("JSLEEP_CACHE_GB", "lots")
    assert "JSLEEP_CACHE_GB must be a number" in command("jsleep.cache")[0]


def test_a_run_resumes_with_other_kernels(main, finished, tmp_path):
    work = shutil.copytree(finished, tmp_path / "work")
    write_system(tmp_path / "code")
    (work / "results.json").unlink()
    assert main(*FLAGS, "--workdir=work", "--set=kernels=plain")[0] is None
    assert (work / "code.json").read_text() == (finished / "code.json").read_text()
