"""Lights off and lights on, from the annotations of a recording or a hypnogram."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_LAMP = r"lights?|licht|lumi[eè]res?|luz|luces|luc[ei]"
_TURNED = r"(?:is|are)?(?:turned|switched)?"
_OFF = rf"(?:{_LAMP}){_TURNED}(?:off|out|aus|uit|[eé]teintes?|apagadas?|spent[ae])|loff|extinction(?:des)?(?:{_LAMP})"
_ON = rf"(?:{_LAMP}){_TURNED}(?:on|an|ein|aan|allum[eé]es?|encendidas?|acces[ae])|lon"
# What any of those holds, to spare the parsing of all other annotations.
MENTION = rb"(?i)li[gc]ht|lu[mzc]|l.?o(?:ff|n)"
# Scoring software gives a moment the length of an epoch, at most.
_LONGEST_MOMENT = 60


class Lights(NamedTuple):
    """In seconds, on the axis of the onsets that they came from. None where the file does not say."""

    off: float | None = None
    on: float | None = None

    def or_else(self, other: "Lights") -> "Lights":
        return Lights(other.off if self.off is None else self.off, other.on if self.on is None else self.on)


def _says(pattern: str, text: str) -> bool:
    """Whether one field of the text is just that. A format may put a type before it, or a remark after."""
    fields = re.split(r"[/|@(,;]|: | - ", text.casefold())
    return any(re.fullmatch(f"(?:{pattern})(?:marker)?", re.sub(r"[\W\d_]", "", field)) for field in fields)


def is_mark(text: str) -> bool:
    return bool(re.search(MENTION, text.encode(errors="ignore"))) and _says(f"{_OFF}|{_ON}", text)


def from_annotations(annotations: Iterable[tuple[float, float, str]]) -> Lights:
    """The first lights off and the last lights on, of annotations given as onset, duration and text.

    Lights that go on and off again in between are a break within the time in bed.
    """
    offs, ons = [], []
    for onset, duration, text in annotations:
        if not is_mark(text):
            continue
        if _says(_OFF, text):
            offs.append(float(onset))
            if duration > _LONGEST_MOMENT:
                ons.append(float(onset + duration))
        else:
            ons.append(float(onset))
    # Lights that are on from the first sample say nothing of the morning.
    last_off = max(offs, default=_LONGEST_MOMENT)
    return Lights(min(offs, default=None), max((on for on in ons if on > last_off), default=None))
