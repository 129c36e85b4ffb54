"""All the scorings of one recording, side by side or made into one."""

import itertools
import warnings

import numpy as np

from jsleep.data.cohorts.consensus import UNANIMOUS, consensus, ranking
from jsleep.data.cohorts.listing import Pair, Reading
from jsleep.data.hypnograms.alignment import align
from jsleep.data.hypnograms.grid import TOLERANCE_SECONDS
from jsleep.data.hypnograms.hypnogram import Hypnogram
from jsleep.data.hypnograms.reading import NoSuchScorerError, SeveralScoringsWarning
from jsleep.data.night import UNSCORED
from jsleep.data.recordings.opening import open_recording
from jsleep.data.recordings.recording import Recording
from jsleep.errors import InputError


class OneScoringError(InputError):
    """A cohort has no scorings to combine."""


def has_several(pair: Pair, user: Reading) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return len(pair.scorings) > 1 or len(_read(pair, user)) > 1
    except InputError:  # Loading it will say what is wrong.
        return False


def aligned(pair: Pair, user: Reading, recording: Recording) -> dict[str, Hypnogram]:
    found = {name: align(scoring, recording) for name, scoring in _read(pair, user).items()}
    first, *others = found.values()
    for other in others:
        if abs(other.offset - first.offset) > TOLERANCE_SECONDS or len(other.stages) != len(first.stages):
            raise InputError(
                f"{other.source}: its epochs start {other.offset:g} s into the recording, and those of "
                f"{first.source} {first.offset:g} s, so they are not the same epochs."
            )
    return found


def combined(pair: Pair, user: Reading, how: str) -> Hypnogram:
    """The consensus of all the scorers, or only the epochs on which they are unanimous."""
    recording = open_recording(pair.recording)
    found = list(aligned(pair, user, recording).values())
    if len(found) == 1:
        warnings.warn(
            f"{pair.hypnogram}: it is this night's only scoring, and is used as it is.", stacklevel=2
        )
    else:
        found = [found[scorer] for scorer in ranking(np.stack([scoring.stages for scoring in found]))]
    ranked = np.stack([scoring.stages for scoring in found])
    stages, weights = consensus(ranked)
    kept = weights == 1 if how == UNANIMOUS else True
    rk_stages, rk = None, [scoring.rk_stages for scoring in found if scoring.rk_stages is not None]
    if len(rk) == len(found):  # The best-ranked of those who gave the stage tells 3 from 4.
        rk_stages = np.where(
            kept, np.stack(rk)[(ranked == stages).argmax(0), np.arange(len(stages))], UNSCORED
        )
    return Hypnogram(
        stages=np.where(kept, stages, UNSCORED),
        rk_stages=rk_stages,
        offset=found[0].offset + recording.cropped,
        source=f"the scorings of {pair.recording}",
        lights=found[0].lights,
    )


def _read(pair: Pair, user: Reading) -> dict[str, Hypnogram]:
    """A file for each scorer, or else every scoring in the one file."""
    if not pair.scorings:
        return {f"scorer {pair.scorer}": user.read(pair.hypnogram, pair.scorer, pair.stage_codes)}
    if len(pair.scorings) > 1:
        return {name: user.read(path, 1, pair.stage_codes) for name, path in pair.scorings.items()}
    found = {}
    with warnings.catch_warnings(action="ignore", category=SeveralScoringsWarning):
        for number in itertools.count(1):
            try:
                found[f"scorer {number}"] = user.read(pair.hypnogram, number, pair.stage_codes)
            except NoSuchScorerError:
                break
    return found if len(found) > 1 else dict(zip(pair.scorings, found.values(), strict=True))
