"""Which epochs hold no usable signal, judged from the samples alone and at any scale."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Float32

_FLAT_SHARE, _CLIPPED_SHARE = 0.5, 0.3


def flat_or_clipped(epochs: Float32[Any, "epochs samples"], step: Any) -> Bool[Any, " epochs"]:
    """True where half of an epoch is constant, or 30% of it lies on its highest and lowest values.

    The rails are the epoch's own extremes, as an amplifier often saturates short of the header's range.

    Args:
      epochs: as they were recorded, or from `as_recorded`. They may be traced.
      step: the value of the least significant bit, by which a dead channel may flicker; 0 if unknown.
    """
    length, (high, low) = epochs.shape[1], _extremes_of_pieces(epochs)
    # Filtering leaves a constant with the ripple of float32's rounding.
    is_flat = (high - low <= 1.5 * step + 1e-6 * abs(high)).mean(axis=1) >= _FLAT_SHARE
    on_rail = (epochs == high.max(axis=1, keepdims=True)) | (epochs == low.min(axis=1, keepdims=True))
    share = on_rail.sum(axis=1, dtype=np.int32) / length
    if isinstance(epochs, np.ndarray) and (is_flat | (share < _CLIPPED_SHARE)).all():
        return is_flat
    # A fast, regular wave also keeps returning to its extremes, but does not stay there.
    staying = on_rail[:, 2:] & (epochs[:, 2:] == epochs[:, 1:-1]) & (epochs[:, 2:] == epochs[:, :-2])
    return is_flat | ((share >= _CLIPPED_SHARE) & ((share > 0.6) | (staying.sum(axis=1) > 0.02 * length)))


def _extremes_of_pieces(epochs: Any) -> tuple[Any, Any]:
    count, length = epochs.shape
    pieces = min(max(length // 32, 1), 10)
    split = epochs[:, : length - length % pieces].reshape(count, pieces, -1)
    return split.max(axis=2), split.min(axis=2)


def as_recorded(epochs: Float32[Any, "epochs samples"]) -> tuple[Any, Float[Any, ""]]:
    """For `flat_or_clipped`, of a signal whose file is not at hand: its plateaus made level again, and its step.

    Resampling overshoots a rail and ripples along it, so a rail is where the signal stands still near an extreme.
    """
    xp, (high, low) = epochs.__array_namespace__(), _extremes_of_pieces(epochs)
    # A bit is under 1 µV, and far below the night's usual range.
    bit = xp.minimum(xp.median((high - low).mean(axis=1)) / 150, 1)
    high, low = high.max(axis=1, keepdims=True), low.min(axis=1, keepdims=True)
    span, inner = high - low, epochs[:, 1:-1]
    still = xp.maximum(abs(inner - epochs[:, :-2]), abs(inner - epochs[:, 2:])) <= 1e-4 * span
    for extreme in (low, high):
        resting = still & (abs(inner - extreme) <= 0.15 * span)
        n_resting = resting.sum(axis=1, keepdims=True)
        at_rail = (
            abs(epochs - (inner * resting).sum(axis=1, keepdims=True) / xp.maximum(n_resting, 1))
            <= 0.005 * span
        )
        # Between the few spikes of an artefact, quiet EEG is near an extreme too, but seldom still.
        epochs = xp.where(at_rail & (n_resting > 0.2 * at_rail.sum(axis=1, keepdims=True)), extreme, epochs)
    return epochs, bit
