"""The continuous part of a channel: noise whose spectrum follows the sleeper's state."""

import numpy as np
from jaxtyping import Float, Float32

from jsleep.simulator.chance import Chance
from jsleep.simulator.montage import Pickup
from jsleep.simulator.sleeper import Sleeper
from jsleep.simulator.state import FRAME_SECONDS, FS, State

_HOP = FRAME_SECONDS * FS
_HZ = np.fft.rfftfreq(2 * _HOP, 1 / FS)
_KNOTS = np.array([0.25, 0.5, 1, 2, 4, 7, 11, 16, 22, 32, 50])
# The 1/f background of a central derivation in µV²/Hz, without rhythms, waves or muscle.
_BACKGROUND = np.log(
    [
        [70, 44, 25, 11.5, 5.0, 3.1, 1.75, 1.00, 0.58, 0.200, 0.050],  # Wake
        [70, 48, 31, 16.0, 6.8, 3.2, 1.50, 0.70, 0.36, 0.120, 0.028],  # N1
        [80, 62, 42, 21.0, 8.5, 3.8, 1.80, 0.64, 0.25, 0.075, 0.018],  # The lightest N2
        [300, 400, 330, 105, 22.0, 6.0, 2.00, 0.36, 0.11, 0.040, 0.013],  # The deepest N3
        [55, 42, 29, 16.0, 6.6, 2.9, 1.15, 0.55, 0.33, 0.115, 0.022],  # REM
    ]
)
_BETWEEN_KNOTS = np.stack(
    [np.interp(np.log(np.maximum(_HZ, 0.1)), np.log(_KNOTS), row) for row in np.eye(len(_KNOTS))]
).astype(np.float32)


def continuous(
    chance: Chance, sleeper: Sleeper, state: State, pickup: Pickup
) -> Float32[np.ndarray, " samples"]:
    """Background, rhythms, muscle and drifts at 100 Hz, in µV."""
    gains = pickup.diffuse
    power = _background(chance, sleeper, state) * np.float32(gains["background"] ** 2)
    courses, shapes = zip(
        *_rhythms(chance, sleeper, state, gains), *_noises(chance, sleeper, state, gains), strict=True
    )
    power += np.stack(courses, axis=1, dtype=np.float32) @ np.stack(shapes, dtype=np.float32)
    return _noise_with_spectrum(chance, power)


def _background(chance: Chance, sleeper: Sleeper, state: State) -> Float32[np.ndarray, "frames hz"]:
    frames, knots = len(state.wake), len(_KNOTS)

    def bend(deviation: float) -> np.ndarray:
        return deviation * chance.spread * chance.drift(knots, 3)

    levels = _BACKGROUND + np.stack([bend(deviation) for deviation in (0.35, 0.15, 0.2, 0.5, 0.2)])
    levels[3] = (levels[3] + _BACKGROUND[3] + levels[2] - _BACKGROUND[2]) / 2
    levels[2:4] += np.outer([1, 2], np.interp(_KNOTS, [2, 8], [1, 0])) * np.log(sleeper.slow_waves)
    levels[3] += chance.near(0, 0.25)
    # N1 may be nearly as slow as light N2, from which only spindles and K-complexes then tell it.
    slowing = sleeper.drowsy_slowing * np.interp(_KNOTS, [7, 11], [1, 0]) * (levels[2] - levels[1])
    levels += np.outer([0.5, 1, 0, 0, 0.5], slowing)
    # People differ in how far their stages lie apart, at the slow end and at the fast end.
    contrast = np.interp(_KNOTS, [4, 16], [chance.around(1, 0.18), min(chance.around(0.8, 0.5), 1.3)])
    levels = levels.mean(0, keepdims=True) + contrast[None] * (levels - levels.mean(0, keepdims=True))
    levels += (bend(0.3) + chance.near(0, 0.16) * np.log(_KNOTS / 5))[None]
    deep = state.nrem * state.depth
    log_power = np.stack([state.wake, state.drowsy, state.nrem - deep, deep, state.rem], axis=1) @ levels
    # Bands wax and wane, together and apart, over seconds, minutes and hours.
    centres = np.linspace(0, knots - 1, 4)
    bands = np.exp(-0.5 * ((np.arange(knots)[None] - centres[:, None]) / 1.7) ** 2)
    for memory, deviation in ((1.5, 0.26 * sleeper.burstiness), (25, 0.13), (900, 0.11)):
        log_power += deviation * np.stack([chance.drift(frames, memory) for _ in bands], axis=1) @ bands
    return np.exp(log_power.astype(np.float32) @ _BETWEEN_KNOTS)


def _peak(hz: float, width: float) -> Float[np.ndarray, " hz"]:
    return (1 + ((_HZ - hz) / width) ** 2 / 3) ** -3


def _rhythms(chance: Chance, sleeper: Sleeper, state: State, gains: dict[str, float]) -> list[tuple]:
    """Pairs of a course in time and a spectrum."""
    frames, around = len(state.wake), chance.around

    def waxing(source: str, deviation: float) -> np.ndarray:
        fast, slow = (
            chance.wobble(frames, 1.5, deviation * sleeper.burstiness),
            chance.wobble(frames, 60, 0.3),
        )
        return around(gains[source] ** 2, 0.2) * fast * slow

    alpha_width = around(0.9, 0.3)
    waking_alpha = 10 * sleeper.alpha * state.wake**1.5 * (1 - 0.8 * state.eyes_open) * waxing("alpha", 0.7)
    waking_alpha *= 1 - (1 - chance.named("stillness").between(0.15, 1.5)) * state.still
    slowed_alpha = sleeper.alpha**0.6 * (around(1.1, 0.4) * state.drowsy + around(0.9, 0.5) * state.rem)
    nrem_alpha = 0.9 * sleeper.alpha_in_sleep * sleeper.alpha**0.15 * state.nrem * (0.4 + 1.6 * state.depth)
    theta = around(0.8, 0.9) * state.wake + 1.4 * (state.drowsy + state.nrem) + around(1.3, 0.4) * state.rem
    theta += around(1, 1.1) * state.nrem * state.depth
    sigma = 0.0025 * sleeper.spindle_uv**2 * state.nrem * (1 - 0.4 * state.depth)
    beta = around(1, 0.4) * state.wake + 0.7 * state.drowsy + around(0.6, 0.5) * state.rem
    beta += around(0.25, 0.7) * state.nrem * (1 - 0.6 * np.minimum(state.depth, 1))
    return [
        (
            waking_alpha,
            _peak(sleeper.alpha_hz, alpha_width) + around(0.03, 0.6) * _peak(2 * sleeper.alpha_hz, 2),
        ),
        (
            slowed_alpha * waxing("alpha", 0.8),
            _peak(sleeper.alpha_hz - chance.near(1.2, 0.5), 1.5 * alpha_width),
        ),
        (
            nrem_alpha * waxing("background", 0.6),
            _peak(chance.near(sleeper.alpha_hz - 0.2, 0.8), around(1.5, 0.3)),
        ),
        (sleeper.theta * theta * waxing("theta", 0.6), _peak(sleeper.theta_hz, around(1.6, 0.25))),
        (sigma * waxing("fast_spindles", 0.7), _peak(sleeper.spindle_hz - 0.3, around(1.2, 0.2))),
        (0.16 * sleeper.beta * beta * waxing("background", 0.55), _peak(sleeper.beta_hz, around(5, 0.25))),
    ]


def _noises(chance: Chance, sleeper: Sleeper, state: State, gains: dict[str, float]) -> list[tuple]:
    """What does not come from the brain, as pairs of a course in time and a spectrum."""
    frames, around = len(state.wake), chance.around
    rising = (_HZ / around(22, 0.25)) ** 3
    muscle_spectrum = gains["muscle"] ** 2 * (0.04 + rising) / (1 + rising)
    breath = np.maximum(np.sin(np.cumsum(chance.wobble(frames, 10, 0.1)) * around(2.7, 0.1)), 0) ** 2
    snores = sleeper.snoring * state.nrem * breath * (chance.drift(frames, 300) > 0)
    twitches = 8 * state.rem * (chance.rng.random(frames) < 0.004 + 0.04 * state.phasic)
    tone = (
        state.muscle * chance.wobble(frames, 1, 0.2) * (1 + state.wake * chance.wobble(frames, 2, 1)) + snores
    )
    rolling = state.drowsy + 0.7 * state.wake * (1 - state.eyes_open) + 0.3 * state.rem
    fidgeting = state.wake * (1 - 0.9 * state.still)
    eyes = gains["horizontal_eye"] ** 2 + 0.2 * gains["vertical_eye"] ** 2
    # Breathing and the skin move the baseline in every stage.
    sway = 1 / (1 + (_HZ / around(0.3, 0.25)) ** around(3.2, 0.15))
    sweat = _peak(around(0.2, 0.3), around(0.27, 0.3))
    poor_contact = chance.happens(0.3 * chance.spread**3) * chance.between(0.05, 1.2)
    pink = (np.maximum(_HZ, 0.5) / 15) ** -chance.near(1, 0.3)
    sweating = chance.happens(0.4 * chance.spread**3) * chance.between(300, 60000) * (1 - state.rem)
    return [
        (0.028 * sleeper.muscle * (tone + twitches) + around(2.5, 0.7) * state.movement, muscle_spectrum),
        (around(700, 0.9) * state.movement**1.5 * chance.wobble(frames, 1, 1), 1 / (1 + (_HZ / 0.7) ** 2.4)),
        (around(35, 1.1) * fidgeting * chance.wobble(frames, 20, 1.3), 1 / (1 + (_HZ / 0.5) ** 2.4)),
        (2500 * sleeper.eye_movements * eyes * rolling * chance.wobble(frames, 10, 1), _peak(0.25, 0.25)),
        (
            around(90, 1.7) * chance.wobble(frames, 2, around(0.9, 0.4)) * chance.wobble(frames, 300, 0.7),
            sway,
        ),
        (poor_contact * chance.wobble(frames, 500, 0.4), pink),
        (sweating * np.maximum(chance.drift(frames, 400) + 1.5 * state.depth - 0.7, 0), sweat),
    ]


def _noise_with_spectrum(
    chance: Chance, power: Float32[np.ndarray, "frames hz"]
) -> Float32[np.ndarray, " samples"]:
    """Overlaps frames of random spectra under a sine window, whose squares sum to one."""
    from scipy import fft

    power = np.concatenate([power[:1], power])
    # Uniform draws are several times quicker than normal ones, and the transform sums them to a normal.
    draws = chance.rng.random((*power.shape, 2), dtype=np.float32) - np.float32(0.5)
    spectra = draws.view(np.complex64)[..., 0] * np.sqrt(power * np.float32(6 * FS * _HOP))
    spectra[:, 0] = 0
    window = np.sin(np.pi * (np.arange(2 * _HOP) + 0.5) / (2 * _HOP)).astype(np.float32)
    pieces = fft.irfft(spectra) * window[None]
    return (pieces[:-1, _HOP:] + pieces[1:, :_HOP]).ravel()
