"""One simulated person's night: what happened in it, and what each channel shows of that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

from jsleep.data.night import EPOCH_SECONDS
from jsleep.simulator import hypnogram, montage, recorder, rhythms, waves
from jsleep.simulator.chance import Chance
from jsleep.simulator.sleeper import draw_sleeper
from jsleep.simulator.state import FS, rescore, unfold

# An event lasts while it is above this share of its peak.
_EDGE = 0.25


class Event(NamedTuple):
    """A `spindle`, `K-complex` or `alpha burst`, in seconds from the start of the recording."""

    kind: str
    onset: float
    duration: float


class SimulatedNight:
    """Everything is drawn from `key`.

    Attributes:
      course: the whole night's stages, as its scorer gives them.
      recorded: which of those epochs the recording holds.
    """

    def __init__(self, key: tuple[int, ...], epochs: int, varied: bool) -> None:
        self._chance = chance = Chance(key, spread=1.0 if varied else 0.6)
        self._varied = varied
        self._sleeper = draw_sleeper(chance.named("sleeper"), varied)
        draw_course = hypnogram.any_recording if varied else hypnogram.typical_night
        self.course, self.recorded = draw_course(chance.named("hypnogram"), self._sleeper, epochs)
        self._state = unfold(chance.named("state"), self._sleeper, self.course)
        if varied:
            self.course = rescore(chance.named("scorer"), self._sleeper, self.course, self._state)

    def signals(
        self, channels: Sequence[str], fs: int, epochs: hypnogram.Recorded, good_equipment: bool = False
    ) -> Float32[np.ndarray, "epochs channels samples"]:
        """A recording of these `epochs` of the course, in µV. `good_equipment` is that of the default cohort."""
        chance, sleeper, state = self._chance, self._sleeper, self._state.take(epochs)
        eeg = str(chance.named("montage").rng.choice(montage.DERIVATIONS)) if self._varied else "EEG"
        pickups = [montage.pickup(eeg if name == "EEG" else name) for name in channels]
        events = list(waves.transients(chance.named("waves"), sleeper, state))
        signals = []
        for pickup in pickups:
            local = chance.named(pickup.name)
            signal = rhythms.continuous(local, sleeper, state, pickup)
            for train in events:
                waves.add(
                    signal, train.starts, train.shapes * local.around(pickup.coherent[train.source], 0.15)
                )
            if self._varied and pickup.on_scalp:
                signal *= local.named("distance").between(0.55, 1)  # Neighbours see much the same.
            signals.append(
                recorder.record(local, sleeper, state, signal, fs, self._varied and not good_equipment)
            )
        return np.stack([signal.reshape(-1, EPOCH_SECONDS * fs) for signal in signals], axis=1)

    def events(self) -> list[Event]:
        """Those of the `recorded` epochs, in order of time."""
        found, samples = [], len(self.recorded) * EPOCH_SECONDS * FS
        state = self._state.take(self.recorded)
        for train in waves.transients(self._chance.named("waves"), self._sleeper, state):
            if not train.kind:
                continue
            inside = waves.fits(train.starts, train.shapes, samples)
            for start, size in zip(train.starts[inside], np.abs(train.shapes[inside]), strict=True):
                first, last = np.flatnonzero(size >= _EDGE * size.max())[[0, -1]]
                found.append(Event(train.kind, float(start + first) / FS, float(last + 1 - first) / FS))
        return sorted(found, key=lambda event: event.onset)
