"""The figures of a run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jsleep import plots
from jsleep.evaluation import Predictions
from jsleep.evaluation.metrics import defined, headline
from jsleep.evaluation.predictions import distinct
from jsleep.evaluation.summary import confusions_by
from jsleep.plots.panels import MOST_NAMED_ROWS
from jsleep.plots.scores import MOST_FOLDS
from jsleep.plots.style import label, shortened
from jsleep.report.manuscript import Figure
from jsleep.report.wording import counted, decimal, percent
from jsleep.training.panels import Curves, Distributions, Heatmap

MOST_NIGHTS = 6
_CURVE_NAMES = {"loss": "Training loss", "accuracy": "Training accuracy"}
_ROW_INCHES = 0.125


def confusion(scores: Mapping[str, Any], scorer: str, of: str = "") -> Figure:
    """`of` names a part of the system or a cohort."""
    return Figure(
        name=f"confusion {of}",
        caption=f"The confusion matrix{f' of {of}' if of else ''}: epochs, and their share of the row.",
        draw=lambda ax: plots.confusion_matrix(scores["confusion"], scores["classes"], scorer=scorer, ax=ax),
        height=0.6 + 0.36 * max(len(scores["classes"]), 4),
    )


def subjects(results: Mapping[str, Any]) -> Figure:
    kappas = [scores["kappa"] for scores in results["per_subject"].values()]
    return Figure(
        name="subjects",
        caption="Cohen's kappa of each test subject, and of all their epochs pooled.",
        draw=lambda ax: plots.subject_scores(kappas, results["kappa"], ax=ax),
        height=2.0,
    )


def learning_curves(results: Mapping[str, Any]) -> list[Figure]:
    """A figure for each network that was trained."""
    phases = results.get("curves") or {}

    def figure(phase: str, measures: Mapping[str, Any]) -> Figure:
        def draw(grid: Sequence[Any]) -> None:
            for ax, (key, folds) in zip(grid, measures.items(), strict=True):
                plots.learning_curve(
                    folds, name=_CURVE_NAMES.get(key, key.replace("_", " ").capitalize()), ax=ax
                )

        first = f" (the first {MOST_FOLDS})" if len(results["folds"]) > MOST_FOLDS else ""
        return Figure(
            name=f"learning_curves {phase if len(phases) > 1 else ''}",
            caption=f"Learning curves{f' of {phase}' if len(phases) > 1 else ''}. Thin lines are folds{first}. "
            "The thick line is the mean of all folds, for as long as all were training.",
            draw=draw,
            height=1.9,
            wide=len(measures) > 1,
            grid=(1, len(measures)),
        )

    recorded = {
        phase: {key: folds for key, folds in measures.items() if any(map(len, folds))}
        for phase, measures in phases.items()
    }
    return [figure(phase, measures) for phase, measures in recorded.items() if measures]


def hypnograms(
    predictions: Predictions, scorer: str, titles: Mapping[str, str], epoch_seconds: float
) -> Figure:
    """At most six nights, at even steps from the best to the worst."""
    # A night is drawn from the first repeat that tested it.
    names, night = distinct(predictions.night)
    first_repeat = np.full(len(names), predictions.repeat.max())
    np.minimum.at(first_repeat, night, predictions.repeat)
    drawn = predictions[predictions.repeat == first_repeat[night]]
    scores = headline(confusions_by(drawn.night, drawn)[1])
    ranking = np.argsort(-np.nan_to_num(scores["kappa"], nan=1), kind="stable")
    chosen = ranking[np.linspace(0, len(names) - 1, min(len(names), MOST_NIGHTS)).round().astype(int)]

    def draw(grid: Sequence[Any]) -> None:
        for ax, index in zip(grid, chosen, strict=False):
            tested = drawn[drawn.night == names[index]]
            place = tested.epoch - tested.epoch.min()
            stages = np.full((2, place.max() + 1), -1)
            stages[:, place] = tested.truth, tested.predicted
            plots.hypnogram(
                {scorer: stages[0], "Predicted": stages[1]},
                tested.classes,
                onset=tested.onset.min(),
                epoch_seconds=epoch_seconds,
                ax=ax,
            )
            accuracy, kappa = (defined(scores[key][index]) for key in ("accuracy", "kappa"))
            name = titles[names[index]] + (": " if len(titles[names[index]]) <= 16 else "\n")
            label(ax, title=f"{name}accuracy {percent(accuracy)}, kappa {decimal(kappa)}")

    rows = math.ceil(len(chosen) / 2)
    which = (
        "every test night"
        if len(chosen) == len(names)
        else f"{len(chosen)} of the {counted(len(names), 'test night')}, at even steps"
    )
    listed = "; ".join(titles[name] for name in names[chosen])
    return Figure(
        name="hypnograms",
        caption=f"Hypnograms of {which} from the highest kappa to the lowest ({listed}). Red "
        "marks disagreement; blank epochs were not tested.",
        draw=draw,
        height=rows * (0.6 + _ROW_INCHES * (2 * max(len(drawn.classes), 4) + 1)),
        wide=True,
        grid=(rows, min(len(chosen), 2)),
    )


def of_panel(panel: Curves | Heatmap | Distributions) -> Figure:
    """A figure that the system adds."""
    if isinstance(panel, Distributions):
        return _boxes(panel)

    def draw(ax: Any) -> None:
        if isinstance(panel, Curves):
            plots.curves(panel.lines, mark_maximum=panel.mark_maximum, ax=ax)
        else:
            rows, columns = np.shape(panel.values)  # A panel may have names to spare.
            plots.heatmap(
                panel.values, panel.rows[:rows], panel.columns[:columns], signed=panel.signed, ax=ax
            )
        label(ax, panel.x_label, panel.y_label)

    height, wide = 2.4, False
    if isinstance(panel, Heatmap):
        height = max(2.6, 1.2 + _ROW_INCHES * min(len(panel.rows), MOST_NAMED_ROWS))
        longest = max((len(str(name)) for name in (*panel.rows, *panel.columns)), default=0)
        wide = len(panel.columns) > 12 or np.shape(panel.values)[-1] > 60 or longest > 20
    return Figure(name=panel.title, caption=panel.caption, draw=draw, height=height, wide=wide)


def _boxes(panel: Distributions) -> Figure:
    def draw(grid: Sequence[Any]) -> None:
        for ax, (title, samples) in zip(grid, panel.samples.items(), strict=False):
            label(plots.distributions(samples, ax=ax), title=shortened(title))

    count = max(len(panel.samples), 1)
    rows = math.ceil(count / 5)
    return Figure(
        name=panel.title,
        caption=f"{panel.caption} Boxes span the quartiles, and whiskers the 5th to the 95th percentile.",
        draw=draw,
        height=0.2 + 1.4 * rows,
        wide=count > 2,
        grid=(rows, math.ceil(count / rows)),
    )
