"""Polyphase resampling in NumPy, which spares every command the import of scipy.signal."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from jaxtyping import Float32
from numpy.lib.stride_tricks import sliding_window_view

_ZERO_CROSSINGS = 10
_KAISER_BETA = 5.0
_MAX_PHASES = 4096
_MAX_MATRIX = 2**18


def resample(
    read: Callable[[int, int], Float32[np.ndarray, " samples"]],
    length: int,
    ratio: Fraction,
    first: int,
    last: int,
) -> Float32[np.ndarray, " resampled"]:
    """Samples `first` to `last` of a signal resampled to `ratio` times its rate.

    The filter is that of `scipy.signal.resample_poly`, a Kaiser-windowed sinc, with each phase scaled to
    sum to one: otherwise the offset of a DC-coupled amplifier, tens of mV, becomes a ripple of several µV.
    The signal is continued at both ends by its edge values.

    Args:
      read: gives the input samples between two positions, both within `length`.
    """
    if ratio == 1:
        return _padded(read, length, first, last)
    up, down = ratio.numerator, ratio.denominator
    weights = _phase_weights(ratio)
    taps = weights.shape[1]
    before = taps // 2 - 1
    if up * (down + taps) <= _MAX_MATRIX:
        matrix, hop = _frame_matrix(ratio)
        width, per_frame = matrix.shape
        start, stop = first // per_frame, -(-last // per_frame)
        # Products this small run on one thread, which beats waking BLAS's others.
        batch = max(1, _MAX_MATRIX // matrix.size)
        stop += (start - stop) % batch
        samples = _padded(read, length, start * hop - before, (stop - 1) * hop - before + width)
        frames = np.ascontiguousarray(sliding_window_view(samples, width)[::hop]).reshape(-1, batch, width)
        return (frames @ matrix).ravel()[first - start * per_frame :][: last - first]
    # An odd rate such as 199.99 Hz repeats too seldom for a matrix: gather each output's window instead.
    ticks = np.rint(np.arange(first, last) * (len(weights) * down / up)).astype(np.int64)
    whole, phase = np.divmod(ticks, len(weights))
    samples = _padded(read, length, int(whole[0]) - before, int(whole[-1]) - before + taps)
    windows = sliding_window_view(samples, taps)
    pieces = np.array_split(np.arange(last - first), 1 + (last - first) * taps // 2**20)
    return np.concatenate(
        [np.einsum("ot,ot->o", windows[whole[i] - whole[0]], weights[phase[i]]) for i in pieces]
    )


def _padded(read: Callable[[int, int], np.ndarray], length: int, first: int, last: int) -> np.ndarray:
    low, high = min(max(first, 0), length - 1), min(last, length)
    samples = read(low, high)
    if (low, high) == (first, last):
        return samples
    return np.pad(samples, (max(low - first, 0), last - high), mode="edge")[first - last :]


@functools.lru_cache(maxsize=16)
def _phase_weights(ratio: Fraction) -> Float32[np.ndarray, "phases taps"]:
    """Row p weighs the inputs around an output that falls p / phases of a sample after an input."""
    cutoff = min(float(ratio), 1.0)
    reach = math.ceil(_ZERO_CROSSINGS / cutoff)
    phases = min(ratio.numerator, max(1, math.ceil(_MAX_PHASES * cutoff)))
    distance = (np.arange(-reach, reach + 2) - np.arange(phases)[:, None] / phases) * cutoff
    inside = np.clip(1 - (distance / _ZERO_CROSSINGS) ** 2, 0, None)
    weights = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@functools.lru_cache(maxsize=16)
def _frame_matrix(ratio: Fraction) -> tuple[Float32[np.ndarray, "inputs outputs"], int]:
    """The matrix that turns a frame of inputs into a whole number of filter periods, and the frames' hop."""
    weights = _phase_weights(ratio)
    phases, taps = weights.shape
    periods = -(-24 // ratio.numerator)
    outputs, hop = periods * ratio.numerator, periods * ratio.denominator
    matrix = np.zeros((hop + taps, outputs), np.float32)
    for output in range(outputs):
        whole, phase = divmod(round(output * phases / ratio), phases)
        matrix[whole : whole + taps, output] = weights[phase]
    return matrix, hop
