"""The tables of a run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jsleep.report import wording
from jsleep.report.manuscript import Table
from jsleep.report.wording import SCORES, percent
from jsleep.training import panels

_OF_A_STAGE = {"precision": "Precision", "recall": "Recall", "specificity": "Specificity", "f1": "F1"}
_FORMATS = dict.fromkeys(("Accuracy", "Macro-F1", *_OF_A_STAGE.values()), percent)


def scores(results: Mapping[str, Any]) -> Table:
    rows = [[f"Measured on {wording.data_name(results['data'])}", *(results[key] for key in SCORES)]]
    intervals = [results.get("intervals", {}).get(key) or (None, None) for key in SCORES]
    if len(results["per_subject"]) > 1:
        lows, highs = zip(*intervals, strict=True)
        rows += [["95% interval, from", *lows], ["95% interval, to", *highs]]
    if published := results.get("published"):
        rows.append(["Published", *(published.get(key) for key in SCORES)])
    notes = wording.interval_note(results), wording.published_note(results)
    return Table(
        name="scores",
        caption=f"Scores, pooled over {wording.counted(results['n_epochs'], 'test epoch')}. {' '.join(notes)}",
        header=["Scores", *SCORES.values()],
        rows=rows,
        formats=_FORMATS,
    )


def stages(results: Mapping[str, Any]) -> Table:
    per_class = {name: results["per_class"][name] for name in results["classes"]}
    return _by_name("stages", "Scores of each stage.", "Stage", per_class, _OF_A_STAGE)


def confusion(scores: Mapping[str, Any], scorer: str, of: str = "") -> Table:
    """`of` names a part of the system or a cohort."""
    return Table(
        name=f"confusion {of}",
        caption=f"The confusion matrix{f' of {of}' if of else ''}, in epochs. Columns are the predicted stages.",
        header=[scorer, *scores["classes"]],
        rows=[[name, *row] for name, row in zip(scores["classes"], scores["confusion"], strict=True)],
    )


def subjects(results: Mapping[str, Any], numbers: Mapping[str, str] | None = None) -> Table:
    """`numbers` says what the manuscript calls each."""
    table = _by_name("subjects", "Scores of each test subject.", "Subject", results["per_subject"])
    if not numbers:
        return table
    rows = [[*row, numbers[row[0]]] for row in table.rows]
    return dataclasses.replace(table, header=[*table.header, "In figures and manuscript"], rows=rows)


def parts(by_name: Mapping[str, Any]) -> Table:
    return _by_name("parts", "Scores of each part of the system.", "Part", by_name)


def cohorts(by_name: Mapping[str, Any]) -> Table:
    named = {wording.data_name({**scores, "name": name}): scores for name, scores in by_name.items()}
    return _by_name("cohorts", "Scores of each cohort.", "Cohort", named)


def folds(results: Mapping[str, Any]) -> Table:
    def listed(names: Sequence[str]) -> str | None:
        if len(names) > 4:
            return wording.counted(len(names), "subject")
        return ", ".join(names) or None

    rows = [
        [
            f"{fold.get('fold', place)}" + (f" ({fold['label']})" if fold.get("label") else ""),
            fold.get("repeat", 0),
            *(listed(fold.get(f"{side}_subjects", ())) for side in ("train", "validation", "test")),
            fold.get("accuracy"),
            fold.get("kappa"),
        ]
        for place, fold in enumerate(results["folds"])
    ]
    return Table(
        name="folds",
        caption="Subjects and scores of each fold.",
        header=["Fold", "Repeat", "Training", "Validation", "Test", "Accuracy", "Kappa"],
        rows=rows,
        formats=_FORMATS,
    )


def of_panel(panel: panels.Table) -> Table:
    """A table that the system adds."""
    if any(len(row) != len(panel.columns) for row in panel.rows) or not panel.columns:
        raise ValueError(f"each row needs a cell for each of the {len(panel.columns)} columns.")

    def significant(value: float) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    return Table(
        name=panel.title,
        caption=panel.caption,
        header=panel.columns,
        rows=panel.rows,
        formats=dict.fromkeys(panel.columns, significant),
    )


def _by_name(
    name: str, caption: str, first: str, scored: Mapping[str, Any], columns: Mapping[str, str] = SCORES
) -> Table:
    return Table(
        name=name,
        caption=caption,
        header=[first, "Epochs", *columns.values()],
        rows=[[row, found["n_epochs"], *(found[key] for key in columns)] for row, found in scored.items()],
        formats=_FORMATS,
    )
