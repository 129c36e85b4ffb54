"""Stages from XML: Compumedics Profusion, the National Sleep Research Resource, Alice, Wonambi and Luna."""

import collections
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jsleep.data import limits
from jsleep.data.hypnograms import cells, labels, times
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.recordings import lights
from jsleep.errors import InputError

_MAX_DEPTH = 100
_PROFUSION, _NSRR, _ALICE, _WONAMBI, _LUNA = (
    "Profusion XML",
    "NSRR XML",
    "Alice RML",
    "Wonambi XML",
    "Luna XML",
)
_RECORDS = ("scoredevent", "epoch", "event", "instance")
_STARTS = ("clocktime", "recordingstart", "start_time", "starttime")
_FIELDS = ("eventtype", "eventconcept", "name", "start", "duration", "epoch_start", "epoch_end", "stage")


class _Scoring(NamedTuple):
    """One list of stages in a file. Alice keeps several, and Wonambi one for each rater."""

    format: str
    name: str = ""

    @property
    def is_automatic(self) -> bool:
        return self.format == _ALICE and "machine" in self.name.casefold()


class _Stage(NamedTuple):
    """Or another event. `end` is a duration, except in Wonambi's files."""

    label: str
    start: str = ""
    end: str = ""


class _Collector:
    """A parser target that keeps the stages and the other events, so that no tree is built."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scorings: dict[_Scoring, list[_Stage]] = collections.defaultdict(list)
        self.other_events: list[_Stage] = []
        self.settings: dict[str, str] = {}
        self._open: list[str] = []
        self._fields: dict[str, str] = {}
        self._text: list[str] = []
        self._rater = ""

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._open.append(tag.rpartition("}")[2])
        self._text = []
        limits.check_count(self.path, len(self._open), _MAX_DEPTH, "levels of XML")
        name, given = self._open[-1].casefold(), {key.casefold(): value for key, value in attributes.items()}
        if name == "stage" and "type" in given:
            self._add(
                _Scoring(_ALICE, "/".join(self._open[-3:-1])), _Stage(given["type"], given.get("start", ""))
            )
        elif name == "rater":
            self._rater = given.get("name", "")
        elif name in _RECORDS:
            self._fields = given | {"name": given.get("type", "")}
        elif name == "event_type":
            self.settings[name] = given.get("type", "")

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        name, text, fields = self._open.pop().casefold(), "".join(self._text).strip(), self._fields
        self._text = []
        if name == "sleepstage":
            self._add(_Scoring(_PROFUSION), _Stage(text))
        elif name == "epoch" and "stage" in fields:
            stage = _Stage(fields["stage"], fields.get("epoch_start", ""), fields.get("epoch_end", ""))
            self._add(_Scoring(_WONAMBI, self._rater), stage)
        elif name in ("scoredevent", "event"):
            label = fields.get("eventconcept") or fields.get("name") or self.settings.get("event_type", "")
            kind = fields.get("eventtype", "")
            event = _Stage(label, fields.get("start", ""), fields.get("duration", ""))
            if "stag" in kind.casefold() or ("eventconcept" in fields and _names_a_stage(label, kind)):
                self._add(_Scoring(_NSRR), event)
            else:
                self.other_events.append(event)
        elif name == "instance":  # Its class is the stage, or else a word such as SleepStage.
            label = fields.get("class", "")
            label = fields.get("name", "") if cells.role(label) == "stage" else label
            self._add(_Scoring(_LUNA), _Stage(label, fields.get("start", ""), fields.get("duration") or "0"))
        elif name == "duration" and self._open[-1:] and self._open[-1].casefold() == "session":
            self.settings["session"] = "" if "session" in self.settings else text
        elif name in ("epochlength", *_STARTS):
            self.settings.setdefault(name, text)
        elif name in _FIELDS:
            fields[name] = text

    def _add(self, scoring: _Scoring, stage: _Stage) -> None:
        self.scorings[scoring].append(stage)
        limits.check_count(self.path, len(self.scorings[scoring]), limits.MAX_ROWS, "stages")

    def close(self) -> None:
        pass


def _names_a_stage(label: str, kind: str) -> bool:
    return labels.is_scored_word(label) and (not kind or labels.is_declared(label))


def read(path: Path, text: str) -> list[Rows]:
    """Each scoring with a scored epoch in it. A program's is left out where a person's is there."""
    found = _parse(path, text)
    if not found.scorings:
        raise labels.NoStagesError(
            f"{path}: it holds no sleep stages as Profusion, NSRR, Alice, Wonambi or Luna write them in XML."
        )
    filled = [
        scoring
        for scoring, stages in found.scorings.items()
        if any(labels.stage_name(s.label) != "?" for s in stages)
    ]
    choices = (
        [scoring for scoring in filled if not scoring.is_automatic] or filled or list(found.scorings)[:1]
    )
    return [_rows(path, found, scoring) for scoring in sorted(choices, key=lambda s: s.format != _PROFUSION)]


def _rows(path: Path, found: _Collector, scoring: _Scoring) -> Rows:
    stages, stated = found.scorings[scoring], found.settings.get("epochlength")
    length = _number(path, "EpochLength", stated) if stated else None
    if length is not None and length <= 0:
        raise InputError(f"{path}: its EpochLength is {stated!r}.")
    timed = [(times.number(e.start), times.number(e.end) or 0, e.label) for e in found.other_events]
    rows = Rows(
        source=str(path),
        format=scoring.format,
        labels=[stage.label for stage in stages],
        has_events=scoring.format == _LUNA,
        epoch_seconds=length,
        other_events=[event.label for event in found.other_events],
        lights=None
        if scoring.format == _LUNA
        else lights.from_annotations((a, b, c) for a, b, c in timed if a is not None),
        details={"Scoring": repr(scoring.name)} if scoring.name else {},
        is_automatic=scoring.is_automatic,
    )
    if scoring.format == _PROFUSION:
        return rows.replace(legend=labels.RK_CODES, epoch_seconds=length or EPOCH_SECONDS)
    onsets = np.array([_number(path, "Start", stage.start) for stage in stages])
    if scoring.format == _ALICE:
        end, last = times.number(found.settings.get("session", "")) or 0, onsets.max()
        durations = np.where(onsets == last, max(end - last, 0), 0)
        rows = rows.replace(until_next=True, open_end="" if end > last else "stated")
    elif scoring.format == _WONAMBI:
        durations = np.array([_number(path, "epoch_end", stage.end) for stage in stages]) - onsets
    else:
        durations = np.array([_number(path, "Duration", stage.end) for stage in stages])
    began = next(filter(None, map(found.settings.get, _STARTS)), "")
    if (moment := times.moment(began.rpartition(" ")[2])) and moment.seconds and moment.zone != 0:
        rows = rows.replace(recording_start=times.timeline(str(path), [moment]).start)
    return rows.replace(onsets=onsets, durations=durations)


def _parse(path: Path, text: str) -> _Collector:
    from defusedxml import DefusedXmlException, ElementTree

    # Counted first, since parsing as far as a limit takes seconds.
    limits.check_count(path, text.count("<") - text.count("</"), 5 * limits.MAX_ROWS, "XML elements")
    stages = re.finditer(r"<(?:\w{1,20}:)?(?:sleep)?stage[\s>/]", text, re.IGNORECASE)
    limits.check_count(path, sum(1 for _ in stages), limits.MAX_ROWS, "stages")
    collector = _Collector(path)
    parser = ElementTree.XMLParser(target=collector)
    # The text is decoded already, so its declaration no longer holds.
    begin = re.match(r"\s*(?:```\w*\s*)?(?:<\?xml[^>]*>)?", text, re.IGNORECASE)
    text = text[begin.end() if begin else 0 :].rstrip().removesuffix("```")
    try:
        for position in range(0, len(text), 2**20):
            parser.feed(text[position : position + 2**20])
        parser.close()
    except DefusedXmlException as error:
        raise InputError(f"{path}: it defines XML entities, which are refused as unsafe.") from error
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: its XML is damaged or cut short ({error}).") from error
    return collector


def _number(path: Path, element: str, text: str) -> float:
    value = times.number(text)
    if value is None:
        raise InputError(f"{path}: the <{element}> {text[:40]!r} is not a number of seconds.")
    return value
