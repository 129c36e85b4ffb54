"""Runs and folders of hypnograms side by side: a row for each, printed and written as a table and a page."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from etils import epath

from jsleep.comparing.analysis import analyse, groups_of
from jsleep.comparing.contenders import Contender, open_contenders
from jsleep.comparing.lineup import Lineup, line_up
from jsleep.comparing.night_table import NightTable, read_night_table
from jsleep.comparing.score_rows import Row, Scored, description, rows_of
from jsleep.config import as_text
from jsleep.data.cohorts.manifest import manifest_of
from jsleep.errors import InputError
from jsleep.evaluation import Predictions
from jsleep.evaluation.read_back import read_predictions
from jsleep.files import csv_text
from jsleep.report import comparison, findings, manuscript
from jsleep.workdir import as_path, read_results, record_text
from jsleep.written import Written

AnyPath = str | os.PathLike[str]
TABLE_FILES = ("table.csv", "report.html")
# What a sweep's files are of. Its runs lie beside them, so a sweep of more values may replace them.
SWEEP = "sweep"
# For a sweep whose folder has the report of its choice, and so the files of that report.
SWEEP_FILES = f"{manuscript.FOLDER}/sweep"


def compare_runs(
    runs: Sequence[AnyPath],
    out: AnyPath,
    *,
    scorers: Sequence[AnyPath] = (),
    manifest: AnyPath | None = None,
    by: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> list[Row]:
    """Sets runs and folders of hypnograms of the same nights side by side, and prints their tables.

    Args:
      runs: workdirs, folders written by `evaluate_model`, or folders of hypnograms. Each is compared with the
        first. `NAME=PATH` names one, and those with the same name count as repeats. If there are no `scorers`
        and no run, the first folder holds the true stages.
      out: the folder for table.csv, comparison.json, report.html and manuscript/.
      scorers: a folder of hypnograms for each human scorer, or a cohort that has several scorings. Their
        consensus then gives the true stages.
      manifest: a table of the nights or subjects, with such columns as age or site. By default, the manifest of a
        run's cohort or of a folder.
      by: its columns to give scores by. By default, each that divides the nights into 2 to 12 groups.
      settings: `nights`, the only ones to compare; and `stage_codes` and `hypnogram_options` for every folder, or
        as `NAME.stage_codes` for one.

    Returns:
      The rows of table.csv.
    """
    runs, scorers = ([own] if isinstance(own, str | os.PathLike) else own for own in (runs, scorers))
    folder, reading = as_path(out), dict(settings or {})
    if not runs:
        raise InputError("Name the finished runs, or the folders of hypnograms, to compare.")
    only = [night.strip() for night in as_text(reading.pop("nights", "")).split(",") if night.strip()]
    contenders, judges = open_contenders(runs, scorers, reading)
    if inside := [own.given for own in (*contenders, *judges) if not own.results and own.path == folder]:
        raise InputError(f"{out}: it holds the hypnograms of {inside[0]}. Choose another folder.")
    # A comparison may gain runs and scorers, but its first run tells it from another.
    written = Written(folder, ["comparison", os.path.realpath(contenders[0].path)])
    written.check([*TABLE_FILES, "comparison.json"])
    table = (
        read_night_table(Path(manifest).expanduser()) if manifest else _own_manifest([*contenders, *judges])
    )
    lineup = line_up(contenders, judges, table, only)
    if (
        manifest
        and table
        and (missing := [n.name for n in lineup.nights if not table.places(n.key, n.subject)])
    ):
        raise InputError(
            f"{manifest}: it has no row for the nights {', '.join(missing)}, or for their subjects."
        )
    groups = groups_of(lineup, table, [by] if isinstance(by, str) else by)
    predictions = {name: lineup.predictions(name) for name in lineup.judged}
    entries = [_scored(lineup, name, own, is_whole=not only) for name, own in predictions.items()]
    rows, found = rows_of(entries, against_first=True), analyse(lineup, predictions, groups)
    if jax.process_index() == 0:
        report = comparison.Report("Comparison", rows, found, predictions)
        rows = _with_scorers(rows, found.get("scorers"))
        written.write({"comparison.json": record_text(found)})
        _write(report, rows, written)
    return rows


def compare(folders: Mapping[str, epath.Path], against_first: bool) -> list[Row]:
    """A row for each finished run; on request with its paired differences from the first."""
    found = {label: read_results(folder) for label, folder in folders.items()}
    entries = [
        Scored(description(label, own), own, read_predictions(folders[label], own))
        for label, own in found.items()
    ]
    return rows_of(entries, against_first)


def show(title: str, rows: Sequence[Row], workdir: epath.Path, with_page: bool = True) -> None:
    """Prints a sweep's rows, and writes every column of them to table.csv."""
    if jax.process_index() == 0:
        _write(comparison.Report(title, rows), rows, Written(workdir, SWEEP), with_page)


def _write(report: comparison.Report, rows: Sequence[Row], written: Written, with_page: bool = True) -> None:
    folder, columns = written.folder, list(dict.fromkeys(key for row in rows for key in row))
    table = csv_text(columns, [[row.get(key) for key in columns] for row in rows])
    written.write({"table.csv": table} | ({"report.html": report.page()} if with_page else {}))
    report.print()
    print(f"Table: {folder / 'table.csv'}")
    if with_page:
        print(f"Report: {folder / 'report.html'}")
    files = folder / (manuscript.FOLDER if with_page else SWEEP_FILES)
    notes = {"notes.txt": "".join(f"{note}\n" for note in report.notes)} if report.notes else {}
    manuscript.write(files, report.tables, report.figures, notes, about=report.about)
    print(f"For a manuscript: {files}")


def _own_manifest(everyone: Sequence[Contender]) -> NightTable | None:
    """The first that a run's cohort or a folder has, if that is still where it was."""
    for own in everyone:
        config = own.results.get("config", {})
        place = Path(config.get("test_data") or config.get("data") or own.path).expanduser()
        if os.path.exists(place) and (path := manifest_of(place)):
            try:
                return read_night_table(path)
            except InputError as error:
                raise InputError(f"{error} Mend it, or name another with --manifest.") from error
    return None


def _scored(lineup: Lineup, name: str, predictions: Predictions, is_whole: bool) -> Scored:
    first, *others = named = lineup.judged[name]
    everyone = [*lineup.scorers, *(own for each in lineup.judged.values() for own in each)]
    known = [own.stagings.simulated for own in everyone if own.stagings.simulated is not None]
    cohort = next((own.results["data"]["name"] for own in everyone if own.results), None)
    data = first.results.get("data") or {"name": cohort, "simulated": any(known) if known else None}
    if len({night.subject for night in lineup.nights}) == 1:  # One person's folder is often named after them.
        data = {**data, "name": None}
    facts = {"run": first.given, "name": name} | description(first.given, {**first.results, "data": data})
    facts["subjects_on_both_sides"] = any(own.results.get("subjects_on_both_sides") for own in named)
    is_as_run = is_whole and not (others or lineup.scorers) and first.stagings.classes == lineup.classes
    results = {**first.results, "published": None} if first.results and not is_as_run else first.results
    return Scored(facts, {} if others else results, predictions)


def _with_scorers(rows: Sequence[Row], found: Mapping[str, Any] | None) -> list[Row]:
    """With the scores against the consensus as the first columns, and a row for each scorer."""
    if not found:
        return list(rows)

    def begun(label: str, scores: Mapping[str, Any]) -> Row:
        return {"run": label} | {f"consensus_{key}": own["mean"] for key, own in scores.items()}

    people = {findings.all_scorers(found): found["all_scorers"], **found["scorers"]}
    models = [begun(row["run"], found["models"][row["name"]]) | row for row in rows]
    return models + [begun(name, scores) | {"name": name} for name, scores in people.items()]
