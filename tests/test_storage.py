"""Weights read without Orbax, against Orbax."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest
from etils import epath

import jsleep
from jsleep.errors import InputError
from jsleep.runs import storage

PACKAGE = Path(jsleep.__file__).parent
STORED = [*PACKAGE.glob("*/weights"), *sorted((Path(__file__).parent / "fixtures").rglob("weights"))]
ARRAYS = {
    "a:zeros": np.zeros((2, 3), np.float32),
    "a:zeros:too": np.arange(3),
    "b.c/d é": np.full((), 1.5, np.float32),
}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], strict=True)


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.parent.name)
def test_stored_models_are_read_as_orbax_reads_them(folder, monkeypatch):
    expected = storage.load_arrays(epath.Path(folder))
    monkeypatch.delattr(storage, "load_arrays")
    assert_same(storage.load_intact_arrays(epath.Path(folder)), expected)


def test_odd_names_of_arrays_and_folders_are_read_back(tmp_path, monkeypatch):
    storage.save_arrays(epath.Path(tmp_path / "weights"), ARRAYS)
    (tmp_path / "weights").rename(tmp_path / "50% of #1?|")
    monkeypatch.chdir(tmp_path)
    assert_same(storage.load_intact_arrays(epath.Path("50% of #1?|")), ARRAYS)


def test_a_path_back_out_of_a_link_leads_to_the_files_that_were_checked(tmp_path):
    storage.save_arrays(epath.Path(tmp_path / "far" / "weights"), ARRAYS)
    storage.save_arrays(epath.Path(tmp_path / "weights"), {name: array + 1 for name, array in ARRAYS.items()})
    (tmp_path / "link").symlink_to(tmp_path / "far" / "weights")
    assert_same(storage.load_intact_arrays(epath.Path(tmp_path / "link" / ".." / "weights")), ARRAYS)


@pytest.mark.parametrize("layout", [{"use_zarr3": True}, {"use_ocdbt": False}])
def test_other_layouts_are_left_to_orbax(tmp_path, layout):
    arrays = {"kernel": np.arange(6.0).reshape(2, 3)}
    with ocp.Checkpointer(ocp.PyTreeCheckpointHandler(**layout)) as checkpointer:
        checkpointer.save(tmp_path / "weights", arrays)
    assert_same(storage.load_intact_arrays(epath.Path(tmp_path / "weights")), arrays)


def test_missing_values_are_an_error_and_not_zeros(tmp_path):
    folder = shutil.copytree(PACKAGE / "starter" / "weights", tmp_path / "weights")
    max(folder.rglob("d/*"), key=lambda file: file.stat().st_size).unlink()
    with pytest.raises(InputError, match="weights: the stored weights are damaged or incomplete"):
        storage.load_intact_arrays(epath.Path(folder))


def test_opening_a_model_does_not_import_orbax():
    code = "import sys, jsleep; jsleep.load_model('starter'); sys.exit('orbax.checkpoint' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
