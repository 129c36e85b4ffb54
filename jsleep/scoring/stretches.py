"""The parts of a night that a person should look at first."""

import numpy as np

from jsleep.data.quality.faults import runs

REVIEW_EPOCHS = 10
MOST = 6


def least_confident(confidence: np.ndarray) -> list[slice]:
    """The five-minute stretches of lowest mean confidence, the lowest first. None overlap or hold a `?`."""
    longest = max((end - start for start, end in runs(np.isfinite(confidence))), default=0)
    width = min(REVIEW_EPOCHS, longest)
    if not width:
        return []
    means = np.lib.stride_tricks.sliding_window_view(confidence, width).mean(axis=1)
    found: list[slice] = []
    while len(found) < MOST and not np.isnan(means).all():
        start = int(np.nanargmin(means))
        found.append(slice(start, start + width))
        means[max(start - width + 1, 0) : start + width] = np.nan
    return found


def longest_runs(where: np.ndarray) -> list[slice]:
    """The longest runs of true values, the longest first."""
    found = [slice(start, end) for start, end in runs(where)]
    return sorted(found, key=lambda run: run.start - run.stop)[:MOST]
