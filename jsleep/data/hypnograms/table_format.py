"""What a table's cells mean: known by its kind, stated in its text, or given by the user. None of it is guessed."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from jsleep.data.hypnograms import labels, times
from jsleep.data.hypnograms.cells import unit_seconds
from jsleep.data.hypnograms.overrides import Overrides
from jsleep.data.tables import Table
from jsleep.errors import InputError


@dataclasses.dataclass(frozen=True)
class TableFormat:
    """How to read the rows of one kind of table.

    Attributes:
      legend, epoch_seconds: what its codes mean and how long a row lasts, where that is known.
      time_unit: the seconds in one unit of its times, where the user says.
      starts_with_recording: whether its first epoch is the recording's first, though it has no times.
      has_clock: whether its times are those of a clock, even if they start at 00:00:00.
      lists_ends: whether its one column of times says when each stage ends.
    """

    name: str = ""
    legend: labels.Legend = dataclasses.field(default_factory=dict)
    epoch_seconds: float | None = None
    time_unit: float | None = None
    starts_with_recording: bool = False
    has_clock: bool = False
    lists_ends: bool = False


def _published(name: str, codes: str, epoch_seconds: float) -> TableFormat:
    return TableFormat(name, labels.parse_stage_codes(codes), epoch_seconds, starts_with_recording=True)


_WISCONSIN = _published("Wisconsin", "rk", 30)
_BY_NAME = {
    r"ucddb\d{3}_stage\.txt": _published("UCDDB", "ucddb", 30),
    r".*\.stg\.txt": _WISCONSIN,
    r".*\.sta": _published("Stanford", "rk", 30),
    r"hypnogram_excerpt\d+\.txt": _published("DREAMS", "dreams-rk", 5),
    r".*\.vis": TableFormat("vis"),
}
_BY_FIRST_LINES = {
    r"remlogic": TableFormat("RemLogic", has_clock=True),
    r"signal id": TableFormat("Domino", {"a": "?"}, has_clock=True),
    r"\*duration_sec": TableFormat("Visbrain", lists_ends=True),
    r"(user|cast)\W*defined\W*stage": _WISCONSIN,
    r"\[hypnogram\W?aasm\]": _published("DREAMS", "dreams", 5),
    r"\[hypnogram\W?r\W?k\]": _published("DREAMS", "dreams-rk", 5),
    r"stage time\W+stage\W+event times": TableFormat("ISRUC-Sleep", labels.parse_stage_codes("aasm5")),
    r"time_base[\s\S]*epoch_list": TableFormat("ELAN", labels.RK_CODES),
}
_NUMBER = r"(?<![\d.,:])\d{1,5}(?:[.,]\d+)?"
_UNIT = r"[\s-]*(?:m?s|m?secs?|(?:milli)?seconds?|sek|mins?|minutes?)\b"
_LENGTH = rf"({_NUMBER}{_UNIT})"
_EPOCH_LENGTHS = (
    rf"epoch(?:en)?[ _]?(?:length|duration|size|dauer|länge)([ _]?\(?{_UNIT}\)?[\s:=,;]*{_NUMBER})",
    rf"epoch(?:en)?[ _]?(?:length|duration|size|dauer|länge)[\s:=,;]*(\d\d?:\d\d:\d\d|{_NUMBER}(?:{_UNIT})?)",
    rf"^\W*time[ _]base[\s:=,;]+({_NUMBER})",
    rf"^\W*(?:rate|freq|epochs?|(?:time[ _]?)?step|resolution|interval)[\s:=,;]+{_LENGTH}",
    rf"(?:per|every|each|epochs of) ({_NUMBER}[\s-]*(?:s|secs?|seconds?|sek)\b)",
    rf"{_LENGTH}[\s-]*(?:epochs?|(?:a|per|each) (?:line|row|epoch|value|stage))",
)
# A higher rate is that of the signals.
_RATE = r"^\W*(?:sampling[ _])?(?:rate|freq\w*|fs|sf\w*)[\s:=,;]+(1(?:[.,]0+)?|0[.,]\d{0,2}[1-9]\d*) ?hz"


def format_by_name(path: Path) -> str:
    """The format of a file whose content alone may not tell it; empty for any other."""
    return _by_name(path).name


def _by_name(path: Path) -> TableFormat:
    found = (known for name, known in _BY_NAME.items() if re.fullmatch(name, path.name.casefold()))
    return next(found, TableFormat())


def known_format(path: Path, sheets: Sequence[Table]) -> TableFormat:
    head = "\n".join(sheet.text(sheet.rows[:50])[:5000] for sheet in sheets[:20]).casefold()
    return next((known for sign, known in _BY_FIRST_LINES.items() if re.search(sign, head)), _by_name(path))


def completed(source: str, known: TableFormat, notes: str, overrides: Overrides) -> TableFormat:
    """With what the file says in its `notes`, the lines around its rows, and then with what the user says."""
    says_clock = re.search(r"start time|recording date", notes, re.IGNORECASE) or "clock" in overrides.columns
    return dataclasses.replace(
        known,
        legend={**known.legend, **labels.legend_in(notes)},
        epoch_seconds=overrides.epoch_length or _stated_epoch_length(source, notes) or known.epoch_seconds,
        time_unit=overrides.time_unit,
        has_clock=known.has_clock or bool(says_clock),
        lists_ends=known.lists_ends and not overrides.needs_table,
    )


def _stated_epoch_length(source: str, notes: str) -> float | None:
    for pattern in _EPOCH_LENGTHS:
        if found := re.search(pattern, notes, re.IGNORECASE | re.MULTILINE):
            amount = re.sub(r"^\D+|\D+$", "", found[1])
            clock = times.moment(amount)
            length = (
                clock.seconds if clock else (times.number(amount) or 0) * unit_seconds(source, found[1], 0)
            )
            if not length:
                raise InputError(f"{source}: it gives its epoch length as 0 s.")
            return length
    rate = re.search(_RATE, notes, re.IGNORECASE | re.MULTILINE)
    return round(1 / float(rate[1].replace(",", "."))) if rate else None
