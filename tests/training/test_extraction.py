import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from jsleep.config import Config
from jsleep.errors import InputError
from jsleep.runs.extraction import extract
from jsleep.runs.study import open_study
from jsleep.training.dataset import MappedInputs
from jsleep.training.system import System
from jsleep.user_code import are_as_run
from tests.tiny import write_tables


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Extracts a folder. `read.computed` lists the nights whose inputs were computed."""
    monkeypatch.setattr("jsleep.user_code.are_as_run", lambda files: True)
    monkeypatch.setenv("JSLEEP_CACHE", str(tmp_path / "cache"))

    def read(folder, scale=1, channels=(), **settings):
        def inputs(night):
            read.computed.append(night)
            return scale * (night.signals if channels else night.features)

        read.computed = []
        config = Config(data=str(folder), channels=channels, **settings)
        system = System(inputs=inputs, input_settings={"scale": scale}, depends_on_gain=False)
        return extract(config, system, open_study(config))

    return read


def test_the_cache_is_keyed_by_content_and_settings(read, tmp_path):
    folder = write_tables(tmp_path / "tables")
    first = read(folder)
    assert len(read.computed) == 5
    moved = read(shutil.copytree(folder, tmp_path / "moved"))
    assert len(read.computed) == 0 and moved.fingerprint == first.fingerprint
    np.testing.assert_array_equal(read(folder, scale=2).dataset.inputs, 2 * first.dataset.inputs)
    write_tables(folder, lengths=[30], seed=1)
    assert read(folder).fingerprint != first.fingerprint and len(read.computed) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[:200],
        lambda content: content[:128].ljust(len(content), b"\0"),
        lambda content: content[:250] + bytes([content[250] ^ 1]) + content[251:],
    ],
    ids=["cut", "zeros", "one bit"],
)
def test_a_damaged_cache_entry_is_made_again(read, tmp_path, damage):
    folder = write_tables(tmp_path / "tables")
    expected = read(folder).dataset
    for pattern, place in [("*.npy", 0), ("*.npz", 1)]:
        path = sorted((tmp_path / "cache").rglob(pattern))[place]
        path.write_bytes(damage(path.read_bytes()))
    found = read(folder).dataset
    np.testing.assert_array_equal(found.inputs, expected.inputs)
    np.testing.assert_array_equal(found.labels, expected.labels)
    assert len(read.computed) == 2


def test_a_night_that_is_saved_during_a_run_does_not_poison_the_cache(read, tmp_path):
    folder = write_tables(tmp_path / "tables")
    config = Config(data=str(folder), skip_bad=True)
    study = open_study(config)
    cohort, load = study.parts[0].cohort, study.parts[0].cohort.load
    cohort.load = lambda *arguments: (write_tables(folder, seed=1), load(*arguments))[1]
    with pytest.raises(InputError, match="changed while"):
        extract(config, System(inputs=lambda night: night.features, input_settings={"scale": 1}), study)
    inputs = read(write_tables(folder)).dataset.inputs
    np.testing.assert_array_equal(inputs[:30], np.load(folder / "night0.npz")["features"])


def test_source_that_was_saved_since_python_started_is_not_trusted_with_the_cache(
    read, tmp_path, monkeypatch
):
    (saved := tmp_path / "saved.py").write_text("")
    assert not are_as_run([saved]) and are_as_run([Path(np.__file__)])
    folder, answers = write_tables(tmp_path / "tables"), iter([True])
    monkeypatch.setattr("jsleep.user_code.are_as_run", lambda files: next(answers, False))
    for _ in range(2):  # Saved during the first run, and so before the second.
        read(folder)
    monkeypatch.setattr("jsleep.user_code.are_as_run", lambda files: True)
    read(folder)
    assert len(read.computed) == 5


def test_each_process_starts_on_its_own_share_of_the_nights(read, tmp_path, monkeypatch):
    monkeypatch.setattr("jax.process_count", lambda: 2)
    monkeypatch.setattr("jax.process_index", lambda: 1)
    monkeypatch.setattr("jsleep.runs.input_cache.cpu_count", lambda: 1)
    dataset = read(write_tables(tmp_path / "tables", lengths=[10, 11, 12, 13])).dataset
    assert [len(night.stages) for night in read.computed] == [11, 13, 10, 12]
    assert np.bincount(dataset.night).tolist() == [10, 11, 12, 13]


def test_a_systems_input_function_never_sees_a_stage(read, tmp_path):
    read(write_tables(tmp_path / "tables"))
    assert {stage for night in read.computed for stage in night.stages} == {-1}


def test_inputs_beyond_the_memory_setting_stay_on_disk(read, tmp_path):
    folder = write_tables(tmp_path / "tables")
    held, mapped = read(folder).dataset.inputs, read(folder, memory_gb=1e-9).dataset.inputs
    assert isinstance(mapped, MappedInputs)
    np.testing.assert_array_equal(mapped.take(np.arange(len(held)), axis=0), held)


def test_bad_files_are_reported_together_and_skipped_only_on_request(read, tmp_path):
    folder = write_tables(tmp_path / "tables")
    for name in ("night1.npz", "night3.npz"):
        (folder / name).write_bytes(b"not a table")
    with pytest.raises(InputError, match=r"(?s)night1.npz.*night3.npz.*skip_bad"):
        read(folder)
    extracted = read(folder, skip_bad=True)
    assert extracted.dataset.night_names == ("night0", "night2", "night4") and len(extracted.skipped) == 2


def test_gaps_are_masked_and_warnings_outlive_the_cache(read, real_data, tmp_path):
    for name, recording in [("a", "gap-of-60-s-after-epoch-3"), ("b", "unit-missing")]:
        shutil.copy(real_data / "forms" / "recordings" / f"{recording}.edf", tmp_path / f"{name}.edf")
    (tmp_path / "a.txt").write_text("N2\n" * 12)
    (tmp_path / "b.txt").write_text("W\n" * 10)
    for computed in (2, 0):
        with pytest.warns(UserWarning) as caught:
            dataset = read(tmp_path, channels=("C4-M1",)).dataset
        assert any("unit" in str(warning.message) for warning in caught) and len(read.computed) == computed
    assert np.flatnonzero(dataset.labels < 0).tolist() == np.flatnonzero(~dataset.usable).tolist() == [4, 5]
    assert np.isfinite(dataset.inputs).all() and dataset.onset[6] == 180


def test_a_rate_too_low_for_the_system_is_refused(tmp_path):
    config = Config(simulated_subjects=2, simulated_epochs=10)
    system = dataclasses.replace(System(inputs=lambda night: night.signals), lowest_fs=128)
    with pytest.raises(InputError, match=r"100 Hz.*128 Hz"):
        extract(config, system, open_study(config))
