import errno
import os
import shutil

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import jsleep
from jsleep.errors import InputError
from jsleep.formats.records import as_path
from jsleep.formats.weight_files import load_arrays, save_arrays
from jsleep.runs.checkpoints import Checkpoints, has_checkpoint
from jsleep.runs.metrics import MetricsFiles
from jsleep.runs.workdir import Workdir


def test_a_kill_while_an_old_checkpoint_is_being_removed_does_no_harm(tmp_path):
    store = Checkpoints(as_path(tmp_path / "store"))
    store.save({"weights": np.zeros(3)}, {"epoch": 1})
    shutil.copytree(tmp_path / "store" / "1", tmp_path / "old")
    store.save({"weights": np.ones(3)}, {"epoch": 2})
    store.close()
    remains = shutil.copytree(tmp_path / "old", tmp_path / "store" / "1")
    for number, path in enumerate(sorted(path for path in remains.rglob("*") if path.is_file())):
        if number % 2 == 0:
            path.unlink()
    store = Checkpoints(as_path(tmp_path / "store"))
    arrays, progress = store.latest()
    assert (arrays["weights"].tolist(), progress) == ([1, 1, 1], {"epoch": 2})
    store.save(arrays, {"epoch": 3})
    store.close()
    assert [path.name for path in (tmp_path / "store").iterdir()] == ["3"]


def test_two_commands_cannot_share_a_workdir(tmp_path):
    with (
        Workdir(tmp_path).locked(),
        pytest.raises(InputError, match="another command"),
        Workdir(tmp_path).locked(),
    ):
        pass


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_killed_job_leaves_no_lock_behind(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", flock)
    with Workdir(tmp_path / "run").locked():
        killed = shutil.copytree(tmp_path / "run", tmp_path / "killed")
        with Workdir(killed).locked():  # A soft lock would name this process, which is alive.
            assert killed.is_dir()


def test_a_workdir_that_cannot_be_written_is_refused_before_any_night_is_read(tmp_path, monkeypatch):
    config = jsleep.systems.default_config("nightnet")
    with pytest.raises(InputError, match="s3://lab/run: Orbax stores"):
        jsleep.run(config, "s3://lab/run", data=tmp_path / "missing")
    monkeypatch.setattr("os.access", lambda path, mode: path != as_path(tmp_path))  # Root may write anywhere.
    with pytest.raises(InputError, match="run: this workdir cannot be written"):
        jsleep.run(config, tmp_path / "new" / "run", data=tmp_path / "missing")


def test_an_object_stores_address_is_kept_or_its_missing_package_named(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install gcsfs"):
        as_path("gs://bucket/run")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "gcsfs")
    assert str(as_path("gs://bucket/run") / "model") == "gs://bucket/run/model"


def test_only_a_whole_save_counts_as_a_checkpoint(tmp_path):
    store = Checkpoints(folder := as_path(tmp_path / "store"))
    assert not has_checkpoint(folder)
    store.save({"weights": np.zeros(3)}, {"epoch": 1})
    store.close()
    assert has_checkpoint(folder)
    (folder / "1").rename(folder / "1.orbax-checkpoint-tmp")
    assert not has_checkpoint(folder)


def test_odd_names_of_arrays_and_folders_are_read_back(tmp_path):
    arrays = {"a:zeros": np.zeros((2, 3), np.float32), "a:zeros:too": np.arange(3), "b.c é": np.full((), 1.5)}
    save_arrays(as_path(tmp_path / "weights"), arrays)
    found = load_arrays(as_path((tmp_path / "weights").rename(tmp_path / "50% of #1?")))
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_a_path_back_out_of_a_link_leads_to_the_files_that_were_checked(tmp_path):
    save_arrays(as_path(tmp_path / "far/weights"), {"a": np.zeros(1)})
    save_arrays(as_path(tmp_path / "weights"), {"a": np.ones(1)})
    (tmp_path / "link").symlink_to(tmp_path / "far/weights")
    assert load_arrays(as_path(tmp_path / "link/../weights"))["a"] == 0


def test_every_fold_gets_its_tensorboard_curves_though_few_writers_are_open(tmp_path, monkeypatch):
    monkeypatch.setattr("jsleep.runs.metrics._LIVE_FOLDS", 1)
    writer = MetricsFiles(Workdir(tmp_path))
    for passes in (1, 2):
        for fold in range(3):
            writer.write("net", fold, [{"loss": fold + 0.5, "kappa": None}] * passes)
    writer.close()
    for fold in range(3):
        events = EventAccumulator(str(tmp_path / f"tensorboard/fold-{fold}")).Reload().Scalars("net/loss")
        assert [(event.step, event.value) for event in events] == [(1, fold + 0.5), (2, fold + 0.5)]
