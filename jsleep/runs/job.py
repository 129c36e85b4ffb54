"""A job is one cross-validation, ready to start. `run` and `cross_validate` both get theirs from `make_job`."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from etils import epath

from jsleep import results
from jsleep.config import Settings
from jsleep.errors import InputError
from jsleep.evaluation import Predictions
from jsleep.evaluation.read_back import read_predictions
from jsleep.files import writing
from jsleep.kernels.numerics import Numerics
from jsleep.runs import forecast, identity, provenance, resuming, stored
from jsleep.runs.checkpoints import Checkpoints
from jsleep.runs.lending import Lender
from jsleep.runs.metrics import MetricsFiles
from jsleep.runs.monitor import Console, Note, say
from jsleep.training.cross_validation import CrossValidation, Outcome
from jsleep.training.dataset import Dataset
from jsleep.training.inspection import inspection
from jsleep.training.panels import Panel, Table
from jsleep.training.services import Options
from jsleep.training.splits import Assignment, Design, Fold, make_folds
from jsleep.training.stack import any_process
from jsleep.training.system import Split, System
from jsleep.training.trees import PyTree
from jsleep.workdir import (
    RUN,
    START_AGAIN,
    WORKDIR_FORMAT,
    check_outputs,
    clear,
    config_record,
    earlier_run,
    is_current,
    locked,
    make_room,
    read_record,
    read_results,
    write_record,
)
from jsleep.written import Written

_SHORTCUTS = {
    "split_epochs": "On purpose, this run assigns epochs to the folds, not subjects. Its scores are inflated.",
    "choose_on_test": "On purpose, this run keeps the weights that do best on the test fold. Its scores are inflated.",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rules:
    """How a run treats its data. The defaults are those of a new run, and a stored run keeps the ones it began with.

    Attributes:
      spare_dead_channels: a night goes on without its dead channels. Otherwise only missing, flat and clipped epochs
        are unusable.
      manifest_folds: a manifest's fold column gives the folds.
      refuse_leaks: otherwise no person is taken to be in two cohorts, and a leak is a note in the results.
      starter: the weights that `init_from=starter` names.
      first_reading: the reading settings under which the files' digests were taken, if the run may be given others.
    """

    spare_dead_channels: bool = True
    manifest_folds: bool = True
    refuse_leaks: bool = True
    starter: str = "starter"
    first_reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """All that training needs, and all that the results need besides training.

    Attributes:
      config: the `Settings`.
      notes: what a reader of the scores needs to know.
      facts: the other entries of results.json that do not depend on training.
      fingerprint: stands for the data.
      contents: what it is a digest of, if of files: by night, the cohort's names for it and its subject, and a digest.
      observed, bits: what a resumed run must share of the inputs and the starting model, as in `identity`.
      cohorts: if there are several, the facts of each and its `subjects`.
      pretrained: by phase name, the variables that every fold starts from.
      caution: given the planned updates of a fold, what to say of the schedule, if anything.
      save_model: is given the workdir, the outcomes and the results.
      explain: is given the trained folds and their outcomes, and returns the results' `explanations`.
      lender: another run that may already have trained some of the phases.
    """

    config: Any
    system: System
    dataset: Dataset
    folds: Sequence[Fold]
    options: Options
    notes: Sequence[Note]
    facts: Mapping[str, Any]
    fingerprint: str
    contents: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)
    observed: identity.Marks = dataclasses.field(default_factory=dict)
    bits: identity.Bits = dataclasses.field(default_factory=identity.Bits)
    cohorts: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    pretrained: Mapping[str, PyTree] | None = None
    caution: Callable[[int], str | None] = lambda updates: None
    save_model: Callable[[epath.Path, Sequence[Outcome], Mapping[str, Any]], None] | None = None
    explain: Callable[[CrossValidation, Sequence[Outcome]], dict[str, Any]] = lambda *_: {}
    lender: Lender | None = None

    def cross_validation(self, monitor: Console) -> CrossValidation:
        return CrossValidation(self.system, self.dataset, self.folds, self.options, monitor, self.pretrained)


def make_job(
    settings: Settings,
    system: System,
    dataset: Dataset,
    assignment: Assignment | None,
    *,
    fingerprint: str,
    facts: Mapping[str, Any],
    notes: Sequence[Note],
) -> Job:
    """Carries out every field of `Settings`, but `epochs`, which is the system's to use.

    `assignment` holds the user's own folds, if any. The other arguments are those of `Job`.
    """
    notes, n_folds = list(notes), settings.folds
    validation, patience = _left_to_apply(settings, system)
    split = dataclasses.replace(
        system.split,
        validation=validation or system.split.validation,
        by="epoch" if settings.shortcut == "split_epochs" else system.split.by,
    )
    if assignment and split.by == "epoch":
        n_folds, assignment = max(2, len(assignment.tests)), None
        notes = [note for note in notes if note.code != "own_folds"]
        notes.append(
            Note("own_folds", "This run assigns epochs to folds, so it does not use the subjects' own folds.")
        )
    design = Design(
        folds=n_folds,
        repeats=settings.repeats,
        seed=settings.seed,
        assignment=assignment,
        final_model=settings.final_model,
        validate_on_test=settings.shortcut == "choose_on_test",
    )
    keep_best = bool(validation or (assignment and assignment.validation) or design.validate_on_test)
    if patience and not (keep_best or split.validation):
        raise InputError(
            "patience needs validation subjects. Set validation=0.2, or label some `validation` in your own folds."
        )
    phases = tuple(
        dataclasses.replace(
            phase, keep_best=phase.keep_best or keep_best or patience > 0, patience=patience or phase.patience
        )
        for phase in system.phases
    )
    folds = make_folds(dataset, split, design)
    return Job(
        config=settings,
        system=dataclasses.replace(system, phases=phases),
        dataset=dataset,
        folds=folds,
        options=Options(
            seed=settings.seed,
            folds_at_once=settings.folds_at_once,
            folds_in_memory=settings.folds_in_memory,
            checkpoint_seconds=settings.checkpoint_seconds,
            numerics=Numerics(settings.kernels, settings.precision, settings.deterministic),
        ),
        notes=[*notes, *_notes_on_folds(settings, validation, split, design, folds)],
        facts=facts,
        fingerprint=fingerprint,
    )


def _left_to_apply(settings: Settings, system: System) -> tuple[float, int]:
    """`validation` and `patience`. Each is 0 where the system has applied it itself, to the phases that it chose."""
    phases = system.phases
    validates = system.split.validation == settings.validation and any(phase.keep_best for phase in phases)
    stops = any(phase.patience == settings.patience for phase in phases)
    return 0.0 if validates else settings.validation, 0 if stops else settings.patience


def _notes_on_folds(
    settings: Settings, validation: float, split: Split, design: Design, folds: Sequence[Fold]
) -> Iterator[Note]:
    assignment, n_folds = design.assignment, sum(len(fold.test) > 0 for fold in folds) // design.repeats
    if assignment and split.test:
        yield Note(
            "own_folds", "The test subjects are your own, not the share that the system would hold out."
        )
    if assignment and assignment.validation and validation:
        yield Note("own_folds", "The validation subjects are those that are labelled so, not a share.")
    if n_folds < design.folds and not split.test and not assignment:
        yield Note(
            "fewer_folds",
            f"There are only {n_folds} subjects, so there are {n_folds} folds and not {design.folds}.",
        )
    if split.validation and not all(len(fold.validation) for fold in folds):
        yield Note(
            "no_validation", "No subject can be spared for validation, so training runs to its last pass."
        )
    if settings.shortcut in _SHORTCUTS:
        yield Note("shortcut", _SHORTCUTS[settings.shortcut])


class Done(NamedTuple):
    outcomes: list[Outcome]
    predictions: Predictions
    summary: dict[str, Any]


class Claim(NamedTuple):
    """A workdir that is this job's.

    Attributes:
      earlier: the run.json of the run so far, if any.
      records: what code.json is to hold; none if the run has finished, and today's jsleep may not give it.
    """

    folder: epath.Path
    earlier: dict[str, Any] | None
    records: list[identity.Identity]
    is_finished: bool
    overwrite: bool


def claim(job: Job, folder: epath.Path, overwrite: bool = False) -> Claim:
    """Refuses a workdir that holds other data or other code, or a file that would be lost. It writes nothing."""
    earlier = earlier_run(folder, job.config, overwrite)
    # Asked of every process before any of them writes, so that all take the same turn.
    is_finished = not any_process(not (earlier and (folder / "results.json").exists()))[0]
    if earlier and earlier["data_fingerprint"] != job.fingerprint:
        # A later release may simulate other nights, or find that two nights are of one person.
        if is_finished and resuming.is_of_another_release(folder):
            is_simulated = earlier["config"]["data"] == config_record(job.config)["data"] == "simulated"
            if is_simulated or resuming.has_same_files(folder, earlier, job.contents):
                finding = "simulates other nights" if is_simulated else "takes the nights for other subjects'"
                resuming.say_outdated(folder, finding)
                return Claim(folder, earlier, [], is_finished, overwrite)
        raise InputError(
            f"{folder}: it holds a run on other data or other subjects than are given now. {START_AGAIN}"
        )
    with Console().stage("Tracing the system"):
        now = identity.of(job.config, job.system, job.dataset, job.folds, job.observed, job.bits)
    records = identity.read(folder, earlier) if earlier else []
    if earlier and not resuming.check_code(folder, now, records, is_finished):
        return Claim(folder, earlier, [], is_finished, overwrite)
    others = [record for record in records if record.machine not in ("", now.machine)]
    # The first record of a machine stays, or else small edits could add up unnoticed.
    first = next((record for record in records if record.machine == now.machine), now)
    return Claim(
        folder, earlier, [*others, dataclasses.replace(first, sources=now.sources)], is_finished, overwrite
    )


def carry_out(job: Job, claimed: Claim | None) -> Done:
    """Trains, or goes on training, and writes the results. Of a finished run it writes only what has been deleted."""
    monitor = Console()
    validation = job.cross_validation(monitor)
    if claimed is None:
        return _done(job, validation.run())
    folder, earlier = claimed.folder, claimed.earlier
    if earlier:  # The groups name the checkpoints, so a resumed run keeps them whatever devices it has.
        validation.group_size = earlier["group_size"]
    with writing(folder), locked(folder):
        if any_process(earlier_run(folder, job.config, claimed.overwrite) != earlier)[0]:
            raise InputError(f"{folder}: another command has just run in this workdir. Try again.")
        # An estimator has nothing to save, and may be too busy to hear a signal.
        with monitor.deferring_signals() if job.system.phases else contextlib.nullcontext():
            if not claimed.is_finished:
                forecast.announce(validation, job.caution)
                make_room(folder)
            if not earlier:
                clear(folder)
                _write_record(job, folder, validation.group_size)
            note_code(claimed)
            any_process(True)  # The record is in place before any checkpoint.
            if job.lender and not claimed.is_finished:
                job.lender.lend(folder)
            with contextlib.closing(MetricsFiles(folder)) as metrics:
                outcomes = validation.run(
                    lambda *names: Checkpoints(folder.joinpath("checkpoints", *names)), metrics
                )
        done = _done(job, outcomes)
        if claimed.is_finished:
            _rebuild(job, folder, done)
        else:
            if explanations := job.explain(validation, outcomes):
                done.summary["explanations"] = explanations
            _write_results(job, folder, done)
    return done


def reopen(job: Job, claimed: Claim) -> None:
    """Rebuilds what has been deleted of a finished run, from its checkpoints where it takes them."""
    folder = claimed.folder
    with contextlib.suppress(OSError):  # It opens even where nothing can be written.
        note_code(claimed)
    lost = _lost(job, folder) if claimed.records else []
    if any_process(bool(lost))[0]:
        if not job.system.phases or (folder / "checkpoints").exists():
            carry_out(job, claimed)
            return
        say(f"It lacks {', '.join(lost)}, which cannot be rebuilt without its checkpoints.")
    stored.rebuild_pages(folder)


def note_code(claimed: Claim) -> None:
    """Keeps code.json up to date, so that later edits are noticed with these libraries too."""
    if claimed.records and claimed.records != identity.read(claimed.folder, {}):
        identity.write(claimed.folder, claimed.records)


def explain_again(job: Job, claimed: Claim) -> None:
    """Gives a finished run new explanations, from its checkpoints. Its scores and its model stay as they are."""
    folder, summary = claimed.folder, read_results(claimed.folder)
    assert claimed.earlier
    if not claimed.records or not (folder / "checkpoints").exists():
        raise InputError(
            f"{folder}: its checkpoints or its nights are gone, so it cannot be explained again."
        )
    check_outputs(folder, claimed.earlier)
    predictions, validation = read_predictions(folder, summary), job.cross_validation(Console())
    validation.group_size = claimed.earlier["group_size"]
    with locked(folder):
        outcomes = validation.run(lambda *names: Checkpoints(folder.joinpath("checkpoints", *names)))
        summary["explanations"] = job.explain(validation, outcomes)
        summary["config"]["explained_epochs"] = job.config.explained_epochs
        panels = _panels(job, outcomes)
        make_room(folder)
        results.write(folder, summary, predictions, panels)


def _done(job: Job, outcomes: list[Outcome]) -> Done:
    tested = [outcome for outcome in outcomes if len(outcome.fold.test)]
    predictions = results.predictions(job.system, job.dataset, tested)
    summary = {**job.facts, "notes": [note.text for note in job.notes]}
    summary |= results.summary(job.system, job.dataset, tested, predictions)
    summary["subjects_on_both_sides"] |= job.facts.get("subjects_on_both_sides", False)
    summary["method"] = provenance.of_config(job.config) | {
        "keeps_best": all(phase.keep_best for phase in job.system.phases if phase.in_model),
        "versions": provenance.versions(),
    }
    if job.cohorts:
        summary["per_cohort"] = results.per_cohort(predictions, job.cohorts)
    if caution := job.caution(tested[0].planned_updates):
        summary["notes"] = [*summary["notes"], caution]
    return Done(outcomes, predictions, results.record(job.config.name, config_record(job.config), summary))


def _write_record(job: Job, folder: epath.Path, group_size: int) -> None:
    record = {
        "format_version": WORKDIR_FORMAT,
        "system": job.config.name,
        "config": config_record(job.config),
        "group_size": group_size,
        "data_fingerprint": job.fingerprint,
    }
    write_record(folder / "run.json", record)


def _panels(job: Job, outcomes: Sequence[Outcome]) -> Sequence[Panel]:
    tested = [outcome for outcome in outcomes if len(outcome.fold.test)]
    return job.system.panels(inspection(job.system, job.dataset, tested))


def _lost(job: Job, folder: epath.Path) -> list[str]:
    """The deleted outputs that only the trained folds can give."""
    names = ["predictions.csv", *(name for name in Written(folder).missing() if name == "panels.json")]
    if job.save_model:
        names += ["model/model.json", "model/weights"]
    if job.system.phases and is_current(read_record(folder / "run.json", WORKDIR_FORMAT)):
        names.append("metrics.jsonl")
    return [name for name in names if not (folder / name).exists()]


def _rebuild(job: Job, folder: epath.Path, done: Done) -> None:
    lost, summary = _lost(job, folder), read_results(folder)
    if any_process(bool(lost))[0]:
        if any(done.summary[key] != summary[key] for key in ("confusion", "n_epochs")):
            say(f"It lacks {', '.join(lost)}. Its checkpoints give other scores here, so nothing is rebuilt.")
            return
        if job.save_model and any_process(any(name.startswith("model/") for name in lost))[0]:
            job.save_model(folder, done.outcomes, summary)
        files = results.data_files(
            done.predictions, _panels(job, done.outcomes) if "panels.json" in lost else ()
        )
        if jax.process_index() == 0:
            Written(folder, RUN).write({name: files[name] for name in files if name in lost})
        say(f"Rebuilt {', '.join(lost)}.")
    stored.rebuild_pages(folder)


def _write_results(job: Job, folder: epath.Path, done: Done) -> None:
    panels = _panels(job, done.outcomes)
    tables = [panel for panel in panels if isinstance(panel, Table)]
    done.summary["tables"] = {table.title: {"columns": table.columns, "rows": table.rows} for table in tables}
    done.summary["notes"] = [*done.summary["notes"], *(table.note for table in tables if table.note)]
    if job.save_model:
        job.save_model(folder, done.outcomes, done.summary)
    results.write(folder, done.summary, done.predictions, panels)
    any_process(True)
