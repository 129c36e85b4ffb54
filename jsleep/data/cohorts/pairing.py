"""Finding the hypnogram whose name goes with each recording in a folder."""

import collections
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jsleep.data.cohorts import file_names
from jsleep.data.cohorts.file_names import SCORER, Key, file_key, names_a_hypnogram, words
from jsleep.data.cohorts.listing import Files, Reading
from jsleep.data.hypnograms.hypnogram import Hypnogram
from jsleep.data.hypnograms.reading import NOT_A_HYPNOGRAM
from jsleep.data.recordings import prepared, recording_files
from jsleep.data.recordings.edf_header import is_sound, read_header
from jsleep.data.recordings.opening import montage_of
from jsleep.errors import InputError

_Word = tuple[str, int]


class Candidate(NamedTuple):
    """A file that is named like a recording's hypnogram. `scorer` is None unless its name has one."""

    path: Path
    scorer: int | None = None


def candidates(files: Files) -> dict[Path, list[Candidate]]:
    """For each recording, the files that share its name: those beside it, or else those in other folders."""
    by_place, in_folder = collections.defaultdict(list), collections.defaultdict(list)
    by_word: dict[Key, dict[_Word, set[Path]]] = collections.defaultdict(lambda: collections.defaultdict(set))
    for recording in files.recordings:
        key = file_key(recording)
        by_place[recording.parent, key].append(recording)
        in_folder[recording.parent].append(recording)
        for word in _folder_words(recording):
            by_word[key][word].add(recording)
    found: dict[Path, list[Candidate]] = {recording: [] for recording in files.recordings}
    for path in files.others:
        key = file_key(path)
        in_folder_name = re.search(rf"{SCORER}(\d)$", path.parent.name, re.IGNORECASE)
        readings = [(key, int(in_folder_name[1]) if in_folder_name else None)]
        is_numbered = re.search(rf"(?:[ _.-]|{SCORER})\d\D*$", path.stem.casefold())
        if key and is_numbered and re.fullmatch("[1-9]", key[-1]):
            readings.append((key[:-1], int(key[-1])))
        matches = [(by_place[path.parent, k], scorer) for k, scorer in readings]
        if not key and names_a_hypnogram(path) and len(in_folder[path.parent]) == 1:
            matches.append((in_folder[path.parent], None))
        if not any(owners for owners, _ in matches):
            matches = [(_elsewhere(path, k, by_word[k]), scorer) for k, scorer in readings if k]
        owners, scorer = next(((owners, scorer) for owners, scorer in matches if owners), ([], None))
        for recording in owners:
            found[recording].append(Candidate(path, scorer))
    return found


def _folder_words(path: Path) -> set[_Word]:
    """The words of its folders, numbered where they repeat, and the empty word, which every path has."""
    folders = re.sub(rf"{SCORER}\d$", "", str(path.parent), flags=re.IGNORECASE)
    counts = collections.Counter(["", *file_names.telling_words(folders)])
    return {(word, count) for word, total in counts.items() for count in range(total)}


def _elsewhere(path: Path, key: Key, holders: Mapping[_Word, set[Path]]) -> list[Path]:
    """The recording of this name in another folder, if exactly one has folders that match the file's."""
    said = _folder_words(path)
    has_number = any(word[-1].isdigit() for word in key)
    if any(word[0].isdigit() or not has_number for word in said if word not in holders) or not holders:
        return []
    # Starting from the rarest word, each file looks at few recordings, however many have its name.
    rarest, *others = sorted((holders[word] for word in said if word in holders), key=len)
    fitting = list(itertools.islice((r for r in rarest if all(r in held for held in others)), 2))
    return fitting if len(fitting) == 1 else []


def read_quietly(path: Path, user: Reading) -> Hypnogram | InputError | None:
    """The hypnogram, or its fault; None if the file is something else. Warnings are left for loading."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return user.read(path)
    except NOT_A_HYPNOGRAM:
        return None
    except InputError as error:
        return error


def pick(recording: Path, found: Sequence[Candidate], scorer: int, user: Reading) -> tuple[Path, int]:
    """The hypnogram of one scorer, and the scorer within that file. Raises an `InputError` if there is none."""
    # Most JSON files beside a recording only describe it.
    found = [c for c in found if c.path.suffix.casefold() != ".json" or _may_be_stages(c.path, found, user)]
    numbered = [c.path for c in found if c.scorer == scorer]
    plain = [c.path for c in found if c.scorer is None]
    paths = plain + numbered if scorer == 1 else numbered or plain
    # DREAMS has each night scored by both standards.
    if any("hypnogramaasm" in words(path.stem) for path in paths):
        paths = [path for path in paths if "hypnogramrk" not in words(path.stem)]
    within = 1 if numbered else scorer
    has_annotations = _has_annotations(recording)
    if len(paths) == 1 and not has_annotations:
        return paths[0], within
    outcomes = {path: outcome for path in paths if (outcome := read_quietly(path, user)) is not None}
    if not outcomes:
        if not paths or recording_files.needs_mne(recording):
            montage_of(recording)  # If it cannot be opened, that is the fault to report.
        if has_annotations and len(paths) == len(found) and read_quietly(recording, user) is not None:
            return recording, within
        if not paths:
            raise InputError(_no_hypnogram(recording, found, scorer))
        return paths[0], within  # Loading it will say what is wrong.
    sound = {path: outcome for path, outcome in outcomes.items() if isinstance(outcome, Hypnogram)}
    if len(sound) < len(outcomes):
        return next(path for path in outcomes if path not in sound), within
    # Among equals, one that says when its stages are.
    first, *rest = sorted(sound, key=lambda path: sound[path].start is None and not sound[path].clues.timed)
    if differing := [path.name for path in rest if not _agree(sound[first], sound[path])]:
        raise InputError(
            f"{recording}: its hypnograms {first.name} and {', '.join(differing)} disagree. Keep one, "
            "end their names in _1 and _2 and choose with --set=scorer=2, or list the nights in a manifest."
        )
    return first, within


def every_scoring(recording: Path, found: Sequence[Candidate], user: Reading) -> dict[str, Path]:
    """Each scorer's file. One without a number is the first scorer's, if it holds stages."""
    numbers = {candidate.scorer for candidate in found if candidate.scorer}
    if not numbers or any(c.scorer is None and read_quietly(c.path, user) is not None for c in found):
        numbers.add(1)
    return {f"scorer {number}": pick(recording, found, number, user)[0] for number in sorted(numbers)}


def _has_annotations(recording: Path) -> bool:
    if recording_files.needs_mne(recording) or prepared.is_prepared(recording):
        return True
    signals = read_header(recording).signals if is_sound(recording) else ()
    return any(signal.holds_annotations or signal.holds_stages for signal in signals)


def _may_be_stages(path: Path, found: Sequence[Candidate], user: Reading) -> bool:
    outcome = read_quietly(path, user)
    return isinstance(outcome, Hypnogram) or bool(outcome and (len(found) == 1 or names_a_hypnogram(path)))


def _agree(a: Hypnogram, b: Hypnogram) -> bool:
    return np.array_equal(np.trim_zeros(a.stages + 1), np.trim_zeros(b.stages + 1))


def _no_hypnogram(recording: Path, found: Sequence[Candidate], scorer: int) -> str:
    if found:
        names = ", ".join(candidate.path.name for candidate in found)
        return (
            f"{recording}: it has no hypnogram of scorer {scorer}, only {names}. Choose with --set=scorer=N."
        )
    name = file_names.short_name(recording) or recording_files.stem(recording)
    return (
        f"{recording}: it has no hypnogram. Put one beside it, named such as {name}.txt or {name}-Hypnogram.edf, "
        "or list the nights in a manifest."
    )
