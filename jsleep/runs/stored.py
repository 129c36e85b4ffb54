"""The report and the manuscript's files of a run that has already finished."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
from etils import epath

from jsleep.errors import InputError
from jsleep.evaluation.read_back import read_predictions
from jsleep.report import manuscript
from jsleep.report.training import RunReport
from jsleep.runs import provenance, published
from jsleep.training import panels
from jsleep.workdir import PANELS_FORMAT, RUN, as_path, read_record, read_results
from jsleep.written import Written


def write_manuscript(
    workdir: str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> epath.Path:
    """Writes them to `out`, or else to manuscript/ in the workdir, and returns that folder."""
    folder = as_path(workdir)
    target = as_path(out) if out else folder / manuscript.FOLDER
    if target.exists() and not target.is_dir():
        raise InputError(f"{target}: this is a file, not a folder. Choose another --out.")
    with _reading(folder):
        results = _results(folder)
        report = _report(folder, results)
        if out:  # The folder may hold another run's.
            Written(target, [results.get(key) for key in ("system", "confusion", "config")]).write({})
        report.write_manuscript(target)
    return target


def rebuild_pages(folder: epath.Path) -> None:
    """Checks a finished run's predictions, and writes its report and manuscript's files if any has been deleted."""
    if jax.process_index() != 0 or not (folder / "predictions.csv").exists():
        return
    files = folder / manuscript.FOLDER
    with _reading(folder), contextlib.suppress(OSError):  # It opens even where nothing can be written.
        report = _report(folder, _results(folder))
        if not (folder / "report.html").exists():
            Written(folder, RUN).write({"report.html": report.page()})
        if not files.exists() or Written(files).missing():
            report.write_manuscript(files)


@contextlib.contextmanager
def _reading(folder: epath.Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder}: its results.json or panels.json is damaged ({error!r}).") from error


def _report(folder: epath.Path, results: dict[str, Any]) -> RunReport:
    path = folder / "panels.json"
    records = read_record(path, PANELS_FORMAT)["panels"] if path.exists() else []
    return RunReport(results, read_predictions(folder, results), list(map(panels.from_record, records)))


def _results(folder: epath.Path) -> dict[str, Any]:
    if not (folder / "results.json").exists():
        if (folder / "evaluation.json").exists():  # What release 0.1.0 wrote for a model on another cohort.
            scores = read_record(folder / "evaluation.json", 1)
            return {"jsleep_version": "0.1.0", "folds": [], "config": {}, **scores}
        if (folder / "table.csv").exists():
            raise InputError(
                f"{folder}: this is a sweep or a comparison. Give its own command again, which trains nothing and "
                "writes its manuscript/, or name one of its runs here."
            )
    return provenance.with_method(published.with_differences(read_results(folder)))
