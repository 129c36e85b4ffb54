"""A few numbers that stand for large arrays, and that can be compared within rounding."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# Rows of `[value, scale]`. A change of a share d in an array moves its value by about d times the scale.
Summary = list[list[float]]
_PATTERN, _GROUPS = 65_521, 128


@functools.cache
def _pattern() -> np.ndarray:
    # NumPy promises that this generator's stream never changes.
    return np.random.RandomState(0).standard_normal(_PATTERN).astype(np.float32)


def noise(shape: Sequence[int], salt: int = 0) -> np.ndarray:
    """Standard normal values that are the same on every machine."""
    return np.resize(np.roll(_pattern(), 7919 * salt % _PATTERN), shape)


def of_arrays(arrays: Sequence[Any]) -> Summary:
    """Each array's norm and a projection."""
    flat = [
        np.nan_to_num(np.asarray(array, np.float32).ravel(), posinf=1e30, neginf=-1e30) for array in arrays
    ]
    rows = []
    for place, values in enumerate(flat):
        norm = math.sqrt(np.einsum("i,i", values, values, dtype=float))
        rows += [
            [norm, norm],
            [float(np.einsum("i,i", values, noise(values.shape, place), dtype=float)), norm],
        ]
    return _rounded(rows)


def sums_of_columns(inputs: np.ndarray) -> np.ndarray:
    """`[2, groups]`: a projection and the sum of squares of each group of columns, to be added over nights."""
    rows = inputs.reshape(len(inputs), -1)
    projected = np.einsum("i,ij->j", noise([len(rows)], len(rows)), rows, dtype=float)
    signed = np.where(noise(projected.shape, 1) > 0, projected, -projected)
    group = np.arange(rows.shape[1]) % _GROUPS
    return np.stack(
        [np.bincount(group, weights) for weights in (signed, np.einsum("ij,ij->j", rows, rows, dtype=float))]
    )


def of_columns(sums: Sequence[np.ndarray]) -> Summary:
    projection, squares = np.sum(sums, axis=0)
    return _rounded(np.stack([projection, np.sqrt(squares)], axis=1).tolist())


def same(a: Summary, b: Summary, tolerance: float) -> bool:
    return len(a) == len(b) and all(
        abs(x - y) <= tolerance * max(r, s) and abs(r - s) <= tolerance * max(r, s)
        for (x, r), (y, s) in zip(a, b, strict=True)
    )


def _rounded(rows: Summary) -> Summary:
    return [[float(f"{value:.7g}") for value in row] for row in rows]
