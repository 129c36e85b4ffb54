"""The features of Michielli et al. 2019: 55 of each second of an epoch."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep import transforms
from jsleep.errors import InputError
from jsleep.features import nightly
from jsleep.features.epochs import FS, SAMPLES, require_epochs
from jsleep.transforms.arguments import Signal, transform, unmasked
from jsleep.transforms.arithmetic import in_batches, ratio, unless_nan

BANDS = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
    "gamma": (30, 45),
}
PASS_BAND = (0.3, 45)
FILTER_ORDER = 4

# A band that is all but empty, as in a flat or clipped second, must not give a ratio that overflows later.
_LARGEST_RATIO = 1e7

# In the order of the paper's Table 2.
BLOCK_FEATURE_NAMES = (
    *("peak_to_peak", "mean", "absolute_maximum", "median", "variance", "skewness", "kurtosis"),
    *("root_mean_square", "average_rectified_value", "zero_crossings"),
    *("hjorth_mobility", "hjorth_complexity"),
    *(f"{what}_{band}" for what in ("amplitude", "energy") for band in BANDS),
    *(f"energy_{band}/gamma" for band in list(BANDS)[:-1]),
    *("mean_frequency", "spectral_entropy", "renyi_entropy"),
    *(f"power_{band}" for band in BANDS),
    *(f"power_{low}/{high}" for low, high in itertools.combinations(BANDS, 2)),
    *("power_delta*theta", "power_alpha*beta"),
)
_FIRST_OF_FAMILY = {
    "Time domain": "peak_to_peak",
    "Band amplitude": "amplitude_delta",
    "Band energy": "energy_delta",
    "Spectral shape": "mean_frequency",
    "Relative power": "power_delta",
}


def feature_groups() -> dict[str, dict[str, range]]:
    """The columns of each family of features."""
    edges = [*map(BLOCK_FEATURE_NAMES.index, _FIRST_OF_FAMILY.values()), len(BLOCK_FEATURE_NAMES)]
    return {"Family": dict(zip(_FIRST_OF_FAMILY, map(range, edges, edges[1:]), strict=True))}


@transform
def block_features(epochs: Signal) -> Float[Array, "*batch 30 55"]:
    """The 55 features of each second of each epoch, in the order of `BLOCK_FEATURE_NAMES`.

    The six band filters run over the whole epoch before it is cut into seconds. The 0.3 to 45 Hz filter is
    not applied here; `block_features_of_night` does both.

    Args:
      epochs: `[..., 3000]`, 30 s at 100 Hz.

    Returns:
      `[..., 30, 55]`.

    Examples:
      >>> block_features(jnp.ones((64, 3000))).shape
      (64, 30, 55)

    References:
      Michielli, Acharya and Molinari, Cascaded LSTM recurrent neural network for automated sleep stage
      classification using single-channel EEG signals, 2019.
    """
    require_epochs(epochs)
    return unless_nan(epochs, in_batches(_of_each_second, jnp.asarray(epochs), 64))


def block_features_of_night(signals: Float[np.ndarray, "epochs 3000"]) -> Float[np.ndarray, "epochs 30 55"]:
    """`block_features` of an unfiltered night, with the 0.3 to 45 Hz and band filters running across epochs.

    Epochs that hold a NaN are gaps: their features are NaN, and the filters start afresh after them.

    Args:
      signals: one channel at 100 Hz, `[epochs, 3000]`.

    Returns:
      float32 `[epochs, 30, 55]`, in NumPy unless `signals` is traced.
    """
    signals = signals if nightly.is_traced(signals) else np.asarray(unmasked(signals))
    require_epochs(signals)
    if signals.ndim != 2:
        raise InputError(f"Expected one channel, [epochs, {SAMPLES}], but the shape is {signals.shape}.")
    band_pass = transforms.butterworth(FILTER_ORDER, PASS_BAND, FS)
    filtered = nightly.filter_night(signals[:, None], band_pass)[:, 0]
    if nightly.is_traced(filtered):
        return nightly.map_epochs(lambda windows: _of_window(windows)[:, 0], _with_neighbours(filtered), 16)
    result = np.full((len(signals), 30, len(BLOCK_FEATURE_NAMES)), np.nan, np.float32)
    for run in nightly.unbroken_runs(filtered):
        # The slowest band forgets in well under an epoch, so one epoch on each side is context enough.
        stream = np.pad(filtered[run].ravel(), SAMPLES, "reflect", reflect_type="odd")
        count, size = run.stop - run.start, 30
        stream = np.pad(stream, (0, -count % size * SAMPLES), "edge")
        windows = [stream[i * SAMPLES : (i + size + 2) * SAMPLES] for i in range(0, count, size)]
        result[run] = np.concatenate([_of_window(window) for window in windows])[:count]
    return result


def _with_neighbours(epochs: Any) -> Any:
    """Each epoch between its two neighbours. Where a neighbour is a gap, the epoch's reflection stands in."""
    present = nightly.present_epochs(epochs)

    def preceding(x: Array, present: Array) -> Array:
        reflected = 2 * x[:, :1] - jnp.pad(x[:, :0:-1], [(0, 0), (1, 0)], "edge")
        return jnp.where(jnp.pad(present[:-1], (1, 0))[:, None], jnp.roll(x, 1, axis=0), reflected)

    following = jnp.flip(preceding(jnp.flip(epochs), present[::-1]))
    return jnp.concatenate([preceding(epochs, present), epochs, following], axis=1)


@jax.jit
def _of_window(window: Array) -> Array:
    """The features of all but the first and the last epoch."""
    features = _of_each_second(window, slice(SAMPLES, -SAMPLES))
    return features.reshape(*window.shape[:-1], -1, 30, features.shape[-1])


@functools.cache
def _band_filters() -> list[np.ndarray]:
    return [transforms.butterworth(FILTER_ORDER, band, FS) for band in BANDS.values()]


def _seconds(x: Array) -> Array:
    return x.reshape(*x.shape[:-1], -1, FS)


def _bounded_ratio(numerator: Array, denominator: Array) -> Array:
    return ratio(numerator, jnp.maximum(denominator, numerator / _LARGEST_RATIO))


def _of_each_second(signal: Array, kept: slice = slice(None)) -> Array:
    x = _seconds(signal[..., kept])
    waves = [_seconds(transforms.sosfiltfilt(signal, sos)[..., kept]) for sos in _band_filters()]
    energies = [transforms.energy(wave) for wave in waves]
    powers = jnp.unstack(transforms.relative_powers(x, FS, list(BANDS.values()), FS), axis=-1)
    mean, variance, skewness, kurtosis = transforms.moments(x)
    columns = [
        transforms.peak_to_peak(x),
        mean,
        transforms.absolute_maximum(x),
        transforms.median(x),
        variance,
        skewness,
        kurtosis,
        transforms.root_mean_square(x),
        transforms.average_rectified_value(x),
        transforms.zero_crossings(x).astype(x.dtype),
        *transforms.hjorth(x)[1:],
        *map(transforms.peak_to_peak, waves),
        *energies,
        *(_bounded_ratio(energy, energies[-1]) for energy in energies[:-1]),
        transforms.mean_frequency(x, FS, FS),
        transforms.spectral_entropy(x, FS),
        transforms.renyi_entropy(x, FS),
        *powers,
        *itertools.starmap(_bounded_ratio, itertools.combinations(powers, 2)),
        powers[0] * powers[1],
        powers[2] * powers[4],
    ]
    return jnp.stack(columns, -1)
