"""Arithmetic on a start, which is a date and time, a time of day alone, or unknown."""

import datetime

HOUR, DAY = 3600, 86_400
Start = datetime.datetime | datetime.time | None


def seconds_of_day(start: datetime.datetime | datetime.time) -> float:
    return start.hour * 3600 + start.minute * 60 + start.second + start.microsecond / 1e6


def time_of_day(seconds: float) -> datetime.time:
    return (datetime.datetime.min + datetime.timedelta(seconds=seconds % DAY)).time()


def apart(start: datetime.datetime | datetime.time, since: datetime.datetime | datetime.time) -> float:
    """The seconds from one time of day to the nearest occurrence of another."""
    return (seconds_of_day(start) - seconds_of_day(since) + DAY / 2) % DAY - DAY / 2


def later(start: Start, seconds: float) -> Start:
    """`start` plus some seconds."""
    if isinstance(start, datetime.datetime):
        return start + datetime.timedelta(seconds=seconds)
    return None if start is None else time_of_day(seconds_of_day(start) + seconds)


def has_blank_date(start: datetime.datetime) -> bool:
    """Whether its date is a placeholder, as anonymisers and libraries write: 1 January 1970, 1985 or 2000."""
    return (start.month, start.day) == (1, 1) and start.year in (1970, 1985, 2000)


def is_blanked(start: Start) -> bool:
    """Whether it is unknown, or the midnight of a placeholder date."""
    if isinstance(start, datetime.datetime):
        return has_blank_date(start) and seconds_of_day(start) < 1
    return start is None


def may_go_forward(start: datetime.datetime) -> bool:
    """Whether summer time may begin in the night from `start`: at a weekend of spring, north or south."""
    morning = start + datetime.timedelta(hours=12)
    return morning.month in (3, 4, 9, 10, 11) and (
        morning.weekday() == 6 or (morning.weekday() > 3 and morning.day > 22)
    )
