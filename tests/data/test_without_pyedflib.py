"""pyedflib is not installed on the Pythons for which it has no wheel."""

import subprocess
import sys
import warnings

import pytest

from jsleep import data
from jsleep.data.recordings.edf_header import read_header
from jsleep.errors import InputError
from tests.data.writers import eeg, write_edf

# Simulates a night, scores it, exports the stages as EDF+ and reads both files back.
WHOLE_JOB = """
import pathlib, runpy, sys
sys.modules["pyedflib"] = None
from jsleep import data, scoring
from tests.scoring.nights import ToneModel

folder = pathlib.Path(sys.argv[1])
sys.argv[1:] = [str(folder / "night"), "--subjects=1", "--epochs=120"]
try:
    runpy.run_module("jsleep.simulator", run_name="__main__")
except SystemExit as end:
    assert not end.code, end.code
recording = max(folder.rglob("*.edf"), key=lambda path: path.stat().st_size)
scored = scoring.score(recording, ToneModel(), channels=["Fpz-Cz"])
night = data.load_night(recording, scored.save(folder / "scored", ["edf"])[-1], channels=["Fpz-Cz"])
print(len(night.signals), night.stages.tolist() == scored.stages.tolist())
"""


def outcome(path, channel):
    """The samples or the refusal, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = data.load_night(path, channels=[channel]).signals.tobytes()
        except InputError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


def outcomes_with_and_without(path, channel):
    pytest.importorskip("pyedflib")
    first = outcome(path, channel)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pyedflib", None)
        return first, outcome(path, channel)


@pytest.mark.parametrize(
    ("options", "cut", "loads"),
    [
        ({}, 0, True),
        ({"bdf": True}, 0, True),
        ({"notes": [(3, 0, "Lights off")]}, 0, True),
        ({"onsets": [*range(150), *range(210, 360)]}, 0, True),
        ({"records": -1}, 0, True),
        ({"unit": ""}, 0, True),
        ({}, 100, True),
        ({"onsets": [*range(150), *range(100, 250)]}, 0, False),
        ({}, 70_000, False),
    ],
)
def test_a_file_has_the_same_outcome(tmp_path, options, cut, loads):
    path = write_edf(tmp_path / "night.edf", {"C3-M2": eeg(seed=1), "C4-M1": eeg()}, **options)
    path.write_bytes(path.read_bytes()[: -2 * cut or None])
    first, second = outcomes_with_and_without(path, "C4-M1")
    assert first == second
    assert isinstance(second[0], bytes) == loads


def test_real_files_have_the_same_outcome(real_data):
    loaded = 0
    for path in [*real_data.glob("forms/recordings/*"), *real_data.glob("public-files/*.?df")]:
        try:
            labels = [signal.label for signal in read_header(path).signals if not signal.holds_annotations]
        except InputError:
            continue
        for label in labels[-1:]:
            first, second = outcomes_with_and_without(path, label)
            assert first == second, path
            loaded += isinstance(second[0], bytes)
    assert loaded >= 5


def test_a_night_is_simulated_scored_exported_and_read(tmp_path, pytestconfig):
    command = [sys.executable, "-c", WHOLE_JOB, tmp_path]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert done.stdout.endswith("120 True\n"), done.stderr


def test_pyedflib_cannot_be_demanded(recording):
    with pytest.raises(InputError, match="reader must be 'auto' or 'edfio', not 'pyedflib'"):
        data.load_night(recording, reader="pyedflib")
