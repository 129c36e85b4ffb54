"""The one type for a recording of any format, whose samples are read on demand."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float32

from jsleep.data import limits
from jsleep.data.recordings import channels
from jsleep.data.recordings.lights import Lights
from jsleep.data.recordings.montage import Montage
from jsleep.errors import InputError


class Stretch(NamedTuple):
    """A run of samples without a gap: when it starts, how much was stored before it, and its length."""

    onset: float
    stored_before: Fraction
    seconds: Fraction


class Trace(NamedTuple):
    """One channel: `read` gives the stored samples between two positions in µV, and `step` is one bit.

    `unit` is what the file states. Where that is no voltage, the values are taken as µV.
    """

    read: Callable[[int, int], Float32[np.ndarray, " samples"]]
    step: float = 0.0
    unit: str = "uV"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recording:
    """What a recording holds. `source` names it in messages, and `trace` opens a channel by position.

    Attributes:
      cropped: the seconds that were cut from before `start`.
      in_memory: it is a user's `Raw`, which may have been cut at its end too.
      patient: an EDF header's whole patient field, or a `Raw`'s `his_id`.
      unit_is_given: its unit is the user's word, and not a file's.
      lights: reads them from the annotations, in seconds from `start`.
      seams: the seconds at which pieces meet, where nothing says how much time is missing.
      markers_skip_pauses: its annotations count only the time that was stored.
    """

    source: str
    montage: Montage
    rates: tuple[Fraction, ...]
    start: datetime.datetime | datetime.time | None
    stretches: tuple[Stretch, ...]
    trace: Callable[[int], Trace]
    cropped: float = 0.0
    in_memory: bool = False
    patient: str = dataclasses.field(default="", repr=False)
    unit_is_given: bool = False
    lights: Callable[[], Lights] = Lights
    seams: tuple[float, ...] = ()
    markers_skip_pauses: bool = False

    def __post_init__(self) -> None:
        limits.check_duration(self.source, self.seconds)

    @property
    def seconds(self) -> float:
        return self.stretches[-1].onset + float(self.stretches[-1].seconds)

    @property
    def names(self) -> tuple[str, ...]:
        return self.montage.names

    @property
    def kinds(self) -> tuple[channels.Kind, ...]:
        return self.montage.kinds

    def choose(self, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
        return self.montage.choose(self.source, preferred)

    def resolve(self, wanted: str) -> channels.Derivation:
        return self.montage.resolve(self.source, wanted)


def exact_rate(source: str, given: Any) -> Fraction:
    rate = np.asarray(given).item() if isinstance(given, np.ndarray) and given.size == 1 else given
    if not (isinstance(rate, int | float | np.number | Fraction) and 0 < rate < math.inf):
        raise InputError(f"{source}: the sampling rate must be a positive number of Hz, not {given!r}.")
    return Fraction(float(rate)).limit_denominator(10**9)
