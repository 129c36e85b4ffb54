"""A recording's channels taken together, which tells more than each label does alone."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Sequence

from jsleep.data.recordings import channels
from jsleep.data.recordings.channels import Derivation, Kind
from jsleep.errors import InputError

# From NSRR's montage tables: by the start of a file's name, the labels that do not say what they record.
_MEANINGS = {
    r"shhs[12]-\d": {"eeg": "C4-M1", "eegsec": "C3-M2", "eeg2": "C3-M2"},
    r"mesa-sleep-\d": {"eeg1": "Fz-Cz", "eeg2": "Cz-Oz", "eeg3": "C4-M1"},
    r"wsc-visit\d-\d": {"e1": "E1-M2", "e2": "E2-M1"},
}
_NUMBERED = re.compile(r"(?<!socket )\b[A-H]\d{1,3}\b", re.IGNORECASE)


def meanings_in(file_name: str) -> tuple[tuple[str, str], ...]:
    """What the labels mean in a file of a known cohort."""
    known = (meanings for start, meanings in _MEANINGS.items() if re.match(start, file_name, re.IGNORECASE))
    return tuple(next(known, {}).items())


@dataclasses.dataclass(frozen=True)
class Montage:
    """`bad` are the names marked as bad, `typed` those whose kind is stated, and `meanings` a cohort's."""

    names: tuple[str, ...]
    bad: tuple[str, ...] = ()
    typed: tuple[tuple[str, Kind], ...] = ()
    meanings: tuple[tuple[str, str], ...] = ()

    @functools.cached_property
    def sockets(self) -> dict[str, str]:
        """The labels that number an amplifier's inputs, as BioSemi's A1 to H32 do, each with its number.

        A1, C4 and E1 could be electrodes too, so they go by the majority of the labels that cannot be both.
        """
        numbered = {name: number for name in self.names if (number := channels.socket_number(name))}
        certain = sum(not channels.names_electrodes(name) for name in numbered)
        against = sum(channels.names_electrodes(name) for name in self.names if name not in numbered)
        return numbered if certain > against else {}

    @functools.cached_property
    def kinds(self) -> tuple[Kind, ...]:
        typed = dict(self.typed)

        def kind(name: str) -> Kind:
            if name.startswith("socket "):
                return "EEG"
            # Among electrodes, a label such as D1 is a spare input.
            if channels.socket_number(name)[:1] not in ("", "e") and not channels.names_electrodes(name):
                return "other"
            return channels.channel_kind(name)

        return tuple(
            typed.get(name) or kind(meant) for name, meant in zip(self.names, self.meant, strict=True)
        )

    @property
    def eeg(self) -> list[str]:
        """The EEG channels that are not marked as bad."""
        return [
            n for n, kind in zip(self.names, self.kinds, strict=True) if kind == "EEG" and n not in self.bad
        ]

    @functools.cached_property
    def meant(self) -> list[str]:
        """Each label, or what it is known to stand for."""
        if self.sockets:
            return [f"socket {self.sockets[name]}" if name in self.sockets else name for name in self.names]
        meanings = dict(self.meanings)
        meant = [meanings.get(channels.squash(name), name) for name in self.names]
        # Beside plain electrodes, a word before one marks something else, such as its impedance.
        if any(channels.names_electrodes(name) and channels.channel_kind(name) == "EEG" for name in meant):
            return meant
        return [name if channels.names_electrodes(name) else channels.without_device(name) for name in meant]

    def ways(self, wanted: str) -> list[Derivation]:
        if not self.sockets:
            return channels.derivations(wanted, self.names) or channels.derivations(wanted, self.meant)
        if wanted in self.names:
            return [Derivation(self.names.index(wanted))]
        return channels.derivations(_NUMBERED.sub(r"socket \g<0>", wanted), self.meant)

    def _labels(self, way: Derivation) -> list[str]:
        return [self.names[i] for i in way.stored]

    def _mistakes_sockets(self, wanted: str, way: Derivation) -> bool:
        return channels.names_electrodes(wanted) and any(name in self.sockets for name in self._labels(way))

    def offers(self, wanted: Sequence[str]) -> bool:
        """Whether these channels may be chosen unasked: each is there, is what its name says, and is not bad."""
        return bool(wanted) and all(
            any(
                not self._mistakes_sockets(name, way) and not set(self._labels(way)) & set(self.bad)
                for way in self.ways(name)
            )
            for name in wanted
        )

    def resolve(self, source: str, wanted: str) -> Derivation:
        """How to get `wanted`. Raises an `InputError` unless there is just one way."""
        ways = self.ways(wanted)
        if not ways:
            raise InputError(f"{source}: there is no channel {wanted!r}. {self._listing()}")
        if len(ways) > 1:
            rivals = [" less ".join(map(repr, self._labels(way))) for way in ways]
            raise InputError(
                f"{source}: the channel {wanted!r} is ambiguous: it could be {' or '.join(rivals)}. "
                f"Give its name in full. {self._listing()}"
            )
        labels = self._labels(ways[0])
        if bad := [name for name in labels if name in self.bad]:
            warnings.warn(
                f"{source}: channel {bad[0]!r} is marked as bad, but is used as asked.", stacklevel=2
            )
        if len(labels) > 1 and self._mistakes_sockets(wanted, ways[0]):
            raise InputError(
                f"{source}: its labels number the amplifier's sockets, so it has no electrodes {wanted!r}. Look up "
                f"their places on the cap. For the sockets of those names, give --channels='socket {labels[0]}-socket "
                f"{labels[1]}'."
            )
        return ways[0]

    def refuse_bad(self, source: str, wanted: Sequence[str]) -> None:
        """Refuses a channel that is marked as bad here, when it was chosen for a whole cohort."""
        labels = [label for name in wanted for way in self.ways(name) for label in self._labels(way)]
        if bad := [label for label in labels if label in self.bad]:
            raise InputError(f"{source}: channel {bad[0]!r} is marked as bad. Name another with --channels.")

    def choose(self, source: str, preferred: Sequence[Sequence[str]]) -> tuple[str, ...]:
        """The first set in `preferred` that is on offer, or else the only EEG channel."""
        for wanted in preferred:
            if self.offers(wanted):
                return tuple(wanted)
        if len(self.eeg) == 1:
            return (self.eeg[0],)
        lacking = " and ".join(repr(",".join(wanted)) for wanted in preferred)
        raise InputError(
            f"{source}: {f'it lacks {lacking}, and ' if preferred else ''}it has {len(self.eeg) or 'no'} EEG "
            f"channels{' not marked as bad' if self.bad else ''}, so name the one to use with --channels. "
            f"{self._listing()}"
        )

    def _listing(self) -> str:
        meanings = dict(self.meanings)
        notes = ["bad" if name in self.bad else meanings.get(channels.squash(name)) for name in self.names]
        shown = [
            f"{name!r} ({note})" if note else repr(name) for name, note in zip(self.names, notes, strict=True)
        ]
        sockets = (
            " These labels number the amplifier's sockets, and name no electrodes." if self.sockets else ""
        )
        return f"Its channels are: {', '.join(shown) or 'none'}.{sockets}"
