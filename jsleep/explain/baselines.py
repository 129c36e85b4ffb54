"""What stands in for the signal that an explanation takes away."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float32, Int

from jsleep.data.night import EPOCH_SECONDS, Night
from jsleep.errors import InputError
from jsleep.transforms.arguments import unmasked

_FRAME_SECONDS = 3
_FITTED_HZ = (1, 30)
_SAMPLE = 256


def background(night: Night, seed: int = 0) -> Float32[np.ndarray, "epochs channels samples"]:
    """Noise like the night's EEG, but with no rhythms and no events.

    Its spectrum is a power law, fitted from 1 to 30 Hz to each channel's median spectrum, or that median where it is
    lower. Each epoch keeps its mean. Zeros would not do: no model has seen them, and one that scales each epoch
    cannot tell a faint signal from the full one.

    Args:
      night: its usable epochs set the spectrum.
      seed: chooses the noise.

    Returns:
      `[epochs, channels, samples]`, in µV.
    """
    sample = np.flatnonzero(night.usable)[:: 1 + night.usable.sum() // _SAMPLE]
    if not len(sample):
        raise InputError("The night has no usable epoch to explain.")
    length, samples = _FRAME_SECONDS * night.fs, EPOCH_SECONDS * night.fs
    frames = night.signals[sample].swapaxes(0, 1).reshape(len(night.channels), -1, length)
    window, hz = np.hanning(length), np.fft.rfftfreq(length, 1 / night.fs)[1:]
    spectra = np.abs(np.fft.rfft((frames - frames.mean(axis=-1, keepdims=True)) * window))[..., 1:] ** 2
    # The median of a periodogram of noise is ln 2 times its mean.
    levels = np.log(np.median(spectra, axis=1) / (np.log(2) * np.sum(window**2)) + 1e-20)
    fitted = (_FITTED_HZ[0] <= hz) & (hz <= _FITTED_HZ[1])
    # Weighted so that each octave counts alike.
    slopes, heights = np.polyfit(np.log(hz[fitted]), levels[:, fitted].T, 1, w=hz[fitted] ** -0.5)
    levels = np.minimum(levels, heights[:, None] + slopes[:, None] * np.log(hz))
    gains = np.exp([np.interp(np.fft.rfftfreq(samples, 1 / night.fs), hz, level) / 2 for level in levels])
    gains[:, 0] = 0
    white = np.random.default_rng(seed).standard_normal(night.signals.shape, np.float32)
    noise = np.fft.irfft(np.fft.rfft(white) * gains.astype(np.float32), samples)
    return noise + night.signals.mean(axis=-1, keepdims=True)


def of_epochs(night: Night, kept: Int[np.ndarray, " kept"]) -> Night:
    """The night of these epochs alone."""
    return dataclasses.replace(
        night,
        signals=night.signals[kept],
        stages=night.stages[kept],
        usable=night.usable[kept],
        usable_channels=None,
        rk_stages=None,
    )


def chosen_epochs(night: Night, epochs: Sequence[int] | ArrayLike | None) -> Int[np.ndarray, " chosen"]:
    """The `epochs`, once they are known to be distinct and usable; by default all that are usable."""
    chosen = np.flatnonzero(night.usable) if epochs is None else np.atleast_1d(np.asarray(epochs))
    if not chosen.size:
        raise InputError("There is no usable epoch to explain.")
    if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or len(np.unique(chosen)) != len(chosen):
        raise InputError("epochs must be the indices of epochs, each given once, as in epochs=[120, 480].")
    if len(bad := chosen[~np.isin(chosen, np.flatnonzero(night.usable))]):
        raise InputError(
            f"Epoch {bad[0]} cannot be explained: it has no usable signal, or is not among the night's "
            f"{len(night.usable)}, which count from 0."
        )
    return chosen


def checked_baseline(
    night: Night, baseline: ArrayLike | None
) -> Float32[np.ndarray, "epochs channels samples"]:
    if baseline is None:
        return background(night)
    if np.shape(baseline) not in ((), night.signals.shape):
        raise InputError(
            f"baseline must be a number, or have the signals' shape {night.signals.shape}, not {np.shape(baseline)}."
        )
    whole = np.broadcast_to(np.asarray(unmasked(baseline), np.float32), night.signals.shape)
    if not np.isfinite(whole[night.usable]).all():
        raise InputError("baseline must be finite in every usable epoch.")
    return whole
