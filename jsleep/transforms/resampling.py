"""Changing the sampling rate."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jsleep.transforms import fft
from jsleep.transforms.arguments import Signal, transform
from jsleep.transforms.arithmetic import along


@transform
def resample(x: Signal, num: int) -> Float[Array, "*batch resampled"]:
    """Resamples to `num` samples by the FFT, as `scipy.signal.resample`, which takes `x` to be periodic.

    Args:
      x: `[..., N]`.
      num: how many samples the result has.

    Returns:
      `[..., num]`.
    """
    if num < 1 or num != int(num):
        raise ValueError(f"num must be a positive whole number of samples, not {num}.")
    n, num = jnp.shape(x)[-1], int(num)
    shorter = min(n, num)
    weights = np.full(shorter // 2 + 1, num / n)
    if shorter % 2 == 0 and num != n:
        weights[-1] *= 2 if num < n else 0.5  # The shorter signal's Nyquist bin is two bins of the longer.
    spectrum = fft.rfft(jnp.asarray(x))[..., : len(weights)]
    return fft.irfft(spectrum * along(weights, spectrum), num)


@transform
def resample_poly(x: Signal, up: int, down: int) -> Float[Array, "*batch resampled"]:
    """Multiplies the rate by `up / down` with a polyphase filter, as `scipy.signal.resample_poly`.

    Args:
      x: `[..., N]`.
      up, down: whole numbers, such as the new rate and the old.

    Returns:
      `[..., ceil(N * up / down)]`.

    Examples:
      >>> resample_poly(jnp.ones((8, 3840)), 100, 128).shape
      (8, 3000)
    """
    if min(up, down) < 1 or up != int(up) or down != int(down):
        raise ValueError(f"up and down must be positive whole numbers, not {up} and {down}.")
    x, common = jnp.asarray(x), math.gcd(int(up), int(down))
    up, down = int(up) // common, int(down) // common
    if up == down:
        return x
    half = 10 * max(up, down)
    taps = np.sinc(np.arange(-half, half + 1) / max(up, down)) * np.kaiser(2 * half + 1, 5.0)
    taps *= up / taps.sum()

    # Each group of `up` outputs is one matrix applied to a window that moves on by `down` inputs.
    before, after = half // up, ((up - 1) * down + half) // up
    distances = np.arange(up)[:, None] * down - np.arange(-before, after + 1) * up
    kernel = np.where(np.abs(distances) <= half, taps[np.clip(distances + half, 0, 2 * half)], 0)
    n = x.shape[-1]
    groups = -(-n // down)
    y = jax.lax.conv_general_dilated(
        x.reshape(-1, n, 1),
        jnp.asarray(kernel.T[:, None], x.dtype),
        window_strides=[down],
        padding=[(before, max((groups - 1) * down + after + 1 - n, 0))],
        dimension_numbers=("NWC", "WIO", "NWC"),
        precision="highest",
    )
    return y.reshape(*x.shape[:-1], y.shape[1] * up)[..., : -(-n * up // down)]
