"""Channel names: what kind each is, which are the same, and how to get one from those of a recording."""

import collections
import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

Kind = Literal["EEG", "EOG", "EMG", "other"]

_SCALP = r"(?:fp|af|fc|ft|cp|tp|po|[fctpoi])(?:z|10|[1-9])|0[12](?=[am][12])"
_LEFT_EYE = r"(?:eog)?(?:loc|e1)|leog|lefteog|lefteye|eogl(?:eft)?(?:horiz(?:ontal)?)?|eogg(?:auche)?"
_RIGHT_EYE = r"(?:eog)?(?:roc|e2)|reog|righteog|righteye|eogr(?:ight)?(?:horiz(?:ontal)?)?|eogd(?:roite?)?"
_ELECTRODE = rf"{_SCALP}|[am][12]|{_LEFT_EYE}|{_RIGHT_EYE}"
# References that the amplifier shares among all electrodes: a channel against one counts as the bare electrode.
_COMMON = ("ref", "ler", "cle", "le", "avg", "av", "ar")
_MONTAGE = re.compile(
    rf"(?:psg)?(?:eeg|pol)?({_ELECTRODE})(?:(?:psg|eeg)?({_ELECTRODE}|{'|'.join(_COMMON)}))?(?:eeg|eog)?"
)
# An input by its number: BioSemi's A1 to H32, or E1 to E257 on EGI's nets.
_SOCKET = r"[a-h](?:[1-9]|[12]\d|3[0-2])|e[1-9]\d{1,2}"
_SYNONYMS = {"a1": "m1", "a2": "m2", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "01": "o1", "02": "o2"}
_NEVER_STAGED = re.compile(r"imped|impéd|quality|ecg|ekg|^e[eom]g\w?off$")
# Some recorders put `EEG` before every label, so these words count for more than that.
_OTHER_SENSORS = re.compile(
    r"snor|schnarch|ronfl|mic(?:ro|$)|sound|audio|chest|thor|abd|ribcage"
    r"|belt|effort|flow|flux|resp|breath|nasal|cann?ula|therm|press|[cb]i?pap|s[ap][o0]2|co2|oxy?[im]|pleth|ppg|puls"
    r"|heart|(?:^|eeg)(?:hr|pos|dc\d*|acc[xyz]?)$|posit|body|accel|gyro|temp(?!or)|light|photic|trig|mark|event"
    r"|status|batt|(?:^|eeg)imp"
)
# Some ISRUC-Sleep nights name these inputs by their number on the amplifier.
_ISRUC_INPUTS = {"x1": "24", "x2": "25", "x3": "26"}


class Derivation(NamedTuple):
    """A channel as the difference of signals `plus` and `minus`, by position in the recording. Either may be absent."""

    plus: int | None
    minus: int | None = None

    @property
    def stored(self) -> list[int]:
        return [position for position in self if position is not None]


def squash(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _electrode(name: str) -> str:
    if re.fullmatch(_LEFT_EYE, name):
        return "e1"
    return "e2" if re.fullmatch(_RIGHT_EYE, name) else _SYNONYMS.get(name, name)


@functools.lru_cache(maxsize=4096)
def _parse(name: str) -> tuple[str, str]:
    """The active electrode and the reference ("" if none is named), each in one spelling."""
    squashed = squash(re.sub(r" #\d+$", "", name))
    if montage := _MONTAGE.fullmatch(squashed):
        return _electrode(montage[1]), _electrode(montage[2] or "")
    squashed = re.sub(r"^eeg(?=.)|^e[om]g(?=[a-z]{4}|x\d)", "", squashed)
    return squashed or name, ""


def sides(name: str) -> tuple[str, str]:
    """The active electrode and the reference, as `c4` and `m1`. A common reference is none."""
    active, reference = _parse(name)
    return active, "" if reference in _COMMON else reference


def names_electrodes(name: str) -> bool:
    """Whether it can be read as an electrode, or as a derivation between two."""
    return bool(_MONTAGE.fullmatch(squash(re.sub(r" #\d+$", "", name))))


def socket_number(name: str) -> str:
    """`b7` for `EEG B7`; empty if the label cannot be that of a socket."""
    pattern = rf"(?:eeg|pol)?[\W_]*({_SOCKET})[\W_]*(?:{'|'.join(_COMMON)})?"
    found = re.fullmatch(pattern, name.casefold())
    return found[1] if found else ""


def channel_kind(name: str) -> Kind:
    """What a channel records, judged by its name.

    Args:
      name: the channel's label, as in the file.

    Returns:
      `EEG`, `EOG`, `EMG` or `other`.

    Examples:
      >>> channel_kind("C4-M1"), channel_kind("Chin1"), channel_kind("ECG")
      ('EEG', 'EMG', 'other')
    """
    squashed, active = squash(name), _parse(name)[0]
    if _NEVER_STAGED.search(squashed):
        return "other"
    if re.fullmatch(rf"{_SCALP}|m[12]", active):
        return "EEG"
    if active in ("e1", "e2") or "eog" in squashed:
        return "EOG"
    if re.search("emg|chin|ment(al|on)|tibial|^[lr]?leg|^[lr]at$", squashed) or active in _ISRUC_INPUTS:
        return "EMG"
    is_socket = re.fullmatch(rf"(?:{_SOCKET})(?:{_SOCKET}|{_ELECTRODE}|{'|'.join(_COMMON)})?", squashed)
    return "EEG" if is_socket or ("eeg" in squashed and not _OTHER_SENSORS.search(squashed)) else "other"


def without_device(name: str) -> str:
    """`C4-M1` for `Amp1 C4-M1` or `C4-M1 (uV)`; the label itself if no scalp electrode is left without one word."""
    squashed = squash(name)
    is_other_sensor = _NEVER_STAGED.search(squashed) or _OTHER_SENSORS.search(squashed)
    if is_other_sensor or channel_kind(name) in ("EOG", "EMG"):
        return name
    for pattern in (r"\W*[^\W_]+[\W_]+(.+)", r"(.+?)[\W_]+[^\W_]+\W*"):
        rest = re.fullmatch(pattern, name)
        if rest and names_electrodes(rest[1]) and re.fullmatch(rf"{_SCALP}|[me][12]", _parse(rest[1])[0]):
            return rest[1]
    return name


def same_channel(a: str, b: str) -> bool:
    """Whether two names differ only in case, punctuation, an `EEG` prefix, or synonyms such as A1 and M1.

    Args:
      a, b: channel names.

    Examples:
      >>> same_channel("EEG C4-A1", "c4-m1")
      True
    """
    return sides(a) == sides(b)


def distinct(labels: Sequence[str]) -> tuple[str, ...]:
    """The labels, with those that occur twice numbered (`C3 #1`, `C3 #2`) so that each can be asked for."""
    totals, seen = collections.Counter(labels), collections.Counter[str]()
    names = []
    for label in labels:
        seen[label] += 1
        names.append(f"{label} #{seen[label]}" if totals[label] > 1 or not label else label)
    return tuple(names)


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The channels that match at the strictest level at which any does."""
    for key in (str.strip, squash, _parse, sides):
        if found := [i for i, name in enumerate(names) if key(name) == key(wanted)]:
            return found
    return []


def derivations(wanted: str, names: Sequence[str]) -> list[Derivation]:
    """Every way to get `wanted` from channels of these names."""
    if direct := matches(wanted, names):
        return [Derivation(i) for i in direct]
    active, reference = sides(wanted)
    parsed = [_parse(name) for name in names]
    if reference:
        if inverted := [Derivation(None, i) for i, p in enumerate(parsed) if p == (reference, active)]:
            return inverted
        pairs = list(
            itertools.product(*([i for i, p in enumerate(parsed) if p[0] == e] for e in (active, reference)))
        )
        # The two references cancel if they are the same one. A bare electrode is against the common one.
        alike = [Derivation(a, b) for a, b in pairs if parsed[a][1] == parsed[b][1]]
        common = [Derivation(a, b) for a, b in pairs if {parsed[a][1], parsed[b][1]} - {*_COMMON} == {""}]
        return [d for d in alike if d in common] or alike or common
    numbered = set(_ISRUC_INPUTS.values()) <= set(names) and any(p[0] == "e1" for p in parsed)
    if active in _ISRUC_INPUTS and numbered:
        return [Derivation(names.index(_ISRUC_INPUTS[active]))]
    halves = [(wanted[:i], wanted[i + 1 :]) for i, character in enumerate(wanted) if character == "-"]
    return [
        Derivation(a, b)
        for left, right in halves
        for a in matches(left, names)
        for b in matches(right, names)
    ]
