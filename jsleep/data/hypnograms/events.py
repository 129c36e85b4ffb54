"""Telling the stages of a list from its other events: by the label, and then by where the row lies in time."""

import enum
import re

import numpy as np

from jsleep.data.hypnograms import labels
from jsleep.data.hypnograms.grid import are_multiples
from jsleep.data.hypnograms.rows import Rows
from jsleep.data.night import EPOCH_SECONDS

_SHORTEST_EPOCH = 10
# Matched at the start of a word.
_OTHER_EVENTS = re.compile(
    r"\b(?:\w*arous|\w*apn[oeéö]|hypopn|hypovent|desat|rel\w*desat|resp|rera\b|cheyne|periodic|flow ?limit|snor"
    r"|schnarch|[oc]a\b|s[ap]o2|oxy|\w*co2|p?lms?\b|plm|limb|legs?\b|\w*movement|bewegung|brux|cough|swallow"
    r"|lights\b|light ?(?:on|off|out)|licht (?:an|aus)|lumi[eè]re|\w*position|supine|prone|upright|sitting"
    r"|(?:left|right)\b|body|spindle|k ?complex|m?cap\b|sawtooth|vertex|spike|seizure|tachy|brady|asystol"
    r"|arrhyth|e[ck]g\b|heart|pulse|art[ei]fa[ck]t|bad\b|edge\b|boundary|new segment|signal|sensor|electrode"
    r"|imped|(?:bio ?)?calib|biocal|cal\b|eyes?\b|blink|look\b|montage|gain\b|filter|video|photic|hypervent"
    r"|(?:c|bi|a)pap|pressure|mask|recording|(?:start|end|stop|beginning) (?:of )?(?:the )?(?:study|test|night|nap)"
    r"|nap\b|analysis|paused?\b|resumed?\b|stimulus|trigger|marker|comment|custom user event|bathroom|toilet)"
)
# Words for more than one stage.
_VAGUE = re.compile(r"(?:light|quiet|active|core|n(?:on)?rem|nr)(?:sleep)?|a?sleep|[qa]s|[ns]")


class Kind(enum.IntEnum):
    """What a label can be.

    `DECLARED` says itself that it is a stage, as `Sleep stage 2` does. `EITHER` may be an unscored epoch or a passing
    event, as `Artefact` may. `VAGUE` may be one of several stages, as `Light` may.
    """

    DECLARED = enum.auto()
    WORD = enum.auto()
    CODE = enum.auto()
    UNSCORED = enum.auto()
    EITHER = enum.auto()
    VAGUE = enum.auto()
    EVENT = enum.auto()
    UNKNOWN = enum.auto()


def is_other_event(label: str) -> bool:
    """Whether it is a familiar event, such as an arousal, and no word in it names a stage."""
    text = re.sub(r"[\W_]+", " ", labels.key(label[:200]))
    words = text.split()
    has_stage = re.search(r"\b(?:stage|nrem|non ?(?:rem|rapid)|light sleep)", text) or any(
        labels.is_scored_word(word) for i, word in enumerate(words) if i == 0 or len(word) > 1
    )
    return bool(_OTHER_EVENTS.search(text)) and not has_stage


def kind(label: str, legend: labels.Legend) -> Kind:
    name = legend.get(labels.key(label)) or labels.stage_name(label)
    if name == labels.EVENT:
        return Kind.EVENT
    if labels.is_declared(label):
        return Kind.DECLARED
    if labels.is_blank(label) or (name == "?" and is_other_event(label)):
        return Kind.EITHER
    if name == "?":
        return Kind.UNSCORED
    if name:
        return Kind.WORD
    if labels.is_code(label):
        return Kind.CODE
    if _VAGUE.fullmatch(re.sub(r"[\W_]", "", labels.key(label))):
        return Kind.VAGUE
    return Kind.EVENT if is_other_event(label) else Kind.UNKNOWN


def classified(rows: Rows, user: labels.Legend) -> tuple[Rows, np.ndarray]:
    """The rows, marked if they list other events among the stages, and the `Kind` of each."""
    by_label = {label: kind(label, {**rows.legend, **user}) for label in set(rows.labels)}
    kinds = np.array([by_label[label] for label in rows.labels], int)
    has_events = rows.has_events or (len(rows.onsets) > 0 and Kind.EVENT in by_label.values())
    # Digits are the stages between W and R, but not beside words for those stages.
    words = {labels.stage_name(label) for label in by_label if by_label[label] <= Kind.WORD}
    if has_events and words - {None, "W", "REM", "?"}:
        kinds[kinds == Kind.CODE] = Kind.UNKNOWN
    return rows.replace(has_events=has_events), kinds


def are_stages(rows: Rows, kinds: np.ndarray) -> np.ndarray:
    """Which rows are stages. How often a label occurs plays no part.

    A bare `REM` may be one eye movement, `Wake` a technician's note, `2` a trigger and `Movement` a twitch.
    Such a row is a stage if it lasts most of an epoch, or else starts one that no other stage holds.
    """
    onsets, durations, epoch_seconds = rows.onsets, rows.durations, rows.epoch_seconds
    named, declared = kinds <= Kind.CODE, kinds == Kind.DECLARED
    if not rows.has_events:  # Decoding refuses a row that is no stage. But a `Movement` may come at any time.
        on_grid = _starts_epoch(onsets, named, declared, epoch_seconds)
        return np.ones(len(kinds), bool) if on_grid is None else on_grid | (kinds != Kind.EITHER)
    lasting = durations >= min(_SHORTEST_EPOCH, 0.9 * (epoch_seconds or EPOCH_SECONDS))
    sure = declared | (named & lasting)
    # Cropping at a change of stage leaves the stage before, with no length, at the onset of the next.
    sure &= (durations > 0) | ~np.isin(onsets, onsets[sure & (durations > 0)])
    on_grid = _starts_epoch(onsets, named, sure, epoch_seconds)
    if on_grid is None:
        if not (kinds < Kind.CODE).any() and not sure.any() and not named.all():
            return sure  # Numbers at odd times among other events are triggers.
        on_grid = np.ones(len(kinds), bool)
    is_long = (sure | (kinds == Kind.UNSCORED)) & (durations >= EPOCH_SECONDS / 2)
    sure &= declared | is_long | (on_grid & ~_within(onsets, durations, is_long))
    stages = sure | (named & on_grid & ~_within(onsets, durations, sure | is_long))
    if not stages.any():
        return stages
    is_like_them = (stages & lasting).any() or (durations <= durations[stages].max()) | (
        durations % EPOCH_SECONDS == 0
    )
    unscored = np.isin(kinds, (Kind.UNSCORED, Kind.EITHER, Kind.VAGUE))
    return stages | (unscored & on_grid & is_like_them & ~_within(onsets, durations, stages))


def _starts_epoch(
    onsets: np.ndarray, named: np.ndarray, sure: np.ndarray, epoch_seconds: float | None
) -> np.ndarray | None:
    """Which onsets are on the grid that most of the `named` or `sure` rows share; None if they share none."""
    for basis in (named, sure):
        for length in (epoch_seconds,) if epoch_seconds else (EPOCH_SECONDS, 20):
            if not basis.any():
                continue
            phases, counts = np.unique(onsets[basis].round() % length, return_counts=True)
            on_grid = are_multiples(onsets - phases[counts.argmax()], length)
            if on_grid[basis].mean() < 0.75:
                continue
            # After a pause the grid starts anew, which three stages in step with each other show.
            order = np.flatnonzero(named)[np.argsort(onsets[named], kind="stable")]
            steps = np.diff(onsets[order])
            in_step = are_multiples(steps, length) & (steps > length / 2)
            for shift in range(3):
                on_grid[order[np.flatnonzero(in_step[1:] & in_step[:-1]) + shift]] = True
            return on_grid
    return None


def _within(onsets: np.ndarray, durations: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Which rows start with one of the rows `spans`, or while it lasts."""
    order = np.flatnonzero(spans)[np.argsort(onsets[spans], kind="stable")]
    ends = np.maximum.accumulate(onsets[order] + np.maximum(durations[order] - 1, 0.5))
    return onsets < np.append(-np.inf, ends)[np.searchsorted(onsets[order], onsets + 0.5)]
