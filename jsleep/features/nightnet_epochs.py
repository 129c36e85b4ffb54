"""What nightnet measures in each epoch alone. Nothing here depends on the signal's sign or offset."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.data.night import EPOCH_SECONDS
from jsleep.kernels.device import unfused
from jsleep.transforms import fft
from jsleep.transforms.arithmetic import along, centred, matmul, ratio, root

FS = 100
BAND_EDGES = (0.5, 1, 1.5, 2, 2.5, 3.5, 4.5, 5.5, *range(7, 16), 16.5, 19.5, 23.5, 28, 33, 39)
N_BANDS = len(BAND_EDGES) - 1
N_SUMMARY = 3 * N_BANDS + 4
N_FRAMES = EPOCH_SECONDS - 1
# A frame has the bands in pairs, and the height of its slow waves.
FRAME_SIZE = N_BANDS // 2 + 1
# The scoring rules' height for a slow wave, and one on either side, for other derivations.
_SLOW_WAVE_UV = (50, 75, 110)
N_SLOW = len(_SLOW_WAVE_UV) + 1

_FRAME = 2 * FS
_HZ = np.arange(2 * BAND_EDGES[-1]) / 2
# Scaled to a sum of one, in the halves that lie over a frame's two seconds.
_HANN = np.hanning(_FRAME + 1)[:-1].reshape(2, FS) / FS
_MEMBERS = np.stack([(low <= _HZ) & (high > _HZ) for low, high in itertools.pairwise(BAND_EDGES)], axis=1)
# A Hann window's noise bandwidth is 1.5 bins.
_TO_DENSITY = _MEMBERS / _MEMBERS.sum(0) * 2 / (1.5 * _HZ[1])
_SLOW_FS = 10
_TINY = 1e-30

Signal = Float[Array, "*batch samples"]
_centred = jax.jit(centred)  # Traced once for its three uses.


@functools.partial(jax.jit, static_argnums=(1, 2))
def measure(epochs: Signal, amplitude: bool, frames: bool) -> Float[Array, "*batch features"]:
    """`summarise`, and on request `slow_waves` and the flattened `frames_of`."""
    parts = [summarise(epochs)]
    if amplitude:
        parts.append(slow_waves(epochs))
    if frames:
        parts.append(frames_of(epochs).reshape(*epochs.shape[:-1], -1))
    return jnp.concatenate(parts, axis=-1)


@jax.jit
def log_spectrogram(epochs: Signal) -> Float[Array, "*batch frames bands"]:
    """The log of the mean density in each band, in Hann frames of 2 s that start every second."""
    seconds = _centred(epochs).reshape(*epochs.shape[:-1], -1, FS)
    halves = [seconds[..., :-1, :] * along(_HANN[0], seconds), seconds[..., 1:, :] * along(_HANN[1], seconds)]
    spectra = fft.rfft(jnp.concatenate(halves, axis=-1))[..., : len(_HZ)]
    # Takes the frame's offset out of the only bin that it leaks to.
    real = spectra.real + spectra.real[..., :1] * along((np.arange(len(_HZ)) == 1) / 2, seconds)
    power = matmul(real**2 + spectra.imag**2, _TO_DENSITY)
    return jnp.log(power + 1e-9 * power.mean((-2, -1), keepdims=True) + _TINY)


def summarise(epochs: Signal) -> Float[Array, "*batch features"]:
    """Three figures for each band, then four for the waveform.

    For each band: its level (the mean log power of the middle half of the frames), and how far from that lie its
    log mean power and the three frames in which it stands out most from the other bands.
    Only the levels depend on gain.
    """
    level, spectrogram = _around_level(log_spectrogram(epochs))
    total = jnp.log(jnp.exp(spectrogram).mean(-2))
    bursts = _sum_of_largest(spectrogram - spectrogram.mean(-1, keepdims=True), 3) / 3
    slow = _sums_of(_centred(epochs), 4)
    waveform = [*_skew_and_peakedness(slow), *_skew_and_peakedness(slow[..., 2:] - slow[..., :-2])]
    return jnp.concatenate([level, total, bursts, jnp.stack(waveform, axis=-1)], axis=-1)


def frames_of(epochs: Signal) -> Float[Array, "*batch frames size"]:
    """The epoch second by second, against its own levels, so that it changes with neither gain nor filters."""
    relative = jnp.exp(_around_level(log_spectrogram(epochs))[1])
    heights = slow_wave_heights(epochs)
    heights = ratio(heights, heights.mean(-1, keepdims=True)) ** 2
    # The depth of a dip in power is mostly noise. Adding 0.25 puts a floor under its logarithm.
    return jnp.log(
        0.25 + jnp.concatenate([(relative[..., ::2] + relative[..., 1::2]) / 2, heights[..., None]], -1)
    )


def slow_waves(epochs: Signal) -> Float[Array, "*batch features"]:
    """About what share of the frames hold a slow wave of 50, 75 and 110 µV; and their mean log height."""
    heights = jnp.log(slow_wave_heights(epochs) + 1e-3)
    shares = [jax.nn.sigmoid((heights - math.log(uv)) / 0.08).mean(-1) for uv in _SLOW_WAVE_UV]
    return jnp.stack([*shares, heights.mean(-1)], axis=-1)


@jax.jit
def slow_wave_heights(epochs: Signal) -> Float[Array, "*batch frames"]:
    """The height from trough to peak, in each frame, of what lies between 0.5 and 2 Hz."""
    coarse = _sums_of(_centred(epochs), FS // _SLOW_FS) / (FS // _SLOW_FS)
    seconds = matmul(coarse, _slow_band()).reshape(*epochs.shape[:-1], EPOCH_SECONDS, _SLOW_FS)
    high, low = seconds.max(-1), seconds.min(-1)
    return jnp.maximum(high[..., 1:], high[..., :-1]) - jnp.minimum(low[..., 1:], low[..., :-1])


@functools.cache
def _slow_band() -> np.ndarray:
    """A zero-phase band-pass of one epoch, mirrored at its ends, as a matrix."""
    n = EPOCH_SECONDS * _SLOW_FS
    cosines = np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
    hz = np.arange(n) / (2 * EPOCH_SECONDS)
    return cosines.T @ (np.interp(hz, [0.3, 0.6, 2, 3], [0, 1, 1, 0])[:, None] * cosines)


@jax.jit
def _around_level(spectrogram: Array) -> tuple[Array, Array]:
    level = _trimmed_mean(spectrogram, 7)
    return level, spectrogram - level[..., None, :]


def _trimmed_mean(x: Float[Array, "*batch frames bands"], count: int) -> Array:
    """The mean over the frames, without the `count` largest and the `count` smallest."""
    ends = _sum_of_largest(jnp.stack([x, -x]), count)
    return (x.sum(-2) - ends[0] + ends[1]) / (N_FRAMES - 2 * count)


def _sum_of_largest(x: Float[Array, "*batch frames bands"], count: int) -> Array:
    """The sum of the `count` largest frames, by insertion: on a CPU that is far quicker than XLA's sort."""

    def inserted(largest: Array, frame: Array) -> tuple[Array, None]:
        ranked = jnp.maximum(largest[1:], jnp.minimum(largest[:-1], frame[None]))
        return jnp.concatenate([largest[:1], ranked]), None

    frames = unfused(_frames_first, x)
    none_yet = jnp.full((count + 1, frames.shape[1]), -np.inf, x.dtype).at[0].set(np.inf)
    return jax.lax.scan(inserted, none_yet, frames)[0][1:].sum(0).reshape(*x.shape[:-2], x.shape[-1])


def _frames_first(x: Float[Array, "*batch frames bands"]) -> Float[Array, "frames values"]:
    return jnp.moveaxis(x, -2, 0).reshape(N_FRAMES, -1)


def _sums_of(x: Array, count: int) -> Array:
    """The sum of every `count` consecutive samples. It is a product because a CPU is slow to sum a short axis."""
    sums = matmul(x.reshape(-1, FS), np.repeat(np.eye(FS // count), count, axis=0))
    return sums.reshape(*x.shape[:-1], -1)


def _skew_and_peakedness(x: Array) -> tuple[Array, Array]:
    x = ratio(x, root(jnp.square(x).mean(-1, keepdims=True)))
    return jnp.log1p(jnp.abs((x**3).mean(-1))), jnp.log1p((x**4).mean(-1))
