"""From settings to a job, with no training."""

import dataclasses

import flax.linen as nn
import numpy as np
import optax
import pytest

import jsleep
from jsleep.config import Settings
from jsleep.runs.preparation import prepare
from tests.tiny import write_tables

pytestmark = pytest.mark.tiny_runs


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fixed(jsleep.Config):
    """It reads none of its settings."""

    name = "fixed"

    def build(self, source):
        return dense_system()


def dense_system(epochs=3, rate=lambda *_: 0.1, **others):
    phase = jsleep.Phase(
        name="net",
        network=nn.Dense(5),
        batches=jsleep.Shuffled(16),
        epochs=epochs,
        optimizer=optax.sgd,
        rate=rate,
    )
    return jsleep.System(inputs=lambda night: night.features, phases=(phase,), **others)


@pytest.fixture
def tables(tmp_path):
    return write_tables(tmp_path / "tables")


def test_a_config_and_cross_validate_make_the_same_job_of_the_same_settings(tables, monkeypatch):
    settings = {"folds": 3, "seed": 4, "epochs": 3, "validation": 0.2, "patience": 2, "precision": "bfloat16"}
    settings |= {"kernels": "plain", "deterministic": True, "folds_at_once": 2, "checkpoint_seconds": 5.0}

    class Reading(Fixed):
        def build(self, source):
            return dense_system(self.epochs)

    class Made(Exception):
        pass

    def stop(job, *_):
        raise Made(job)

    monkeypatch.setattr("jsleep.own_network.run_job", stop)
    files = [np.load(path) for path in sorted(tables.iterdir())]
    inputs, stages, subjects = ([file[key] for file in files] for key in ("features", "stages", "subject"))
    with pytest.raises(Made) as made:
        jsleep.cross_validate(nn.Dense(5), inputs, stages, list(map(str, subjects)), **settings)
    jobs = [made.value.args[0], prepare(Reading(data=tables, **settings))]

    def outline(job):
        (phase,) = job.system.phases
        sides = [[rows.tolist() for rows in (fold.train, fold.validation, fold.test)] for fold in job.folds]
        shared = {field.name: getattr(job.config, field.name) for field in dataclasses.fields(Settings)}
        return sides, job.options, shared, (phase.epochs, phase.keep_best, phase.patience)

    assert outline(jobs[0]) == outline(jobs[1])
    assert outline(jobs[0])[3] == (3, True, 2) and jobs[0].options.numerics[:3] == ("plain", "bfloat16", True)
    assert len(jobs[0].folds) == 3 and all(len(fold.validation) for fold in jobs[0].folds)


@pytest.mark.parametrize(
    "setting, expected",
    [
        ({"epochs": 7}, "same with epochs=7 as with 100"),
        ({"learning_rate": 0.5}, "same with learning_rate=0.5 as with 0.001"),
        ({"protocol": "paper"}, "no paper's protocol"),
    ],
)
def test_a_setting_that_changes_nothing_is_refused(tables, setting, expected):
    with pytest.raises(jsleep.InputError, match=expected):
        prepare(Fixed(data=tables, **setting))


def test_a_setting_is_accepted_however_the_system_reads_it(tables):
    class Indirect(Fixed):
        def build(self, source):
            values = dataclasses.asdict(self)
            return dense_system(
                values["epochs"],
                lambda *_: values["learning_rate"],
                split=jsleep.Split(by="epoch" if values["protocol"] == "paper" else "subject"),
            )

    job = prepare(Indirect(data=tables, epochs=7, learning_rate=0.5, protocol="paper"))
    assert job.system.phases[0].epochs == 7 and len(job.dataset.subjects_of(job.folds[0].test)) == 5


def test_what_the_folds_cannot_give_is_noted(tables):
    job = prepare(Fixed(data=tables, nights=("night0", "night1"), validation=0.2))
    assert [note.code for note in job.notes] == ["fewer_folds", "no_validation"]
