"""The stages that one run, program or person gave to some nights."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsleep.data.night import STAGES


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Staging:
    """One night, from the start of its recording.

    Attributes:
      stages: -1 where there is none. Only a run has several repeats.
      probabilities: None for a plain hypnogram.
      expert: the true stages, if they came with it.
      subject: empty if not known.
      offset: the seconds into the recording at which the first epoch starts, if known.
      time_of_day: the same, in seconds from midnight.
      may_go_on: the night may be longer, because a run has only the epochs that it tested.
      is_open: the last stage lasts to the end of the night, whenever that is.
    """

    stages: Int[np.ndarray, "repeats epochs"]
    probabilities: Float[np.ndarray, "repeats epochs classes"] | None = None
    expert: Int[np.ndarray, " epochs"] | None = None
    subject: str = ""
    offset: float | None = None
    time_of_day: float | None = None
    may_go_on: bool = False
    is_open: bool = False

    def __len__(self) -> int:
        return self.stages.shape[1]


class Stagings(NamedTuple):
    """One scorer's or program's nights, by name. `scorer` tells apart those of one cohort."""

    nights: Mapping[str, Staging]
    classes: tuple[str, ...] = STAGES
    simulated: bool | None = None
    scorer: str = ""
