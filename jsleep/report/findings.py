"""The sections that a comparison has beyond a sweep's: scorers, sleep statistics, groups, transitions, confidence."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsleep import plots
from jsleep.evaluation import Predictions
from jsleep.plots.style import label
from jsleep.report.manuscript import Estimate, Figure, Table
from jsleep.report.wording import JACKKNIFE, decimal, percent

Found = Mapping[str, Any]
SCORES = {"accuracy": "Accuracy", "macro_f1": "Macro-F1", "kappa": "Kappa"}
INTERVALS = f"with 95% intervals by {JACKKNIFE} over subjects"
_AGAINST_CONSENSUS = {"weighted_f1": "F1", "accuracy": "Accuracy", "kappa": "Kappa"}
_STATISTICS = {
    "total_sleep_time": "Total sleep time",
    "sleep_efficiency": "Sleep efficiency",
    "sleep_onset_latency": "Sleep latency",
    "rem_latency": "REM latency",
    "wake_after_sleep_onset": "Wake after onset",
}
_REVIEWED = (0, 5, 10, 20, 30, 50)
# Each Bland-Altman figure takes a second or two to draw.
_MOST_DRAWN = 8
_FORMATS = {"Accuracy": percent, "Macro-F1": percent}


class Section(NamedTuple):
    title: str
    tables: Sequence[Table]
    figures: Sequence[Figure] = ()
    is_printed: bool = True


def estimate(key: str, value: float | None, interval: Sequence[float] | None = None) -> Estimate:
    ends = " to ".join(shown(key, end).removesuffix("%") for end in interval or ())
    text = shown(key, value) + (f" ({ends})" if ends and value is not None else "")
    return Estimate(text, value, dict(zip(("from", "to"), interval or (), strict=False)))


def spread(key: str, mean: float | None, deviation: float | None) -> Estimate:
    text = shown(key, mean) + ("" if deviation is None else f" ± {shown(key, deviation).removesuffix('%')}")
    return Estimate(text, mean, {"SD": deviation})


def shown(key: str, value: float | None) -> str:
    return decimal(value) if key == "kappa" else percent(value)


def rows_height(rows: int, series: int = 1, legend: bool = False) -> float:
    """In inches, for `plots.score_intervals`."""
    return min(0.75 + rows * max(0.2, 0.1 * series) + 0.13 * series * legend, 40)


def all_scorers(scorers: Found) -> str:
    return f"All {len(scorers['scorers'])} scorers"


def differences_table(name: str, subtracted: str, first_column: str, rows: Sequence[Sequence[Any]]) -> Table:
    def p_value(p: float) -> str:
        return f"{p:.3f}" if p >= 0.001 else "< 0.001"

    return Table(
        name=name,
        caption=f"{subtracted}, {INTERVALS}. p is from Wilcoxon's two-sided signed-rank test over subjects; "
        "Holm's correction is over the rows of one score.",
        header=[first_column, "Score", "Difference", "From", "To", "p", "p (Holm)"],
        rows=rows,
        formats=dict.fromkeys(("Difference", "From", "To"), "{:+.3f}".format)
        | {"p": p_value, "p (Holm)": p_value},
    )


def scorers(found: Found) -> Section:
    if not (panel := found.get("scorers")):
        return Section("", [])
    everyone = [
        (all_scorers(panel), panel["all_scorers"]),
        *panel["models"].items(),
        *panel["scorers"].items(),
    ]
    names = list(_AGAINST_CONSENSUS.values())
    means = Table(
        name="scorers",
        caption="Agreement with the scorers' consensus (Guillot et al. 2020): means and standard deviations over "
        "nights. A scorer is compared with all the others, and a model with all but the lowest ranked. F1 is "
        "weighted by each stage's support.",
        header=[
            "Staged by",
            *names,
            *(f"SD of {name.replace('A', 'a').replace('K', 'k')}" for name in names),
        ],
        rows=[
            [name, *(own[key][part] for part in ("mean", "sd") for key in _AGAINST_CONSENSUS)]
            for name, own in everyone
        ],
        formats=dict.fromkeys(names, functools.partial(decimal, places=4)),
    )
    differences = [
        [model, name, own["difference"], *(own["interval"] or (None, None)), own["p_value"], own["p_holm"]]
        for model, scores in panel["models"].items()
        for key, name in _AGAINST_CONSENSUS.items()
        for own in [scores[key]]
    ]
    by_night = {name: scores["weighted_f1"]["by_night"] for name, scores in panel["models"].items()}
    for name, scores in panel["scorers"].items():
        by_night[f"{name} (scorer)" if name in panel["models"] else name] = scores["weighted_f1"]["by_night"]
    figure = Figure(
        name="scorers",
        caption="F1 against the scorers' consensus: a dot for each night, and a bar at their mean.",
        draw=lambda ax: plots.night_scores(by_night, ax=ax),
        height=rows_height(len(by_night)),
    )
    subtracted = "Each model minus the mean of the scorers, night by night"
    tables = [means, differences_table("scorer_differences", subtracted, "Model", differences)]
    return Section("Against human scorers", tables, [figure])


def further(found: Found, predictions: Mapping[str, Predictions]) -> list[Section]:
    groups = [_groups(column, own) for column, own in found["groups"].items()]
    return [*groups, _transitions(found), _confidence(found, predictions), _sleep(found["sleep_statistics"])]


def _groups(column: str, groups: Found) -> Section:
    names = list(dict.fromkeys(name for own in groups.values() for name in own))
    table = Table(
        name=f"by_{column}",
        caption=f"Scores by {column}, {INTERVALS}.",
        header=[column, "Run", "Subjects", "Epochs", *SCORES.values()],
        rows=[
            [value, name, own["n_subjects"], own["n_epochs"]]
            + [estimate(key, own[key], own["intervals"][key]) for key in SCORES]
            for value, scores in groups.items()
            for name, own in scores.items()
        ],
    )
    cells = {name: [own.get(name) for own in groups.values()] for name in names}
    kappas = {name: [own and own["kappa"] for own in row] for name, row in cells.items()}
    intervals = {name: [own and own["intervals"]["kappa"] for own in row] for name, row in cells.items()}
    figure = Figure(
        name=f"by_{column}",
        caption=f"Kappa by {column}, {INTERVALS}.",
        draw=lambda ax: plots.score_intervals(list(groups), kappas, intervals, name="Kappa", ax=ax),
        height=rows_height(len(groups), len(names), legend=True),
    )
    return Section(f"By {column}", [table], [figure])


def _transitions(found: Found) -> Section:
    rows = [
        [name, f"{side.capitalize()} {word}", own["n_epochs"], *(own[key] for key in SCORES)]
        for name, sides in found["transitions"].items()
        for (side, own), word in zip(sides.items(), ("one", "from them"), strict=True)
        if sides["near"]["n_epochs"] + sides["away"]["n_epochs"]
    ]
    table = Table(
        name="transitions",
        caption="Scores near transitions and away from them. An epoch is near one if the true stage of the epoch "
        "before or after it is another.",
        header=["Run", "Transitions", "Epochs", *SCORES.values()],
        rows=rows,
        formats=_FORMATS,
    )
    return Section("Transitions", [table] * bool(rows), is_printed=False)


def _confidence(found: Found, predictions: Mapping[str, Predictions]) -> Section:
    confident = {name: predictions[name] for name in found["reliability"]}
    shares = [f"{share}%" for share in _REVIEWED]
    rows = [
        [
            name,
            own["calibration_error"],
            *np.interp(np.divide(_REVIEWED, 100), curve["share"], curve["accuracy"]).tolist(),
        ]
        for (name, own), curve in zip(found["reliability"].items(), found["review"].values(), strict=True)
    ]
    table = Table(
        name="confidence",
        caption="The expected calibration error, and the accuracy of the remaining epochs when each share of the "
        "least confident is left for review.",
        header=["Run", "Calibration error", *shares],
        rows=rows,
        formats=dict.fromkeys(shares, percent),
    )
    figures = [
        Figure(
            name="reliability",
            caption="Reliability diagram. Below the diagonal a model is too confident. A larger dot has more epochs.",
            draw=lambda ax: plots.reliability(confident, ax=ax),
        ),
        Figure(
            name="review",
            caption="Accuracy against the share of epochs left for review, the least confident first.",
            draw=lambda ax: plots.review_curve(confident, ax=ax),
        ),
    ]
    return Section("Confidence", [table] * bool(rows), figures, is_printed=False)


def _statistic(key: str) -> tuple[str, str, int]:
    """Its name, its unit, and the factor that gives that unit."""
    name = _STATISTICS.get(key) or f"Time in {key.removeprefix('minutes_')}"
    return (name, "%", 100) if key == "sleep_efficiency" else (name, "min", 1)


def _sleep(by_run: Found) -> Section:
    by_run, rows = {run: own for run, own in by_run.items() if own}, []
    for key in dict.fromkeys(key for own in by_run.values() for key in own):
        name, unit, factor = _statistic(key)
        for run, own in ((run, statistics[key]) for run, statistics in by_run.items()):
            mean = float(np.mean(own["reference"])) if own["n_nights"] else None
            values = [
                mean,
                own["bias"],
                *(own["bias_interval"] or (None, None)),
                *(own["limits"] or (None, None)),
            ]
            nights = own["n_nights"], len(own["unknown"]), len(own["never"])
            rows.append([f"{name} ({unit})", run, *nights, *(v and v * factor for v in values)])
    signed = ("Bias", "From", "To", "Lower limit", "Upper limit")
    table = Table(
        name="sleep_statistics",
        caption=f"Agreement on sleep statistics. The bias is the mean of run minus truth over nights, {INTERVALS}. "
        "The limits of agreement are 1.96 standard deviations on either side of it. A night is left out as "
        "unknown if the event may lie among epochs without a stage, and as never if a side has no such event.",
        header=["Statistic", "Run", "Nights", "Unknown", "Never", "True mean", *signed],
        rows=rows,
        formats={"True mean": "{:.1f}".format} | dict.fromkeys(signed, "{:+.1f}".format),
    )
    others = f" Only the first {_MOST_DRAWN} runs are drawn." if len(by_run) > _MOST_DRAWN else ""
    figures = [
        Figure(
            name=f"bland_altman_{run}",
            caption=f"Bland-Altman plots of {run} minus the truth, with a dot for each night. The solid line is the "
            f"bias and the dashed lines are the 95% limits of agreement, as given in each corner.{others}",
            draw=functools.partial(_draw_statistics, own),
            height=1.45 * -(-len(own) // 4),
            wide=True,
            grid=(-(-len(own) // 4), 4),
        )
        for run, own in list(by_run.items())[:_MOST_DRAWN]
    ]
    return Section("Sleep statistics", [table] * bool(rows), figures, is_printed=False)


def _draw_statistics(statistics: Found, grid: Sequence[Any]) -> None:
    for ax, (key, own) in zip(grid, statistics.items(), strict=False):
        name, unit, factor = _statistic(key)
        measured, reference = ([factor * value for value in own[side]] for side in ("measured", "reference"))
        label(plots.bland_altman(measured, reference, unit=unit, ax=ax), title=name)
