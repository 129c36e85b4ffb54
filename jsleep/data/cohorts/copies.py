"""Recognising a copy of a night by its samples.

Every few seconds, or each row, gives a mark: a number that survives another header, gain, format or cut, and from
which no signal can be made. Two nights that share several marks are one.
"""

import collections
import hashlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Shaped, UInt64

from jsleep.data.night import FeatureTable, Night

Marks = UInt64[np.ndarray, " marks"]

_BITS, _APART_SECONDS = 48, 5
_RATIOS, _MOST_COLUMNS = 12, 64
_LEAST_SHARED, _LEAST_SHARE = 3, 0.01
# Only so many of the nights that hold a mark are paired, which keeps the search linear.
_MOST_HOLDERS = 32


def marks_of(night: Night | FeatureTable) -> Marks:
    if isinstance(night, FeatureTable):
        return marks_of_array(night.features)
    signals = np.asarray(night.signals)
    found = [_of_signal(signals[:, channel].ravel(), night.fs) for channel in range(signals.shape[1])]
    return _or_whole(np.concatenate(found), signals)


def marks_of_array(inputs: Shaped[np.ndarray, "epochs ..."]) -> Marks:
    """From the ratios of successive rows' differences, which no column's scale or offset changes."""
    rows = np.reshape(inputs, (len(inputs), -1))
    columns = rows[:, :: 1 + rows.shape[1] // _MOST_COLUMNS].astype(np.float32).astype(float)
    length = -(-_RATIOS // columns.shape[1])
    # Counts and flags repeat by chance.
    is_continuous = any(len(np.unique(column)) > 0.9 * len(rows) for column in columns.T)
    if not is_continuous or len(rows) < length + 2:
        return _or_whole(np.empty(0, np.uint64), inputs)
    with np.errstate(all="ignore"):
        steps = np.diff(columns, axis=0)
        ratios = np.nan_to_num(steps[1:] / steps[:-1], posinf=0, neginf=0).astype(np.float32) + np.float32(0)
    # Eight bits of each are kept. A sum does not depend on the order of the columns.
    of_rows = _mixed((ratios.view(np.uint32).astype(np.uint64) + 2**14) >> 15).sum(axis=1)
    windows = np.lib.stride_tricks.sliding_window_view(of_rows, length)
    return _or_whole(_mixed(windows + np.arange(length, dtype=np.uint64)).sum(axis=1), inputs)


def are_copies(shared: int, one: int, other: int) -> bool:
    """Whether two nights with `one` and `other` marks, of which they share some, are the same."""
    fewer = min(one, other)
    return shared > 0 and shared >= max(min(_LEAST_SHARED, max(one, other)), _LEAST_SHARE * fewer)


def pairs(nights: Sequence[Marks]) -> Iterator[tuple[int, int]]:
    """The places of nights that are copies of each other, the earlier first."""
    marks = np.concatenate([np.empty(0, np.uint64), *nights])
    order = np.argsort(marks, kind="stable")
    marks, holders = marks[order], np.repeat(np.arange(len(nights)), list(map(len, nights)))[order]
    edges = np.flatnonzero(np.diff(marks[1:] == marks[:-1], prepend=False, append=False))
    shared: collections.Counter[tuple[int, int]] = collections.Counter()
    for first, last in edges.reshape(-1, 2):
        shared.update(itertools.combinations(holders[first : last + 1][:_MOST_HOLDERS].tolist(), 2))
    for (one, other), count in sorted(shared.items()):
        if are_copies(count, len(nights[one]), len(nights[other])):
            yield one, other


def _of_signal(samples: Float[np.ndarray, " samples"], fs: int) -> Marks:
    """Around each steepest slope, a bit for each pair of tenths of a second: whether the first varies more.

    The signal itself says where those slopes are, so it does not matter where the recording starts.
    """
    tenth = max(2, fs // 10)
    half, seconds = _BITS * tenth, (len(samples) - 2) // fs
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = np.abs(samples[2:] - samples[:-2])[: seconds * fs].reshape(seconds, fs)
        steepest = np.pad(slopes.max(axis=1), _APART_SECONDS)
        nearby = np.lib.stride_tricks.sliding_window_view(steepest, 2 * _APART_SECONDS + 1)
        peaks = np.flatnonzero(nearby.argmax(axis=1) == _APART_SECONDS)
        centres = peaks * fs + slopes[peaks].argmax(axis=1)
        centres = centres[(centres >= half) & (centres + half <= len(samples))]
        spread = samples[centres[:, None] + np.arange(-half, half)].reshape(-1, _BITS, 2, tenth).var(axis=-1)
        # Flat signal, a gap and hum are alike in everyone.
        differ = np.abs(spread[..., 0] - spread[..., 1]) > 0.1 * spread.sum(axis=-1)
    bits = (spread[..., 0] > spread[..., 1])[differ.mean(axis=1) > 0.5].astype(np.uint64)
    return _mixed((bits << np.arange(_BITS, dtype=np.uint64)).sum(axis=1))


def _or_whole(marks: Marks, values: np.ndarray) -> Marks:
    """The distinct marks in order; or, if there are too few, one mark that is a hash of all the night's values."""
    if len(marks := np.unique(marks)) >= _LEAST_SHARED:
        return marks
    digest = hashlib.sha256(np.ascontiguousarray(values, np.float32).data).digest()
    return np.frombuffer(digest[:8], "<u8").astype(np.uint64)


def _mixed(values: UInt64[np.ndarray, "..."]) -> UInt64[np.ndarray, "..."]:
    """SplitMix64's finaliser. It spreads marks evenly, so that a night's smallest are a fair sample of them."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> 31)
