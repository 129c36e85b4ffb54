"""Power spectra and short-time transforms, with the arguments, defaults and results of `scipy.signal`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jsleep.transforms import fft
from jsleep.transforms.arguments import Signal, require_samples, transform
from jsleep.transforms.arithmetic import along, centred, in_batches

Spectrum = tuple[Float[Array, " bins"], Float[Array, "*batch bins"]]
Window = str | Sequence[Any] | ArrayLike


class _Default(int):
    """A length that the caller did not choose, so that a window's own length may replace it."""


_NPERSEG = _Default(256)


def _frequencies(n: int, fs: float) -> np.ndarray:
    if not fs > 0:
        raise ValueError(f"The sampling rate must be positive, not {fs}.")
    return np.arange(n // 2 + 1) * fs / n


def _window(window: Any, nperseg: int | None, n: int) -> np.ndarray:
    """The weights of one segment of a signal of `n` samples."""
    if nperseg is not None and (nperseg != int(nperseg) or nperseg < 1):
        raise ValueError(f"nperseg must be a positive whole number of samples, not {nperseg}.")
    if isinstance(window, str) or (isinstance(window, tuple) and window and isinstance(window[0], str)):
        length = min(int(nperseg or _NPERSEG), n)
        if window == "hann":  # The features' window, which is spared the slow import.
            return np.hanning(length + 1)[:-1] if length > 1 else np.ones(1)
        import scipy.signal

        weights = scipy.signal.get_window(window, length)
    else:
        weights = np.asarray(window, float)
    if weights.ndim != 1 or not np.isfinite(weights).all() or not weights.any():
        raise ValueError(
            'A window is a name such as "hann", a tuple such as ("tukey", 0.25), or one row of finite weights '
            "that are not all zero."
        )
    if len(weights) > n:
        raise ValueError(f"The window of {len(weights)} samples is longer than the signal of {n}.")
    if nperseg is not None and nperseg is not _NPERSEG and len(weights) != min(nperseg, n):
        raise ValueError(
            f"The window has {len(weights)} samples, but nperseg is {nperseg}. Leave nperseg out."
        )
    return weights


def _step(nperseg: int, noverlap: int | None, default: int) -> int:
    """Samples from the start of one segment to that of the next."""
    noverlap = default if noverlap is None else noverlap
    if noverlap != int(noverlap) or noverlap >= nperseg:
        raise ValueError(
            f"noverlap must be a whole number of samples, fewer than a segment's {nperseg}, not {noverlap}."
        )
    return nperseg - int(noverlap)


def _segments(x: Any, nperseg: int, step: int) -> Array:
    """Every whole segment, `[..., segments, nperseg]`."""
    starts = np.arange(0, x.shape[-1] - nperseg + 1, step)
    if len(starts) == 1:
        return x[..., None, :nperseg]
    # Each segment is copied whole, where indexing would fetch one sample at a time.
    cut = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=nperseg, allow_negative_indices=False)
    return jnp.vectorize(lambda row: jax.vmap(cut, (None, 0))(row, starts), signature="(n)->(s,m)")(x)


def _power(x: Array, scale: float) -> Array:
    """The one-sided squared magnitude of the DFT, times `scale`."""
    n, spectrum = x.shape[-1], fft.rfft(x)
    power = spectrum.real**2 + spectrum.imag**2
    return power * along(np.where(2 * np.arange(n // 2 + 1) % n == 0, 1, 2) * scale, power)


def _density(x: Any, fs: float, window: np.ndarray) -> Array:
    """The one-sided density of each row of `x` minus its mean, under `window`."""
    return _power(centred(x) * along(window, x), 1 / (fs * np.sum(window**2)))


def _welch(x: Any, fs: float, window: np.ndarray, noverlap: int | None) -> tuple[np.ndarray, Array]:
    n = len(window)
    frequencies, step = _frequencies(n, fs), _step(n, noverlap, n // 2)
    if n == x.shape[-1]:
        return frequencies, _density(x, fs, window)
    return frequencies, _density(_segments(x, n, step), fs, window).mean(-2)


def estimate(x: Any, fs: float, nperseg: int | None) -> tuple[np.ndarray, Array]:
    """The periodogram, or Welch's estimate if there is an `nperseg`, with the frequencies on the host."""
    n = x.shape[-1]
    return _welch(x, fs, np.ones(n) if nperseg is None else _window("hann", nperseg, n), None)


@transform
def periodogram(x: Signal, fs: float) -> Spectrum:
    """The power spectral density as `scipy.signal.periodogram`: no window, mean removed, one-sided.

    Args:
      x: `[..., N]`.
      fs: the sampling rate in Hz.

    Returns:
      `(frequencies, psd)`: `[N // 2 + 1]` in Hz, and `[..., N // 2 + 1]` in squared units of `x` per Hz.
    """
    frequencies, psd = estimate(x, fs, None)
    return jnp.asarray(frequencies, psd.dtype), psd


@transform
def welch(
    x: Signal, fs: float, nperseg: int | None = _NPERSEG, noverlap: int | None = None, window: Window = "hann"
) -> Spectrum:
    """The power spectral density as `scipy.signal.welch`: the mean periodogram of overlapping segments.

    Each segment has its mean removed.

    Args:
      x: `[..., N]`.
      fs: the sampling rate in Hz.
      nperseg: samples in a segment, at most `N`. By default 256, or as many as `window` has weights.
        Unlike in SciPy, None with the default overlap and window gives the `periodogram`.
      noverlap: samples that neighbouring segments share. By default `nperseg // 2`.
      window: a name or a tuple for `scipy.signal.get_window`, or the weights themselves, `[nperseg]`.

    Returns:
      `(frequencies, psd)`: `[bins]` in Hz, and `[..., bins]` in squared units of `x` per Hz, where `bins` is
      `nperseg // 2 + 1`.

    Examples:
      >>> frequencies, psd = welch(jnp.ones((8, 3000)), 100, 400, noverlap=300, window="hamming")
      >>> frequencies.shape, psd.shape
      ((201,), (8, 201))

    References:
      Welch, The use of fast Fourier transform for the estimation of power spectra, 1967.
    """
    if nperseg is None and noverlap is None and window == "hann":
        return periodogram(x, fs)
    frequencies, psd = _welch(x, fs, _window(window, nperseg, jnp.shape(x)[-1]), noverlap)
    return jnp.asarray(frequencies, psd.dtype), psd


@transform
def spectrogram(
    x: Signal,
    fs: float,
    nperseg: int | None = None,
    noverlap: int | None = None,
    window: Window = ("tukey", 0.25),
) -> tuple[Float[Array, " bins"], Float[Array, " segments"], Float[Array, "*batch bins segments"]]:
    """The power spectral density of each segment, as `scipy.signal.spectrogram`.

    Each segment has its mean removed. Nothing is padded, so samples after the last whole segment are left out.

    Args:
      x: `[..., N]`.
      fs: the sampling rate in Hz.
      nperseg: samples in a segment, at most `N`. By default 256, or as many as `window` has weights.
      noverlap: samples that neighbouring segments share. By default `nperseg // 8`.
      window: a name or a tuple for `scipy.signal.get_window`, or the weights themselves, `[nperseg]`.

    Returns:
      `(frequencies, times, psd)`: `[bins]` in Hz, the centres of the segments `[segments]` in seconds, and
      `[..., bins, segments]` in squared units of `x` per Hz, where `bins` is `nperseg // 2 + 1`.

    Examples:
      >>> frequencies, times, psd = spectrogram(jnp.ones((8, 3000)), 100, 200, noverlap=100)
      >>> psd.shape, times[:3].tolist()
      ((8, 101, 29), [1.0, 2.0, 3.0])
    """
    weights = _window(window, nperseg, jnp.shape(x)[-1])
    n = len(weights)
    frequencies, step = _frequencies(n, fs), _step(n, noverlap, n // 8)
    psd = _density(_segments(x, n, step), fs, weights).mT
    times = (n / 2 + step * np.arange(psd.shape[-1])) / fs
    return jnp.asarray(frequencies, psd.dtype), jnp.asarray(times, psd.dtype), psd


@transform
def stft(
    x: Signal, fs: float, nperseg: int | None = _NPERSEG, noverlap: int | None = None, window: Window = "hann"
) -> tuple[Float[Array, " bins"], Float[Array, " segments"], Complex[Array, "*batch bins segments"]]:
    """The short-time Fourier transform, as `scipy.signal.stft`.

    Zeros are added at both ends, so that the first segment is centred on the first sample and the last one is
    whole. The mean is kept. Each DFT is divided by the window's sum, so a sine of amplitude 2 has magnitude 1.

    Args:
      x: `[..., N]`.
      fs: the sampling rate in Hz.
      nperseg: samples in a segment, at most `N`. By default 256, or as many as `window` has weights.
      noverlap: samples that neighbouring segments share. By default `nperseg // 2`.
      window: a name or a tuple for `scipy.signal.get_window`, or the weights themselves, `[nperseg]`.

    Returns:
      `(frequencies, times, coefficients)`: `[bins]` in Hz, the centres of the segments `[segments]` in seconds,
      and complex `[..., bins, segments]`, where `bins` is `nperseg // 2 + 1`.

    Examples:
      >>> alpha = 2 * jnp.sin(2 * jnp.pi * 10 * jnp.arange(3000) / 100)
      >>> frequencies, times, coefficients = stft(alpha, 100, 200)
      >>> coefficients.shape, float(frequencies[20]), round(float(abs(coefficients[20, 15])), 3)
      ((101, 31), 10.0, 1.0)
    """
    x = jnp.asarray(x)
    weights = _window(window, nperseg, x.shape[-1])
    n = len(weights)
    frequencies, step = _frequencies(n, fs), _step(n, noverlap, n // 2)
    if abs(weights.sum()) < 1e-12 * np.abs(weights).sum():
        raise ValueError("stft divides by the sum of the window's weights, which is zero.")
    to_whole = (n % 2 - x.shape[-1]) % step % n
    segments = _segments(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(n // 2, n // 2 + to_whole)]), n, step)
    coefficients = fft.rfft(segments * along(weights / weights.sum(), segments)).mT
    times = step * np.arange(coefficients.shape[-1]) / fs
    return jnp.asarray(frequencies, x.dtype), jnp.asarray(times, x.dtype), coefficients


@functools.lru_cache(maxsize=16)
def _tapers(n: int, half_width: float) -> np.ndarray:
    """Slepian's tapers, `[tapers, n]`, each scaled by the root of its weight in the mean."""
    import scipy.signal

    tapers, concentrations = scipy.signal.windows.dpss(
        n, half_width, int(2 * half_width), sym=False, return_ratios=True
    )
    kept = (concentrations > 0.9) | (concentrations == concentrations.max())
    return tapers[kept] * np.sqrt(concentrations[kept] / concentrations[kept].sum())[:, None]


@transform
def multitaper(x: Signal, fs: float, bandwidth: float | None = None) -> Spectrum:
    """The multitaper power spectral density, as MNE's `psd_array_multitaper` with `normalization="full"`.

    It is the mean of the periodograms of `x` minus its mean under Slepian's tapers. Each taper is weighted by the
    share of its energy that lies within the bandwidth, and those with 90% or less are left out, except the best.

    Args:
      x: `[..., N]`.
      fs: the sampling rate in Hz.
      bandwidth: the full width in Hz over which the spectrum is smoothed, from `fs / N` to under `fs`. By default
        `8 * fs / N`, which gives 7 tapers. Their number, and so the time taken, grows in proportion.

    Returns:
      `(frequencies, psd)` in the order of `welch`, which is the reverse of MNE's: `[N // 2 + 1]` in Hz, and
      `[..., N // 2 + 1]` in squared units of `x` per Hz.

    Examples:
      >>> alpha = 20 * jnp.sin(2 * jnp.pi * 10 * jnp.arange(3000) / 100)
      >>> frequencies, psd = multitaper(alpha, 100, bandwidth=1)
      >>> round(float(psd.sum() * frequencies[1]))  # The variance.
      200

    References:
      Thomson, Spectrum estimation and harmonic analysis, 1982.
    """
    x = jnp.asarray(x)
    n = x.shape[-1]
    frequencies = _frequencies(n, fs)
    require_samples(x, 9 if bandwidth is None else 2, "multitaper")
    if bandwidth is not None and not fs / n <= bandwidth < fs:
        raise ValueError(
            f"For {n} samples at {fs} Hz, the bandwidth must be at least {fs / n:.6g} Hz and under {fs} Hz, "
            f"not {bandwidth}."
        )
    tapers = _tapers(n, 4 if bandwidth is None else max(bandwidth * n / (2 * fs), 0.5))

    def of_batch(rows: Array) -> Array:
        rows = centred(rows)[:, None]
        return _power(rows * along(tapers, rows), 1 / fs).sum(1)

    return jnp.asarray(frequencies, x.dtype), in_batches(of_batch, x, max(400_000 // tapers.size, 1))
