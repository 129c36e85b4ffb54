"""Which epochs hold no usable signal, judged from the samples alone and at any scale."""

import numpy as np
from jaxtyping import Bool, Float32

_FLAT_SHARE = 0.5
_CLIPPED_SHARE = 0.3


def flat_or_clipped(
    epochs: Float32[np.ndarray, "epochs samples"], step: float
) -> Bool[np.ndarray, " epochs"]:
    """True where half of an epoch is constant, or 30% of it lies on its highest and lowest values.

    The rails are the epoch's own extremes, as an amplifier often saturates short of the header's range.

    Args:
      epochs: at the recorded rate, since resampling rounds off a plateau.
      step: the value of the least significant bit, by which a dead channel may flicker; 0 if unknown.
    """
    count, length = epochs.shape
    pieces = int(np.clip(length // 32, 1, 10))
    split = epochs[:, : length - length % pieces].reshape(count, pieces, -1)
    high, low = split.max(axis=2), split.min(axis=2)
    unusable = (high - low <= 1.5 * step).mean(axis=1) >= _FLAT_SHARE
    on_rail = (epochs == high.max(axis=1, keepdims=True)) | (epochs == low.min(axis=1, keepdims=True))
    share = on_rail.sum(axis=1, dtype=np.int32) / length
    for i in np.flatnonzero(~unusable & (share >= _CLIPPED_SHARE)):
        # A fast, regular wave also keeps returning to its extremes, but does not stay there.
        staying = on_rail[i, 2:] & (epochs[i, 2:] == epochs[i, 1:-1]) & (epochs[i, 2:] == epochs[i, :-2])
        unusable[i] = share[i] > 0.6 or staying.sum() > 0.02 * length
    return unusable
