"""No figure can cost a finished run its results."""

import json

import pytest

import jsleep
from jsleep.report.run_report import RunReport
from jsleep.runs.workdir import Workdir
from tests.own_system import write_system
from tests.tiny import read_predictions, read_results

FLAGS = ("--experiment=code/mine.py", "--data=tables", "--folds=2", "--workdir=work")
TABLE = 'Table(title="First", caption="", columns=["a"], rows=[[1]], note="From the table.")'
pytestmark = pytest.mark.tiny_runs


def with_second_panel(folder, code):
    """A system whose `panels` gives a table, and then what `code` gives."""
    path = write_system(folder / "code", "phases=(phase,)", "phases=(phase,), panels=panels")
    function = f"def panels(inspection):\n    yield {TABLE}\n    yield {code}\n"
    path.write_text(f"import sys\nfrom jsleep.training.panels import Table\n\n{function}\n{path.read_text()}")


def assert_stored(work):
    results = read_results(work)
    assert results["kappa"] > 0.6 and len(read_predictions(work)) == results["n_epochs"]
    assert jsleep.load_model(work, "code/mine.py").card["scores"]["kappa"] == results["kappa"]
    return results


@pytest.mark.parametrize(
    "code, noted", [("inspection.probe('net', 'gates')", ""), ("{}['gates']", "KeyError: 'gates'")]
)
def test_a_figure_that_does_not_apply_is_left_out_and_one_that_fails_is_a_note(main, tmp_path, code, noted):
    with_second_panel(tmp_path, code)
    message, output = main(*FLAGS)
    results, page = assert_stored("work"), (tmp_path / "work/report.html").read_text()
    assert message is None and list(results["tables"]) == ["First"] and "From the table." in page
    failures = [note for note in results["notes"] if "because of an error" in note]
    assert len(failures) == bool(noted) and all(noted in note and note in output for note in failures)


def test_explanations_and_a_report_that_fail_are_notes(main, tmp_path, monkeypatch):
    write_system(tmp_path / "code")
    with monkeypatch.context() as patch:
        patch.setattr("jsleep.explain.reliance.by_feature", lambda *_: 1 / 0)
        patch.setattr(RunReport, "page", lambda _: [][0])
        assert main(*FLAGS)[0] is None
        notes = " ".join(assert_stored("work")["notes"])
        assert "ZeroDivisionError" in notes and "IndexError" in notes
        assert main(*FLAGS)[0] is None and not (tmp_path / "work/report.html").exists()
    assert main(*FLAGS)[0] is None and (tmp_path / "work/report.html").exists()


def test_a_run_that_dies_in_a_figure_has_its_results_and_the_same_command_draws_them(main, tmp_path):
    with_second_panel(tmp_path, "sys.exit(9)")
    assert main(*FLAGS)[0] == 9
    before, model = assert_stored("work"), (tmp_path / "work/model/model.json").read_text()
    with Workdir("work").locked():  # As while another job of a sweep is still drawing.
        assert "still writing" in main(*FLAGS)[1]
    with_second_panel(tmp_path, TABLE.replace("First", "Second"))
    assert "already finished" in main(*FLAGS)[1]
    after = read_results("work")
    assert (
        after["confusion"] == before["confusion"] and after["explanations"] and "awaits_figures" not in after
    )
    assert len(json.loads((tmp_path / "work/panels.json").read_text())["panels"]) == 2
    assert after["notes"].count("From the table.") == 1
    assert (tmp_path / "work/report.html").exists() and (
        tmp_path / "work/model/model.json"
    ).read_text() == model
