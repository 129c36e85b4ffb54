"""Text formats with a grammar of their own: WFDB's `rdann`, Wisconsin's `allscore` and Zurich's `.vis`."""

import re
from collections.abc import Sequence

import numpy as np

from jsleep.data import clock
from jsleep.data.hypnograms import labels, times
from jsleep.data.hypnograms.hypnogram import Rival
from jsleep.data.hypnograms.overrides import advice
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.tables import Row
from jsleep.errors import InputError

_GAP = r'["\s,;|]'
# The time in one of three forms; the sample, type, subtype, channel and number; a note.
_RDANN = re.compile(
    r'["\s]*'
    r"(?:\[(?P<clock>[\d:.]+)(?:\s+(?P<date>[\d/]+))?\]|(?P<elapsed>(?:\d+:){1,2}\d\d\.\d+)"
    r"|(?P<seconds>\d+\.\d+)(?:\s+\d+\.\d+){2})"
    r"(?:\s+\d+)?\s+(?P<type>[^\s\d]\S{0,3})(?:\s+-?\d+){3}"
    rf"(?:{_GAP}+(?P<aux>[^\t]*).*)?"
)
_ALLSCORE = re.compile(rf"{_GAP}*(?P<clock>\d\d?:\d\d:\d\d(?:[.,]\d+)?){_GAP}+(?P<label>.*)")
_VIS = re.compile(rf"{_GAP}*(?P<epoch>\d{{1,12}}){_GAP}+(?P<label>[^\"\s,;|]+)(?:{_GAP}.*)?")
_VIS_END = re.compile(rf"{_GAP}*\d+{_GAP}+[eE]{_GAP}*")
_DIGITS: labels.Legend = {str(n): f"S{n}" for n in range(1, 5)}


def read(source: str, text: str, is_vis: bool, epoch_seconds: float | None) -> Rows | None:
    """The rows of a text in one of these formats; None for any other text."""
    lines = [Row(i, (line,)) for i, raw in enumerate(text.split("\n"), 1) if (line := raw.strip(" \t\xa0"))]
    lines = [line for line in lines if line.cell(0).strip('",;|')]
    sample = [line.cell(0)[:500] for line in lines[:: 1 + len(lines) // 50]]
    if 2 * sum(bool(_RDANN.fullmatch(line)) for line in sample) >= len(sample) > 0:
        return _rdann(source, lines)
    if re.search(rf"(?im)^{_GAP}{{0,9}}\d\d?:\d\d:\d\d\S{{0,4}}{_GAP}{{1,9}}STAGE - \w", text):
        return _allscore(source, lines)
    if is_vis or (len(lines) > 2 and re.search(r"(?m)^[ \t]{0,9}\d{1,12}[ \t]{1,9}[eE][ \t]*$", text)):
        return _vis(source, lines, epoch_seconds)
    return None


def _parse(
    source: str, kind: str, pattern: re.Pattern[str], lines: Sequence[Row]
) -> tuple[Rows, list[re.Match[str]]]:
    """Rows without labels or times yet, and the lines that fit."""
    matches = [(line, pattern.fullmatch(line.cell(0)[:500])) for line in lines]
    numbers = [line.line for line, match in matches if match]
    if not numbers:
        raise labels.NoStagesError(f"{source}: it holds no sleep stages.")
    remarks = [line for line, match in matches if not match]
    rows = Rows(source=source, format=kind, labels=(), lines=numbers, remarks=remarks)
    return rows, [match for _, match in matches if match]


def _by_clock(rows: Rows, texts: Sequence[str]) -> times.Timeline:
    moments = []
    for i, text in enumerate(texts):
        if (moment := times.moment(text)) is None:
            raise InputError(f"{rows.source}: {rows.place(i)} does not start with a time of day.")
        moments.append(moment)
    return times.timeline(rows.source, moments)


def _rdann(source: str, lines: Sequence[Row]) -> Rows:
    rows, found = _parse(source, "WFDB rdann", _RDANN, lines)
    texts, durations, extras = zip(
        *(_note((match["aux"] or "").strip('" ,;|'), match["type"]) for match in found), strict=True
    )
    rows = rows.replace(
        labels=texts,
        durations=np.array(durations),
        has_events=True,
        legend={} if {"0", "5"} & set(texts) else _DIGITS,
        other_events=[word for words in extras for word in words],
    )
    if any(match["clock"] for match in found):
        start, onsets, starts = _by_clock(rows, [f"{m['date'] or ''} {m['clock']}".strip() for m in found])
        return rows.replace(start=start, onsets=onsets, possible_starts=starts)
    parts = ((match["elapsed"] or match["seconds"]).split(":") for match in found)
    return rows.replace(
        onsets=np.array([sum(float(x) * 60**i for i, x in enumerate(p[::-1])) for p in parts])
    )


def _note(note: str, kind: str) -> tuple[str, float, list[str]]:
    """Label, duration and further events: `2 LA` has a leg movement, and `SLEEP-S2 30 S2 C4-A1` lasts 30 s."""
    if not note or note.startswith("#"):
        return f"marker ({kind})", 0, []  # The type of a heartbeat, such as R, is no stage.
    if labels.stage_name(note):
        return note, 0, []
    if timed := re.match(r"(\S+) +(?:duration: ?)?(\d+(?:\.\d+)?)(?: |$)", note):
        return timed[1], float(timed[2]), []
    first, *rest = note.split()
    return (first, 0, rest) if labels.stage_name(first) or labels.is_code(first) else (note, 0, [])


def _allscore(source: str, lines: Sequence[Row]) -> Rows:
    """A log of events. Its recording begins at `START RECORDING`, and holds nothing of a pause."""
    rows, found = _parse(source, "Wisconsin allscore", _ALLSCORE, lines)
    # The details of an event differ each time: "DESATURATION - DUR: 12.0 SEC. - MIN 91.0 %".
    texts = [re.split(r"(?i) - dur:|\t", match["label"])[0].strip('" ,;|') for match in found]
    start, onsets, _ = _by_clock(rows, [match["clock"] for match in found])
    keys = [labels.key(text) for text in texts]
    if "start recording" in keys:
        lead = onsets[keys.index("start recording")]
        onsets, rows = onsets - lead, rows.replace(recording_start=clock.later(start, lead))
    else:
        lead, rows = 0, rows.replace(start=start)
    rows = rows.replace(
        labels=texts, onsets=onsets, durations=np.zeros(len(texts)), has_events=True, until_next=True
    )
    closed, with_holes, since = onsets, list(texts), None
    for i, (key, onset) in enumerate(zip(keys, onsets, strict=True)):
        if since is None and re.match(r"(recording )?paused\b", key) and onset >= 0:
            since, with_holes[i] = onset, "STAGE - NO STAGE"
        elif since is not None and "recording resumed" in key:
            closed, since = closed - np.clip(onsets - since, 0, max(onset - since, 0)), None
    if closed is onsets:
        return rows.replace(wall_clock=clock.seconds_of_day(start) + lead)
    held = Rival(rows.replace(labels=with_holes), "", is_likely=False)
    return rows.replace(onsets=closed, rival=held).with_note(
        f"the recording was paused for {(onsets - closed).max():g} s in all. "
        "The later stages are moved up by that much, unless the recording holds that time."
    )


def _vis(source: str, lines: Sequence[Row], epoch_seconds: float | None) -> Rows:
    """The epochs to skip, then an epoch's number and its stage wherever that may change, up to the last, `e`.

    Below that there may be a summary. Epochs last 20 s as a rule, but the file does not say.
    """
    ends = (i for i, line in enumerate(lines) if _VIS_END.fullmatch(line.cell(0)[:50]))
    last = next(ends, len(lines))
    lines, summary = lines[: last + 1], lines[last + 1 :]
    for line in summary:
        if re.fullmatch(r"\d+\s+[0-4rRmM]( \D)?", line.cell(0)[:50]):
            raise InputError(f"{source}: line {line.line} has a stage, but the e above it ends the night.")
    head = next(
        (line for line in lines[:10] if re.fullmatch(rf"{_GAP}*\d{{1,9}}{_GAP}*", line.cell(0))), None
    )
    rows, found = _parse(source, "Zurich .vis", _VIS, [line for line in lines if line is not head])
    if head and head.line > rows.lines[0]:
        raise InputError(f"{source}: line {head.line} has a number, but no stage.")
    skipped = int(re.sub(r"\D", "", head.cell(0))) if head else 0
    numbers, texts = np.array([float(match["epoch"]) for match in found]), [match["label"] for match in found]
    if (falls := np.diff(numbers, prepend=1) < 0).any():
        raise InputError(
            f"{source}: its epoch numbers must rise from 1, and do not on {rows.place(int(falls.argmax()))}."
        )
    if len(texts) > 1 and labels.key(texts[-1]) == "e":
        texts[-1] = texts[-2]

    def in_epochs_of(seconds: float) -> Rows:
        return rows.replace(
            labels=texts,
            legend={"0": "W", **_DIGITS, "x": "?"},
            onsets=(numbers - 1 + skipped) * seconds,
            durations=np.diff(numbers, append=numbers[-1] + 1) * seconds,
            epoch_seconds=seconds,
            details={"Epochs skipped": str(skipped), "Lines of summary, not used": str(len(summary))},
        )

    if epoch_seconds:
        return in_epochs_of(epoch_seconds)
    question = f"{source}: its epochs may be 20 or 30 s long. Say which, as in {advice('epoch_length:20')}."
    return in_epochs_of(20).replace(rival=Rival(in_epochs_of(EPOCH_SECONDS), question))
