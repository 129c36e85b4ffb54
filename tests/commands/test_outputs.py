"""No command loses a file, what is read back is checked, and what was deleted is rebuilt."""

import errno
import os
import re
import shutil
import types

import numpy as np
import pytest

import jsleep
from jsleep.errors import InputError
from jsleep.files import DiskFull
from tests.own_system import write_system
from tests.tiny import ROOT, read_results, write_tables

FLAGS = ("--experiment=code/mine.py", "--data=tables", "--folds=2", "--workdir=work")
pytestmark = [pytest.mark.xdist_group("outputs"), pytest.mark.tiny_runs]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    config = jsleep.override(jsleep.load_experiment(write_system(folder / "code")), {"folds": 2})
    jsleep.run(config, folder / "work", data=write_tables(folder / "tables"))
    return folder / "work"


@pytest.fixture
def work(finished, tmp_path):
    write_system(tmp_path / "code")
    return shutil.copytree(finished, tmp_path / "work")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["predictions.csv", "report.html", "results.json"])
def test_overwrite_refuses_an_edited_output(main, work, name):
    (work / name).write_bytes((work / name).read_bytes() + b"\n")
    before = contents(work)
    assert f"{name} has been edited" in main(*FLAGS, "--overwrite")[0]
    assert contents(work) == before


def test_a_resumed_run_leaves_a_users_file_alone(main, work):
    (work / "results.json").unlink()
    (work / "predictions.csv").write_text("mine")
    assert "predictions.csv has been edited" in main(*FLAGS)[0]
    assert (work / "predictions.csv").read_text() == "mine"


@pytest.mark.parametrize("start", ["link", "link/model", "work/../work", "model-link"])
def test_no_path_to_the_starting_model_gets_round_overwrite(main, work, tmp_path, start):
    (tmp_path / "link").symlink_to(work)
    (tmp_path / "model-link").symlink_to(work / "model")
    before = contents(work)
    assert "would remove the model" in main(*FLAGS, "--overwrite", f"--init_from={start}")[0]
    assert contents(work) == before


@pytest.mark.parametrize("name", ["model", "checkpoints"])
def test_overwrite_removes_nothing_through_a_link(main, work, tmp_path, name):
    (work / name).symlink_to((work / name).rename(tmp_path / "elsewhere"))
    before = contents(tmp_path / "elsewhere")
    assert "by a link" in main(*FLAGS, "--overwrite")[0]
    assert contents(tmp_path / "elsewhere") == before


@pytest.mark.slow
def test_overwrite_keeps_the_outputs_of_a_release_that_listed_none(main, tmp_path):
    work = shutil.copytree(ROOT / "tests/fixtures/format-2/finished", tmp_path / "work")
    (work / "predictions.csv").write_text("mine")
    write_system(tmp_path / "code")
    assert main(*FLAGS, "--overwrite")[0] is None
    assert (work / "earlier/predictions.csv").read_text() == "mine" and read_results(work)["system"] == "mine"


@pytest.mark.parametrize(
    "name", ["predictions.csv", "report.html", "manuscript/methods.md", "model/model.json", "metrics.jsonl"]
)
def test_a_deleted_output_is_rebuilt(main, work, finished, name):
    (work / name).unlink()
    assert "already finished" in main(*FLAGS)[1]
    if name == "model/model.json":  # Orbax names its files at random.
        assert jsleep.load_model(work, "code/mine.py").card["scores"]["kappa"] == read_results(work)["kappa"]
    elif name == "report.html":
        assert f"{read_results(work)['kappa']:.3f}" in (work / name).read_text()
    else:
        assert sorted((work / name).read_text().splitlines()) == sorted(
            (finished / name).read_text().splitlines()
        )
    assert (work / "results.json").read_bytes() == (finished / "results.json").read_bytes()


def test_a_run_without_its_checkpoints_opens_and_trains_nothing(main, work):
    for name in ("checkpoints", "model"):
        shutil.rmtree(work / name)
    message, output = main(*FLAGS)
    assert message is None and "cannot be rebuilt" in output and not (work / "checkpoints").exists()


def test_predictions_that_were_cut_short_are_refused(main, work):
    (work / "predictions.csv").write_text(
        "".join((work / "predictions.csv").read_text().splitlines(True)[:-9])
    )
    assert "predictions.csv" in main(*FLAGS)[0]


@pytest.mark.slow
def test_a_damaged_checkpoint_is_refused_and_its_advice_works(main, work, finished):
    (work / "results.json").unlink()
    largest = max(work.glob("checkpoints/**/d/*"), key=os.path.getsize)
    content = bytearray(largest.read_bytes())
    content[len(content) // 2] ^= 1
    largest.write_bytes(content)
    folder, _, cause = main(*FLAGS)[0].removeprefix("Error: ").partition(": ")
    assert "checkpoint is damaged" in cause
    shutil.rmtree(folder)
    assert main(*FLAGS)[0] is None and read_results(work)["confusion"] == read_results(finished)["confusion"]


@pytest.mark.slow
def test_a_sweep_leaves_a_users_table_and_an_edited_one_alone(main, tmp_path):
    flags, table = (*FLAGS, "--sweep=epochs=1,2"), tmp_path / "work/table.csv"
    write_system(tmp_path / "code")
    table.parent.mkdir()
    table.write_text("run,mine")
    assert "table.csv was not written by jsleep" in main(*flags)[0] and table.read_text() == "run,mine"
    table.unlink()
    assert main(*flags)[0] is None
    table.write_text("edited")
    message, output = main(*flags)
    assert message is None and "only printed" in output
    assert "table.csv has been edited" in main(*flags, "--overwrite")[0] and table.read_text() == "edited"


def test_no_command_replaces_the_files_of_another(work, finished, tmp_path):
    model, tables = jsleep.load_model(work, tmp_path / "code/mine.py"), write_tables(tmp_path / "new", seed=2)
    for path in tables.iterdir():
        np.savez(path, **{**np.load(path), "subject": f"new-{path.stem[-1]}"})
    commands = {
        "evaluated": lambda out: jsleep.evaluate_model(model, tables, out),
        "evaluated-fold": lambda out: jsleep.evaluate_model(model.member(0), tables, out),
        "compared": lambda out: jsleep.compare_runs([work], out),
        "compared-other": lambda out: jsleep.compare_runs([finished], out),
    }
    for name, command in commands.items():
        command(tmp_path / name)
        command(tmp_path / name)
    for name, command in commands.items():
        for folder in {*commands, "work"} - {name}:
            before = contents(tmp_path / folder)
            with pytest.raises(InputError, match=r"another recording or run|training run"):
                command(tmp_path / folder)
            assert contents(tmp_path / folder) == before


def test_a_full_cache_stops_the_run_and_skips_no_night(main, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write_system(tmp_path / "code")
    monkeypatch.setattr("numpy.savez", full)
    with pytest.raises(DiskFull, match=r"^[^\n]* the disk is full [^\n]*$"):
        jsleep.run(
            jsleep.override(jsleep.load_experiment("code/mine.py"), {"skip_bad": True}), "w", data="tables"
        )


@pytest.mark.slow
def test_a_full_workdir_gives_one_line_and_the_run_resumes(main, finished, tmp_path, monkeypatch):
    write_system(tmp_path / "code")
    with monkeypatch.context() as patch:
        patch.setattr("shutil.disk_usage", lambda _: types.SimpleNamespace(free=100))
        assert re.fullmatch(r"Error: \S+ cannot be written: the disk is full .*", main(*FLAGS)[0])
    assert (
        main(*FLAGS)[0] is None and read_results("work")["confusion"] == read_results(finished)["confusion"]
    )
