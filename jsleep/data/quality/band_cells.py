"""An epoch's power in cells of 2 Hz by 2 s, with spectral lines taken out.

The cells come from one transform of the whole epoch, so they are independent in steady noise of any colour, and
how much they vary by chance is known.
"""

import functools
import types
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jsleep.data.night import EPOCH_SECONDS
from jsleep.runtime import in_threads

LOWEST_HZ, BAND_HZ, MOST_BANDS = 1.5, 2, 14
# The 2 s at each end of an epoch are tapered, and left out.
BLOCKS = 13
# The variance of the log of a mean of four exponential values: the trigamma function at 4.
CELL_VARIANCE = 0.2838
_FIRST_BIN, _BINS = int(LOWEST_HZ * EPOCH_SECONDS), BAND_HZ * EPOCH_SECONDS
# A bin of noise exceeds this many times its band's median once in 16,000.
_LINE = 14
_TINY = np.float32(1e-30)
_EPOCHS_AT_ONCE = 64  # They fit in a core's cache.
# For traced arrays the caller gives JAX's transforms in place of these. Their scale makes no difference.
HOST_FFT = types.SimpleNamespace(
    **{name: functools.partial(getattr(np.fft, name), norm="ortho") for name in ("rfft", "ifft", "irfft")}
)


class Cells(NamedTuple):
    """What is kept of each epoch's cells. Logs are natural.

    Attributes:
      level: a band's mean log power over the blocks.
      power: the log of its whole power, lines included.
      waxing: the variance of its log power over the blocks, which is 1 by chance.
      reshaping: the same, without what all bands do together.
      spoilt: whether a line, or the leakage of a far stronger neighbour, hides the rest of the band.
      floor: the median band's power without lines, as a share of the epoch's.
    """

    level: Float[Any, "epochs bands"]
    power: Float[Any, "epochs bands"]
    waxing: Float[Any, "epochs bands"]
    reshaping: Float[Any, "epochs bands"]
    spoilt: Bool[Any, "epochs bands"]
    floor: Float[Any, " epochs"]


def bands_at(rate: float) -> int:
    """How many bands lie clear of the filters of a signal at this rate."""
    return min(MOST_BANDS, int((0.4 * rate - LOWEST_HZ) // BAND_HZ))


def spectra(epochs: Float[Any, "epochs samples"], fft: Any = HOST_FFT) -> Complex[Any, "epochs bins"]:
    """Bins of 1/30 Hz, with no step at the ends to leak from."""
    length = epochs.shape[1]
    ramp, edge = np.linspace(0, 1, length, dtype=np.float32)[None], length // (BLOCKS + 2)
    level = epochs - epochs[:, : edge // 4].mean(axis=1, keepdims=True)
    level -= level[:, -(edge // 4) :].mean(axis=1, keepdims=True) * ramp
    level *= np.insert(np.hanning(2 * edge), edge, np.ones(length - 2 * edge)).astype(np.float32)[None]
    return fft.rfft(level)


def cells(epochs: Float[np.ndarray, "epochs samples"], rows: np.ndarray, bands: int) -> Cells:
    pieces = np.array_split(rows, -(-len(rows) // _EPOCHS_AT_ONCE))
    parts = in_threads(lambda piece: cells_of(epochs[piece], bands), pieces)
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


def cells_of(epochs: Float[Any, "epochs samples"], bands: int, fft: Any = HOST_FFT) -> Cells:
    xp, spectrum = epochs.__array_namespace__(), spectra(epochs, fft)
    every = spectrum.real**2 + spectrum.imag**2
    wanted, shape = slice(_FIRST_BIN, _FIRST_BIN + bands * _BINS), (len(spectrum), bands, _BINS)
    bins = every[:, wanted].reshape(shape)
    median = xp.sort(bins, stable=False)[..., _BINS // 2, None]
    envelopes = fft.ifft(spectrum[:, wanted].reshape(shape) * (bins <= _LINE * median))[..., 4:-4]
    moments = envelopes.real**2 + envelopes.imag**2
    logs = xp.log(moments[..., 0::4] + moments[..., 1::4] + moments[..., 2::4] + moments[..., 3::4] + _TINY)

    power, floor = bins.sum(axis=2) + _TINY, _BINS * median[..., 0]
    below, above = every[:, :_FIRST_BIN], every[:, wanted.stop : wanted.stop + _BINS]
    around = xp.column_stack([below.sum(axis=1), power, above.sum(axis=1)])
    spoilt = (power > 6 * floor) | (xp.maximum(around[:, :-2], around[:, 2:]) > 1000 * floor)
    clear = (~spoilt)[:, None].astype(np.float32)
    n_clear = xp.maximum(clear.sum(axis=2), 2)
    together = (clear @ logs) / n_clear[..., None]
    return Cells(
        level=logs.mean(axis=2),
        power=xp.log(power),
        waxing=_variance(logs),
        reshaping=_variance(logs - together) * n_clear / (n_clear - 1),
        spoilt=spoilt,
        floor=xp.sort(floor)[:, bands // 2] / (every.sum(axis=1) + _TINY),
    )


def _variance(logs: Float[Any, "epochs bands blocks"]) -> Float[Any, "epochs bands"]:
    xp = logs.__array_namespace__()
    centred = logs - xp.einsum("ebt->eb", logs)[..., None] / BLOCKS
    return xp.einsum("ebt,ebt->eb", centred, centred) / ((BLOCKS - 1) * CELL_VARIANCE)
