"""Who is who: the one rule by which nights belong to a person, in folders, manifests, tables and arrays."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

_NO_NAME = ("", "nan", "n/a", "na", "<na>", "nat", "none", "null", "unknown", "-", "--", "?")


class Clues(NamedTuple):
    """What tells whose a night is, also outside its cohort. Each is a `key`.

    Attributes:
      names: of the person: a listed subject, a patient code, a known cohort's subject, or a file's name less its
        night or visit. Empty if nothing identifies the person.
      file: a file's name that says no more. Anyone may have an `n1.edf`, so two of them join nobody.
    """

    names: frozenset[str] = frozenset()
    file: str = ""


def name_in(value: object) -> str:
    """The name or number that a cell or a value holds; empty if it holds a sign for none."""
    name = " ".join(unicodedata.normalize("NFKC", _text(value)).split())
    if name.casefold() in _NO_NAME or re.fullmatch(r"#[A-Z/0]+[!?]?", name):
        return ""
    # A spreadsheet writes the number 12 as 12.0 or 1.2E+01.
    if re.fullmatch(r"\d{1,15}[.,]0+|\d\.\d+[Ee]\+[01]\d", name):
        return f"{float(name.replace(',', '.')):.15g}"
    return name


def key(value: object) -> str:
    """What all spellings of a subject share: `7`, `07` and `7.0`, or `S01` and `s 01`. Empty for a missing one."""
    name = re.sub(r"(?<!\d) | (?!\d)", "", name_in(value).casefold())
    return (name.lstrip("0") or "0") if name.isdecimal() else name


def unified(values: Iterable[object]) -> list[str]:
    """Each subject in the first of its spellings. A missing one is empty, which the caller must refuse."""
    spellings = {"": ""}
    return [spellings.setdefault(key(value), _text(value).strip()) for value in values]


def groups(tokens: Sequence[Iterable[Hashable]]) -> list[int]:
    """For each item, the first of those that are linked to it by shared tokens, directly or through others."""
    parents = list(range(len(tokens)))

    def root(item: int) -> int:
        while parents[item] != item:
            parents[item] = parents[parents[item]]
            item = parents[item]
        return item

    first_with: dict[Hashable, int] = {}
    for item, held in enumerate(tokens):
        for token in held:
            low, high = sorted((root(item), root(first_with.setdefault(token, item))))
            parents[high] = low
    return [root(item) for item in range(len(tokens))]


def assumption(unidentified: int, nights: int) -> str:
    """What a report and the methods must say if nothing identifies the person of some nights."""
    if unidentified == nights:
        return "Nothing identified the people, so each recording was taken as a different person."
    return (
        f"Nothing identified the people of {unidentified:,} of the {nights:,} nights, so there each recording "
        "was taken as a different person."
    )


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
