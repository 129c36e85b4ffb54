"""Jumps in a hypnogram's clock times: summer time begins or ends, or the recording is paused.

A jump back can only be the clock's. Whether the recording holds the time of a jump forward, the file does not say:
it is then read both ways, and `align` decides.
"""

import numpy as np

from jsleep.data import clock
from jsleep.data.clock import DAY, HOUR
from jsleep.data.hypnograms.grid import commonest
from jsleep.data.hypnograms.hypnogram import Rival
from jsleep.data.hypnograms.overrides import advice
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.night import EPOCH_SECONDS
from jsleep.errors import InputError

# Clocks are changed between midnight and this hour.
_LATEST_CHANGE = 4


def _jump(rows: Rows, before: int, after: int) -> str:
    assert rows.wall_clock is not None
    times = (f"{clock.time_of_day(rows.wall_clock + rows.onsets[i]):%H:%M:%S}" for i in (before, after))
    return f"its clock jumps from {' to '.join(times)} ({rows.place(after)})"


def follow_numbers(rows: Rows, numbers: np.ndarray, are_headed: bool) -> Rows:
    """Where the clock times jump and the epoch numbers do not, the numbers place the rows.

    Numbers without a heading may only count the rows, so they are trusted across a jump of an hour alone.
    """
    counted, steps = np.diff(numbers), np.diff(rows.onsets)
    if not (counted > 0).any():
        return rows
    length = commonest(np.abs(steps[counted > 0] / counted[counted > 0]))
    jumps = steps - counted * length
    found = np.flatnonzero(np.abs(jumps) >= max(length, 2))
    is_hour = np.abs(np.abs(jumps[found]) - HOUR) <= length
    # Numbers that seldom agree with the clock count rows, not epochs.
    if not 1 <= length <= 60 or len(found) > max(1, len(steps) / 20) or not (are_headed or is_hour.all()):
        return rows
    by_clock = rows.replace(wall_clock=None)
    if are_headed and numbers[0] >= 1:
        by_clock = by_clock.replace(recording_start=clock.later(rows.start, -(numbers[0] - 1) * length))
    if not len(found):
        return by_clock
    amount = "an hour, as at a change to or from summer time" if is_hour[0] else f"{jumps[found[0]]:g} s"
    jump = f"{_jump(rows, found[0], found[0] + 1)}, by {amount}"
    question = (
        f"{rows.source}: {jump}, and its epoch numbers do not. If the recording holds that time, use "
        f"{advice('epoch:none')}, and if not, {advice('clock:none')}."
    )
    return by_clock.replace(
        onsets=(numbers - numbers[0]) * length,
        durations=np.where(np.abs(rows.durations - HOUR - length) < 1, length, rows.durations),
        rival=Rival(by_clock, question) if (jumps[found] > 0).all() else None,
    ).with_note(f"{jump}. Its epoch numbers are used, unless the recording holds that time.")


def undo_summer_time(rows: Rows, stages: np.ndarray) -> Rows:
    """Looks for a jump of an hour between the rows at the positions `stages`."""
    if rows.wall_clock is None or len(stages) < 2:
        return rows
    onsets, durations = rows.onsets[stages], rows.durations[stages]
    steps, hours = np.diff(onsets), (rows.wall_clock + onsets) % DAY / HOUR
    usual = commonest(np.abs(steps))
    is_regular = (np.abs(steps - usual) <= 1).mean() >= 0.7
    # NaN where a row does not say how long it lasts.
    holes = steps - np.where(durations[:-1] > 1, durations[:-1], usual if is_regular else np.nan)
    turn = np.floor(hours[:-1] + 1)  # The first whole hour after each row.

    def moved(i: int, shift: int, change: str) -> Rows:
        position = np.arange(len(rows.onsets))
        shortened = np.minimum(rows.durations, steps[i] + shift)
        return rows.with_note(
            f"{_jump(rows, stages[i], stages[i + 1])}: {change}. The stages follow on without a break."
        ).replace(
            onsets=rows.onsets + shift * (position >= stages[i + 1]),
            durations=np.where(position == stages[i], shortened, rows.durations),
        )

    if len(back := np.flatnonzero(steps < -1)) == 1:
        i = back[0]
        may_repeat = steps[i] > -HOUR and turn[i] % 24 <= _LATEST_CHANGE
        if abs(holes[i] + HOUR) < EPOCH_SECONDS or (may_repeat and steps[i] < -HOUR / 4):
            return moved(i, HOUR, "back an hour, as when summer time ends")
        if may_repeat and np.isnan(holes[i]):
            raise InputError(
                f"{rows.source}: {_jump(rows, stages[i], stages[i + 1])}. Put its rows in order or, if summer "
                "time ended then, give each time its zone, as in 02:10:00+01:00."
            )
    skips = (turn % 24 < _LATEST_CHANGE) & (hours[:-1] + steps / HOUR >= turn + 1 - 1e-6)
    is_hour = skips & (np.abs(holes - HOUR) < EPOCH_SECONDS)
    rival = None
    # A row that lasts until the next, or to a stated end, may have the hour within it.
    if len(found := np.flatnonzero(is_hour if is_hour.any() else skips & ~(holes > EPOCH_SECONDS))):
        i = found[0]
        question = (
            f"{rows.source}: {_jump(rows, stages[i], stages[i + 1])}, where summer time may have begun. If it did, "
            f"give each time its zone, as in 03:00:00+02:00. If the clock is right, use {advice('offset:0')}."
        )
        closed = moved(i, -HOUR, "forward an hour, as when summer time begins")
        rival = Rival(closed, question, is_likely=bool(is_hour.any()), is_summer_time=True)
    return rows.replace(rival=rival, may_hide_pause=not (holes < EPOCH_SECONDS).all())
