"""Who is who: the one rule by which nights belong to a person, in folders, manifests, tables and arrays.

A subject that the user lists, or that a known cohort gives, is taken as it is. Other nights are one person if they have
the same patient code, or if their names differ only by a night or a visit. See docs/data.md.
"""

import collections
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from jsleep.data.cohorts import file_names, public
from jsleep.data.recordings.recording_files import stem

_NO_NAME = ("", "nan", "n/a", "na", "<na>", "nat", "none", "null", "unknown", "-", "--", "?")
_PLACEHOLDER = re.compile(
    r"x+|[amnf]|0+|9{3,}|anon\w*|pseudonym\w*|de|deid|not?|none|(de|un|no)?(identified|known|defined|specified|named)"
    r"|unbekannt|inconnu|null|nil|nan?|nn|empty|blank|removed|redacted|hidden|confidential|available|given|set"
    r"|default|dummy|test|demo|new|psg|eeg|sleep|study|patient|subject|participant|john|jane|doe|(fe)?male"
    r"|first|last|(no|first|last|sur|fore|patient)?(name|id|code)"
)
_GAP = r"[ _.-]?"
_DATE = re.compile(
    r"(?<!\d)((19|20)\d\d([_.-]?)(0\d|1[0-2])\3[0-3]\d|[0-3]\d([_.-])[0-3]\d\5(19|20)\d\d)"
    r"([ _Tt-][0-2]\d([_.:-]?[0-5]\d){1,2})?(?!\d)"
)
_VISIT = r"(night|nacht|nuit|noche|notte|visite?|session)"
_NIGHT = re.compile(
    rf"{_VISIT}{_GAP}(\d\d?(?!\d)|(one|two|three|[a-d]|i+)(?![a-z]))|(first|second|third|\d(st|nd|rd|th)){_GAP}{_VISIT}"
    rf"|(?<![a-z])(sess?|run|day|week|month|nap|part|timepoint){_GAP}\d\d?(?!\d)"
    rf"|(?<![a-z])(baseline|follow{_GAP}up|adaptation|habituation|recovery|screening|retest|pre|post)\d?(?![a-z])"
    # Alone, these would as soon number people. The simulator's sim000v1 is a person.
    rf"|(?<=\d)(?<!sim\d{{3}})(?<!sim\d{{4}}){_GAP}(n|v|t|d|psg|rec|bl|fu)0?\d(?!\d)",
    re.IGNORECASE,
)
_FILLER = re.compile(rf"(?<![^\W_])({file_names.KIND}|nights?|features?|tables?)(?![^\W_])", re.IGNORECASE)
# What follows the number of a person tells their nights apart.
_PERSON = re.compile(
    rf".*?(?<![a-z])(patient|subject|participant|person|subj?|pat|pt){_GAP}\d+(?!{_GAP}\d{{3}}|\d)"
    rf"|(p\d|s\d\d)\d*(?=({_GAP}[a-z]|[ _.-]s?0?\d)?$)",
    re.IGNORECASE,
)


class Evidence(NamedTuple):
    """What is known of a night's person.

    Attributes:
      file: its path from the cohort's folder.
      stated: the subject that the user or the layout gives, if either does.
      scope: what makes `stated` unique in the world, for a layout that numbers the people of each set from 1.
      patient: the patient field of its header.
    """

    name: str
    file: Path
    stated: str = ""
    scope: str = ""
    patient: str = ""


class Clues(NamedTuple):
    """What tells whose a night is, also outside its cohort. Each is a `key`.

    Attributes:
      names: of the person. Empty if nothing identifies them.
      hints: these count only where they are among another night's `names`. Anyone may have an `n1.edf`.
    """

    names: frozenset[str] = frozenset()
    hints: frozenset[str] = frozenset()


def name_in(value: object) -> str:
    """The name or number that a cell or a value holds; empty if it holds a sign for none."""
    name = " ".join(unicodedata.normalize("NFKC", _text(value)).split())
    if name.casefold() in _NO_NAME or re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|#*)", name):
        return ""
    # A spreadsheet writes the number 12 as 12.0 or 1.2E+01.
    if re.fullmatch(r"\d{1,15}[.,]0+|\d\.\d+[Ee]\+[01]\d", name):
        return f"{float(name.replace(',', '.')):.15g}"
    return name


def key(value: object) -> str:
    """What all spellings of a subject share: `7`, `07` and `7.0`, or `S01` and `s 01`. Empty for a missing one."""
    name = re.sub(r"(?<=\D)-|-(?=\D)(?<!^-)", "", re.sub(r"[ _-]+", "-", name_in(value).casefold()))
    return (name.lstrip("0") or "0") if name.isdecimal() else name


def unified(values: Iterable[object]) -> list[str]:
    """Each subject in the first of its spellings. A missing one is empty, which the caller must refuse."""
    spellings = {"": ""}
    return [spellings.setdefault(key(value), _text(value).strip()) for value in values]


def identify(nights: Sequence[Evidence], folder: str = "") -> list[tuple[str, Clues]]:
    """The subject of each night of a cohort, and its clues. `folder` is the name of the cohort's own."""
    known = [public.subject_of(night.file) for night in nights]
    stated = unified(night.stated or subject for night, subject in zip(nights, known, strict=True))
    by_name = _people_by_name([night.file for night in nights], bool(_NIGHT.search(folder)))
    found = [
        _keys(person if is_sure else "") | _keys(patient_code(night.patient))
        for night, (person, is_sure) in zip(nights, by_name, strict=True)
    ]
    # A code that several stated subjects share is a placeholder.
    holders = collections.defaultdict(set)
    for subject, keys in zip(stated, found, strict=True):
        for clue in keys | _keys(subject) if subject else ():
            holders[clue].add(subject)
    clues = []
    for place, night in enumerate(nights):
        keys = frozenset(clue for clue in found[place] if len(holders[clue]) < 2)
        if stated[place]:
            clues.append(Clues(_keys(night.scope + stated[place], known[place]), keys | _keys(stated[place])))
        else:
            clues.append(Clues(keys, _keys(by_name[place][0], night.name)))

    members = collections.defaultdict(list)
    for place, first in enumerate(groups(clues, stated)):
        members[first].append(place)
    subjects, taken = dict[int, str](), {*stated, *(night.name for night in nights)}
    for first, places in members.items():
        shared = [by_name[place][0] for place in places if by_name[place][1] and len(places) > 1]
        free = [person for person in shared if person not in taken]
        subject = next(filter(None, [*(stated[place] for place in places), *free]), nights[first].name)
        taken.add(subject)
        subjects |= {place: stated[place] or subject for place in places}
    return [(subjects[place], clue) for place, clue in enumerate(clues)]


def groups(clues: Sequence[Clues], subjects: Sequence[Hashable]) -> list[int]:
    """For each night, the first of those that are the same person by their clues or their subject, if they have one."""
    names = {name for clue in clues for name in clue.names}
    parents = list(range(len(clues)))

    def root(night: int) -> int:
        while parents[night] != night:
            parents[night] = parents[parents[night]]
            night = parents[night]
        return night

    first_with: dict[Hashable, int] = {}
    for night, (clue, subject) in enumerate(zip(clues, subjects, strict=True)):
        for token in (*clue.names, *(clue.hints & names), *([(subject,)] if subject else [])):
            low, high = sorted((root(night), root(first_with.setdefault(token, night))))
            parents[high] = low
    return [root(night) for night in range(len(clues))]


def patient_code(field: str) -> str:
    """What identifies a person in a header's patient field; empty if it holds only placeholders."""
    parts = field.split()
    if len(parts) > 3 and parts[1].upper() in ("M", "F", "X"):  # EDF+: code, sex, date of birth and name.
        has_birthday = re.fullmatch(r"(?!01-JAN)\d\d-\w{3}-\d{4}", parts[2].upper())
        return patient_code(parts[0]) or (
            parts[3] + parts[2] if has_birthday and patient_code(parts[3]) else ""
        )
    rest = re.sub(
        r"\d+ ?(y|yrs?|years?)\b|\d\d-[a-z]{3}-\d{4}", "", _DATE.sub("", field), flags=re.IGNORECASE
    )
    return "" if all(map(_PLACEHOLDER.fullmatch, file_names.words(rest))) else field


def assumption(unidentified: int, nights: int) -> str:
    """What a report and the methods must say if nothing identifies the person of some nights."""
    if unidentified >= nights:
        return "Nothing identified the people, so each recording was taken as a different person."
    return (
        f"Nothing identified the people of {unidentified:,} of the {nights:,} nights, so there each recording "
        "was taken as a different person."
    )


def _people_by_name(files: Sequence[Path], is_a_visit: bool) -> list[tuple[str, bool]]:
    """What each path says without its night or visit, and whether that is sure to name a person."""
    found = [_person_in(file) for file in files]
    # Where two folders hold the same name, each numbers its own people.
    folders = collections.defaultdict(set)
    for file, (outer, person, _) in zip(files, found, strict=True):
        folders[key(person), stem(file).casefold()].add(outer)
    is_local = any(len(outers) > 1 for (person, _), outers in folders.items() if person)
    everyone = {(outer if is_local else "", key(person)) for outer, person, _ in found}
    people = []
    for file, (outer, person, is_sure) in zip(files, found, strict=True):
        # A folder that holds every night, or a word before every date, names the study.
        is_beside_night = _NIGHT.search(stem(file)) and _bare(stem(file))
        names_study = len(everyone) == 1 and not (is_beside_night or _PERSON.match(person))
        name = f"{outer}-{person}" if is_local and outer and person else person
        people.append((name, bool(person) and (is_a_visit or (is_sure and not names_study))))
    return people


def _person_in(file: Path) -> tuple[str, str, bool]:
    """The outer folders, the part of a path that is likeliest to name a person, and whether they have nights."""
    parts = [*file.parent.parts, stem(file)]
    has_night = any(_NIGHT.search(part) or _DATE.search(part) for part in parts)
    left = list(filter(None, map(_bare, parts))) or [""]
    for place, part in enumerate(left):
        if person := _PERSON.match(part):
            return "-".join(left[:place]), person[0], has_night or person[0] != "".join(left[place:])
    return "-".join(left[:-1]), left[-1], has_night


def _bare(part: str) -> str:
    left = _FILLER.sub("", _NIGHT.sub("_", _DATE.sub("", part)))
    return re.sub(r"([ _.-])[ _.-]+", r"\1", left).strip(" _.-")


def _keys(*names: str | None) -> frozenset[str]:
    return frozenset(filter(None, map(key, names)))


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
