import csv
import dataclasses
import io
import json
import os
import re
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from PIL import Image

from jsleep import InputError, plots
from jsleep.formats.written import replace_unedited
from jsleep.report import manuscript, markup, references
from jsleep.report.manuscript import Figure, Table
from jsleep.report.wording import percent
from jsleep.runs.outputs import write_manuscript, write_report, write_results
from jsleep.runs.workdir import Workdir
from jsleep.training import panels
from tests.commands.bucket import Bucket
from tests.evaluation.examples import make_predictions, make_results
from tests.report.reading import Page
from tests.tiny import ROOT

AWKWARD = r"[a]*b_c_ & 5% $x$ #1 {d} ~e^f \input{g} <h> | `i` --j α"
TABLE = Table(
    name="../My table",
    caption=AWKWARD,
    header=["Name", "n", "Share", "Change"],
    rows=[[AWKWARD, np.int64(12345), 1 / 3, -0.25], ["=1+1", 0, None, np.nan]],
    formats={"Share": percent},
)
PREDICTIONS = make_predictions([0.9], epochs=40)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_csv_keeps_every_digit_and_runs_no_formula():
    _, first, second = csv.reader(io.StringIO(TABLE.files()["csv"].decode()))
    assert first == [AWKWARD, "12345", repr(1 / 3), "-0.25"] and second == ["'=1+1", "0", "", ""]


@given(st.text(r"ab1 _*`[]()<>|\&;#~$!-+:", min_size=1, max_size=12).map(lambda text: " ".join(text.split())))
def test_a_markdown_parser_reads_back_what_was_written(name):
    table = dataclasses.replace(TABLE, caption=f"{name} said", rows=[[name, 12345, 1 / 3, None]])
    html = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table.files()["md"].decode())
    page = Page(html)
    assert page.text == " ".join(f"{name} said Name n Share Change {name} 12,345 33.3% –".split())
    assert {tag for tag, _ in page.elements} == {"p", "table", "thead", "tbody", "tr", "th", "td"}


@given(st.text(r"a1 \{}$&#^_%~-", max_size=12))
def test_latex_is_left_no_special_character(name):
    harmless = r"\\[&%$#_{}]|\\text(backslash|asciitilde|asciicircum)\{\}|-\{\}|\$-\$"
    assert not set(re.sub(harmless, "", markup.latex(name))) & set(r"\{}$&#^_%~")


def test_a_long_table_goes_on_in_further_floats_and_loses_no_row():
    rows = [[f"s{n}", n, 0.5, -0.5] for n in range(81)]
    text = dataclasses.replace(TABLE, rows=rows).files()["tex"].decode()
    assert text.count(r"\toprule") == 3 and text.count(r"\label{tab:my_table}") == 1
    assert all(rf"s{n} & {n} & 50.0\% & $-$0.500 \\" in text for n in range(81))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, with booktabs")
def test_latex_compiles(tmp_path):
    replace_unedited(tmp_path, manuscript.all_files([dataclasses.replace(TABLE, rows=[*TABLE.rows] * 21)]))
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{my_table}\end{document}"
    (tmp_path / "paper.tex").write_text(source)
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("wide", "inches"), [(False, 3.5), (True, 7.2)])
def test_a_figure_has_a_columns_width_and_real_text(wide, inches):
    files = Figure(name="a", caption="", draw=lambda ax: plots.hypnogram([0, 1], ax=ax), wide=wide).files()
    assert Image.open(io.BytesIO(files["png"])).width == round(300 * inches)
    assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", files["pdf"])[1]) == pytest.approx(72 * inches)
    assert b"/FontFile2" in files["pdf"] and b"/ToUnicode" in files["pdf"] and b"/Type3" not in files["pdf"]


def test_characters_that_no_font_has_give_one_warning():
    with pytest.warns(UserWarning, match="boxes") as caught:
        Figure(name="a", caption="", draw=lambda ax: ax.set_title("\U00012000\U00012001")).files()
    assert len(caught) == 1


def test_only_untouched_files_of_ours_are_replaced_or_removed(tmp_path):
    folder = tmp_path / "manuscript"
    replace_unedited(folder, manuscript.all_files([TABLE, TABLE], texts={"methods.md": "old"}))
    assert {"my_table.tex", "my_table_2.tex"} <= contents(folder).keys()
    users_files = {"methods.md": b"edited", "draft.tex": b"mine"}
    for name, content in users_files.items():
        (folder / name).write_bytes(content)
    with pytest.warns(UserWarning, match="methods.md"):
        replace_unedited(folder, manuscript.all_files([TABLE], texts={"methods.md": "new"}))
    assert "my_table_2.tex" not in contents(folder)
    (tmp_path / "run.json").touch()
    Workdir(tmp_path).clear()
    assert contents(folder) == users_files


def test_a_file_in_the_folders_place_costs_no_result(tmp_path):
    (tmp_path / "manuscript").write_text("mine")
    with pytest.warns(UserWarning, match="is a file"):
        write_report(Workdir(tmp_path), make_results(PREDICTIONS), PREDICTIONS)
    assert (tmp_path / "results.json").exists() and (tmp_path / "manuscript").read_text() == "mine"


@pytest.mark.slow
def test_a_finished_run_gives_the_same_files_again_with_the_systems_own(tmp_path, drawn_figures):
    rng, words = np.random.default_rng(0), {"caption": "c", "x_label": "x", "y_label": "y"}
    added = [
        panels.Curves(title="Cost", **words, lines={"a": np.array([1, np.nan, 3, 2], np.float32)}),
        panels.Heatmap(title="Map", **words, values=np.array([[0, np.nan, 2]]), rows=np.array(["r"])),
        panels.Distributions(title="Boxes", caption="", samples={"f": {"W": rng.normal(size=99), "N1": []}}),
        panels.Table(title="Kept", caption="", columns=["a", "b"], rows=[["x", 1e-9]]),
    ]
    data = {"name": "toy", "simulated": True, "n_nights": 2, "n_subjects": 2}
    summary = make_results(PREDICTIONS, format_version=1, curves={}, data=data)
    write_results(Workdir(tmp_path), summary, PREDICTIONS)
    write_report(Workdir(tmp_path), summary, PREDICTIONS, added)
    first = contents(tmp_path / "manuscript")
    again = contents(write_manuscript(tmp_path, tmp_path / "again"))
    assert first.keys() == again.keys() >= {"cost.pdf", "map.png", "boxes.pdf", "kept.tex"}
    assert all(first[name] == again[name] for name in first if not name.endswith((".pdf", ".json")))
    captioned = [name for name in first if name.endswith((".md", ".tex"))]
    assert all(b"simulated" in first[name] for name in captioned)
    assert first["captions.md"].count(b"toy (simulated)") == sum(name.endswith(".pdf") for name in first)


@pytest.mark.slow
def test_files_are_written_to_a_bucket_and_cleared_there():
    script = """
from jsleep.formats.written import replace_unedited
from jsleep.report import manuscript
replace_unedited("gs://lab/run/manuscript", manuscript.all_files(texts={"old.md": "old", "a.md": "old"}))
replace_unedited("gs://lab/run/manuscript", manuscript.all_files(texts={"a.md": "new"}))
"""
    with Bucket() as bucket:
        threading.Thread(target=bucket.serve_forever, daemon=True).start()
        environment = os.environ | bucket.environment()
        done = subprocess.run(
            [sys.executable, "-W", "error::UserWarning", "-c", script], cwd=ROOT, env=environment
        )
        bucket.shutdown()
    assert done.returncode == 0 and "run/manuscript/old.md" not in bucket.objects
    assert bucket.objects["run/manuscript/a.md"][0] == b"new"


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/format-1/finished", tmp_path / "run")


def test_a_run_of_the_first_release_gives_its_own_numbers_and_no_version_of_today(released):
    stored = json.loads((released / "results.json").read_text())
    folder = write_manuscript(released)
    measured, low, _ = csv.DictReader(io.StringIO((folder / "scores.csv").read_text()))
    assert (float(measured["Kappa"]), float(low["Kappa"])) == (
        stored["kappa"],
        stored["intervals"]["kappa"][0],
    )
    text = (folder / "methods.md").read_text()
    assert "jsleep 0.1.0 and JAX (" in text and references.SYSTEMS["frft_bilstm"].doi in text
    assert "shuffle_nights=true" in text and "norm_statistics" not in text


def test_an_evaluation_of_the_first_release(released):
    stored = json.loads((released / "results.json").read_text())
    for key in ("folds", "config", "jsleep_version", "curves", "parts", "published", "protocol", "devices"):
        del stored[key]
    (released / "results.json").unlink()
    (released / "evaluation.json").write_text(json.dumps(stored | {"trained_on": "clinic"}))
    assert "trained on nights from clinic" in (write_manuscript(released) / "methods.md").read_text()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("results.json", '{"format_version": 1}', "damaged"),
        ("panels.json", '{"format_version": 1, "panels": [{"kind": "Pie"}]}', "damaged"),
        ("predictions.csv", "", "predictions.csv"),
        ("manuscript", "", "is a file"),
    ],
)
def test_a_damaged_run_is_named(released, name, content, words):
    (released / name).write_text(content)
    with pytest.raises(InputError, match=words):
        write_manuscript(released)
