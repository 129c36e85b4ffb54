"""`python -m jsleep.score`, with the starter weights on simulated nights."""

import json
import subprocess
import sys

import pytest

from jsleep import scoring
from jsleep.cli import score
from jsleep.data import read_hypnogram
from jsleep.simulator import SimulatedCohort, write_cohort
from tests.report.reading import Page
from tests.scoring.nights import read_rows


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    cohort = SimulatedCohort(subjects=2, epochs=121)
    return write_cohort(
        cohort, tmp_path_factory.mktemp("nights"), channels=["EEG O2-M1", "EEG C4-M1"], fs=128
    )


def command(*arguments):
    """Runs the command in this process, and returns its exit status or message."""
    with pytest.raises(SystemExit) as ending:
        score.main(list(map(str, arguments)))
    return ending.value.code


@pytest.mark.slow
def test_a_folder_and_a_bad_file_end_in_one_table_and_a_failing_status(nights, tmp_path):
    (tmp_path / "bad.edf").write_text("not a recording")
    arguments = [tmp_path / "bad.edf", nights[0][0].parent, f"--out={tmp_path}"]
    done = subprocess.run([sys.executable, "-m", "jsleep.score", *arguments], capture_output=True, text=True)

    assert done.returncode == 1
    assert "bad.edf" in done.stderr and "Traceback" not in done.stderr
    for words in (
        "simulated signals alone",
        "--init_from=starter",
        "staged from C4-M1",
        "(simulated)",
        "failed",
    ):
        assert words in done.stdout
    assert [bool(row["error"]) for row in read_rows(tmp_path / "summary.csv")] == [True, False, False]
    for recording, _ in nights:
        stages = [row["stage"] for row in read_rows(tmp_path / f"{recording.stem}.csv")]
        assert len(stages) == 121 and stages == scoring.score(recording).labels
        page = Page((tmp_path / f"{recording.stem}.html").read_text(encoding="utf-8"))
        assert "simulated night" in page.text and "starter weights" in page.text


def test_every_flag_reaches_the_outputs(nights, tmp_path, capsys):
    recording, hypnogram = nights[0]
    codes = tmp_path / "codes.txt"
    codes.write_text("\n".join(str(7 + stage) for stage in read_hypnogram(hypnogram).stages))
    status = command(
        recording,
        f"--out={tmp_path / 'out'}",
        f"--hypnogram={codes}",
        "--stage_codes=7:W,8:N1,9:N2,10:N3,11:REM",
        "--channels=O2-M1",
        "--lights_off=23:05",
        "--lights_on=3000s",
        "--formats=edf",
    )
    assert status == 0
    written = {path.name.removeprefix(recording.stem) for path in (tmp_path / "out").iterdir()}
    assert written == {".csv", "-statistics.json", "-stages.edf", ".written"}
    record = json.loads((tmp_path / "out" / f"{recording.stem}-statistics.json").read_text())
    assert (record["channels"], record["lights_off"], record["lights_on"]) == (["O2-M1"], 300, 3000)
    assert record["agreement"]["kappa"] > 0.3
    assert f"kappa {record['agreement']['kappa']:.3f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["night.edf"], "--out=DIR"),
        (["night.edf", "--out=out", "--modle=run"], "Did you mean --model?"),
        (["night.edf", "--out=out", "--model=nowhere"], "there is no model here"),
        (["night.edf", "--out=out", "--fold=99"], "no fold 99"),
        (["night.edf", "--out=out", "--experiment=cnn1d"], "system is nightnet, not cnn1d"),
    ],
)
def test_a_mistake_is_one_message(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert message in command(*arguments)
    assert not list(tmp_path.iterdir())
