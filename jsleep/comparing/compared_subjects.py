"""Whose the nights of a comparison are, by the rule of `data.cohorts.subjects`."""

import collections
import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jsleep.comparing.contenders import Contender
from jsleep.comparing.night_table import NightTable
from jsleep.comparing.stagings import Staging
from jsleep.data.cohorts import subjects
from jsleep.data.cohorts.file_names import Key
from jsleep.errors import InputError

Found = Mapping[Contender, Staging]
# Two people's hypnograms with fewer changes of stage could be equal by chance.
_CHANGES_OF_A_COPY = 20


def subjects_of(
    nights: Mapping[Key, tuple[str, Found]], table: NightTable | None
) -> tuple[list[str], list[str]]:
    """The subject of each night, and what the report must say of them."""
    evidence, links, copies = [], [], collections.Counter[str]()
    for key, (name, found) in nights.items():
        stated = _listed(name, key, table) or _known(name, found)
        evidence.append(subjects.Evidence(name, Path(f"{name}.edf"), stated[0] if stated else ""))
        copies.update(mark := _mark(found))
        links.append(subjects.Clues(frozenset([*map(subjects.key, stated), *mark])))
    names, clues = zip(*subjects.identify(evidence), strict=True)
    people = [names[first] for first in subjects.groups(links, names)]

    notes = []
    if unidentified := sum(not clue.names for clue in clues):
        notes.append(subjects.assumption(unidentified, len(nights)))
    if repeated := copies.total() - len(copies):
        notes.append(
            f"{repeated:,} night(s) have every stage of another, and count as copies of the same subject."
        )
    by_run = collections.defaultdict(set)
    for person, (_, found) in zip(people, nights.values(), strict=True):
        for run in (run for run in found if run.results.get("folds")):
            by_run[run.name, person].add(found[run].subject)
    notes += [
        f"{run} took nights of one person for different subjects, so its scores may be inflated."
        for run in dict.fromkeys(run for (run, _), taken in by_run.items() if len(taken) > 1)
    ]
    return people, notes


def _listed(name: str, key: Key, table: NightTable | None) -> list[str]:
    if not (table and key in table.nights and any(table.subjects)):
        return []
    if not (subject := table.subjects[table.nights[key][0]]):
        raise InputError(f"The manifest gives no subject for the night {name}. Give every night a subject.")
    return [subject]


def _known(name: str, found: Found) -> list[str]:
    """From the runs and cohorts. Where nothing identified a person, those name the subject after the night."""
    return [
        night.subject
        for contender, night in found.items()
        if subjects.key(night.subject)
        and (night.subject != name or contender.results.get("unidentified_nights") == 0)
    ]


def _mark(found: Found) -> list[str]:
    """There are no samples here, so a copy is a night to which everyone gave the stages of another."""
    rows = [row for night in found.values() for row in (*night.stages, night.expert) if row is not None]
    if np.count_nonzero(np.diff(rows[0])) < _CHANGES_OF_A_COPY:
        return []
    return [hashlib.sha256(np.concatenate(rows).astype(np.int16).data).hexdigest()]
