"""How a stored model knows the people and the nights that it was trained on, without naming them."""

import base64
import collections
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsleep.data.cohorts import copies
from jsleep.data.cohorts.copies import Marks
from jsleep.data.cohorts.subjects import Clues

_KEPT_MARKS = 128


class Trace(NamedTuple):
    """What a night is known by. `files` is its fingerprint, which holds whichever channel is read."""

    clues: Clues
    marks: Marks
    files: str = ""


def record(nights: Sequence[Trace]) -> dict[str, list[str]]:
    """One of a card's `people`: digests of their names, and the smallest marks of each of their nights."""
    return {
        "names": _digests(name for night in nights for name in (*night.clues.names, night.files)),
        "hints": _digests(hint for night in nights for hint in night.clues.hints),
        "nights": [base64.b64encode(n.marks[:_KEPT_MARKS].astype("<u8").tobytes()).decode() for n in nights],
    }


class People:
    """A card's training subjects. `of_member` has the places in `records` of those whom each member has seen."""

    def __init__(self, card: Mapping[str, Any]) -> None:
        self.of_member = [set(member["subjects"]) for member in card["members"]]
        self.records: list[dict[str, list[str]]] = card["people"]
        self._holders = collections.defaultdict(set)
        nights = []
        for place, person in enumerate(self.records):
            for kind in ("names", "hints"):
                for digest in person[kind]:
                    self._holders[kind, digest].add(place)
            nights += [(place, np.frombuffer(base64.b64decode(text), "<u8")) for text in person["nights"]]
        self._nights = nights
        marks = np.concatenate([np.empty(0, np.uint64), *(marks for _, marks in nights)])
        order = np.argsort(marks)
        self._marks = marks[order]
        self._night_of = np.repeat(np.arange(len(nights)), [len(marks) for _, marks in nights])[order]

    def known_as(self, night: Trace) -> set[int]:
        """Those whom the night is of, by a name or by its samples."""
        names, hints = _digests([*night.clues.names, night.files]), _digests(night.clues.hints)
        sought = [("names", digest) for digest in names + hints] + [("hints", digest) for digest in names]
        found = {place for token in sought for place in self._holders.get(token, ())}
        firsts, lasts = (np.searchsorted(self._marks, night.marks, side) for side in ("left", "right"))
        hits = (self._night_of[a:b].tolist() for a, b in zip(firsts, lasts, strict=True) if a < b)
        for number, shared in collections.Counter(number for hit in hits for number in hit).items():
            place, kept = self._nights[number]
            comparable = np.sum(night.marks <= kept[-1]) if len(kept) == _KEPT_MARKS else len(night.marks)
            if copies.are_copies(shared, len(kept), int(comparable)):
                found.add(place)
        return found


def _digests(names: Iterable[str]) -> list[str]:
    encoded = (f"jsleep subject {name}".encode(errors="backslashreplace") for name in names if name)
    return sorted({hashlib.sha256(name).hexdigest()[:16] for name in encoded})
