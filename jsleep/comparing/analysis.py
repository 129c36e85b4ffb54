"""What a comparison finds beyond each contender's own scores. It is written as comparison.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jsleep.comparing.lineup import Lineup
from jsleep.comparing.night_table import MOST_GROUPS, NightTable, grouped
from jsleep.data.night import UNSCORED
from jsleep.errors import InputError, suggestion
from jsleep.evaluation import Predictions, agreement, breakdown, summarise
from jsleep.evaluation.metrics import HEADLINE, defined
from jsleep.evaluation.predictions import distinct
from jsleep.evaluation.scorers import AGAINST_CONSENSUS, references, weighted_scores
from jsleep.evaluation.significance import holm, signed_rank_p
from jsleep.evaluation.summary import mean_interval

ANALYSIS_FORMAT = 2
Groups = dict[str, dict[str, list[str]]]


def analyse(lineup: Lineup, predictions: Mapping[str, Predictions], groups: Groups) -> dict[str, Any]:
    """`groups` has the nights of each value of each column."""
    confident = {name: own for name, own in predictions.items() if np.isfinite(own.probabilities).all()}
    notes, found = list(lineup.notes), {}
    for name, own in predictions.items():
        scored = sum((night.truth != UNSCORED).sum() for night in lineup.nights) * len(np.unique(own.repeat))
        if len(own) < scored:
            notes.append(
                f"{name} has no stage for {scored - len(own):,} of the {scored:,} scored epochs. Its pooled scores "
                "are those of the rest."
            )
        if len(own) > sum(map(len, agreement.whole_nights(own))):
            notes.append(
                f"Of some nights {name} has only scattered epochs. Those give no sleep statistics or transitions."
            )
    if confident and (plain := [name for name in predictions if name not in confident]):
        notes.append(f"Confidence is not shown for {', '.join(plain)}, for lack of probabilities.")
    if len(lineup.scorers) > 1:
        found["scorers"], left_out = _against_scorers(lineup)
        if left_out:
            notes.append(
                f"A run did not test {left_out:,} epochs that a scorer staged. They are left out for every scorer "
                "and model, in the scores against the consensus."
            )
    scored_epochs = {night.name: np.flatnonzero(night.truth != UNSCORED) for night in lineup.nights}
    in_bed = {name: range(epochs[0], epochs[-1] + 1) for name, epochs in scored_epochs.items() if len(epochs)}
    return {
        "format_version": ANALYSIS_FORMAT,
        "reference": lineup.reference,
        "epoch_seconds": lineup.epoch_seconds,
        "subjects": {night.name: night.subject for night in lineup.nights},
        "notes": notes,
        **found,
        "sleep_statistics": {
            name: agreement.sleep_agreement(rows, lineup.epoch_seconds, in_bed)
            for name, rows in predictions.items()
        },
        "groups": {
            column: {value: _scores_on(predictions, nights) for value, nights in own.items()}
            for column, own in groups.items()
        },
        "transitions": {name: breakdown.by_transition(own) for name, own in predictions.items()},
        "reliability": {name: breakdown.reliability(own) for name, own in confident.items()},
        "review": {name: breakdown.review_curve(own) for name, own in confident.items()},
    }


def groups_of(lineup: Lineup, table: NightTable | None, by: Sequence[str]) -> Groups:
    """The columns of `by`; or else each that divides the nights into a few groups."""
    cells: dict[str, dict[str, str]] = {}
    for contender in (own for named in lineup.judged.values() for own in named):
        cohorts = contender.results.get("per_cohort", {})
        if of_subject := {subject: name for name, own in cohorts.items() for subject in own["subjects"]}:
            cells["cohort"] = {
                night.name: of_subject.get(night.stagings[contender].subject, "") for night in lineup.nights
            }
    usual = [*cells, *(table.attributes if table else ())]
    if table and table.rows:
        for column in table.rows[0]:
            cells[column] = {
                n.name: table.cell(table.places(n.key, n.subject), column) for n in lineup.nights
            }
    spellings = {column.casefold(): column for column in cells}
    if unknown := [column for column in by if column.casefold() not in spellings]:
        advice = (
            suggestion(unknown[0], cells) if cells else "Give the table that has it with --manifest=FILE."
        )
        raise InputError(f"--by: there is no column {unknown[0]!r}. {advice}")
    groups = {column: grouped(cells[column]) for column in [spellings[own.casefold()] for own in by] or usual}

    def is_shown(column: str) -> bool:
        """Where each group is one value of one person, the values may be their names."""
        pairs = {(night.subject, cells[column][night.name].casefold()) for night in lineup.nights}
        return 1 < len(groups[column]) <= MOST_GROUPS and len(groups[column]) < len(pairs)

    return {column: found for column, found in groups.items() if by or is_shown(column)}


def _scores_on(predictions: Mapping[str, Predictions], nights: Sequence[str]) -> dict[str, Any]:
    found = {}
    for name, every in predictions.items():
        names, night = distinct(every.night)
        if len(own := every[np.isin(names, nights)[night]]):
            summary = summarise(own)
            found[name] = {key: summary[key] for key in (*HEADLINE, "intervals", "n_epochs")}
            found[name]["n_subjects"] = len(summary["per_subject"])
    return found


def _against_scorers(lineup: Lineup) -> tuple[dict[str, Any], int]:
    """The means over nights, and how many scored epochs are left out because a run did not test them."""
    runs = [own for named in lineup.judged.values() for own in named if own.results]
    of_scorers, nights, left_out = [], [], 0
    of_models: dict[str, list[list[float]]] = {name: [] for name in lineup.judged}

    def values(scores: Mapping[str, float | None]) -> np.ndarray:
        return np.array([scores[key] for key in AGAINST_CONSENSUS], float)

    for night in lineup.nights:
        scorings = np.concatenate([night.stagings[own].stages for own in lineup.scorers])
        tested = np.ones(scorings.shape[1], bool)
        for run in runs:
            stages = night.stagings[run].stages
            tested &= (stages[(stages != UNSCORED).any(1)] != UNSCORED).all(0)
        left_out += int((~tested & (scorings != UNSCORED).any(0)).sum())
        if not tested.any():
            continue
        nights.append(night)
        for_models, for_scorers = references(scorings[:, tested])
        of_scorers.append(list(map(values, map(weighted_scores, scorings[:, tested], for_scorers))))
        for name, named in lineup.judged.items():
            # A run's repeat may have tested other nights.
            repeats = [
                row[tested]
                for own in named
                for row in night.stagings[own].stages
                if not own.results or (row != UNSCORED).any()
            ]
            of_models[name].append(
                _mean([values(weighted_scores(row, for_models)) for row in repeats]).tolist()
            )
    if not nights:
        raise InputError("The runs have no test epoch in common, so they cannot be set against the scorers.")
    subjects, people = np.array([night.subject for night in nights]), np.array(of_scorers)
    models = {name: _over_nights(np.array(own)) for name, own in of_models.items()}
    for place, key in enumerate(AGAINST_CONSENSUS):
        for name, own in of_models.items():
            models[name][key] |= _paired(np.array(own)[:, place] - _mean(people[:, :, place].T), subjects)
        adjusted = holm([own[key]["p_value"] for own in models.values()])
        for scores, p_holm in zip(models.values(), adjusted, strict=True):
            scores[key]["p_holm"] = p_holm
    found = {
        "nights": [night.name for night in nights],
        "models": models,
        "all_scorers": _over_nights(people.reshape(-1, len(AGAINST_CONSENSUS))),
        "scorers": {own.name: _over_nights(people[:, place]) for place, own in enumerate(lineup.scorers)},
    }
    return found, left_out


def _over_nights(scores: np.ndarray) -> dict[str, dict[str, Any]]:
    found = {}
    for key, own in zip(AGAINST_CONSENSUS, scores.T, strict=True):
        known = own[np.isfinite(own)]
        deviation = float(known.std(ddof=1)) if len(known) > 1 else None
        found[key] = {"mean": defined(_mean(own)), "sd": deviation, "by_night": list(map(defined, own))}
    return found


def _paired(differences: np.ndarray, subjects: np.ndarray) -> dict[str, Any]:
    known = np.isfinite(differences)
    return {
        "difference": defined(_mean(differences)),
        "interval": mean_interval(differences[known], subjects[known]),
        "p_value": signed_rank_p([_mean(differences[subjects == own]) for own in np.unique(subjects)]),
    }


def _mean(values: Any) -> np.ndarray:
    """Over the first axis, of those that are defined; NaN if none is."""
    return np.ma.filled(np.ma.masked_invalid(values).mean(0), np.nan)
