"""The course of a night, an epoch at a time: cycles, awakenings, and the depth of NREM sleep."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jsleep.simulator.chance import Chance
from jsleep.simulator.sleeper import Sleeper

W, N1, N2, N3, REM = range(5)
# Depth stands for the share of an epoch that slow waves fill: 20% from S3 on, and 50% from S4 on.
S3_DEPTH, S4_DEPTH = 0.55, 0.85
_WHOLE_NIGHT = 840
_SHORTEST_WHOLE_NIGHT = 720
_KINDS = {"night": 0.07, "day": 0.005, "excerpt": 0.465, "nap": 0.1, "wake": 0.08, "spliced": 0.28}

# Which of a hypnogram's epochs are in the recording.
Recorded = Int[np.ndarray, " recorded"]


@dataclasses.dataclass(frozen=True)
class Hypnogram:
    """Stages as a scorer would give them, and the continuous depth behind N2 and N3."""

    stages: Int[np.ndarray, " epochs"]
    depth: Float[np.ndarray, " epochs"]

    @property
    def rk_stages(self) -> Int[np.ndarray, " epochs"]:
        """As indices into `RK_STAGES`, where S4 comes between N3 and REM."""
        is_s4 = (self.stages == N3) & (self.depth > S4_DEPTH)
        return np.where(is_s4 | (self.stages == REM), self.stages + 1, self.stages)

    def with_wake(self, before: int, after: int) -> "Hypnogram":
        return Hypnogram(
            np.pad(self.stages, (before, after), constant_values=W), np.pad(self.depth, (before, after))
        )


def whole_night(chance: Chance, sleeper: Sleeper, epochs: int) -> Hypnogram:
    """Cycles of NREM and REM sleep. Slow waves fade and REM sleep lengthens towards morning."""
    rng = chance.rng
    onset = int(min(chance.around(40 * sleeper.wakefulness, 0.7), epochs / 3))
    rising = min(epochs - int(min(chance.around(20, 1.0), epochs / 6)), onset + 1100)
    stages, depth = np.full(epochs, W), np.zeros(epochs)
    unrest = sleeper.fragmentation * chance.wobble(epochs, 40, 0.6)
    stage, level, awake_for, pressure = N1, 0.0, 0, 1.15 * sleeper.sleep_pressure
    rem_from = onset + sleeper.cycle_epochs * (0.05 if chance.happens(0.03) else rng.uniform(0.65, 1.3))
    rem_until = rem_from + rng.uniform(8, 35)
    for epoch in range(onset, rising):
        if epoch >= rem_until:
            rem_length = rng.uniform(0.6, 1.4) * (28 + 32 * min(epoch / _WHOLE_NIGHT, 1))
            rem_from = epoch + max(60, sleeper.cycle_epochs * rng.uniform(0.8, 1.2) - rem_length)
            rem_until = rem_from + rem_length
            stage = int(rng.choice([W, N1, N2], p=[0.4, 0.3, 0.3]))
        else:
            after = _next_stage(rng.random(), stage, rem_from <= epoch, unrest[epoch], level)
            if after == W and stage != W:
                long = chance.happens(0.1)
                awake_for = int(
                    sleeper.wakefulness * rng.lognormal(2.8, 0.9) if long else rng.exponential(1.0)
                )
            stage = W if awake_for > 0 else after
            awake_for -= 1
        if stage == N2:
            ceiling = 0.25 if rem_from - epoch < 14 else pressure
            level += (ceiling - level) * (0.045 if ceiling > level else 0.3)
            if chance.happens(0.012 * unrest[epoch]):
                level *= 0.45  # An arousal too short to be scored as wake.
            pressure = max(0.3, pressure - 0.0042 * level**2)
        else:
            level *= 0.45
        stages[epoch], depth[epoch] = stage, level
    depth *= chance.wobble(epochs, 3, 0.09)
    as_judged = depth + chance.near(0, 0.03) + 0.04 * chance.drift(epochs, 3)
    stages[(stages == N2) & (as_judged > S3_DEPTH)] = N3
    return Hypnogram(stages, depth)


def _next_stage(draw: float, stage: int, rem_is_due: bool, unrest: float, depth: float) -> int:
    """One step of a Markov chain, in which N2 stands for all consolidated NREM sleep."""
    light = max(0.25, 1.3 - 1.6 * depth)
    to_rem = 1.0 if rem_is_due else 0.0
    if stage == W:
        moves = {N1: 0.6, N2: 0.06, REM: 0.12 * to_rem}
    elif stage == N1:
        moves = {
            W: 0.09 * unrest**0.5,
            N2: (0.1 if rem_is_due else 0.27) / unrest**0.4,
            REM: 0.3 * to_rem,
        }
    elif stage == N2:
        moves = {W: 0.018 * unrest * light, N1: 0.016 * unrest * light, REM: 0.25 * to_rem}
    else:
        moves = {W: 0.017 * unrest, N1: 0.017 * unrest, N2: 0.01}
    for after, probability in moves.items():
        draw -= probability
        if draw < 0:
            return after
    return stage


def typical_night(chance: Chance, sleeper: Sleeper, epochs: int) -> tuple[Hypnogram, Recorded]:
    """A night with all five stages. One under six hours is a whole night with its cycles compressed."""
    length = epochs if epochs >= _SHORTEST_WHOLE_NIGHT else _WHOLE_NIGHT
    counts = np.zeros(5, int)
    while counts.min() < 20:
        night = whole_night(chance, sleeper, length)
        counts = np.bincount(night.stages, minlength=5)
    if length == epochs:
        return night, np.arange(epochs)
    # Each stage keeps its share, but no less than about a tenth, so that a short night teaches every class.
    shares = np.maximum(counts / length, 0.11)
    quotas = np.diff(np.round(np.cumsum([0, *shares]) / shares.sum() * (epochs - 5))).astype(int) + 1
    kept = [
        np.flatnonzero(night.stages == stage)[((np.arange(quota) + 0.5) * count / quota).astype(int)]
        for stage, (count, quota) in enumerate(zip(counts, quotas, strict=True))
    ]
    return night, np.sort(np.concatenate(kept))


def any_recording(chance: Chance, sleeper: Sleeper, epochs: int) -> tuple[Hypnogram, Recorded]:
    """At most `epochs` of a night, a day, an excerpt, a nap, a spell of wake, or stretches spliced together."""
    rng = chance.rng
    kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
    total = int(rng.integers(_SHORTEST_WHOLE_NIGHT, 1050))
    night = whole_night(chance, sleeper, total)
    deeper = np.minimum(night.depth * (1 + sleeper.steepness * (night.depth - 0.5)), 1.5)
    night = Hypnogram(night.stages, deeper)
    if kind == "wake":
        length = min(epochs, int(chance.between(6, 120)))
        return night.with_wake(length, 0), np.arange(length)
    if kind == "day" and epochs > total:
        day = night.with_wake(*rng.integers((epochs - total) // 2 + 1, size=2))
        return day, np.arange(len(day.stages))
    length = min(epochs, total if kind in ("night", "day") else int(chance.between(24, 200)))
    if kind == "spliced":
        # Such sets are drawn to tell wake from sleep, or one stage from another.
        stages = {W, *rng.choice(np.unique(night.stages)[1:], rng.choice([1, 1, 2, 3]))}
        pools = [np.flatnonzero(night.stages == stage) for stage in sorted(stages)]
        kept = [rng.choice(pool, min(len(pool), length // len(pools) + 1), replace=False) for pool in pools]
        return night, np.sort(np.concatenate(kept))[:epochs]
    return night, np.arange(length) + (0 if kind == "nap" else rng.integers(total - length + 1))
