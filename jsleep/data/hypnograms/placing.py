"""When a hypnogram's times begin, in seconds from the start of a recording. What is not certain is refused."""

import datetime
import warnings
from typing import NamedTuple

import numpy as np

from jsleep.data import clock
from jsleep.data.clock import DAY, HOUR
from jsleep.data.hypnograms.hypnogram import Hypnogram
from jsleep.data.hypnograms.overrides import advice
from jsleep.data.night import EPOCH_SECONDS, UNSCORED
from jsleep.errors import InputError

_FROM_THE_START, _BY_THE_CLOCK = "from the start of the recording", "by its clock times"
# Every time zone is a whole number of these from UTC.
_ZONE_STEP = 900


class Span(NamedTuple):
    """A recording as it was before any cropping."""

    source: str
    start: clock.Start
    seconds: float


def end_of(hypnogram: Hypnogram) -> float:
    return hypnogram.offset + EPOCH_SECONDS * len(hypnogram.stages)


def ends_at(hypnogram: Hypnogram, seconds: float) -> bool:
    """To within the part of an epoch that a scorer may count or not, and with or without unscored padding."""
    scored = np.flatnonzero(hypnogram.stages != UNSCORED)
    ends = end_of(hypnogram), hypnogram.offset + EPOCH_SECONDS * (scored.max(initial=-1) + 1)
    return any(abs(end - seconds) < EPOCH_SECONDS - 1e-3 for end in ends)


def offset_advice(seconds: float) -> str:
    return advice(f"offset:{seconds + 0:.10g}")


def place(hypnogram: Hypnogram, recording: Span) -> tuple[float, str]:
    """Seconds from the start of the recording to `hypnogram.start`, and how that was decided."""
    shift, how = _by_starts(hypnogram, recording)
    if not hypnogram.clues.is_moved:
        _check_clock(hypnogram, recording, shift)
    return shift, how


def _by_starts(hypnogram: Hypnogram, recording: Span) -> tuple[float, str]:
    ours, theirs, clues = hypnogram.start, recording.start, hypnogram.clues
    if ours is None:
        return 0.0, _FROM_THE_START
    is_same_time = clues.is_dated_above and theirs is not None and not clock.apart(ours, theirs)
    if (ours == theirs or is_same_time) and not clues.is_utc:
        return 0.0, _BY_THE_CLOCK
    when = " or ".join(map(str, clues.possible_starts or (ours,)))
    both = f"{hypnogram.source} starts at {when} and {recording.source} at {theirs or 'an unknown time'}"

    def overlap(shift: float) -> float:
        return round(min(shift + end_of(hypnogram), recording.seconds) - max(shift + hypnogram.offset, 0), 3)

    dated = _dated_shifts(clues.possible_starts or (ours,), theirs)
    if theirs is None or (
        (clock.is_blanked(ours) or clock.is_blanked(theirs))
        and not any(overlap(shift) > 0 for shift in dated)
    ):
        if clues.is_moved or clues.may_be_elapsed or ends_at(hypnogram, recording.seconds):
            return 0.0, _FROM_THE_START
        raise InputError(
            f"{both}, so one start is missing or blanked, and their lengths differ. Give the seconds from the "
            f"recording's start to the hypnogram's: {offset_advice(0)} if they start together."
        )
    if clues.is_utc:
        return _from_utc(hypnogram, recording, min(dated, key=abs, default=clock.apart(ours, theirs)), both)

    days = range(-1 - int(end_of(hypnogram) // DAY), 1 + int(recording.seconds // DAY))
    shifts = {clock.apart(ours, theirs) % DAY + DAY * day: _BY_THE_CLOCK for day in days}
    if clues.may_be_elapsed:
        shifts.setdefault(0.0, _FROM_THE_START)
    most = max(map(overlap, shifts), default=0)
    if dated and overlap(exact := max(dated, key=overlap)) > max(most / 2, 0):
        return exact, "by its dates and clock times"
    together = f"If they start together, use {offset_advice(-clock.apart(ours, theirs))}."
    if most <= 0:
        raise InputError(f"{both}, so they do not overlap. Are they of the same night? {together}")
    if dated and not clues.is_moved:
        raise InputError(
            f"{both}: the dates differ. Are they of the same night? If only a date was changed, {offset_advice(0)} "
            f"places it by the time of day. {together if clock.apart(ours, theirs) else ''}".strip()
        )
    best = sorted((shift for shift in shifts if overlap(shift) > most - EPOCH_SECONDS), key=abs)
    if len(best) > 1 and clues.may_be_elapsed:
        raise InputError(
            f"{both}. Its times may be clock times, or count from the start of the recording. "
            "Head them 'clock time' or 'elapsed'."
        )
    if len(best) > 1 and not clues.is_moved:
        raise InputError(
            f"{both}, which fits more than one day. Give dates, or use {offset_advice(0)} for the first day, "
            f"offset:{DAY} for the second, and so on."
        )
    return best[0], shifts[best[0]]


def _dated_shifts(starts: tuple[clock.Start, ...], since: clock.Start) -> list[float]:
    """The seconds from `since` to each start, where both have dates. A placeholder counts only beside its like."""
    if not isinstance(since, datetime.datetime):
        return []
    return [
        (start - since).total_seconds()
        for start in starts
        if isinstance(start, datetime.datetime)
        and (start.year == since.year or not (clock.has_blank_date(start) or clock.has_blank_date(since)))
    ]


def _from_utc(hypnogram: Hypnogram, recording: Span, apart: float, both: str) -> tuple[float, str]:
    """Places a hypnogram in UTC, if some time zone makes it start and end with the recording, which is local."""
    zone = -_ZONE_STEP * round((apart + hypnogram.offset) / _ZONE_STEP)
    shift = apart + zone
    misfit = max(abs(shift + hypnogram.offset), abs(shift + end_of(hypnogram) - recording.seconds))
    utc = f"{both}. The hypnogram's times are UTC, and a recording's are local"
    if misfit > _ZONE_STEP / 3 or abs(zone) > 14 * HOUR:
        cause = "The dates differ too. Are they of the same night? " if abs(zone) > 14 * HOUR else ""
        raise InputError(
            f"{utc}. {cause}Give the seconds by which local time was ahead of UTC, as in {offset_advice(HOUR)}."
        )
    name = f"UTC{zone / HOUR:+g}".removesuffix("+0")
    if zone:
        warnings.warn(
            f"{utc}. They start and end together if local time is {name}, which is used. "
            f"{offset_advice(zone)} ends this warning.",
            stacklevel=2,
        )
    return shift, f"by its UTC times, with the recording's in {name}"


def _check_clock(hypnogram: Hypnogram, recording: Span, shift: float) -> None:
    """Refuses a file whose clock contradicts its onsets or epoch numbers, or seems to be in another time zone."""
    source, stated, actual = hypnogram.source, hypnogram.clues.recording_start, recording.start
    if actual is None or clock.is_blanked(actual):
        return
    if stated is None:
        if _is_other_zone(shift):
            raise InputError(
                f"{source}: it starts {round(shift / HOUR)} h after {recording.source}, to the minute, as it would if "
                f"one clock were on summer time or in another zone. If so, use {offset_advice(-shift)}, and if the "
                "scoring did start then, offset:0."
            )
        return
    apart, dated = (
        clock.apart(stated, actual),
        _dated_shifts(hypnogram.clues.possible_starts or (stated,), actual),
    )
    differ = f"{source}: by its clock the recording starts at {stated}, but {recording.source} at {actual}"
    # Epochs are often numbered from where the scoring starts, so with them only whole hours are suspect.
    if hypnogram.start is not None and _is_other_zone(abs(apart)):
        raise InputError(
            f"{differ}: its epoch numbers and its clock differ by an hour or two. To follow the numbers use "
            f"{offset_advice(-apart)}, and to follow the clock offset:0."
        )
    if hypnogram.start is None and min(map(abs, dated), default=abs(apart)) > 1:
        raise InputError(
            f"{differ}. Are they of the same night? If its onsets count from the start of this recording, use "
            f"{offset_advice(0)}" + (f", and if from its own start, offset:{apart:g}." if apart else ".")
        )


def _is_other_zone(seconds: float) -> bool:
    return min(abs(seconds - HOUR), abs(seconds - 2 * HOUR)) < 60
