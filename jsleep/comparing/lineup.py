"""Putting contenders on the same nights, epochs and classes, beside the stages that they are judged by."""

import collections
import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jsleep.comparing.compared_subjects import subjects_of
from jsleep.comparing.contenders import Contender
from jsleep.comparing.night_table import NightTable
from jsleep.comparing.stagings import Staging
from jsleep.data import clock
from jsleep.data.cohorts.file_names import Key, night_key
from jsleep.data.hypnograms.grid import TOLERANCE_SECONDS
from jsleep.data.night import UNSCORED
from jsleep.errors import InputError, suggestion
from jsleep.evaluation import Predictions
from jsleep.evaluation.scorers import references

# The classes that hold several of the stages of Rechtschaffen and Kales, or one by another name.
_HOLDS = {
    **{"N1": "S1", "N2": "S2", "N3": "S3 S4", "Light": "S1 S2", "Deep": "S3 S4"},
    **{"NREM": "S1 S2 S3 S4", "Sleep": "S1 S2 S3 S4 REM"},
}


class SharedNight(NamedTuple):
    """`stagings` are all as long as `truth`, and in the lineup's classes."""

    name: str
    key: Key
    subject: str
    truth: np.ndarray
    stagings: Mapping[Contender, Staging]


@dataclasses.dataclass(frozen=True)
class Lineup:
    """`judged` has each name's contenders, of which several count as repeats. `reference` names the true stages."""

    judged: Mapping[str, Sequence[Contender]]
    scorers: Sequence[Contender]
    nights: Sequence[SharedNight]
    classes: tuple[str, ...]
    epoch_seconds: float
    reference: str
    notes: Sequence[str]

    def predictions(self, name: str) -> Predictions:
        """The epochs that both it and the reference have staged. Missing probabilities are NaN."""
        parts = []
        for night in self.nights:
            own = [night.stagings[contender] for contender in self.judged[name]]
            stages = np.concatenate([staging.stages for staging in own])
            chances = np.full((*stages.shape, len(self.classes)), np.nan)
            if len(given := [s.probabilities for s in own if s.probabilities is not None]) == len(own):
                chances = np.concatenate(given)
            repeat, epoch = cells = np.nonzero((stages != UNSCORED) & (night.truth != UNSCORED))
            names = np.array([[night.name], [night.subject]], object).repeat(len(epoch), axis=1)
            parts.append((*names, epoch, repeat, night.truth[epoch], stages[cells], chances[cells]))
        night_names, subject, epoch, repeat, truth, predicted, chances = map(
            np.concatenate, zip(*parts, strict=True)
        )
        if not len(epoch):
            raise InputError(f"{name} has staged no epoch that has a true stage.")
        return Predictions(
            **{"night": night_names, "subject": subject, "epoch": epoch, "onset": self.epoch_seconds * epoch},
            **{"repeat": repeat, "fold": np.zeros_like(epoch), "truth": truth, "predicted": predicted},
            probabilities=chances,
            classes=self.classes,
        )


def line_up(
    contenders: Sequence[Contender],
    scorers: Sequence[Contender],
    table: NightTable | None,
    only: Sequence[str],
) -> Lineup:
    """The truth is the scorers' consensus; or else the contenders' own expert's; or else the first contender."""
    has_expert = [
        own for own in contenders if all(n.expert is not None for n in own.stagings.nights.values())
    ]
    experts = [own for own in contenders if own.results] or (
        has_expert if len(has_expert) == len(contenders) else []
    )
    if not (scorers or experts):
        scorers, contenders = contenders[:1], contenders[1:]
        if not contenders:
            raise InputError(
                f"There is nothing to compare {scorers[0].given} with. Name the true stages first, or with --scorers."
            )
    everyone = [*contenders, *scorers]
    classes, seconds = _shared_classes(everyone), _shared_epoch_seconds(everyone)
    nights, problems, extended = [], [], collections.Counter[str]()
    matched = _matched(everyone, table, only)
    people, about_people = subjects_of(matched, table)
    for subject, (key, (name, found)) in zip(people, matched.items(), strict=True):
        length = max(map(len, found.values()))
        stagings = {own: _fitted(found[own], length, own.stagings.classes, classes) for own in everyone}
        extended.update(own.name for own, night in found.items() if night.is_open and len(night) < length)
        if scorers:
            scorings = np.concatenate([stagings[own].stages for own in scorers])
            truth = references(scorings)[0].stages if len(scorers) > 1 else scorings[0]
        else:
            given = np.array([stagings[own].expert for own in experts])
            truth = given.max(0)
            if differing := int(((given != truth) & (given != UNSCORED)).any(0).sum()):
                problems.append(f"{name}: {differing:,} epochs")
        nights.append(SharedNight(name, key, subject, truth, stagings))
    if problems:
        raise InputError(
            f"The runs have different expert stages, so they cannot be paired:{_listed(problems)}\n"
            "Give --scorers to judge them all by the same stages."
        )
    judged = collections.defaultdict(list)
    for own in contenders:
        judged[own.name].append(own)
    if clash := [name for name, own in judged.items() if len({each.given for each in own}) > 1]:
        raise InputError(f"Two different things are called {clash[0]}. Give each a name, as in NAME=FOLDER.")
    reference = f"the {'simulator' if experts and experts[0].stagings.simulated else 'expert'}'s"
    if scorers:
        reference = f"those of {scorers[0].name}"
    if len(scorers) > 1:
        reference = f"the consensus of each night's best {len(scorers) - 1} of {len(scorers)} scorers"
    notes = [
        f"The classes of {own.name} are merged into {', '.join(classes)}."
        for own in everyone
        if own.stagings.classes != classes
    ]
    notes += [
        f"{name} gives no end for the last stage of {count} night(s). It is taken to last to the others' end."
        for name, count in extended.items()
    ]
    return Lineup(dict(judged), scorers, nights, classes, seconds, reference, notes + about_people)


def _matched(
    everyone: Sequence[Contender], table: NightTable | None, only: Sequence[str]
) -> dict[Key, tuple[str, dict[Contender, Staging]]]:
    """Each night's name and stagings. Any that differ in name, length or time are an error."""
    aliases = table.aliases if table else {}

    def keys_of(names: Collection[str]) -> dict[str, Key]:
        keys = {name: aliases.get(night_key(name), night_key(name)) for name in names}
        counts = collections.Counter(keys.values())
        return {name: key if counts[key] == 1 else (name,) for name, key in keys.items()}

    nights: dict[Key, tuple[str, dict[Contender, Staging]]] = {}
    for own in everyone:
        for name, key in keys_of(own.stagings.nights).items():
            nights.setdefault(key, (name, {}))[1][own] = own.stagings.nights[name]
    if only:
        wanted = keys_of(only)
        if unknown := [name for name, key in wanted.items() if key not in nights]:
            known = [name for name, _ in nights.values()]
            raise InputError(f"There is no night {', '.join(unknown)}. {suggestion(unknown[0], known)}")
        nights = {key: night for key, night in nights.items() if key in wanted.values()}
    # A cohort also holds the nights that a run only trained on.
    known_to_runs = {
        key for own in everyone for key in keys_of(own.results.get("night_lengths", ())).values()
    }
    nights = {
        key: (name, found)
        for key, (name, found) in nights.items()
        if key not in known_to_runs or any(own.results for own in found)
    }
    problems = []
    for own in everyone:
        if missing := [name for name, found in nights.values() if own not in found]:
            problems.append(f"{own.given} lacks {', '.join(missing)}")
    problems += [f"{name} {fault}" for name, found in nights.values() if (fault := _misfit(found))]
    if problems or not nights:
        raise InputError(
            f"These nights do not match in name or length:{_listed(problems or ['None was tested.'])}\n"
            "Compare the same nights of the same subjects. --set=nights=A,B keeps only some."
        )
    return nights


def _misfit(found: Mapping[Contender, Staging]) -> str:
    def each(values: Mapping[Contender, str]) -> str:
        by_value = collections.defaultdict(list)
        for own, value in values.items():
            by_value[value].append(own.given)
        return "; ".join(f"{value} in {', '.join(names)}" for value, names in by_value.items())

    longest = max(map(len, found.values()))
    if any(len(own) < longest and not (own.may_go_on or own.is_open) for own in found.values()):
        return "has " + each(
            {
                c: f"{len(s):,} epochs{' or more' if s.may_go_on or s.is_open else ''}"
                for c, s in found.items()
            }
        )
    offsets = {own: night.offset for own, night in found.items() if night.offset is not None}
    if offsets and np.ptp(list(offsets.values())) > TOLERANCE_SECONDS:
        return "has its first epoch at " + each({own: f"{seconds:g} s" for own, seconds in offsets.items()})
    times = {own: clock.time_of_day(n.time_of_day) for own, n in found.items() if n.time_of_day is not None}
    if any(abs(clock.apart(*pair)) > TOLERANCE_SECONDS for pair in itertools.pairwise(times.values())):
        return "starts at " + each({own: f"{time:%H:%M:%S}" for own, time in times.items()})
    return ""


def _shared_epoch_seconds(everyone: Sequence[Contender]) -> float:
    first = everyone[0]
    for other in everyone:
        if other.epoch_seconds != first.epoch_seconds:
            raise InputError(
                f"Their epochs differ in length: {first.epoch_seconds:g} s in {first.given}, and "
                f"{other.epoch_seconds:g} s in {other.given}. Hypnograms are always read as epochs of 30 s."
            )
    return first.epoch_seconds


def _shared_classes(everyone: Sequence[Contender]) -> tuple[str, ...]:
    fewest = min(everyone, key=lambda own: len(own.stagings.classes))
    for own in everyone:
        if UNSCORED in _places(own.stagings.classes, fewest.stagings.classes):
            both = (f"{each.given} has {'/'.join(each.stagings.classes)}" for each in (fewest, own))
            raise InputError(f"They have different classes: {', and '.join(both)}.")
    return fewest.stagings.classes


def _places(own: Sequence[str], classes: Sequence[str]) -> list[int]:
    """For each of `own`, the one of `classes` that holds it; -1 if none does."""

    def holds(name: str) -> set[str]:
        return set(_HOLDS[name].split()) if name in _HOLDS else {name}

    return [
        next((i for i, wide in enumerate(classes) if holds(name) <= holds(wide)), UNSCORED) for name in own
    ]


def _fitted(night: Staging, length: int, own: Sequence[str], classes: Sequence[str]) -> Staging:
    places, rest = np.array([*_places(own, classes), UNSCORED]), (0, length - len(night))
    after = night.stages[0, -1] if night.is_open else UNSCORED
    expert, chances = night.expert, night.probabilities
    if chances is not None:
        chances = np.pad(
            chances @ np.eye(len(classes), dtype=chances.dtype)[places[:-1]], [(0, 0), rest, (0, 0)]
        )
    return dataclasses.replace(
        night,
        stages=places[np.pad(night.stages, [(0, 0), rest], constant_values=after)],
        probabilities=chances,
        expert=None if expert is None else places[np.pad(expert, rest, constant_values=UNSCORED)],
    )


def _listed(problems: Sequence[str]) -> str:
    return "".join(f"\n  - {problem}" for problem in problems)
