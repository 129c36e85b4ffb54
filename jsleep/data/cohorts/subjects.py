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
_GAP = r"[ _.-]?"
# A place or a group, in a file's name or a header.
_GROUP = re.compile(
    rf"(?<![a-z])((site|cent(re|er)|room|bed|group|batch)({_GAP}(\d\d?(?!\d)|[a-z]))?|clinic|lab|cohort|study|psg|eeg"
    r"|sleep|patients|subjects|participants|controls?|cases|healthy|train(ing)?|test|val(idation)?|anon[a-z]*|over|full)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_PLACEHOLDER = re.compile(
    r"x+|[amnf]|0+|9{3,}|pseudonym\w*|de|deid|not?|none|(de|un|no)?(identified|known|defined|specified|named)"
    r"|unbekannt|inconnu|null|nil|nan?|nn|empty|blank|removed|redacted|hidden|confidential|available|given|set"
    r"|default|dummy|demo|new|patient|subject|participant|john|jane|doe|(fe)?male|startdate"
    r"|first|last|(no|first|last|sur|fore|patient)?(name|id|code)"
)
_DATE = re.compile(
    r"(?<!\d)((19|20)\d\d([_.-]?)(0\d|1[0-2])\3[0-3]\d|[0-3]\d([_.-])[0-3]\d\5(19|20)\d\d"
    rf"|[0-3]\d{_GAP}(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec){_GAP}(19|20)\d\d)"
    r"([ _t-][0-2]\d([_.:-]?[0-5]\d){1,2})?(?!\d)",
    re.IGNORECASE,
)
_VISIT = r"(night|nacht|nuit|noche|notte|visite?|session)"
_NIGHT = re.compile(
    rf"{_VISIT}{_GAP}(0?\d\d?(?!\d)|(one|two|three|[a-d]|i+)(?![a-z]))"
    rf"|(first|second|third|\d(st|nd|rd|th)){_GAP}{_VISIT}"
    rf"|(?<![a-z])(sess?|run|day|week|wk|month|year|nap|part|timepoint){_GAP}\d\d?(?!\d)"
    rf"|(?<![a-z])(baseline|follow{_GAP}up|adaptation|habituation|recovery|screening|retest|pre|post"
    r"|diagnostic|titration)\d?(?![a-z])|(?<=[ _.-])\d\d?(mo|months?|wk|weeks?)(?![a-z])"
    # These count only after a name, as alone they may number people. The simulator's sim000v1 is a person.
    rf"|(?<=\d)(?<!sim\d{{3}})(?<!sim\d{{4}})({_GAP}[nvt]\d\d?|[ _.-]d\d\d?|{_GAP}((psg|rec)0?\d|(bl|fu)0?\d?))"
    r"(?![a-z\d])|(?<=[a-z])(?<!patient|subject)[ _-][nvt]\d(?![a-z\d])|(?<![^/])[nvt]\d(?=/)",
    re.IGNORECASE,
)
_FILLER = re.compile(rf"(?<![^\W_])({file_names.KIND}|nights?|features?|tables?)(?![^\W_])", re.IGNORECASE)
# What follows the number of a person tells their nights apart, unless it could number people itself: S01_P02.
_PERSON = re.compile(
    rf".*?(?<![a-z])(patient|subject|participant|person|subj?|pat|pt){_GAP}\d+(?!{_GAP}\d{{3}}|\d)"
    rf"|(p\d|s\d\d)\d*(?=\D*$|[ _.-](s?0?\d|\d\d[01]\d[0-3]\d)$)",
    re.IGNORECASE,
)
# One person may have been enrolled twice, or had their date of birth mistyped.
_MOST_IDENTITIES = 2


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
      hints: these count only where they are among another night's `names`. Two cohorts may each have an `n1.edf`.
    """

    names: frozenset[str] = frozenset()
    hints: frozenset[str] = frozenset()


class _Named(NamedTuple):
    """What a path says without its night or visit, and whether that is sure to be a person."""

    person: str
    is_sure: bool


def name_in(value: object) -> str:
    """The name or number that a cell or a value holds; empty if it holds a sign for none."""
    name = " ".join(unicodedata.normalize("NFKC", as_text(value)).split())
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
    return [spellings.setdefault(key(value), as_text(value).strip()) for value in values]


def identify(nights: Sequence[Evidence], folder: str = "") -> list[tuple[str, Clues]]:
    """The subject of each night of a cohort, and its clues. `folder` names the cohort's folder."""
    known = [public.subject_of(night.file) for night in nights]
    stated = unified(night.stated or subject for night, subject in zip(nights, known, strict=True))
    named = _people_by_name([night.file for night in nights], bool(_NIGHT.search(folder)))
    found = [
        _keys(name.person if name.is_sure else "", code)
        for name, code in zip(named, _patient_codes(nights, named), strict=True)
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
            clues.append(Clues(keys, _keys(named[place].person, night.name)))

    members = collections.defaultdict(list)
    for place, first in enumerate(groups(clues, stated)):
        members[first].append(place)
    subjects, taken = dict[int, str](), {*stated, *(night.name for night in nights)}
    for first, places in members.items():
        shared = [named[place].person for place in places if named[place].is_sure and len(places) > 1]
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


def assumption(unidentified: int, nights: int) -> str:
    """What a report and the methods must say if nothing identifies the person of some nights."""
    if unidentified >= nights:
        return "Nothing identified the people, so each recording was taken as a different person."
    return (
        f"Nothing identified the people of {unidentified:,} of the {nights:,} nights, so there each recording "
        "was taken as a different person."
    )


def _patient_codes(nights: Sequence[Evidence], named: Sequence[_Named]) -> list[str]:
    """The patient's code or name in each night's header. A code that many people share is a site's, and ignored."""
    fields = [_code_and_name(night.patient) for night in nights]
    in_headers, in_paths = collections.defaultdict(set), collections.defaultdict(set)
    for (code, patient), name in zip(fields, named, strict=True):
        in_headers[key(code)].add(key(patient))
        if _PERSON.match(name.person):
            in_paths[key(code)].add(key(name.person))
    of_sites = {
        code for code in in_headers if max(len(in_headers[code]), len(in_paths[code])) > _MOST_IDENTITIES
    }
    return [
        _unless_placeholder("" if key(code) in of_sites else code) or _unless_placeholder(patient)
        for code, patient in fields
    ]


def _code_and_name(field: str) -> tuple[str, str]:
    """EDF+ has a code, a sex, a date of birth and a name. Any other patient field is a code as a whole."""
    parts = field.split()
    if len(parts) > 3 and parts[1].upper() in ("M", "F", "X"):
        return parts[0], f"{parts[3]} {parts[2]}"
    return field, ""


def _unless_placeholder(text: str) -> str:
    rest = re.sub(r"\d+ ?(y|yrs?|years?)\b", "", _GROUP.sub("", _DATE.sub("", text)), flags=re.IGNORECASE)
    return "" if all(map(_PLACEHOLDER.fullmatch, file_names.words(rest))) else text


def _people_by_name(files: Sequence[Path], is_a_visit: bool) -> list[_Named]:
    """Whom each path names. `is_a_visit` says that the cohort's folder holds one visit of each person."""
    found = [_person_in(file) for file in files]
    # Where two folders hold the same name, each numbers its own people.
    folders = collections.defaultdict(set)
    for file, (outer, person, _) in zip(files, found, strict=True):
        folders[key(person), stem(file).casefold()].add(outer)
    is_local = any(len(outers) > 1 for (person, _), outers in folders.items() if person)
    names = [f"{outer}-{person}" if is_local and outer and person else person for outer, person, _ in found]
    is_the_only_name = len(set(map(key, names))) == 1
    people = []
    for file, name, (_, person, has_nights) in zip(files, names, found, strict=True):
        # A folder that holds every night, or a word before every date, names the study.
        is_beside_night = _NIGHT.search(stem(file)) and _bare(stem(file))
        names_study = is_the_only_name and not (is_beside_night or _PERSON.match(person))
        names_anyone = bool(file_names.words(_GROUP.sub("", name)))
        people.append(_Named(name, names_anyone and (is_a_visit or (has_nights and not names_study))))
    return people


def _person_in(file: Path) -> tuple[str, str, bool]:
    """The outer folders, the part of a path that is likeliest to name a person, and whether they have nights."""
    path = "/".join([*file.parent.parts, stem(file)])
    has_night = bool(_NIGHT.search(path) or _DATE.search(path))
    # After a person's number and their night, a name can only number the recording: P01_night1_0412.
    if (night := _NIGHT.search(stem(file))) and _PERSON.fullmatch(stem(file)[: night.start()].rstrip(" _.-")):
        path = path.removesuffix(stem(file)[night.end() :])
    left = _bare(path) or [""]
    for place, part in enumerate(left):
        if person := _PERSON.match(part):
            return "-".join(left[:place]), person[0], has_night or person[0] != "".join(left[place:])
    return "-".join(left[:-1]), left[-1], has_night


def _bare(path: str) -> list[str]:
    """The parts of a path that say more than a date, a night or a kind of file, without those."""
    left = _FILLER.sub("", _NIGHT.sub("_", _DATE.sub("", path)))
    parts = re.sub(r"([ _.-])[ _.-]+", r"\1", left).split("/")
    return list(filter(None, (part.strip(" _.-") for part in parts)))


def _keys(*names: str | None) -> frozenset[str]:
    return frozenset(filter(None, map(key, names)))


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
