"""When each row of a table starts and how long it lasts, from whichever columns say so."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jsleep.data import clock
from jsleep.data.hypnograms import clock_jumps, times
from jsleep.data.hypnograms.cells import unit_seconds
from jsleep.data.hypnograms.columns import Columns
from jsleep.data.hypnograms.layout import Layout
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.hypnograms.table_format import TableFormat
from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.tables import Row, plain
from jsleep.errors import InputError

_NO_VALUE = ("", ".", "-", "n/a", "na", "nan", "none")
_TO_THE_NEXT = ("...", "…")
_LUNA_EPOCH = re.compile(r"e:(\d+)(?::(\d+\.?\d*))?(?::(\d+\.?\d*))?", re.IGNORECASE)


def with_times(rows: Rows, layout: Layout, columns: Columns, form: TableFormat) -> Rows:
    epoch_seconds = form.epoch_seconds or EPOCH_SECONDS

    def scale(column: int) -> float:
        return form.time_unit or unit_seconds(rows.source, layout.heading(column), epoch_seconds)

    stop = columns.onset if form.lists_ends and columns.onset is not None else columns.stop
    if stop is not None and columns.start in (None, stop):
        ends = _lengths(layout, stop, scale(stop))
        return rows.replace(onsets=np.append(0, ends[:-1]), durations=np.diff(ends, prepend=0))
    rows = rows.replace(durations=np.zeros(len(layout.body)))
    if columns.duration is not None:
        rows = rows.replace(durations=_lengths(layout, columns.duration, scale(columns.duration)))
    if columns.onset is not None:
        rows = _by_onset(rows, layout, columns, scale(columns.onset))
    elif columns.clock is not None:
        rows = _by_clock(rows, layout, columns, form.has_clock)
    else:
        is_assumed, by_format = not (form.epoch_seconds or rows.durations.any()), form.starts_with_recording
        rows = rows.replace(timed=by_format, starts_by_format=by_format, assumes_epoch=is_assumed)
        if columns.epoch is not None:
            return _by_number(rows, layout, columns.epoch, stop)
        if columns.duration is None:
            return rows
        durations = np.where(rows.durations > 0, rows.durations, epoch_seconds)
        return rows.replace(onsets=np.cumsum(durations) - durations, durations=durations)
    if stop is not None:
        rows = _with_stops(rows, layout, stop, columns.clock, scale(stop))
    if rows.wall_clock is not None and columns.epoch is not None:
        numbers = [times.number(cell) for cell in _ungrouped(layout.column(columns.epoch))]
        if None not in numbers:
            return clock_jumps.follow_numbers(rows, np.array(numbers), bool(layout.headings))
    return rows


def _check(layout: Layout, column: int, are_faulty: Sequence[bool] | np.ndarray, expected: str) -> None:
    """Refuses the first faulty cell of a column."""
    if np.any(are_faulty):
        row = layout.body[int(np.argmax(are_faulty))]
        if times.lacks_seconds(cell := row.cell(column)):
            expected = (
                "a time as hh:mm:ss. Spreadsheets drop the seconds unless the cells are set to show them"
            )
        raise InputError(
            f"{layout.source}: {cell[:40]!r} (line {row.line}, column {column + 1}) is not {expected}."
        )


def _elapsed(cell: str, scale: float) -> float:
    """A length of time in seconds; NaN if the cell is none."""
    if (value := times.number(cell)) is not None:
        return value * scale
    moment = times.moment(cell.removeprefix("0+"))
    return moment.seconds if moment and not moment.is_marked else np.nan


def _lengths(layout: Layout, column: int, scale: float) -> np.ndarray:
    cells = _ungrouped(layout.column(column))
    lengths = np.array([0.0 if cell.casefold() in _NO_VALUE else _elapsed(cell, scale) for cell in cells])
    _check(layout, column, ~(lengths >= 0), "a duration")
    return lengths


def _ungrouped(cells: list[str]) -> list[str]:
    """Without separators of thousands. In 990 and 1,020 the comma is one, as the smaller has no decimals."""
    grouped = [bool(re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", cell)) for cell in cells]
    values = [cell for cell, is_grouped in zip(cells, grouped, strict=True) if not is_grouped]
    if any(grouped) and values and all(re.fullmatch(r"\d{0,3}", cell) for cell in values):
        joined = [re.sub("[.,]", "", cell) for cell in cells]
        if all(int(cell or 0) % 5 == int(joined[0] or 0) % 5 for cell in joined) or _counts_up(joined):
            return joined
    return cells


def _counts_up(cells: Sequence[str]) -> bool:
    return bool((np.diff([int(cell or 0) for cell in cells]) == 1).mean() > 0.9)


def _by_onset(rows: Rows, layout: Layout, columns: Columns, scale: float) -> Rows:
    assert columns.onset is not None
    cells, durations = _ungrouped(layout.column(columns.onset)), rows.durations.copy()
    onsets = np.full(len(cells), np.nan)
    are_minutes = all(re.fullmatch(r"\d+:[03]0(\.0+)?", c) for c in cells) and any(":30" in c for c in cells)
    for i, cell in enumerate(cells):
        if epoch := _luna_epoch(rows, cell):
            onsets[i], durations[i] = epoch
        elif are_minutes:
            onsets[i] = 60 * int(cell.split(":")[0]) + float(cell.split(":")[1])
        elif not times.moment(cell):
            onsets[i] = _elapsed(cell, scale)
    _check(layout, columns.onset, np.isnan(onsets), "an onset like those of the other rows")
    rows, first = rows.replace(onsets=onsets, durations=durations), _moment(layout.body[0], columns)
    if onsets.min() > 1e8:
        if not first:
            raise InputError(
                f"{rows.source}: its onsets count from 1970, in an unknown time zone. Give local clock times."
            )
        return _by_clock(rows, layout, columns, True)
    if not first or first.zone == 0 or not (first.seconds - onsets[0]) % clock.DAY:
        return rows
    start, _, possible = times.timeline(rows.source, [first])
    began, *possible_starts = (clock.later(moment, -onsets[0]) for moment in (start, *possible))
    return rows.replace(recording_start=began, possible_starts=tuple(possible_starts))


def _moment(row: Row, columns: Columns) -> times.Moment | None:
    moment = None if columns.clock is None else times.moment(row.cell(columns.clock))
    if moment and not moment.date and columns.date is not None and times.is_date(row.cell(columns.date)):
        return moment._replace(date=row.cell(columns.date).removesuffix(" 00:00:00"), is_marked=True)
    return moment


def _luna_epoch(rows: Rows, cell: str) -> tuple[float, float] | None:
    """The onset and duration of `e:4`, or of `e:4:20:10`, which adds the epochs' length and step."""
    if not (found := _LUNA_EPOCH.fullmatch(cell)):
        return None
    length = float(found[2] or rows.epoch_seconds or EPOCH_SECONDS)
    return (int(found[1]) - 1) * float(found[3] or length), length


def _by_clock(rows: Rows, layout: Layout, columns: Columns, has_clock: bool) -> Rows:
    assert columns.clock is not None
    found = [_moment(row, columns) for row in layout.body]
    _check(layout, columns.clock, [moment is None for moment in found], "a time of day")
    moments = list(filter(None, found))
    heading, first = plain(layout.heading(columns.clock)), moments[0]
    start, onsets, possible_starts = times.timeline(rows.source, moments)
    # MNE writes onsets as times of 1 January 1970 when it has no start.
    from_1970 = isinstance(start, datetime.datetime) and start.date() == datetime.date(1970, 1, 1)
    if from_1970 or (re.search("elapsed|rel|from|since|recordingonset", heading) and not first.is_marked):
        return rows.replace(onsets=onsets + first.seconds)
    is_utc = all(moment.zone == 0 for moment in moments) or bool(re.search("utc|gmt", heading))
    is_clock = has_clock or first.is_marked or bool(re.search("clock|ofday|uhr|abs", heading))
    # With its zone beside each time, a change of the clock is no jump.
    wall_clock = None if is_utc or first.zone is not None else first.seconds
    return rows.replace(
        start=start,
        onsets=onsets,
        wall_clock=wall_clock,
        possible_starts=possible_starts,
        is_utc=is_utc,
        may_be_elapsed=not (is_clock or is_utc or first.seconds),
    )


def _by_number(rows: Rows, layout: Layout, column: int, stop: int | None) -> Rows:
    """Epochs count from 1, or from 0 if one is numbered 0. Numbers that just count the rows say nothing."""
    durations, epoch_seconds = rows.durations, rows.epoch_seconds or EPOCH_SECONDS
    numbers = np.array([times.number(cell) for cell in _ungrouped(layout.column(column))], float)
    _check(layout, column, (numbers < 0) | (numbers != numbers.round()), "the number of an epoch")
    index, steps = numbers - (numbers.min() > 0), np.diff(numbers)
    if len(steps) > 1 and (steps % 30 == 0).all() and steps.any():
        raise InputError(
            f"{rows.source}: its epoch numbers rise by {steps[0]:g}. If they are seconds, head them 'onset'."
        )
    if stop is not None and "epoch" in plain(layout.heading(stop)):
        lengths = _lengths(layout, stop, 1) - numbers
        includes_last = not np.array_equal(lengths[:-1], steps) or len(steps) == 0
        durations = (lengths + includes_last) * epoch_seconds
    elif not durations.any():
        rows = rows.replace(epoch_seconds=epoch_seconds)
    elif (durations == 1).all() or np.array_equal(durations[:-1], steps):
        durations = durations * epoch_seconds
    elif np.ptp(durations) == 0 and (steps == 1).any():
        epoch_seconds = durations[0]
    timed = bool(rows.timed or index[0] or (steps != 1).any())
    return rows.replace(onsets=index * float(epoch_seconds), durations=durations, timed=timed)


def _with_stops(rows: Rows, layout: Layout, column: int, clock_column: int | None, scale: float) -> Rows:
    """Durations from a column of ends, which Luna also writes as `+30`, `e:4` or `...`."""
    cells, ends = _ungrouped(layout.column(column)), rows.onsets + rows.durations
    following = np.append(rows.onsets[1:], rows.onsets[-1] + (rows.epoch_seconds or EPOCH_SECONDS))
    for i, (row, cell, onset) in enumerate(zip(layout.body, cells, rows.onsets, strict=True)):
        moment = times.moment(cell)
        if cell in _TO_THE_NEXT:
            ends[i] = following[i]
        elif epoch := _luna_epoch(rows, cell):
            ends[i] = sum(epoch)
        elif moment and clock_column is not None and (begin := times.moment(row.cell(clock_column))):
            ends[i] = onset + _between(begin, moment)
        elif cell.startswith("+"):
            ends[i] = onset + _elapsed(cell, scale)
        elif cell.casefold() not in _NO_VALUE:
            ends[i] = _elapsed(cell, scale) if rows.start is None else np.nan
    _check(layout, column, np.isnan(ends), "an end in the same terms as its start")
    _check(layout, column, ends < rows.onsets, "an end after its start")
    return rows.replace(durations=ends - rows.onsets, open_end="stated" if cells[-1] in _TO_THE_NEXT else "")


def _between(begin: times.Moment, end: times.Moment) -> float:
    """The seconds from `begin` to `end`. If `end` is under an hour earlier, the clock was put back."""
    seconds = (end.seconds - (end.zone or 0) - begin.seconds + (begin.zone or 0)) % clock.DAY
    return (seconds + clock.HOUR) % clock.DAY if seconds > clock.DAY - clock.HOUR else seconds
