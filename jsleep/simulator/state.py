"""The sleeper's state every two seconds. The signals are drawn from it, and the stages summarise it."""

import dataclasses

import numpy as np
from jaxtyping import Float32

from jsleep.data.night import EPOCH_SECONDS
from jsleep.simulator.chance import Chance
from jsleep.simulator.hypnogram import N1, N2, N3, REM, S3_DEPTH, Hypnogram, W
from jsleep.simulator.sleeper import Sleeper

FS = 100
FRAME_SECONDS = 2
FRAMES_AN_EPOCH = EPOCH_SECONDS // FRAME_SECONDS

Course = Float32[np.ndarray, " frames"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class State:
    """`wake`, `drowsy`, `nrem` and `rem` sum to 1 in each frame; the rest say what kind of each it is."""

    wake: Course
    drowsy: Course
    nrem: Course
    rem: Course
    depth: Course
    eyes_open: Course
    still: Course  # Quiet wake: relaxed, with closed eyes and little alpha.
    phasic: Course  # Bursts of rapid eye movements.
    movement: Course
    muscle: Course  # Power, about 1 in N2.

    def take(self, epochs: np.ndarray) -> "State":
        frames = (epochs[:, None] * FRAMES_AN_EPOCH + np.arange(FRAMES_AN_EPOCH)[None]).ravel()
        return State(**{name: course[frames] for name, course in vars(self).items()})


def unfold(chance: Chance, sleeper: Sleeper, hypnogram: Hypnogram) -> State:
    """Blurs the stages: changes fall inside epochs, neighbours bleed together, and arousals break in."""
    stages, rng = hypnogram.stages, chance.rng
    frames = len(stages) * FRAMES_AN_EPOCH
    # Up to half an epoch is the scoring rule; what lies beyond that is the scorer's doubt.
    clock = (np.arange(frames) + 5.5 * chance.drift(frames, 25)) // FRAMES_AN_EPOCH
    now = stages[np.clip(clock, 0, len(stages) - 1).astype(int)]
    sharp = np.stack([now == W, now == N1, (now == N2) | (now == N3), now == REM]).astype(np.float32)
    blur = np.minimum(0.3 * chance.wobble(frames, 60, 0.6), 0.8)
    wake, drowsy, nrem, rem = (row + blur * (_smooth(row, 25) - row) for row in sharp)
    settled_wake = _smooth(sharp[0], 70) ** 2

    def leak(typical: float, memory: float) -> Course:
        return np.minimum(chance.around(typical, 0.3) * chance.wobble(frames, memory, 0.9), 0.9)

    depth = np.interp(np.arange(frames), (np.arange(len(stages)) + 0.5) * FRAMES_AN_EPOCH, hypnogram.depth)
    depth = depth.astype(np.float32)
    dozing = wake * leak(0.25, 12) * (1 - 0.7 * settled_wake)
    stirring, sinking = drowsy * leak(0.06, 5) / 2, drowsy * leak(0.14, 20) / 2
    lightening = nrem * leak(0.16, 20) * np.clip(1 - depth / 0.45, 0, 1)
    rem_like_n1, rem_like_n2 = rem * leak(0.16, 30) / 2, rem * leak(0.06, 30) / 2
    wake = wake - dozing + stirring
    drowsy = drowsy + dozing - stirring - sinking + lightening + rem_like_n1
    nrem = nrem + sinking - lightening + rem_like_n2
    rem = rem - rem_like_n1 - rem_like_n2

    arousal = _arousals(chance, sleeper, now)
    wake = wake + arousal * (1 - wake)
    drowsy, nrem, rem = (share * (1 - arousal) for share in (drowsy, nrem, rem))
    eyes_open = _step(chance.drift(frames, 60) + 2 * settled_wake + chance.near(-1.3, 0.8))
    still = _spells(chance.named("stillness"), frames, sleeper.stillness)
    eyes_open *= 1 - 0.9 * still
    woken = np.diff(sharp[0], prepend=1) > 0
    restless = (
        chance.around(0.018, 0.7) * sharp[0] * (0.5 + eyes_open) * (1 - 0.9 * still) + 0.07 * arousal + 0.0004
    )
    moves = (rng.random(frames) < restless) | (woken & (rng.random(frames) < 0.6))
    movement = _bursts(np.flatnonzero(moves), rng.lognormal(0.9, 0.7, frames), rng.lognormal(0, 1, frames))
    # The tone of the muscles under an electrode changes when the sleeper turns over.
    posture = np.exp(chance.around(0.55, 0.4) * rng.standard_normal(frames + 1))[np.cumsum(movement > 3)]
    tone = (
        wake
        * np.log(
            1
            + chance.around(sleeper.waking_muscle, 1.2)
            * (1 + 2 * eyes_open)
            * chance.wobble(frames, 40, 1)
            * (1 - 0.6 * still)
        )
        + drowsy * np.log(chance.around(1.6, 0.25))
        + rem * np.log(sleeper.atonia)
        - 0.25 * depth
    )
    muscle = np.exp(tone) * posture ** (1 - 0.7 * rem) * chance.wobble(frames, 150, 0.3)
    return State(
        wake=wake,
        drowsy=drowsy,
        nrem=nrem,
        rem=rem,
        depth=depth,
        eyes_open=eyes_open,
        still=still,
        phasic=_step(chance.drift(frames, 8) + 0.5 * chance.drift(frames, 100) + chance.near(-0.8, 0.35)),
        movement=movement,
        muscle=muscle.astype(np.float32),
    )


def rescore(chance: Chance, sleeper: Sleeper, hypnogram: Hypnogram, state: State) -> Hypnogram:
    """The stages as one scorer would judge them.

    An epoch is W if arousal or movement fills about half of it. N3 begins where enough slow waves reach 75 µV, so
    sooner in a person whose waves are large, and scorers differ in how strictly they measure.
    """
    size = (sleeper.amplitude * sleeper.slow_waves) ** 0.65 * chance.around(0.76, 0.1)
    depth = hypnogram.depth * size + 0.04 * chance.drift(len(hypnogram.depth), 3)
    stages = np.where(
        np.isin(hypnogram.stages, (N2, N3)), np.where(depth > S3_DEPTH, N3, N2), hypnogram.stages
    )
    disturbed = np.maximum(state.wake > 0.4, state.movement > 0.7).reshape(-1, FRAMES_AN_EPOCH).mean(1)
    limit = chance.near(0.41, 0.09) + 0.1 * chance.rng.standard_normal(len(disturbed))
    return Hypnogram(np.where(disturbed > np.maximum(limit, 0.15), W, stages), depth)


def _arousals(chance: Chance, sleeper: Sleeper, now: np.ndarray) -> Course:
    """Shifts towards wake of 3 to 14 s: at random, where sleep lightens, and at the end of each apnoea."""
    rng, frames = chance.rng, len(now)
    by_stage = np.array([0, 2.5, 1, 0.3, 1])[now]
    starts = rng.random(frames) < sleeper.fragmentation * by_stage * 9 / 1800
    starts[1:] |= (now[1:] == N1) & (now[:-1] > N1) & (rng.random(frames - 1) < 0.7)
    if sleeper.apnoea:
        breaths = np.cumsum(chance.wobble(frames, 30, 0.25)) * FRAME_SECONDS / chance.between(40, 75)
        spells = chance.drift(frames, 500)
        is_apnoeic = (spells < np.quantile(spells, sleeper.apnoea)) & (by_stage >= 1)
        starts |= (np.diff(breaths // 1, prepend=0) > 0) & is_apnoeic
    return np.minimum(
        _bursts(np.flatnonzero(starts), rng.uniform(2, 7, frames), rng.uniform(0.35, 1, frames)), 1
    )


def _spells(chance: Chance, frames: int, share: float) -> Course:
    """Near 1 for minutes at a time, over about this share of the night."""
    if not share:
        return np.zeros(frames, np.float32)
    drive = chance.drift(frames, 150)
    return _step(drive - np.quantile(drive, 1 - share))


def _bursts(starts: np.ndarray, lengths: np.ndarray, heights: np.ndarray) -> Course:
    course = np.zeros(len(lengths), np.float32)
    for start in starts:
        course[start : start + 1 + int(lengths[start])] = heights[start]
    return course


def _smooth(course: Course, width: int) -> Course:
    kernel = np.hanning(2 * width + 1).astype(np.float32)
    return np.convolve(np.pad(course, width, mode="edge"), kernel / kernel.sum(), mode="valid")


def _step(drive: Course) -> Course:
    return (1 + np.tanh(3 * drive)) / 2
