"""The statistics of a night, by the definitions of the AASM scoring manual."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsleep.data.night import EPOCH_SECONDS
from jsleep.errors import InputError
from jsleep.evaluation.metrics import confusion_matrix
from jsleep.evaluation.stages import as_stages, checked_epoch_seconds


def sleep_statistics(
    stages: ArrayLike,
    classes: Sequence[str] = ("W", "N1", "N2", "N3", "REM"),
    *,
    epoch_seconds: float = EPOCH_SECONDS,
) -> dict[str, Any]:
    """Summarises the epochs from lights off to lights on.

    Args:
      stages: indices into `classes`, `[epochs]`. An epoch that is -1 or masked is a gap. It counts as time in bed,
        but as neither sleep nor wake, so the other totals are lower bounds.
      classes: `W` is wake and every other class is sleep.
      epoch_seconds: the length of an epoch.

    Returns:
      A dictionary, with durations in minutes, shares as fractions, and None for what the night does not define.

      - `time_in_bed`, `total_sleep_time`, `unscored`.
      - `sleep_efficiency`: total sleep time / the time in bed that is staged.
      - `sleep_onset_latency`: from lights off to the first epoch of any sleep.
      - `rem_latency`: from sleep onset to the first epoch of REM.
      - `unknown[latency]`: [least, most], for a latency that is None because its event may lie in a gap. `most` is
        None if the event may not have come at all. A latency that is None and not listed here never came.
      - `wake_after_sleep_onset`: all wake from sleep onset to lights on.
      - `sleep_period_time`, `wake_in_sleep_period`: from the first epoch of sleep to the last, and the wake in it.
      - `awakenings`: runs of wake within the sleep period.
      - `transitions`, `transition_counts[from][to]`: changes of stage, and all pairs, of adjacent staged epochs.
      - `minutes[stage]`, and `shares[stage]` of total sleep time.

    Examples:
      >>> night = sleep_statistics([0, 0, 1, 2, 0, 4, 0])
      >>> night["sleep_onset_latency"], night["rem_latency"], night["wake_after_sleep_onset"]
      (1.0, 1.5, 1.0)
      >>> night = sleep_statistics([0, -1, -1, 2, 2])
      >>> night["sleep_onset_latency"], night["unknown"]["sleep_onset_latency"]
      (None, [0.5, 1.5])
    """
    classes, epoch_seconds = tuple(classes), checked_epoch_seconds(epoch_seconds)
    if "W" not in classes:
        raise InputError(f"Sleep statistics need a class named W, and these are {', '.join(classes)}.")
    stages = as_stages("stages", stages, len(classes))
    if stages.ndim != 1:
        raise InputError(f"Stages must be one row of indices into {classes}, or -1 where unscored.")
    staged, awake = stages >= 0, stages == classes.index("W")
    asleep = np.flatnonzero(staged & ~awake)
    counts = dict(zip(classes, np.bincount(stages[staged], minlength=len(classes)).tolist(), strict=True))
    adjacent = staged[:-1] & staged[1:]
    pairs = confusion_matrix(stages[:-1][adjacent], stages[1:][adjacent], len(classes))

    slept = len(asleep) > 0
    onset, end = (asleep[0], asleep[-1] + 1) if slept else (0, 0)
    period = awake[onset:end][staged[onset:end]]

    def minutes(epochs: Any) -> float:
        return float(epochs * epoch_seconds / 60)

    bounds = {
        name: [minutes(epochs) if np.isfinite(epochs) else None for epochs in pair]
        for name, pair in _latency_bounds(stages, classes).items()
    }
    unknown = {name: pair for name, pair in bounds.items() if pair[0] != pair[1]}
    return {
        "time_in_bed": minutes(len(stages)),
        "total_sleep_time": minutes(len(asleep)),
        "sleep_efficiency": len(asleep) / int(staged.sum()) if staged.any() else None,
        **{name: None if name in unknown else pair[0] for name, pair in bounds.items()},
        "unknown": unknown,
        "wake_after_sleep_onset": minutes(awake[onset:].sum()) if slept else None,
        "sleep_period_time": minutes(end - onset),
        "wake_in_sleep_period": minutes(period.sum()) if slept else None,
        "awakenings": int((period[1:] & ~period[:-1]).sum()),
        "transitions": int(pairs.sum() - np.trace(pairs)),
        "unscored": minutes((~staged).sum()),
        "minutes": {name: minutes(n) for name, n in counts.items()},
        "shares": {name: n / len(asleep) if slept else None for name, n in counts.items() if name != "W"},
        "transition_counts": pairs.tolist(),
    }


def _latency_bounds(stages: np.ndarray, classes: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    """The fewest and the most epochs that each latency can be, whatever the gaps hold. Infinity is never."""

    def first(found: np.ndarray) -> float:
        return float(found.argmax()) if found.any() else np.inf

    gap, onset = first(stages < 0), first((stages >= 0) & (stages != classes.index("W")))
    earliest_onset, to_rem = min(gap, onset), (np.inf, np.inf)
    if "REM" in classes and earliest_onset < np.inf:
        rem = first(stages == classes.index("REM"))
        to_rem = max(min(gap, rem) - onset, 0), rem - earliest_onset
    return {"sleep_onset_latency": (earliest_onset, onset), "rem_latency": to_rem}
