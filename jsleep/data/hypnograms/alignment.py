"""Giving each epoch of a recording its stage, once it is certain that the two belong together that way."""

import dataclasses
import datetime
import math
import warnings

import numpy as np

from jsleep.data import clock
from jsleep.data.hypnograms.grid import TOLERANCE_SECONDS
from jsleep.data.hypnograms.hypnogram import Clues, Hypnogram, Rival
from jsleep.data.hypnograms.overrides import advice
from jsleep.data.hypnograms.placing import Span, end_of, ends_at, offset_advice, place
from jsleep.data.night import EPOCH_SECONDS, UNSCORED
from jsleep.data.recordings.lights import Lights
from jsleep.data.recordings.recording import Recording
from jsleep.errors import InputError

# Scored epochs that may lie outside the recording without a warning.
_SLACK = 5
# For how many epochs the last stage in a list of changes may be extended: if it is wake, and if not.
_LAST_WAKE, _LAST_SLEEP = 120, 20


def align(hypnogram: Hypnogram | None, recording: Recording) -> Hypnogram:
    """One stage for each whole epoch of the recording. `offset` and `lights` count from the recording's start."""
    if hypnogram is None:
        return Hypnogram(stages=np.full(_whole_epochs(recording, 0), UNSCORED), offset=0)
    cropped = _cropped_seconds(hypnogram, recording)
    whole = Span(recording.source, clock.later(recording.start, -cropped), cropped + recording.seconds)
    _check_seams(hypnogram, recording)
    shift, how = place(hypnogram, whole)
    if rival := hypnogram.clues.rival:
        hypnogram = _better_reading(hypnogram, rival, shift, whole, _paused_seconds(recording))
    elif _skips_gaps(hypnogram, recording):
        hypnogram, how = _with_gaps(hypnogram, recording), f"{how}, passing over its gaps"
    _check_fit(hypnogram, shift, whole, recording.in_memory)

    onset = shift + hypnogram.offset - cropped
    first, offset = round(onset / EPOCH_SECONDS), 0.0
    if abs(onset - first * EPOCH_SECONDS) > TOLERANCE_SECONDS:
        first, offset = math.floor(onset / EPOCH_SECONDS), round(onset % EPOCH_SECONDS, 6)
    count, listed = _whole_epochs(recording, offset), len(hypnogram.stages)
    position = np.arange(count) - first
    if hypnogram.clues.open_end:
        _check_open_end(hypnogram, position[-1] + 1 - listed)
        position = np.minimum(position, listed - 1)
    inside = (position >= 0) & (position < listed)
    outcome = {
        "Aligned": f"{how}; its first epoch starts {abs(onset):g} s {'before' if onset < 0 else 'into'} "
        f"{recording.source}",
        "Coverage": f"{inside.sum():,} of the recording's {count:,} epochs; "
        f"{listed - len(set(position[inside])):,} of its own lie outside",
    }
    return dataclasses.replace(
        _picked(hypnogram, np.where(inside, position, -1)),
        start=None,
        offset=offset,
        lights=_lights(hypnogram, shift - cropped, recording),
        clues=Clues(details={**hypnogram.clues.details, **outcome}, tallies=hypnogram.clues.tallies),
    )


def alone(hypnogram: Hypnogram) -> Hypnogram:
    """The hypnogram, for use without its recording. Refuses one that is ambiguous without the recording."""
    if (rival := hypnogram.clues.rival) and _is_in_doubt(hypnogram, rival, None):
        raise InputError(rival.question)
    return hypnogram


def _picked(hypnogram: Hypnogram, positions: np.ndarray) -> Hypnogram:
    """Its epochs at these positions, where -1 gives an unscored one."""
    stages, rk_stages = hypnogram.stages, hypnogram.rk_stages
    return dataclasses.replace(
        hypnogram,
        stages=np.append(stages, UNSCORED)[positions],
        rk_stages=None if rk_stages is None else np.append(rk_stages, UNSCORED)[positions],
    )


def _whole_epochs(recording: Recording, offset: float) -> int:
    count = math.floor((recording.seconds - offset) / EPOCH_SECONDS + 1e-4)
    if count < 1:
        raise InputError(
            f"{recording.source}: it lasts {recording.seconds:g} s, too short for one {EPOCH_SECONDS} s epoch."
        )
    return count


def _lights(hypnogram: Hypnogram, shift: float, recording: Recording) -> Lights:
    def seconds(onset: float | None, of_day: float | None) -> float | None:
        if onset is not None:
            return onset + shift
        if of_day is None or recording.start is None or clock.is_blanked(recording.start):
            return None
        middle = recording.seconds / 2
        return middle + clock.apart(clock.time_of_day(of_day - middle), recording.start)

    return Lights(*map(seconds, hypnogram.lights, hypnogram.clues.clock_lights))


def _has_only_onsets(hypnogram: Hypnogram, recording: Recording) -> bool:
    """Whether it has no clock time, and comes from another file than the recording."""
    has_clock = hypnogram.start is not None or hypnogram.clues.recording_start is not None
    return not has_clock and hypnogram.source != recording.source


def _cropped_seconds(hypnogram: Hypnogram, recording: Recording) -> float:
    """How long before the recording's first sample the hypnogram's onsets count from."""
    cropped, clues = recording.cropped, hypnogram.clues
    if cropped < 1 or clues.is_moved or not _has_only_onsets(hypnogram, recording):
        return cropped
    readings = [hypnogram, clues.rival.reading] if clues.rival else [hypnogram]
    to_cropped, to_whole = (
        min(abs(end_of(h) - recording.seconds - cut) for h in readings) for cut in (0, cropped)
    )
    is_cut_alike = to_cropped < min(EPOCH_SECONDS, to_whole)
    if is_cut_alike and not clues.timed:
        return 0.0
    # In a file, the time before the first sample may be an amplifier's, which the scorer never saw.
    if is_cut_alike or (to_whole >= EPOCH_SECONDS and not recording.in_memory):
        raise InputError(
            f"{hypnogram.source}: {cropped:g} s were cropped from the start of {recording.source}. If its times "
            f"count from before that, use {offset_advice(0)}, and if from the first sample, offset:{cropped:g}."
        )
    return cropped


def _check_seams(hypnogram: Hypnogram, recording: Recording) -> None:
    """Refuses a recording with pauses of unknown length, unless the hypnogram is exactly as long as it."""
    if not recording.seams or hypnogram.source == recording.source or hypnogram.clues.is_moved:
        return
    if not any(ends_at(hypnogram, recording.seconds + cut) for cut in (0, recording.cropped)):
        raise InputError(
            f"{recording.source}: it is joined from pieces, nothing says how much time is missing between them, and "
            f"{hypnogram.source} does not end where it does. Load each piece alone. If no time is missing, use "
            f"{offset_advice(0)}."
        )


def _paused_seconds(recording: Recording) -> float:
    return recording.stretches[-1].onset - float(recording.stretches[-1].stored_before)


def _skips_gaps(hypnogram: Hypnogram, recording: Recording) -> bool:
    """Whether it counts only the time that was recorded, as its length shows."""
    paused = _paused_seconds(recording)
    stored = recording.seconds - paused
    if paused and hypnogram.clues.is_annotations and recording.markers_skip_pauses:
        return True
    if paused < EPOCH_SECONDS / 2 or not _has_only_onsets(hypnogram, recording):
        return False
    if ends_at(hypnogram, recording.seconds) or ends_at(hypnogram, stored):
        return abs(end_of(hypnogram) - stored) < abs(end_of(hypnogram) - recording.seconds)
    if recording.stretches[0].seconds < end_of(hypnogram) < stored and not hypnogram.clues.is_moved:
        raise InputError(
            f"{hypnogram.source}: {recording.source} was paused for {paused:g} s, and its times may count that or "
            f"not. If they do, use {offset_advice(0)}. If not, add unscored epochs up to its end at {stored:g} s."
        )
    return False


def _with_gaps(hypnogram: Hypnogram, recording: Recording) -> Hypnogram:
    """Each epoch gets the stage of the stored sample in its middle."""
    onsets, before, lengths = np.array(recording.stretches, float).T
    middles = (
        EPOCH_SECONDS * (np.arange(math.ceil(recording.seconds / EPOCH_SECONDS)) + 0.5) + hypnogram.offset
    )
    stretch = np.searchsorted(onsets, middles, "right") - 1
    into = middles - onsets[stretch]
    positions = ((before[stretch] + into - hypnogram.offset) // EPOCH_SECONDS).astype(int)
    is_stored = (into >= 0) & (into < lengths[stretch]) & (positions < len(hypnogram.stages))

    def with_pauses(moment: float | None) -> float | None:
        return moment and moment + float((onsets - before)[before <= moment].max(initial=0))

    spread = _picked(hypnogram, np.where(is_stored, positions, -1))
    return dataclasses.replace(spread, lights=Lights(*map(with_pauses, hypnogram.lights)))


def _is_in_doubt(hypnogram: Hypnogram, rival: Rival, recording_start: clock.Start) -> bool:
    """Whether the second reading is likely enough that the user must choose."""
    for start in (hypnogram.start, recording_start) if rival.is_summer_time else ():
        if isinstance(start, datetime.datetime) and not clock.has_blank_date(start):
            return clock.may_go_forward(start) and not hypnogram.clues.is_moved
    return rival.is_likely and not hypnogram.clues.is_moved


def _better_reading(
    hypnogram: Hypnogram, rival: Rival, shift: float, recording: Span, paused: float
) -> Hypnogram:
    """Of two readings, the one that has the recording's gaps, or ends with it, or alone lies within it."""
    shorter, longer = sorted((hypnogram, rival.reading), key=end_of)
    surplus = {reading: shift + end_of(reading) - recording.seconds for reading in (shorter, longer)}
    difference = surplus[longer] - surplus[shorter]
    nearest = min(surplus, key=lambda reading: abs(surplus[reading]))
    if np.array_equal(shorter.stages, longer.stages):
        chosen = hypnogram
    elif paused and abs(paused - difference) < EPOCH_SECONDS:
        chosen = longer
    elif abs(surplus[nearest]) < min(difference / 2, max(60, recording.seconds / 100)):
        chosen = nearest
    elif not _is_in_doubt(hypnogram, rival, recording.start):
        chosen = hypnogram
    elif surplus[shorter] < EPOCH_SECONDS < surplus[longer]:
        chosen = shorter
    else:
        raise InputError(rival.question)
    for note in chosen.clues.notes:
        if note not in hypnogram.clues.notes:
            warnings.warn(note, stacklevel=2)
    return chosen


def _check_open_end(hypnogram: Hypnogram, added: int) -> None:
    stages = hypnogram.stages
    if hypnogram.clues.open_end == "stated" or stages[-1] == UNSCORED:
        return
    longest_bout = np.diff(np.flatnonzero(np.diff(stages, prepend=-2, append=-2))).max()
    if added > max(longest_bout, _LAST_WAKE if stages[-1] == 0 else _LAST_SLEEP):
        raise InputError(
            f"{hypnogram.source}: it lists changes of stage, and the recording goes on for {added:,} epochs after "
            f"the last. If that stage lasts to the end, use {advice('duration:none')}. If not, add a row with ? "
            "where the scoring stops."
        )


def _check_fit(hypnogram: Hypnogram, shift: float, recording: Span, may_be_cut: bool) -> None:
    """Refuses a hypnogram whose place in the recording is in doubt. A user's `Raw` `may_be_cut` at its end."""
    clues, listed = hypnogram.clues, len(hypnogram.stages)
    count = int(recording.seconds / EPOCH_SECONDS + 1e-4)
    first = round((shift + hypnogram.offset) / EPOCH_SECONDS)
    scored = first + np.flatnonzero(hypnogram.stages != UNSCORED)
    early, late = int((scored < 0).sum()), int((scored >= count).sum())
    bare_start = int(scored[0]) if len(scored) else 0
    bare_end = count - 1 - int(scored[-1]) if len(scored) else 0
    lengths = (
        f"{hypnogram.source}: its length is {listed:,} epochs ({listed / 120:.2f} h), "
        f"and that of {recording.source} is {count:,} ({count / 120:.2f} h)"
    )
    if len(scored) and early + late == len(scored):
        raise InputError(
            f"{lengths}, and no scored epoch lies within the recording. Are they of the same night?"
        )
    if clues.passed_over and first + listed + len(clues.passed_over) == count:
        raise InputError(f"{lengths}, so {clues.passed_over[0]}")
    may_be_longer = count - first - listed > _SLACK and not clues.is_moved
    other_lengths: tuple[int, ...] = ()
    if late > 2:
        other_lengths = (20, 15, 10, 5, 4, 2, 1)
    elif may_be_longer:
        other_lengths = (60,)
    for seconds in other_lengths if clues.assumes_epoch else ():
        if abs((first + listed) * seconds - recording.seconds) <= max(EPOCH_SECONDS, recording.seconds / 50):
            raise InputError(
                f"{lengths}, which fits an epoch length of {seconds} s. If so, add the first line '# epoch length: "
                f"{seconds} s', or use {advice(f'epoch_length:{seconds}')}. If not, use epoch_length:30,offset:0."
            )
    # Nobody scores past the end, so the recording was cut, at either end, or is another night's.
    outlasts = clues.starts_by_format and late > _SLACK and not (may_be_cut or clues.is_moved)
    if outlasts or not (clues.timed or ends_at(hypnogram, recording.seconds - shift)):
        raise InputError(
            f"{lengths}. It has no times. If they are of the same night, say when its first epoch starts, in seconds "
            f"into the recording: {offset_advice(0)} if they start together, or "
            f"offset:{(count - listed) * EPOCH_SECONDS} if they end together. A Hypnogram takes offset= itself. "
            "If its epochs are not 30 s long, give epoch_length."
        )
    if not clues.is_moved and hypnogram.source != recording.source:
        if clues.may_be_ends and ends_at(hypnogram, recording.seconds + EPOCH_SECONDS):
            raise InputError(
                f"{lengths}. Its last time is the end of the recording, so its times may be the ends of the stages. "
                f"If so, use {advice(f'stop:{clues.may_be_ends}')}, and if not, onset:{clues.may_be_ends}."
            )
        is_early = min(early, bare_end) > _SLACK
        if is_early or (min(late, bare_start) > _SLACK and not (may_be_cut and hypnogram.start is None)):
            over, end, sign = (early, "start", 1) if is_early else (late, "end", -1)
            raise InputError(
                f"{lengths}: {over:,} scored epochs overhang the {end} of the recording, and its other end has no "
                "stages. If one clock is wrong, give the seconds to add to the hypnogram's times: "
                f"{offset_advice(sign * over * EPOCH_SECONDS)} just ends the overhang, and another time zone is "
                f"a multiple of {sign * clock.HOUR}. If the times are right, give offset:0."
            )
        if clues.may_hide_pause and late > _SLACK and not may_be_cut:
            raise InputError(
                f"{lengths}. It runs {late:,} epochs past the end, and its clock may have jumped, for a pause or for "
                f"summer time. If so, give onsets in the recording. If the clock is right, use {offset_advice(0)}."
            )
    outside = early + (0 if may_be_cut else late)
    uncovered = max(first, 0) + (0 if clues.open_end else max(count - first - listed, 0))
    if outside > _SLACK or (uncovered > max(2, count / 5) and not clues.is_moved):
        warnings.warn(
            f"{lengths}: {early + late:,} scored epochs lie outside the recording, "
            f"and {uncovered:,} of the recording outside the hypnogram.",
            stacklevel=2,
        )
