"""Writing a run's outputs. The model and the results come first, so that no figure can cost a run its training."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
from etils import epath

from jsleep.config import Config
from jsleep.errors import InputError
from jsleep.evaluation import Predictions
from jsleep.evaluation.read_back import read_predictions
from jsleep.formats.records import PANELS_FORMAT, RunRecord, as_path, record_text
from jsleep.formats.written import Written, replace_unedited
from jsleep.report import system_panels
from jsleep.report.run_report import RunReport
from jsleep.report.wording import failure
from jsleep.runs.job import Job
from jsleep.runs.monitor import say
from jsleep.runs.results import Done, tested
from jsleep.runs.workdir import PANELS, PREDICTIONS, REPORT, RESULTS, Workdir
from jsleep.training.cross_validation import CrossValidation
from jsleep.training.inspection import inspection
from jsleep.training.panels import Panel, Table, as_record, from_record
from jsleep.training.stack import any_process

# results.json has this entry from when the scores are stored until the report is. A run that is killed in between
# has finished, and the same command draws its figures.
_AWAITS_FIGURES = "awaits_figures"


def write_results(workdir: Workdir, summary: Mapping[str, Any], predictions: Predictions) -> None:
    """results.json comes last, as it marks the run as finished. `write_report` is to follow."""
    if jax.process_index() == 0:
        results = record_text({**summary, _AWAITS_FIGURES: True})
        workdir.outputs().write({PREDICTIONS: predictions.to_csv(), RESULTS: results})


def inspect(job: Job, validation: CrossValidation, done: Done) -> tuple[dict[str, Any], list[Panel]]:
    """Looks into the trained folds. Gives the results with their explanations and tables, and the system's panels."""
    summary, failures = dict(done.summary), []
    try:
        if explanations := job.explain(validation, done.outcomes):
            summary["explanations"] = explanations
    except Exception as error:  # Such as a file that has moved, or a fault in a user's function.
        failures.append(failure("The explanation of the model", error))
    panels, failed = _panels(job, done)
    tables = [panel for panel in panels if isinstance(panel, Table)]
    summary["tables"] = {table.title: {"columns": table.columns, "rows": table.rows} for table in tables}
    for note in failures + failed:
        say(note)
    return _with_notes(summary, [*(table.note for table in tables if table.note), *failures, *failed]), panels


def write_report(
    workdir: Workdir, summary: Mapping[str, Any], predictions: Predictions, panels: Sequence[Panel] = ()
) -> dict[str, Any]:
    """Draws report.html and the manuscript's files. Gives the final results, with a note for whatever failed."""
    summary = {key: value for key, value in summary.items() if key != _AWAITS_FIGURES}
    if jax.process_index() == 0:
        files, failures = {PANELS: _panels_text(panels)} if panels else {}, list[str]()
        with _noting_failure(failures):
            report = RunReport(summary, predictions, panels)
            files[REPORT] = report.page()
            replace_unedited(workdir.manuscript, report.manuscript_files())
            failures += report.failures
        for note in failures:
            say(note)
        summary = _with_notes(summary, failures)
        workdir.outputs().write(files | {RESULTS: record_text(summary)})
    return summary


def wants_figures(job: Job, summary: Mapping[str, Any]) -> bool:
    """Whether a finished run with these results has yet to be inspected and drawn."""
    return _AWAITS_FIGURES in summary or wants_explanations(job, summary)


def wants_explanations(job: Job, summary: Mapping[str, Any]) -> bool:
    """Whether the job asks a finished run for explanations on another number of epochs."""
    asked, had = getattr(job.config, "explained_epochs", 0), summary["config"].get("explained_epochs")
    return bool(job.system.phases) and asked not in (0, Config.explained_epochs, had)


def lost(job: Job, workdir: Workdir, record: RunRecord) -> list[str]:
    """The deleted outputs of a finished run that only its trained folds can give."""
    paths = [workdir.path / PREDICTIONS, *(workdir.model_files if job.save_model else ())]
    if PANELS in workdir.outputs().missing():
        paths.append(workdir.path / PANELS)
    if job.system.phases and record.lists_outputs:
        paths.append(workdir.metrics_file)
    return [path.relative_to(workdir.path).as_posix() for path in paths if not path.exists()]


def rebuild(job: Job, workdir: Workdir, record: RunRecord, done: Done) -> None:
    """Writes what is `lost`, if the folds still give the stored scores."""
    names, stored = lost(job, workdir, record), workdir.results()
    lacks_any, lacks_model, lacks_panels = any_process(
        bool(names), not all(path.exists() for path in workdir.model_files), PANELS in names
    )
    if not lacks_any:
        return
    if any(done.summary[key] != stored[key] for key in ("confusion", "n_epochs")):
        say(f"It lacks {', '.join(names)}. Its checkpoints give other scores here, so nothing is rebuilt.")
        return
    if job.save_model and lacks_model:
        job.save_model(workdir.model, done.outcomes, stored)
    files = {PREDICTIONS: done.predictions.to_csv()} if PREDICTIONS in names else {}
    if lacks_panels:
        files[PANELS] = _panels_text(_panels(job, done)[0])
    if jax.process_index() == 0:
        workdir.outputs().write(files)
    say(f"Rebuilt {', '.join(names)}.")


def redraw(workdir: Workdir) -> None:
    """Checks a finished run's predictions, and draws its report and manuscript's files if any has been deleted."""
    if jax.process_index() != 0 or not workdir.has(PREDICTIONS):
        return
    with _reading(workdir):
        report = _stored_report(workdir, workdir.results())
    failures: list[str] = []
    # It opens even where nothing can be written.
    with contextlib.suppress(OSError), _noting_failure(failures):
        if workdir.is_writable and not workdir.has(REPORT):
            workdir.outputs().write({REPORT: report.page()})
        if workdir.is_writable and (not workdir.manuscript.exists() or Written(workdir.manuscript).missing()):
            replace_unedited(workdir.manuscript, report.manuscript_files())
    for note in failures:
        say(note)


def write_manuscript(
    workdir: str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> epath.Path:
    """Writes a finished run's files for a manuscript to `out`, or else into the workdir, and returns their folder."""
    run = Workdir(workdir)
    target = as_path(out) if out else run.manuscript
    if target.exists() and not target.is_dir():
        raise InputError(f"{target}: this is a file, not a folder. Choose another --out.")
    if not run.is_finished and run.has("table.csv"):
        raise InputError(
            f"{run}: this is a sweep or a comparison. Give its own command again, which trains nothing and "
            "writes its manuscript/, or name one of its runs here."
        )
    with _reading(run):
        summary = run.results()
        report = _stored_report(run, summary)
        if out:  # The folder may hold another run's.
            Written(target, [summary.get(key) for key in ("system", "confusion", "config")]).write({})
        replace_unedited(target, report.manuscript_files())
    return target


def _panels(job: Job, done: Done) -> tuple[list[Panel], list[str]]:
    system = job.system
    return system_panels.collect(
        lambda: system.panels(inspection(system, job.dataset, tested(done.outcomes)))
    )


def _panels_text(panels: Sequence[Panel]) -> str:
    return record_text({"format_version": PANELS_FORMAT, "panels": list(map(as_record, panels))})


def _with_notes(summary: dict[str, Any], notes: Sequence[str]) -> dict[str, Any]:
    return summary | {"notes": list(dict.fromkeys([*summary["notes"], *notes]))}


def _stored_report(workdir: Workdir, summary: Mapping[str, Any]) -> RunReport:
    panels = list(map(from_record, workdir.panels()))
    return RunReport(summary, read_predictions(workdir.path, summary), panels)


@contextlib.contextmanager
def _noting_failure(notes: list[str]) -> Iterator[None]:
    """A file that cannot or may not be written is for the user to mend. Any other failure is added to `notes`."""
    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        notes.append(failure("The report", error))


@contextlib.contextmanager
def _reading(workdir: Workdir) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{workdir}: its results.json or panels.json is damaged ({error!r}).") from error
