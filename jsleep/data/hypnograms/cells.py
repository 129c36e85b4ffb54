"""What one cell of a table is: a value, or a heading that gives its column a role and a unit."""

import re

from jsleep.data.hypnograms import labels, times
from jsleep.data.hypnograms.overrides import advice
from jsleep.data.tables import plain
from jsleep.errors import InputError

_SECONDS_IN = {"ms|msecs?|millis(econds?)?": 1e-3, "mins?|minutes?": 60.0, "h|hrs?|hours?": 3600.0}
_UNIT = rf"(?:in)?(?:s|secs?|seconds?|sek|hh?mmss\w*|epochs?|samples?|{'|'.join(_SECONDS_IN)})"
_OF = "(?:epoch|stage|event|recording|rec|relative|rel|absolute|abs|clock|local|utc|elapsed)?"
# In the order in which they are tried.
_ROLES = {
    "duration": rf"{_OF}(?:duration|dur|length|dauer|duree|durata|duracion)",
    "stop": rf"{_OF}(?:stop|end|ende|fin|offset|finish)(?:time)?(?:utc|gmt)?",
    "date": r"(?:start)?(?:date|datum|fecha|data)",
    "epoch": r"(?:start)?(?:epoch|epoche|epoque|epoca|page)(?:s|number|num|no|nr|index|idx|id)?",
    "onset": rf"{_OF}(?:onsets?|start|begin|beginn|debut|time|timestamp|datetime|clock|elapsed|latency|t|secs?|seconds"
    r"|minutes|zeit|uhrzeit|startzeit|heure|hora|ora|tijd)(?:time|stamp|ofday|fromstart|sincestart)?(?:utc|gmt|local)?",
    "stage": r"(?!.*(?:prob|conf|count|flag|art[ei]fa)).{0,20}"
    r"(?:stage|staging|hypno|stadium|stadio|stade|schlafprofil|scorer|scoring|expert|rater).{0,60}"
    r"|(?:sleep)?(?:score|state|phase|fase|label|profile)s?",
    "event": r"(?:event|annotation|description|trialtype|class|instance|value|name|type|evenement|ereignis)s?"
    r"(?:name|type|text)?",
}


def is_time(cell: str) -> bool:
    return (
        times.number(cell) is not None
        or times.moment(cell.removeprefix("0+")) is not None
        or times.lacks_seconds(cell)
        or bool(re.fullmatch(r"e:\d+(:[\d.]+){0,2}", cell, re.IGNORECASE))
    )


def is_value(cell: str) -> bool:
    return is_time(cell) or times.is_date(cell) or labels.stage_name(cell) is not None


def role(heading: str) -> str | None:
    name = plain(re.sub(r"[\[(].*", "", heading[:200]))
    if is_value(heading) or re.search(r"[:=]\s*\S", re.sub(r"[\[(].*|hh?:mm.*", "", heading)):
        return None
    if re.fullmatch(r"(onset|start|begin|from|first)(in)?epochs?", plain(heading)):
        return "epoch"
    return next(
        (role for role, pattern in _ROLES.items() if re.fullmatch(f"(?:{pattern})(?:{_UNIT})?", name)), None
    )


def unit_seconds(source: str, heading: str, epoch_seconds: float) -> float:
    """The seconds in one unit of a column, by its heading: `onset (ms)`, `start_min`, `duration in epochs`."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
    last = "" if not words or re.search(r"mm\W?ss", heading.casefold()) else words[-1]
    if re.fullmatch("samples?", last):
        raise InputError(
            f"{source}: the column {heading!r} counts samples. Give their rate, as in {advice('time_unit:256Hz')}."
        )
    scales = {**_SECONDS_IN, "epochs?": epoch_seconds}
    return next((scale for pattern, scale in scales.items() if re.fullmatch(pattern, last)), 1.0)


def is_unit(cell: str) -> bool:
    return not labels.stage_name(cell) and bool(
        re.fullmatch(rf"{_UNIT}|n|no|count|text|code|units?|", plain(cell))
    )
