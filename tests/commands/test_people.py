"""One person or one night on both sides of a run, and what a run's shared files say of people."""

import json
import shutil

import numpy as np
import openpyxl
import pytest

import jsleep
from jsleep import scoring
from jsleep.runs.preparation import prepare
from jsleep.runs.study import open_study
from jsleep.simulator import SimulatedCohort
from tests.data.writers import WORDS, write, write_edf, write_night
from tests.tiny import ROOT, tiny

pytestmark = [pytest.mark.tiny_runs, pytest.mark.xdist_group("people")]
SYSTEM = ROOT / "experiments" / "own_system.py"
PATIENTS = ["Surname_Anna", "Surname_Ben"]


def write_simulated(path, number, channels=("C4-M1",), gain=1, **options):
    cohort = SimulatedCohort(4, 20)
    night = cohort.load(cohort.entries[number], channels, 100)
    write(path.with_suffix(".txt"), "\n".join(WORDS[stage] for stage in night.stages))
    signals = {name: gain * night.signals[:, place].ravel() for place, name in enumerate(channels)}
    return write_edf(path, signals, seconds=600, **options)


def configured(**settings):
    return tiny(jsleep.load_experiment(SYSTEM), folds=2, **settings)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Surname_Lab")
    for number, name in enumerate(PATIENTS):
        write_simulated(folder / f"clinic/{name}.edf", number, patient=f"Surname{number} X X X")
    write(folder / "Surname.csv", "subject,fold\n" + "\n".join(f"{name},{name}" for name in PATIENTS))
    settings = {"nights": PATIENTS, "cohort_settings": {"clinic": {"nights": PATIENTS}}}
    jsleep.run(
        configured(data=str(folder / "clinic"), split=str(folder / "Surname.csv"), **settings), folder / "run"
    )
    return folder / "run"


@pytest.fixture(scope="module")
def model(workdir):
    return jsleep.load_model(workdir, SYSTEM)


@pytest.mark.parametrize(
    ("trained", "tested", "patient", "is_one"),
    [
        ("a/SC4001E0-PSG", "b/SC4002E0-PSG", "X", True),
        ("a/P01_night1", "b/p01", "X", True),
        ("visit1/anna", "visit2/anna", "X", True),
        ("a/x", "b/y", "A17", True),
        ("a/night1", "b/night1", "anonymous", False),
        ("a/sub-01/sub-01_eeg", "b/sub-01/sub-01_eeg", "X", False),
    ],
)
def test_a_person_in_the_test_cohort_is_refused(tmp_path, trained, tested, patient, is_one):
    folders = [str(tmp_path / name.split("/")[0]) for name in (trained, tested)]
    for name in (trained, tested):
        write_night(tmp_path, f"{name}.edf", f"{name}.txt", patient=f"{patient} X X X")
        write(tmp_path / name.split("/")[0] / "dataset_description.json", json.dumps({"Name": name}))
    pooled = open_study(jsleep.Config(data=folders))
    assert len({night.subject for night in pooled.nights}) == (1 if is_one else 2)
    if is_one:
        with pytest.raises(jsleep.InputError, match="same person would be both trained and tested"):
            open_study(jsleep.Config(data=folders[0], test_data=folders[1]))


def test_a_copy_is_refused_within_a_cohort_and_across_two(tmp_path):
    for number in range(2):
        write_simulated(tmp_path / f"lab/n{number}.edf", number)
    write_simulated(
        tmp_path / "exports/x.edf", 1, ("Fpz-Cz", "C4-M1"), gain=0.5, bdf=True, patient="B9 X X X"
    )
    with pytest.raises(jsleep.InputError, match="x of exports is a copy of n1 of lab"):
        prepare(configured(data=str(tmp_path / "lab"), test_data=str(tmp_path / "exports")))
    with pytest.raises(jsleep.InputError, match="is a copy of"):
        prepare(configured(data=str(tmp_path), channels=["C4-M1"]))
    job = prepare(configured(data=str(tmp_path / "lab")))
    assert job.facts["unidentified_nights"] == 2 and "unidentified" in [note.code for note in job.notes]


def test_the_model_and_the_manuscript_name_nobody(workdir):
    shared = [
        path for name in ("model", "manuscript") for path in (workdir / name).rglob("*") if path.is_file()
    ]
    assert {"subjects.csv", "folds.tex", "captions.md", "model.json"} <= {path.name for path in shared}
    assert [path.name for path in shared if b"surname" in path.read_bytes().lower()] == []
    assert "Subject 2" in (workdir / "manuscript/subjects.csv").read_text()
    assert "Surname_Ben" in (workdir / "report.html").read_text()


def test_a_folder_for_each_patient_names_nobody_either(model, tmp_path):
    for number, name in enumerate(PATIENTS, 2):
        write_simulated(tmp_path / f"{name}/night.edf", number)
    jsleep.evaluate_model(model, [tmp_path / name for name in PATIENTS], tmp_path / "out")
    files = list((tmp_path / "out/manuscript").iterdir())
    assert files and not any("surname" in f"{path.name}{path.read_bytes()}".lower() for path in files)


@pytest.mark.filterwarnings("ignore:.*staged from")
@pytest.mark.parametrize(
    ("name", "number", "options", "channel", "folds"),
    [
        ("export", 0, {"gain": 2}, "C4-M1", [0]),
        ("export", 1, {"channels": ("Fpz-Cz", "C4-M1")}, "Fpz-Cz", [1]),
        ("later", 2, {"patient": "SURNAME1 X X X"}, "C4-M1", [1]),
        ("Surname_Anna_night2", 2, {}, "C4-M1", [0]),
        ("stranger", 2, {}, "C4-M1", [0, 1]),
    ],
)
def test_an_expert_is_compared_with_the_folds_that_never_saw_the_person(
    model, tmp_path, name, number, options, channel, folds
):
    path = write_simulated(tmp_path / f"{name}.edf", number, **options)
    scored = scoring.score(path, model, channels=[channel], hypnogram=path.with_suffix(".txt"))
    assert scored.provenance["folds"] == folds
    expected = np.mean([model.member(fold).predict(scored.night)[1] for fold in folds], axis=0)
    np.testing.assert_allclose(scored.probabilities, expected, atol=1e-5)


def test_a_night_that_shows_who_a_person_is_counts_for_their_earlier_nights(model, tmp_path):
    for name, number in {"P9_night1": 2, "P9_night2": 1}.items():
        write_simulated(tmp_path / f"lab/{name}.edf", number)
    assert jsleep.evaluate_model(model, tmp_path / "lab", tmp_path / "out")["method"]["held_out_nights"] == 2
    with pytest.raises(jsleep.InputError, match="has no fold that was not"):
        jsleep.evaluate_model(model.member(0), tmp_path / "lab", tmp_path / "seen")


def test_jsleeps_own_stages_are_never_the_experts(model, tmp_path):
    recording = write_simulated(tmp_path / "lab/n1.edf", 2)
    scoring.score(recording, model).save(tmp_path / "out", ["csv", "edf", "bids"])
    stages = (tmp_path / "out/n1.csv").read_text()
    write(tmp_path / "out/n1.txt", stages.replace(",", ";").replace(".", ","), "utf-16")
    book = openpyxl.Workbook()
    for line in stages.splitlines():
        book.active.append(line.split(","))
    book.save(tmp_path / "out/n1.xlsx")
    for ours in ("n1.csv", "n1.txt", "n1.xlsx", "n1-stages.edf", "n1_events.tsv"):
        folder = tmp_path / ours
        folder.mkdir()
        for file in (recording, tmp_path / "out" / ours):
            shutil.copy(file, folder)
        with pytest.raises(jsleep.InputError, match=r"no hypnogram.*jsleep wrote"):
            jsleep.open_cohort(folder)
        with pytest.raises(jsleep.InputError, match="jsleep wrote these stages"):
            jsleep.open_cohort(write(folder / "list.csv", f"recording,hypnogram,subject\nn1.edf,{ours},a"))
    (tmp_path / "out/n1.txt").unlink()
    cohort = jsleep.open_cohort(shutil.copytree(tmp_path / "out", tmp_path / "lab", dirs_exist_ok=True))
    assert cohort.problems == () and cohort.pairs["n1"].hypnogram.name == "n1.txt"
