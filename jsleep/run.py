"""One run, from a config to the files in its workdir."""

import dataclasses
import os
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from etils import epath

from jsleep import results
from jsleep.config import Config
from jsleep.errors import InputError
from jsleep.runs import forecast, published, stored
from jsleep.runs.job import Job, Rules, carry_out, claim, explain_again, reopen
from jsleep.runs.lending import Lender
from jsleep.runs.monitor import Console, say
from jsleep.runs.preparation import prepare
from jsleep.runs.study import choose_channels as choose_channels
from jsleep.runs.study import open_cohort as open_cohort
from jsleep.runs.user_code import shared_settings
from jsleep.training.cross_validation import training_examples
from jsleep.training.network_check import check_network
from jsleep.workdir import READING_FIELDS, as_begun, as_path, config_record, earlier_run, holds, read_results

__all__ = ["run"]


def run(
    config: Config, workdir: str | os.PathLike[str], *, data: Any = None, overwrite: bool = False
) -> dict[str, Any]:
    """Cross-validates a system, or resumes doing so.

    Args:
      config: the system and its settings.
      workdir: the folder for results, checkpoints and the model. One that holds another run, or a run of this
        system before its code changed, is refused.
      data: takes the place of `config.data`: a path or name, a `Cohort`, a list of nights (each its own subject),
        or a dict of each subject's nights.
      overwrite: start again, removing what an earlier run wrote in `workdir`.

    Returns:
      What it writes to results.json.

    Examples:
      >>> import tempfile, jsleep
      >>> config = jsleep.systems.default_config("frft_bilstm")
      >>> config = jsleep.override(config, {"classifier": "knn", "folds": 2})
      >>> with tempfile.TemporaryDirectory() as workdir:  # doctest: +ELLIPSIS
      ...     results = jsleep.run(config, workdir, data=jsleep.simulator.SimulatedCohort(2, 60))
      No --channels given: using Fpz-Cz...
      >>> results["n_epochs"]
      120
    """
    if not isinstance(config, Config):
        raise InputError(f"run takes a system's config, such as Nightnet(), not a {type(config).__name__}.")
    config = config if data is None else dataclasses.replace(config, data=data)
    return run_in(config, as_path(workdir), overwrite)


def run_in(
    config: Config, folder: epath.Path, overwrite: bool, lender: Lender | None = None
) -> dict[str, Any]:
    check_start(config, [folder], overwrite)
    earlier = earlier_run(folder, config, overwrite)
    try:
        job = dataclasses.replace(prepare(as_begun(config, earlier), rules_of(earlier)), lender=lender)
    except InputError as error:
        if not is_finished_on(config, folder, earlier):
            raise
        say(
            f"This run has already finished in {folder}. It cannot be checked, or run again, because: {error}"
        )
        stored.rebuild_pages(folder)
        return published.with_differences(read_results(folder))
    for phase in () if earlier else job.system.phases:
        check_network(phase, training_examples(job.dataset, job.folds[0]))
    claimed = claim(job, folder, overwrite)
    if claimed.is_finished:
        say(f"This run has already finished in {folder}.")
        if job.facts["subjects_on_both_sides"]:
            say("Today's jsleep finds one person or night on two sides of it, so its scores are inflated.")
        reopen(job, claimed)
        asked, done = shared_settings(config)["explained_epochs"], read_results(folder)["config"]
        if job.system.phases and asked not in (0, Config.explained_epochs, done.get("explained_epochs")):
            explain_again(job, claimed)
        return published.with_differences(read_results(folder))
    _introduce(job)
    return carry_out(job, claimed).summary


def rules_of(record: Mapping[str, Any] | None) -> Rules | None:
    """The rules that the run of this run.json began with."""
    if not record or record["format_version"] > 2:
        return Rules() if record else None
    is_first = record["format_version"] == 1
    return Rules(
        spare_dead_channels=not is_first,
        manifest_folds=not is_first,
        refuse_leaks=False,
        starter="starter-0.1.0" if is_first else "starter",
        first_reading={key: record["config"].get(key, getattr(Config, key)) for key in READING_FIELDS},
    )


def check_start(config: Config, folders: Iterable[epath.Path], overwrite: bool) -> None:
    """Refuses to overwrite the model that a run starts from, by whatever path or link it is named."""
    for folder in folders if overwrite and config.init_from else ():
        start = as_path(config.init_from)
        if any(holds(folder / "model", start / part) for part in ("weights", "model/weights")):
            raise InputError(f"--overwrite would remove the model that --init_from starts from, in {folder}.")


def is_finished_on(config: Config, folder: epath.Path, earlier: Mapping[str, Any] | None) -> bool:
    """Whether `folder` holds a finished run of the same cohorts by name. It opens even if those are gone or refused."""
    if not earlier or not (folder / "results.json").exists():
        return False
    now = config_record(config)
    return all(earlier["config"].get(key, "") == now[key] for key in ("data", "test_data", "split"))


def dry_run(config: Config) -> float:
    """Prints what the run would cost, and returns its projected seconds. It fills the cache, but no workdir."""
    job = prepare(config)
    _introduce(job)
    return forecast.describe(job.cross_validation(Console()))


def _introduce(job: Job) -> None:
    dataset, name = job.dataset, job.facts["data"]["name"]
    if trained_on := job.facts.get("trained_on"):
        name = f"{trained_on}, tested on {name}"
    say(
        f"{job.config.name} on {name}: {len(dataset.night_names)} nights of {len(dataset.subject_names)} "
        f"subjects, {np.sum(dataset.labels >= 0):,} scored epochs, {len(job.folds)} fold{'s' * (len(job.folds) > 1)}, "
        f"{results.devices()}."
    )
    for note in job.notes:
        say(note.text)


class _CallableModule(types.ModuleType):
    """`jsleep.run` has to stay a module, for `from jsleep.run import run`. This lets it be called as well."""

    __call__ = staticmethod(run)


sys.modules[__name__].__class__ = _CallableModule
