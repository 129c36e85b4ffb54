"""Every experiment file, at a tiny size."""

import csv
import dataclasses
import json

import numpy as np
import pytest

from jsleep.config import Config, override
from jsleep.errors import InputError
from jsleep.experiment import Sweep, load_experiment, runs_of
from jsleep.run import run
from jsleep.sweep import run_sweep
from jsleep.systems.frft_bilstm import FrftBilstm
from jsleep.workdir import read_results
from tests.tiny import ROOT, read_predictions, tiny, write_tables

pytestmark = pytest.mark.tiny_runs
FILES = [
    str(path.relative_to(ROOT / "experiments"))
    for path in sorted((ROOT / "experiments").rglob("*.py"))
    if "\nEXPERIMENT = " in path.read_text()
]
TESTED_BELOW = {
    "explanations.py",
    "nightnet/open_cohorts.py",
    "compare.py",
    "evaluate.py",
    "leakage_audit.py",
    "michielli/search.py",
    "yang/table1.py",
}


def load(file):
    return load_experiment(str(ROOT / "experiments" / file))


def grouped(file):
    """Files of one system go to the worker that has compiled it."""
    systems = {
        "michielli": "cascaded_lstm",
        "yildirim": "cnn1d",
        "yang": "cnn_lstm",
        "mousavi": "sleepeegnet",
    }
    folder = file.split("/")[0]
    return pytest.param(file, marks=[pytest.mark.xdist_group(systems[folder])] if folder in systems else [])


def smallest(config):
    return tiny(config, epochs=2, folds_in_memory=1)


@pytest.mark.parametrize("file", FILES)
def test_a_file_is_headed_by_its_command(file):
    heading = (ROOT / "experiments" / file).read_text().split('"""')[1]
    assert f"python -m jsleep.main --experiment=experiments/{file}" in heading
    if file.split("/")[0] in ("you", "michielli", "yildirim", "yang", "mousavi"):
        assert "Published" in heading


@pytest.mark.parametrize("file", [grouped(file) for file in FILES if file not in TESTED_BELOW])
def test_a_file_runs(file, tmp_path, capsys):
    experiment = load(file)
    if isinstance(experiment, Config):
        assert run(smallest(experiment), tmp_path)["n_epochs"] == len(read_predictions(tmp_path)) > 0
    elif isinstance(experiment, Sweep):
        # Every variant's config is checked at its real size; the first and the last are trained.
        assert len(set(runs_of(experiment, {"data": "folder"}).values())) == len(experiment.variants)
        first, *_, last = runs_of(experiment, {}, smallest).items()
        run_sweep(experiment, dict([first, last]), tmp_path)
        rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
        assert [row["run"] for row in rows] == [first[0], last[0]]
        assert all(row["simulated"] == "True" and not row["published_accuracy"] for row in rows)
        assert "Scores by run" in (tmp_path / "report.html").read_text()
    else:
        override(experiment, experiment.tiny).execute(tmp_path)
        assert capsys.readouterr().out


def test_the_audit_finds_the_leak_in_subjects_that_can_only_be_memorised(tmp_path):
    rng = np.random.default_rng(0)
    for subject in range(4):  # Each subject has a code of its own for the stages.
        stages = rng.integers(5, size=160)
        features = (rng.normal(size=(5, 20))[stages] + 0.1 * rng.normal(size=(160, 20))).astype(np.float32)
        np.savez(tmp_path / f"{subject}.npz", features=features, stages=stages, subject=f"s{subject}")
    audit = load("leakage_audit.py")
    settings = {"data": str(tmp_path), "epochs": 10, "learning_rate": 0.02, "hidden": 16, "classifier": "mlp"}
    honest, epoch_wise, chosen = run_sweep(
        audit, runs_of(audit, {}, lambda config: tiny(config, **settings)), tmp_path / "audit"
    )
    assert [row["subjects_on_both_sides"] for row in (honest, epoch_wise, chosen)] == [False, True, True]
    assert honest["accuracy"] < 0.5 and epoch_wise["accuracy_low"] > 0.2 and chosen["accuracy_difference"] > 0


@pytest.mark.xdist_group("cascaded_lstm")
def test_the_search_chooses_on_validation_and_shows_no_other_test_score(tmp_path):
    search = load("michielli/search.py")
    runs = dict(list(runs_of(search, {}, smallest).items())[:2])
    *candidates, choice = run_sweep(search, runs, tmp_path)
    assert not any("accuracy" in row for row in candidates)
    by_run = [read_results(folder)["folds"] for folder in sorted(tmp_path.glob("0*"))]
    best = [max(fold, key=lambda own: own["validation_accuracy"]) for fold in zip(*by_run, strict=True)]
    expected = np.average([fold["accuracy"] for fold in best], weights=[fold["n_epochs"] for fold in best])
    assert choice["accuracy"] == pytest.approx(expected)


@pytest.mark.xdist_group("cnn_lstm")
def test_yangs_table_trains_its_cnns_once_unless_they_differ(tmp_path, capsys):
    table = load("yang/table1.py")
    runs = runs_of(table, {}, smallest)
    run_sweep(table, runs, tmp_path)
    said = "".join(capsys.readouterr())
    assert said.count("Training cnn, folds 0-0: 100%") == 1 and "Recall of each stage" in said
    run(runs["CNN-LSTM"], tmp_path / "alone")
    assert (tmp_path / "01-cnn-lstm/predictions.csv").read_text() == (
        tmp_path / "alone/predictions.csv"
    ).read_text()

    capsys.readouterr()
    longer = {"longer": override(runs["CNN"], {"pretraining_share": 1.0})}
    run_sweep(table, {"CNN": runs["CNN"], **longer}, tmp_path)
    assert "trains its own" in capsys.readouterr().out
    assert len(read_results(tmp_path / "01-longer")["curves"]["cnn"]["loss"][0]) == 2


def test_runs_are_compared_only_on_the_same_subjects(tmp_path):
    config = tiny(FrftBilstm(), data=str(write_tables(tmp_path / "tables")), classifier="knn")
    configs = {
        "knn": config,
        "svm": dataclasses.replace(config, classifier="svm"),
        "fewer": dataclasses.replace(config, nights=("night0", "night1")),
    }
    kappa = {name: run(config, tmp_path / name)["kappa"] for name, config in configs.items()}

    def compare(*names):
        return override(load("compare.py"), {"runs": [str(tmp_path / name) for name in names]}).execute(
            tmp_path
        )

    row = compare("knn", "svm")[1]
    assert row["kappa_low"] <= row["kappa_difference"] == pytest.approx(kappa["svm"] - kappa["knn"])
    with pytest.raises(InputError, match="subjects"):
        compare("knn", "fewer")


def test_a_model_is_evaluated_on_another_cohort_without_training(tmp_path):
    config = tiny(FrftBilstm(), data=str(write_tables(tmp_path / "tables")), learning_rate=0.03, epochs=6)
    run(config, tmp_path / "run")
    other = write_tables(tmp_path / "other", lengths=[50, 60], seed=1)
    evaluate = override(load("evaluate.py"), {"model": str(tmp_path / "run"), "data": str(other)})
    with pytest.warns(UserWarning, match="s0, s1 were among"):
        evaluate.execute(tmp_path / "evaluation")
    results = json.loads((tmp_path / "evaluation" / "evaluation.json").read_text())
    assert results["n_epochs"] == 110 and results["accuracy"] > 0.7
    with pytest.raises(InputError, match="holds a training run"):
        evaluate.execute(tmp_path / "run")


def test_the_explanations_are_measured_with_trained_and_random_weights(tmp_path):
    task = load("explanations.py")
    model = str(ROOT / "tests" / "fixtures" / "format-1" / "models" / "cnn1d")
    override(task, {**task.tiny, "model": model}).execute(tmp_path)
    events, sums = (
        list(csv.DictReader((tmp_path / f"{n}.csv").read_text().splitlines())) for n in ("events", "sums")
    )
    assert [row["Weights"] for row in events] == ["trained"] * 2 + ["random 0"] * 2
    assert 0 < float(events[0]["N2: both"]) != float(events[2]["N2: both"])
    assert float(sums[0]["Error of sum"]) < 0.02
