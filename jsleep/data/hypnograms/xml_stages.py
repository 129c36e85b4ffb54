"""Stages from XML: Compumedics Profusion, the National Sleep Research Resource, Alice, Wonambi and Luna."""

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jsleep.data import limits
from jsleep.data.hypnograms import cells, labels, times
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.night import EPOCH_SECONDS
from jsleep.data.recordings import lights
from jsleep.errors import InputError

_MAX_DEPTH = 100
_PROFUSION, _NSRR, _ALICE = "Profusion XML", "NSRR XML", "Alice RML"
_WONAMBI, _LUNA = "Wonambi XML", "Luna XML"
_STARTS = ("clocktime", "recordingstart", "start_time", "starttime")
_FIELDS = ("eventtype", "eventconcept", "name", "start", "duration", "epoch_start", "epoch_end", "stage")
# A label, its start, and its duration, or in Wonambi's files its end.
_Event = tuple[str, str, str]


class _Collector:
    """A parser target that keeps the stages and the other events, so that no tree is built.

    `scorings` go by format and name: Alice keeps several, and Wonambi one for each rater.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.scorings: dict[tuple[str, str], list[_Event]] = collections.defaultdict(list)
        self.other_events: list[_Event] = []
        self.settings: dict[str, str] = {}
        self._open: list[str] = []
        self._fields: dict[str, str] = collections.defaultdict(str)
        self._text: list[str] = []

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._open.append(tag.rpartition("}")[2])
        self._text = []
        limits.check_count(self.path, len(self._open), _MAX_DEPTH, "levels of XML")
        name = self._open[-1].casefold()
        given = collections.defaultdict(str, {key.casefold(): value for key, value in attributes.items()})
        if name == "stage" and "type" in given:
            self.scorings[_ALICE, "/".join(self._open[-3:-1])].append((given["type"], given["start"], "0"))
        elif name in ("rater", "event_type"):
            self.settings[name] = given["name"] or given["type"]
        elif name in ("scoredevent", "epoch", "event", "instance"):
            self._fields = given | {"name": given["type"]}

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        name, text, fields = self._open.pop().casefold(), "".join(self._text).strip(), self._fields
        self._text = []
        parent = self._open[-1].casefold() if self._open else ""
        if name == "sleepstage":
            self.scorings[_PROFUSION, ""].append((text, "", ""))
        elif name == "epoch" and "stage" in fields:
            stage = fields["stage"], fields["epoch_start"], fields["epoch_end"]
            self.scorings[_WONAMBI, self.settings.get("rater", "")].append(stage)
        elif name in ("scoredevent", "event"):
            concept, kind = fields["eventconcept"], fields["eventtype"].casefold()
            is_stage = "stag" in kind or (
                labels.is_scored_word(concept) and (not kind or labels.is_declared(concept))
            )
            label = concept or fields["name"] or self.settings.get("event_type", "")
            events = self.scorings[_NSRR, ""] if is_stage else self.other_events
            events.append((label, fields["start"], fields["duration"]))
        elif name == "instance":  # Its class is the stage, or else a word such as SleepStage.
            label = fields["name" if cells.role(fields["class"]) == "stage" else "class"]
            self.scorings[_LUNA, ""].append((label, fields["start"], fields["duration"] or "0"))
        elif name == "duration" and parent == "session":
            self.settings["session"] = "" if "session" in self.settings else text
        elif name in ("epochlength", "sleepstages", *_STARTS):
            self.settings.setdefault(name, text)
        elif name in _FIELDS:
            fields[name] = text


def read(path: Path, text: str) -> list[Rows]:
    """Each scoring with a scored epoch in it. A program's is left out where a person's is there."""
    found = _parse(path, text)
    if not found.scorings:
        raise labels.NoStagesError(
            f"{path}: it holds no sleep stages as Profusion, NSRR, Alice, Wonambi or Luna write them in XML."
        )
    scorings = [
        _rows(path, found, *key) for key in sorted(found.scorings, key=lambda key: key[0] != _PROFUSION)
    ]
    filled = [rows for rows in scorings if set(map(labels.stage_name, rows.labels)) != {"?"}]
    return [rows for rows in filled if not rows.is_automatic] or filled or scorings[:1]


def _rows(path: Path, found: _Collector, form: str, name: str) -> Rows:
    (texts, starts, ends), settings = zip(*found.scorings[form, name], strict=True), found.settings
    stated = settings.get("epochlength")
    length = float(_seconds(path, "EpochLength", [stated])[0]) if stated else None
    if length is not None and length <= 0:
        raise InputError(f"{path}: its EpochLength is {stated!r}.")
    others = [
        (times.number(start), times.number(end) or 0, label) for label, start, end in found.other_events
    ]
    said = lights.from_annotations((start, span, label) for start, span, label in others if start is not None)
    rows = Rows(
        source=str(path),
        format=form,
        labels=texts,
        has_events=form == _LUNA,
        epoch_seconds=length,
        other_events=[label for *_, label in others],
        lights=None if form == _LUNA else said,
        details={"Scoring": repr(name)} if name else {},
        is_automatic=form == _ALICE and "machine" in name.casefold(),
    )
    if form == _PROFUSION:
        # Without Profusion's <SleepStages> around them, the codes need a legend.
        legend = labels.RK_CODES if "sleepstages" in settings else {}
        return rows.replace(legend=legend, starts_by_format=True, epoch_seconds=length or EPOCH_SECONDS)
    onsets = _seconds(path, "Start", starts)
    if form == _ALICE:
        end, last = times.number(settings.get("session", "")) or 0, onsets.max()
        durations = np.where(onsets == last, max(end - last, 0), 0)
        rows = rows.replace(until_next=True, open_end="" if end > last else "stated")
    elif form == _WONAMBI:
        durations = _seconds(path, "epoch_end", ends) - onsets
    else:
        durations = _seconds(path, "Duration", ends)
    began = next(filter(None, map(settings.get, _STARTS)), "")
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
    try:
        # The text is decoded already, so its declaration no longer holds.
        parser.feed(re.sub(r"(?i)\A\s*<\?xml[^>]*>", "", text))
        parser.close()
    except DefusedXmlException as error:
        raise InputError(f"{path}: it defines XML entities, which are refused as unsafe.") from error
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: its XML is damaged or cut short ({error}).") from error
    return collector


def _seconds(path: Path, element: str, texts: Sequence[str]) -> np.ndarray:
    values = [times.number(text) for text in texts]
    if None in values:
        raise InputError(
            f"{path}: the <{element}> {texts[values.index(None)][:40]!r} is not a number of seconds."
        )
    return np.array(values)
