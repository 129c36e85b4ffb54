"""The tutorial, and code that is defined in a notebook, in a real kernel."""

import re

import nbclient
import nbformat
import pytest

from tests.own_system import PARTS, SYSTEM
from tests.tiny import ROOT, write_tables

pytestmark = pytest.mark.slow


@pytest.fixture
def execute(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))

    def execute(notebook):
        """All that the cells printed."""
        nbclient.execute(notebook, cwd=tmp_path, timeout=600, kernel_name="python3")
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        return "".join(output.get("text", "") for output in outputs)

    return execute


def test_the_tutorial_learns_shows_its_progress_and_leaves_no_file(execute, tmp_path):
    tutorial = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    # The tutorial prints three decimals, and an order may wander back that close. With no gradient it stays exactly.
    moved = "print('Moved:', [bool(w['params']['order'] != np.float32(0.95)) for w in result.weights])"
    tutorial.cells.append(nbformat.v4.new_code_cell(moved))
    printed = execute(tutorial)
    assert float(re.search(r"Simulated data: .* kappa (\S+)", printed)[1]) > 0.4
    assert "Moved: [True, True]" in printed
    assert len(orders := re.findall(r"order (\S+),", printed)) == 2 and set(orders) != {"0.950"}
    assert "100%|" in printed and "pass 8 of 8" in printed
    assert not list(tmp_path.iterdir())


def test_code_that_is_redefined_in_a_notebook_gets_no_stale_result(execute, tmp_path):
    write_tables(tmp_path / "tables")
    attempt = """
def attempt(workdir):
    try:
        return round(jsleep.run(Mine(data="tables", folds=2), workdir)["kappa"], 1)
    except jsleep.InputError as error:
        return str(error)
"""
    cells = [
        PARTS + SYSTEM.replace("import parts", "").replace("parts.", "") + attempt,
        "print('first:', attempt('a'), 'again:', attempt('a'))",
        "GAIN['all'] = 0.0\nprint('no gain:', attempt('b'))\nGAIN['all'] = 1.0",
        "original = inputs\ndef inputs(night):\n    return 0 * night.features\nprint('zeros:', attempt('c'))",
        "inputs = original\n"
        + PARTS[PARTS.index("class Network") :].replace("relu", "tanh")
        + "print(attempt('a'))",
    ]
    printed = execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells]))
    first, again, no_gain, zeros = (
        float(re.search(rf"{name}: (\S+)", printed)[1]) for name in ("first", "again", "no gain", "zeros")
    )
    assert first == again > 0.6 and max(no_gain, zeros) < 0.15
    assert printed.count("already finished") == 1 and "change in the network's output" in printed
