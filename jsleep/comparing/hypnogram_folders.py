"""The stages of some nights, without their signals: a folder of hypnograms, or a cohort's scorings."""

import collections
import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jsleep.comparing import scored_stages
from jsleep.comparing.stagings import Staging, Stagings
from jsleep.data import clock
from jsleep.data.cohorts import manifest, scanning
from jsleep.data.cohorts.consensus import CONSENSUS
from jsleep.data.cohorts.file_names import names_a_hypnogram, night_key
from jsleep.data.cohorts.listing import Files, Reading, distinct_names
from jsleep.data.cohorts.opening import open_cohort
from jsleep.data.cohorts.recorded import RecordedCohort
from jsleep.data.cohorts.scorings import OneScoringError
from jsleep.data.hypnograms import labels
from jsleep.data.hypnograms.alignment import alone
from jsleep.data.hypnograms.grid import TOLERANCE_SECONDS
from jsleep.data.hypnograms.hypnogram import Hypnogram
from jsleep.data.hypnograms.overrides import parse_overrides
from jsleep.data.hypnograms.reading import NOT_A_HYPNOGRAM
from jsleep.data.night import EPOCH_SECONDS, STAGES, UNSCORED
from jsleep.errors import InputError, check_problems


def read_stagings(path: Path, stage_codes: str = "", hypnogram_options: str = "") -> list[Stagings]:
    """What a folder or a manifest holds: one entry, or one for each scorer of a cohort."""
    files = scanning.scan(path) if path.is_dir() else Files([path])
    ours = set(filter(scored_stages.is_stages, files.others))
    has_signals = files.recordings or files.tables or _lists_recordings(path)
    if has_signals and not ours:
        return _of_cohort(path, stage_codes, hypnogram_options)
    user = Reading(labels.parse_stage_codes(stage_codes), parse_overrides(hypnogram_options))
    # What else jsleep.score writes of a night has no probabilities, or no stages at all.
    stems = {file.with_suffix("") for file in ours}

    def is_wanted(file: Path) -> bool:
        is_beside = file.with_name(file.name.rpartition("-")[0] or file.name) in stems
        return file in ours or not (has_signals or is_beside or _is_about_nights(file))

    return [_of_files(path, list(filter(is_wanted, files.others)), ours, user)]


def _lists_recordings(folder: Path) -> bool:
    listed = manifest.manifest_of(folder)
    with contextlib.suppress(InputError):
        return bool(listed and manifest.read_manifest(listed, 1).pairs)
    return False


def _of_cohort(path: Path, stage_codes: str, options: str) -> list[Stagings]:
    try:
        cohort = open_cohort(path, stage_codes=stage_codes, hypnogram_options=options, scorer=CONSENSUS)
    except OneScoringError:
        cohort = open_cohort(path, stage_codes=stage_codes, hypnogram_options=options)
    by_scorer: dict[str, dict[str, Staging]] = collections.defaultdict(dict)
    problems = list(cohort.problems)
    for entry in cohort.entries:
        try:
            if isinstance(cohort, RecordedCohort):
                found = {name: (h.stages, h.offset) for name, h in cohort.scorings(entry).items()}
            else:
                found = {"": (cohort.load(entry, (), 100).stages, 0.0)}
        except InputError as error:
            problems.append(str(error))
            continue
        for scorer, (stages, offset) in found.items():
            by_scorer[scorer][entry.name] = Staging(stages=stages[None], subject=entry.subject, offset=offset)
    check_problems(str(path), problems, skip_bad=False, any_good=False)
    return [
        Stagings(nights, STAGES, cohort.simulated, scorer if len(by_scorer) > 1 else "")
        for scorer, nights in by_scorer.items()
    ]


def _of_files(root: Path, files: Sequence[Path], ours: set[Path], user: Reading) -> Stagings:
    copies = collections.defaultdict(list)
    for file in files:
        copies[file.parent, night_key(file.stem)].append(file)
    groups = [[file for file in group if file in ours] or group for group in copies.values()]
    hypnograms, problems = _read_all([file for group in groups for file in group if file not in ours], user)
    found, classes = {file: _placed(hypnogram) for file, hypnogram in hypnograms.items()}, {}
    for file in sorted(ours):
        try:
            found[file], classes[file] = scored_stages.read_stages(file)
        except InputError as error:
            problems.append(str(error))
    if len(kinds := {classes.get(file, STAGES) for file in found}) > 1:
        problems.append(
            f"{root}: its files have different classes: {', '.join(sorted(map('/'.join, kinds)))}."
        )
    nights = {}
    for first, *rest in filter(None, ([file for file in group if file in found] for group in groups)):
        nights[first] = first.stem
        problems += [
            f"{file}: it is named as the same night as {first.name}, but differs. Keep one."
            for file in rest
            if not np.array_equal(found[file].stages, found[first].stages)
        ]
    check_problems(str(root), problems, skip_bad=False, any_good=False)
    if not nights:
        raise InputError(f"{root}: it holds no results.json of a finished run, and no hypnogram.")
    named = {name: found[file] for file, name in distinct_names(nights, root).items()}
    return Stagings(named, kinds.pop(), scored_stages.were_simulated(ours))


def _read_all(files: Sequence[Path], user: Reading) -> tuple[dict[Path, Hypnogram], list[str]]:
    """A file that is no hypnogram is a problem only if it is named as one, or as the others are."""
    found, problems, others = {}, [], {}
    for file in files:
        try:
            found[file] = alone(user.read(file))
        except NOT_A_HYPNOGRAM as error:
            others[file] = f"{error} Mend it, or move it out of the folder."
        except InputError as error:
            problems.append(str(error))
    shapes, nights = (
        {re.sub(r"\d+", "0", file.name) for file in found},
        {night_key(file.stem) for file in found},
    )
    for file, problem in others.items():
        is_named = names_a_hypnogram(file) or re.sub(r"\d+", "0", file.name) in shapes
        if is_named and night_key(file.stem) not in nights:
            problems.append(problem)
    return found, problems


def _placed(hypnogram: Hypnogram) -> Staging:
    before = math.floor((hypnogram.offset + TOLERANCE_SECONDS) / EPOCH_SECONDS)
    offset, start = hypnogram.offset - before * EPOCH_SECONDS, hypnogram.start
    has_clock = not (clock.is_blanked(start) or hypnogram.clues.may_be_elapsed or hypnogram.clues.is_utc)
    return Staging(
        stages=np.append(np.full(max(before, 0), UNSCORED), hypnogram.stages[max(-before, 0) :])[None],
        offset=offset if hypnogram.clues.timed and start is None else None,
        time_of_day=clock.seconds_of_day(start) + offset if start and has_clock else None,
        is_open=bool(hypnogram.clues.open_end),
    )


def _is_about_nights(file: Path) -> bool:
    name = file.name.casefold()
    is_named = name in (*manifest.FILE_NAMES, "participants.tsv") or name.startswith(("readme", "licen"))
    return is_named or scored_stages.is_summary(file)
