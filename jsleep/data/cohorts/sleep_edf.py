"""Sleep-EDF: the nights of its named sets, its file names and its usual preparation."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Int

from jsleep.data.night import UNSCORED

LAYOUT = "Sleep-EDF"
_WAKE_MARGIN = 60


def cassettes(subjects: int) -> frozenset[str]:
    nights = {
        f"SC4{s:02}{night}" for s in range(subjects) if s not in (39, 68, 69, 78, 79) for night in (1, 2)
    }
    return frozenset(nights - {"SC4132", "SC4361", "SC4521"})


_TELEMETRY_2013 = "011 022 041 052 061 071 082 092 101 112 121 132 141 151 162 171 182 192 201 212 221 241"
TELEMETRY_2013 = frozenset(f"ST7{night}" for night in _TELEMETRY_2013.split())
NIGHTS_2002 = frozenset(("SC4002", "SC4012", "SC4102", "SC4112", "ST7022", "ST7052", "ST7121", "ST7132"))


def night_of(file_name: str) -> str | None:
    """`SC4001` for `SC4001E0-PSG.edf`, for `SC4001EC-Hypnogram.edf` and for `sc4001e0.rec`."""
    found = re.match(r"((?:SC4|ST7)\d\d[12])(?:[A-Z][A-Z0-9]?)?(?![A-Z0-9])", file_name.upper())
    return found[1] if found else None


def is_of_2002(path: Path) -> bool:
    """Some nights are in both editions, which only the files' endings tell apart."""
    return bool(re.search(r"\.(rec|hyp)(\.gz)?$", path.name.casefold()))


def subject_of(night: str) -> str:
    return night[:5]


def around_sleep(stages: Int[np.ndarray, " epochs"]) -> Bool[np.ndarray, " epochs"]:
    """Drops the unscored epochs, and of those left keeps from 60 before the first sleep to 60 after the last."""
    keep = stages != UNSCORED
    rank = np.cumsum(keep)
    asleep = rank[stages > 0]
    if len(asleep):
        keep &= (rank >= asleep[0] - _WAKE_MARGIN) & (rank <= asleep[-1] + _WAKE_MARGIN)
    return keep
