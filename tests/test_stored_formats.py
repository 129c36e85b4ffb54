"""What earlier releases stored still opens whole."""

import json
import re
import shutil

import numpy as np
import pytest

from jsleep import systems
from jsleep.comparing import scored_stages
from jsleep.config import override, parse_assignments
from jsleep.data import load_night, open_cohort
from jsleep.errors import InputError
from jsleep.files import digest
from jsleep.model import MODEL_FORMAT, load_model
from jsleep.run import rules_of, run
from jsleep.runs.preparation import prepare
from jsleep.scoring.outputs import STATISTICS_FORMAT
from jsleep.simulator import SimulatedCohort, write_cohort
from jsleep.workdir import (
    CODE_FORMAT,
    RESULTS_FORMAT,
    WORKDIR_FORMAT,
    as_begun,
    as_path,
    config_record,
    earlier_run,
)
from tests.fixtures.make import chirps
from tests.tiny import ROOT, read_predictions, tiny, write_tables

FORMATS = sorted((ROOT / "tests" / "fixtures").glob("format-*"))


@pytest.mark.parametrize(
    "file, newest",
    [
        ("run.json", WORKDIR_FORMAT),
        ("results.json", RESULTS_FORMAT),
        ("model.json", MODEL_FORMAT),
        ("code.json", CODE_FORMAT),
        ("*-statistics.json", STATISTICS_FORMAT),
    ],
)
def test_every_version_has_a_fixture(file, newest):
    versions = {
        json.loads(path.read_text())["format_version"] for folder in FORMATS for path in folder.rglob(file)
    }
    assert versions == set(range(1, newest + 1))


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_finished_workdir_opens_and_a_stopped_one_resumes(folder, tmp_path, capsys):
    folder = shutil.copytree(folder, tmp_path / "copy")
    record = json.loads((folder / "stopped" / "run.json").read_text())
    config = override(
        systems.default_config(record["system"]), record["config"] | {"data": str(folder / "tables")}
    )
    assert run(config, folder / "finished") == json.loads((folder / "finished" / "results.json").read_text())
    run(config, folder / "stopped")
    assert "resuming in pass 3" in capsys.readouterr().out
    resumed, finished = (read_predictions(folder / name).probabilities for name in ("stopped", "finished"))
    np.testing.assert_allclose(resumed, finished, atol=1e-3)


@pytest.mark.parametrize(
    "expected",
    [path for folder in FORMATS for path in sorted(folder.glob("models/*.txt"))],
    ids=lambda p: p.stem,
)
def test_a_stored_model_gives_the_probabilities_that_it_gave(expected):
    model = load_model(expected.with_suffix(""))
    np.testing.assert_allclose(model.predict(chirps(model.fs))[1], np.loadtxt(expected), atol=2e-3)


@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
def test_a_scored_night_is_read_back(folder):
    [table] = folder.glob("scored/*.csv")
    night, classes = scored_stages.read_stages(table)
    minutes = json.loads(next(folder.glob("scored/*.json")).read_text())["statistics"]["minutes"]
    assert minutes == {name: np.sum(night.rows.stage == index) / 2 for index, name in enumerate(classes)}
    assert scored_stages.were_simulated([table])


def test_a_workdir_and_a_model_of_format_1_keep_running_statistics(tmp_path):
    folder = as_path(shutil.copytree(FORMATS[0], tmp_path / "copy"))
    record = json.loads((folder / "stopped" / "run.json").read_text())
    config = override(
        systems.default_config("frft_bilstm"), record["config"] | {"data": str(folder / "tables")}
    )
    assert config.norm_statistics == "training" and as_begun(config, record).norm_statistics == "running"
    assert load_model(folder / "finished")._config.norm_statistics == "running"
    with pytest.raises(InputError, match="norm_statistics was 'running', now 'training'"):
        earlier_run(folder / "stopped", config, asked_for=["norm_statistics"])
    paper = override(config, {"variant": "paper"})
    with pytest.raises(InputError, match="--set=variant=default --set=norm_statistics=running") as refusal:
        earlier_run(folder / "stopped", paper)
    advice = parse_assignments(re.findall(r"--set=(\w+=\w+)", str(refusal.value)))
    assert earlier_run(folder / "stopped", override(paper, advice), asked_for=advice) == record


def test_a_workdir_of_format_1_goes_on_without_the_manifests_folds_that_it_never_read(tmp_path):
    written = write_cohort(SimulatedCohort(3, 40), tmp_path, ["Fpz-Cz"])
    rows = [f"{recording.name},{stages.name},s{i},{i // 2}" for i, (recording, stages) in enumerate(written)]
    (tmp_path / "manifest.csv").write_text("\n".join(["recording,hypnogram,subject,fold", *rows]))
    config = tiny(systems.default_config("frft_bilstm"), data=str(tmp_path), classifier="knn")
    expected = run(override(config, {"split": "random"}), tmp_path / "run")
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    del record["config"]["split"]
    (tmp_path / "run" / "code.json").unlink()
    (tmp_path / "run" / "run.json").write_text(json.dumps(record | {"format_version": 1}))
    assert len(prepare(config, rules_of(record | {"format_version": 1})).folds) == 3
    assert run(config, tmp_path / "run") == expected
    assert len(run(config, tmp_path / "new")["folds"]) == 2


def as_format_2(workdir, **changes):
    """Rewrites a run as the release that guessed would have left it, stopped before its results."""
    record = json.loads((workdir / "run.json").read_text())
    marks = json.loads((workdir / "code.json").read_text())["records"][0]["anywhere"]
    (workdir / "run.json").write_text(
        json.dumps(record | {"format_version": 2, "behaviour": marks} | changes)
    )
    for name in ("code.json", ".written.json", "results.json", "predictions.csv", "report.html"):
        (workdir / name).unlink()
    (workdir / "model").mkdir()
    (workdir / "model/model.json").write_text("{}")  # An estimator has no checkpoint to show that it began.


def test_a_stopped_run_that_guessed_its_codes_goes_on_once_it_is_given_the_same(tmp_path):
    for recording, hypnogram in write_cohort(SimulatedCohort(3, 40), tmp_path / "lab", ["Fpz-Cz"]):
        np.savetxt(hypnogram.with_suffix(".txt"), load_night(recording, hypnogram).stages, "%d")
        hypnogram.unlink()
    config = tiny(systems.default_config("frft_bilstm"), data=str(tmp_path / "lab"), classifier="knn")
    expected = run(override(config, {"stage_codes": "aasm"}), work := tmp_path / "run")["confusion"]
    cohort = open_cohort(config.data)
    files = [[entry.name, entry.subject, cohort.fingerprint(entry)] for entry in cohort.entries]
    as_format_2(work, config=config_record(config), data_fingerprint=digest(files))
    with pytest.raises(InputError, match="stage_codes"):
        run(config, work)
    with pytest.raises(InputError, match="a change in the stages"):
        run(override(config, {"stage_codes": "0:N1,1:W,2:N2,3:N3,4:REM"}), work)
    assert run(override(config, {"stage_codes": "aasm"}), work)["confusion"] == expected


def test_an_earlier_run_with_one_person_on_both_sides_finishes_and_says_so(tmp_path):
    data, test_data = (str(write_tables(tmp_path / name, seed=seed)) for seed, name in enumerate("ab"))
    config = tiny(systems.default_config("frft_bilstm"), data=data, test_data=test_data, classifier="knn")
    apart = override(config, {"cohort_settings": ("b.other_people=true",)})
    work = tmp_path / "run"
    assert not run(apart, work)["subjects_on_both_sides"]
    as_format_2(work, config=config_record(config))
    assert run(config, work)["subjects_on_both_sides"]
