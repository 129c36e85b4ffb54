"""How well the statistics of each night agree with the expert's (Bland and Altman 1986)."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsleep.data.night import EPOCH_SECONDS, UNSCORED
from jsleep.evaluation.predictions import Predictions, distinct
from jsleep.evaluation.sleep import sleep_statistics
from jsleep.evaluation.stages import as_floats
from jsleep.evaluation.summary import mean_interval

# A night has statistics if this share of the epochs from its first tested one to its last were tested.
WHOLE_NIGHT = 0.8
_STATISTICS = (
    "total_sleep_time",
    "sleep_efficiency",
    "sleep_onset_latency",
    "rem_latency",
    "wake_after_sleep_onset",
)


def bland_altman(measured: ArrayLike, reference: ArrayLike, subjects: ArrayLike) -> dict[str, Any]:
    """The bias (measured minus reference) with its interval, and the 95% limits of agreement.

    A night for which either is NaN or masked is left out.
    """
    measured, reference = as_floats(measured), as_floats(reference)
    known = np.isfinite(measured - reference)
    differences = (measured - reference)[known]
    bias = float(differences.mean()) if known.any() else None
    reach = 1.96 * float(differences.std(ddof=1)) if known.sum() > 1 else None
    return {
        "n_nights": int(known.sum()),
        "bias": bias,
        "bias_interval": mean_interval(differences, np.asarray(subjects)[known]),
        "limits": None if bias is None or reach is None else [bias - reach, bias + reach],
        "measured": measured[known].tolist(),
        "reference": reference[known].tolist(),
    }


def sleep_agreement(
    predictions: Predictions, epoch_seconds: float = EPOCH_SECONDS, in_bed: Mapping[str, range] | None = None
) -> dict[str, dict[str, Any]]:
    """`bland_altman` of each statistic, with its `nights`. A night that has repeats gets their mean.

    A night that lacks a statistic on either side is listed under `unknown` if a gap may hide the event, and else
    under `never`. `in_bed` has each night's epochs: by default, from the first that was tested to the last.
    """
    by_night: dict[tuple[str, str], list[list[dict[str, Any]]]] = {}
    for night in whole_nights(predictions) if "W" in predictions.classes else ():
        span = in_bed[night.night[0]] if in_bed else range(night.epoch[0], night.epoch[-1] + 1)
        stages = np.full((2, len(span)), UNSCORED)
        stages[:, night.epoch - span.start] = night.predicted, night.truth
        sides = [_statistics(side, night.classes, epoch_seconds, span.start > 0) for side in stages]
        by_night.setdefault((night.night[0], night.subject[0]), []).append(sides)
    if not by_night:
        return {}
    subjects, found = np.array([subject for _, subject in by_night], object), {}
    for name in (name for name in sides[0] if name != "unknown"):
        means = np.full((len(by_night), 2), np.nan)
        listed: dict[str, list[str]] = {"nights": [], "unknown": [], "never": []}
        for place, ((night_name, _), repeats) in enumerate(by_night.items()):
            pairs = np.array([[side[name] for side in repeat] for repeat in repeats], float)
            if len(known := pairs[np.isfinite(pairs).all(1)]):
                means[place] = known.mean(0)
            is_hidden = any(name in side["unknown"] for repeat in repeats for side in repeat)
            listed["nights" if len(known) else "unknown" if is_hidden else "never"].append(night_name)
        found[name] = bland_altman(means[:, 0], means[:, 1], subjects) | listed
    return found


def whole_nights(predictions: Predictions) -> Iterator[Predictions]:
    """Each repeat of each night, in order of time, unless only scattered epochs of it were tested."""
    night = distinct(predictions.night)[1]
    order = np.lexsort((predictions.epoch, predictions.repeat, night))
    night, repeat = night[order], predictions.repeat[order]
    for rows in np.split(order, 1 + np.flatnonzero((night[1:] != night[:-1]) | (repeat[1:] != repeat[:-1]))):
        if len(rows) >= WHOLE_NIGHT * (np.ptp(predictions.epoch[rows]) + 1):
            yield predictions[rows]


def _statistics(
    stages: np.ndarray, classes: tuple[str, ...], epoch_seconds: float, starts_late: bool
) -> dict[str, Any]:
    if starts_late and stages[0] != classes.index("W"):  # Sleep may have begun before the first true stage.
        stages = np.append(UNSCORED, stages)
    night = sleep_statistics(stages, classes, epoch_seconds=epoch_seconds)
    names = [name for name in (*_STATISTICS, "unknown") if name != "rem_latency" or "REM" in classes]
    return {name: night[name] for name in names} | {f"minutes_{k}": v for k, v in night["minutes"].items()}
