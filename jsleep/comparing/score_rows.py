"""The rows of table.csv: each run's scores, their spread over seeds, and their differences from the first."""

import collections
import json
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsleep import evaluation
from jsleep.config import Tag, tagged
from jsleep.evaluation.metrics import HEADLINE
from jsleep.evaluation.significance import holm
from jsleep.evaluation.summary import confusions_by, stage_intervals
from jsleep.report import wording

Row = dict[str, Any]


class Scored(NamedTuple):
    """`facts` begin its row. `results` is empty unless it is one run, scored against its expert."""

    facts: Row
    results: Mapping[str, Any]
    predictions: evaluation.Predictions


def description(label: str, results: Mapping[str, Any]) -> Row:
    keys = ("system", "subjects_on_both_sides", "n_parameters", "training_seconds")
    data = results["data"]
    return {"run": label, "data": data["name"], "simulated": data["simulated"]} | {
        key: results.get(key) for key in keys
    }


def rows_of(entries: Sequence[Scored], against_first: bool) -> list[Row]:
    rows = [entry.facts | _scores(entry) for entry in entries]
    by_settings = collections.defaultdict(list)
    for place, entry in enumerate(entries):
        by_settings[_apart_from_seed(entry.results) or place].append(place)
    for places in by_settings.values():
        seeds = {entries[place].results.get("config", {}).get("seed") for place in places}
        for group in [places] if len(seeds) == len(places) else [[place] for place in places]:
            spread = _spread([entries[place] for place in group])
            for place in group:
                rows[place] |= spread
    if against_first:
        first, *others = entries
        paired = [evaluation.paired_difference(entry.predictions, first.predictions) for entry in others]
        for row, pair in zip(rows[1:], paired, strict=True):
            row["paired_epochs"] = pair["n_epochs"]
        for key in HEADLINE:
            adjusted = holm([pair[key]["p_value"] for pair in paired])
            for row, pair, p_holm in zip(rows[1:], paired, adjusted, strict=True):
                row[f"{key}_difference"] = pair[key]["difference"]
                row[f"{key}_low"], row[f"{key}_high"] = pair[key]["interval"] or (None, None)
                row[f"{key}_p"], row[f"{key}_p_holm"] = pair[key]["p_value"], p_holm
    return rows


def _scores(entry: Scored) -> Row:
    results, scores = entry.results, evaluation.summarise(entry.predictions)
    published = results.get("published") or {}
    row = {key: scores[key] for key in (*HEADLINE, "n_epochs")}
    row |= {f"published_{key}": published.get(key) for key in HEADLINE}
    row["published_differences"] = wording.differences(published) if published else None
    row |= _accuracies_in_training(results)
    row |= {
        f"{kind}_{stage}": per_class[kind]
        for kind in ("f1", "recall")
        for stage, per_class in scores["per_class"].items()
    }
    of_stages = {f"f1_{stage}": interval for stage, interval in stage_intervals(entry.predictions).items()}
    return row | intervals_of(scores["intervals"] | of_stages)


def intervals_of(intervals: Mapping[str, Sequence[float] | None]) -> Row:
    row: Row = {}
    for key, interval in intervals.items():
        row[f"ci_low_{key}"], row[f"ci_high_{key}"] = interval or (None, None)
    return row


def _accuracies_in_training(results: Mapping[str, Any]) -> Row:
    """Means over the folds: of the last network's last pass, and on the validation epochs."""
    last: Any = [{}, *(results.get("curves") or {}).values()][-1]
    values = {
        "training_accuracy": [
            curve[-1] for curve in last.get("accuracy", ()) if curve and not results["parts"]
        ],
        "validation_accuracy": [fold.get("validation_accuracy") for fold in results.get("folds", ())],
    }
    return {
        key: statistics.fmean(folds) if folds and None not in folds else None for key, folds in values.items()
    }


def _apart_from_seed(results: Mapping[str, Any]) -> str:
    """A run's settings without its seed, as text; empty unless it trained."""
    if not results.get("folds"):
        return ""
    kept = {
        key: value for key, value in results["config"].items() if key not in {"seed", *tagged(Tag.EXECUTION)}
    }
    return json.dumps([results["system"], kept], sort_keys=True)


def _spread(group: Sequence[Scored]) -> Row:
    """The mean and the sample deviation over every repeat of these runs, if there are several."""
    repeats = [
        evaluation.scores(confusion, entry.predictions.classes)
        for entry in group
        for confusion in confusions_by(entry.predictions.repeat, entry.predictions)[1]
    ]
    if len(repeats) < 2:
        return {}
    values = {key: [scores[key] for scores in repeats] for key in HEADLINE}
    values |= {
        f"f1_{stage}": [scores["per_class"][stage]["f1"] for scores in repeats]
        for stage in repeats[0]["per_class"]
    }
    name = group[0].facts.get("name") or group[0].facts["run"]
    others = f" and {wording.counted(len(group) - 1, 'other seed')}" if len(group) > 1 else ""
    row: Row = {"repeats_of": name + others, "n_repeats": len(repeats)}
    for key, every in values.items():
        known = [value for value in every if value is not None]
        row[f"mean_{key}"] = statistics.fmean(known) if known else None
        row[f"sd_{key}"] = float(np.std(known, ddof=1)) if len(known) > 1 else None
    return row
