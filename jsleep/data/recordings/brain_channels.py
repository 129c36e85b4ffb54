"""The derivations of a montage that sleep can be staged from, the best first."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jsleep.data.recordings import channels
from jsleep.data.recordings.montage import Montage

# A montage of up to `_ALL_EEG` derivations is taken whole. Of a larger one, the best `_FEW_EEG` are taken.
_ALL_EEG, _FEW_EEG, _MOST_EOG = 8, 6, 4
_STANDARD = ("C4-M1", "C3-M2", "F4-M1", "F3-M2", "Fpz-Cz", "O2-M1", "O1-M2", "Pz-Oz", "E1-M2", "E2-M1")
_PLACES = ("c4", "c3", "f4", "f3", "o2", "o1", "cz", "fz", "fpz", "p4", "p3", "pz", "oz")
_A_WORD = re.compile(r"eeg[\W_]*(?!sec|fp|fc|cp)[^\W\d_]{3}", re.IGNORECASE)
_SMALLEST_NET = 16
# On EGI's HydroCel nets, by their size: the sensors at C4-M1, C3-M2, F4-M1, F3-M2, O2-M1 and O1-M2.
_EGI = {
    128: ((104, 57), (36, 100), (124, 57), (24, 100), (83, 57), (70, 100)),
    256: ((183, 94), (59, 190), (224, 94), (36, 190), (150, 94), (116, 190)),
}


class Choice(NamedTuple):
    """`spare` is the EEG that a dense montage has beyond `eeg`, and `guesses` is what had to be assumed."""

    eeg: list[str]
    eog: list[str]
    spare: list[str]
    guesses: list[str]


def brain_channels(montage: Montage) -> Choice:
    """Names that `montage.resolve` takes. None is marked as bad, and no two are the same signal."""
    eeg, eog = (_derivations(montage, kind) for kind in ("EEG", "EOG"))
    guesses: list[str] = []
    if any(map(channels.names_electrodes, eeg)):
        # Beside electrodes, a word after `EEG` names a sensor that was plugged into the same box.
        eeg = [name for name in eeg if channels.names_electrodes(name) or not _A_WORD.match(name)]
    if len(montage.sockets) >= _SMALLEST_NET and not eeg:
        eeg, guesses = _from_net(montage)
    used = eeg if len(eeg) <= _ALL_EEG else eeg[:_FEW_EEG]
    if len(eeg) > 1 and not guesses:
        if unplaced := [name for name in used if not channels.names_electrodes(name)]:
            guesses.append(
                f"the labels do not say where the electrodes of {', '.join(unplaced)} were, so each is taken "
                "as a derivation on the scalp."
            )
        if bare := [name for name in used if name not in unplaced and not channels.sides(name)[1]]:
            guesses.append(
                f"there is no mastoid to refer {', '.join(bare)} to, so each is taken against the recording's "
                "own reference."
            )
    return Choice(used, eog[:_MOST_EOG], eeg[len(used) :], guesses)


def _derivations(montage: Montage, kind: channels.Kind) -> list[str]:
    found = {}
    for label, meant, its_kind in zip(montage.names, montage.meant, montage.kinds, strict=True):
        is_mastoid = channels.sides(meant)[0] in ("m1", "m2")
        if its_kind != kind or label in montage.bad or label in montage.sockets or is_mastoid:
            continue
        for name in [*_referred(label, meant), label]:
            ways = montage.ways(name)
            if len(ways) == 1 and montage.names.index(label) == ways[0].plus and montage.offers([name]):
                found[ways[0]] = name
                break
    return sorted(found.values(), key=_rank)


def _referred(label: str, meant: str) -> Iterator[str]:
    """Better names for a channel: its electrode against the opposite mastoid or the other, or its usual name."""
    active, reference = channels.sides(meant)
    if channels.names_electrodes(meant) and reference not in ("m1", "m2"):
        # E1 is the left eye, and odd numbers lie on the left.
        mastoids = ("M2", "M1") if active[-1] in "13579" else ("M1", "M2")
        yield from (f"{active.capitalize()}-{mastoid}" for mastoid in mastoids)
    yield from (name for name in _STANDARD if channels.same_channel(name, meant))
    if meant != label:
        yield meant


def _rank(name: str) -> tuple[int, bool]:
    active, reference = channels.sides(name)
    return _PLACES.index(active) if active in _PLACES else len(_PLACES), reference not in ("m1", "m2")


def _from_net(montage: Montage) -> tuple[list[str], list[str]]:
    numbers = {number.upper(): label for label, number in montage.sockets.items() if label not in montage.bad}
    every = {number.upper() for number in montage.sockets.values()}
    for size, pairs in _EGI.items():
        if every - {f"E{size + 1}"} == {f"E{n}" for n in range(1, size + 1)}:
            names = [f"E{a}-E{b}" for a, b in pairs if {f"E{a}", f"E{b}"} <= set(numbers)]
            if names:
                return names, [
                    f"its labels are taken as those of an EGI HydroCel net of {size}, on which "
                    f"{', '.join(names)} are central, frontal or occipital sites against a mastoid."
                ]
    names = _spread([number for number in numbers if not re.fullmatch("E[12]", number)])
    return names, [
        f"its labels number the amplifier's sockets and name no places, so {', '.join(names[:_FEW_EEG])} are a "
        "guess at derivations across the head."
    ]


def _spread(sockets: Sequence[str]) -> list[str]:
    """Differences of sockets half the list apart, as the amplifier's own reference may be a poor one."""
    half = len(sockets) // 2
    firsts = dict.fromkeys((2 * i + 1) * half // (2 * _FEW_EEG) for i in range(_FEW_EEG) if half)
    names = [f"{sockets[first]}-{sockets[first + half]}" for first in firsts]
    return [name for name in names if not channels.names_electrodes(name)]
