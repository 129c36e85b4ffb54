"""What fills a stretch that is known to hold no brain signal."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.quality.band_cells import BLOCKS, HOST_FFT, LOWEST_HZ, spectra
from jsleep.data.quality.faults import DRIFT, HUM, NOISE, PULSES, WAVE

_MAINS_HZ = np.array([50, 60, 100, 120, 150, 180])
SPIKY = 1.1
# The median size of a normal value, in standard deviations.
_NORMAL_MEDIAN = 0.6745


def kind_of(epochs: Float[np.ndarray, "epochs samples"], source_rate: float) -> int:
    """The fault that best names a few epochs. Of a mixture, it is the part that stands out most."""
    power = np.mean(np.abs(spectra(epochs)) ** 2, axis=0)
    hz, rate = np.arange(len(power)) / EPOCH_SECONDS, epochs.shape[1] / EPOCH_SECONDS
    groups = np.array_split(power, len(power) // EPOCH_SECONDS)
    around = np.concatenate([np.full(len(group), np.median(group)) for group in groups])
    lines = np.where((power > 30 * around) & (hz > 0.4), power, 0)
    strongest = hz[lines.argmax()]
    is_mains = lines.any() and np.abs(_folded(_folded(_MAINS_HZ, source_rate), rate) - strongest).min() < 0.35
    # Resampling leaves little of a hum above its Nyquist rate, however strong that was.
    if is_mains and (lines.sum() > 0.2 * power.sum() or strongest > 0.35 * rate):
        return HUM
    is_regular = lines.sum() > 0.5 * power[hz > 0.4].sum()
    if not is_regular and np.median(spikiness(epochs)) > SPIKY:
        return PULSES
    if is_regular and lines.sum() > 0.05 * power.sum():
        return WAVE
    return DRIFT if power[hz < LOWEST_HZ].sum() > 0.99 * power.sum() else NOISE


def spikiness(epochs: Float[Any, "epochs samples"], fft: Any = HOST_FFT) -> Float[Any, " epochs"]:
    """How far the typical 2 s, from 2 to 30 Hz, has its power in brief spikes. Noise and EEG have about 1."""
    xp, spectrum, band = epochs.__array_namespace__(), spectra(epochs, fft), 2 * EPOCH_SECONDS
    width = min(15, spectrum.shape[1] // band) * band
    spectrum = spectrum[:, :width] * (np.arange(width) >= band)[None]
    size = xp.abs(spectrum).reshape(len(epochs), -1, band)
    is_line = (size > 10 * xp.sort(size, stable=False)[..., band // 2, None]).reshape(spectrum.shape)
    # A hum hides the spikes, but a steady pulse is itself made of lines.
    both = xp.stack([spectrum, spectrum * ~is_line])
    blocks = fft.irfft(both, 60 * EPOCH_SECONDS).reshape(2, len(epochs), BLOCKS + 2, -1)[:, :, 1:-1]
    typical = xp.sort(xp.abs(blocks), stable=False)[..., blocks.shape[3] // 2]
    return _NORMAL_MEDIAN * xp.median(blocks.std(axis=3) / (typical + 1e-30), axis=2).max(axis=0)


def _folded(hz: np.ndarray, rate: float) -> np.ndarray:
    return np.abs(hz - rate * np.round(hz / rate))
