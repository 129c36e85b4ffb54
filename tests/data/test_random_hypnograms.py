"""Random hypnograms in random dress give the right stages or a refusal. A warning excuses nothing."""

import dataclasses
import datetime
import json
import random
import warnings

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jsleep import data
from jsleep.errors import InputError
from tests.data.writers import FORMATS, START, eeg, runs, write, write_annotations

# W, N1, N2, N3, REM, unscored.
SPELLINGS = [
    ["W", "N1", "N2", "N3", "R", "?"],
    ["Wake", "Stage 1", "Stage 2", "Stage 3", "REM", "Unscored"],
    ["Wake", "Stage1", "Stage2", "Stage3", "REM", "UnknownStage"],
    ["W", "1", "2", "3", "R", "MT"],
    ["0", "1", "2", "3", "5", "9"],
    ["0", "1", "2", "3", "r", "m"],
    ["Sleep stage W", "Sleep stage 1", "Sleep stage 2", "Sleep stage 3", "Sleep stage R", "Movement time"],
    ["SLEEP-S0", "SLEEP-S1", "SLEEP-S2", "SLEEP-S3", "SLEEP-REM", "SLEEP-UNSCORED"],
    ["STAGE - W", "STAGE - N1", "STAGE - N2", "STAGE - N3", "STAGE - R", "STAGE - NO STAGE"],
    ["Awake", "NREM1", "NREM2", "SWS", "REM sleep", "Artefact"],
    ["Wach", "S1", "S2", "S4", "Rem", "A"],
    ["Wake", "Light", "N2", "Deep", "Dreaming", "Unsure"],
]
KNOWN_EVENTS = ["Arousal", "Obstructive Apnea", "Lights off", "Desaturation", "PLM", "Position: supine"]
TRICKY_EVENTS = ["REM", "Wake", "2", "Movement", "Artifact", "patient asks for water", "R"]
HEADINGS = {
    "seconds": ["onset", "Start (s)", "latency"],
    "minutes": ["onset (min)"],
    "epoch": ["Epoch"],
    "clock": ["Start Time", "clock"],
    "dated": ["timestamp"],
    "utc": ["timestamp"],
    "duration": ["duration", "Duration (seconds)"],
    "label": ["stage", "event", "type", "Annotation"],
}


@dataclasses.dataclass
class Dress:
    spelling: list[str]
    container: str
    times: tuple[str, ...]
    merges_runs: bool
    durations: str
    events: list[str]
    has_header: bool
    summer_time: int

    @property
    def is_plain(self):
        """Whether nothing in it calls for a refusal."""
        is_known = self.spelling != SPELLINGS[-1] and "0" not in self.spelling and self.has_header
        has_traps = self.events == TRICKY_EVENTS or self.summer_time or "utc" in self.times
        return is_known and not has_traps and (self.durations == "true" or not self.merges_runs)


DRESSES = st.builds(
    Dress,
    spelling=st.sampled_from(SPELLINGS),
    container=st.sampled_from([",", ";", "\t", "json", "edf"]),
    times=st.sampled_from(
        [("seconds",), ("minutes",), ("epoch",), ("clock",), ("dated",), ("utc",), ("epoch", "clock")]
    ),
    merges_runs=st.booleans(),
    durations=st.sampled_from(["true", "none", "zero", "some zero"]),
    events=st.sampled_from([[], KNOWN_EVENTS, TRICKY_EVENTS]),
    has_header=st.booleans(),
    summer_time=st.sampled_from([0, 0, 0, 3600, -3600]),
)


def written(path, stages, dress, start, rng):
    """The clock changes at 02:00, or at 03:00 back to 02:00."""
    spans = runs(stages) if dress.merges_runs else [(i, 1, stage) for i, stage in enumerate(stages)]
    chance = {"true": 1, "none": 0, "zero": 0, "some zero": 0.5}[dress.durations]
    notes = [(30 * i, 30 * n * (rng.random() < chance), dress.spelling[stage]) for i, n, stage in spans]
    # An event that starts an epoch under a stage's name is a stage to any reader.
    is_tricky = dress.events == TRICKY_EVENTS
    events = [] if is_tricky and "epoch" in dress.times else dress.events
    for _ in range(rng.choice([1, 3, len(stages)]) if events else 0):
        onset = 30 * rng.randrange(len(stages)) + rng.randrange(3 * is_tricky, 28)
        notes.append((onset, rng.choice([0, 1, 4, 12]) * (dress.durations != "none"), rng.choice(events)))
    notes.sort(key=lambda note: note[0])
    if dress.container == "edf":
        return write_annotations(path, notes, start=start)

    def record(onset, duration, label):
        true = start + datetime.timedelta(seconds=onset)
        has_changed = 12 > true.hour >= (2 if dress.summer_time > 0 else 3)
        shown = true + datetime.timedelta(seconds=dress.summer_time * has_changed)
        times = {
            "seconds": onset,
            "minutes": round(onset / 60, 4),
            "epoch": onset // 30 + 1,
            "clock": f"{shown:%H:%M:%S}",
            "dated": f"{shown:%Y-%m-%d %H:%M:%S}",
            "utc": f"{true - datetime.timedelta(hours=2):%Y-%m-%dT%H:%M:%S}Z",
        }
        return [*(times[kind] for kind in dress.times), *[duration] * (dress.durations != "none"), label]

    duration = [] if dress.durations == "none" else ["duration"]
    header = [rng.choice(HEADINGS[k]) for k in (*dress.times, *duration, "label")]
    records = [record(*note) for note in notes]
    if dress.container == "json":
        return write(
            path, json.dumps([dict(zip(header, r, strict=True)) if dress.has_header else r for r in records])
        )
    lines = [dress.container.join(map(str, row)) for row in [header] * dress.has_header + records]
    return write(path, "\n".join(lines))


@settings(max_examples=300)
@given(dress=DRESSES, seed=st.integers(0, 2**32))
def test_no_stage_is_wrong(tmp_path_factory, dress, seed):
    rng, stages = random.Random(seed), [0] * 2
    for _ in range(rng.randint(5, 30)):
        others = [stage for stage in (0, 1, 2, 2, 2, 3, 4, -1) if stage != stages[-1]]
        stages += [rng.choice(others)] * rng.choice([1, 1, 2, 3, 7, 20])
    start = datetime.datetime(2021, 3, 28, rng.choice([0, 2, 3])) - datetime.timedelta(
        seconds=30 * rng.randint(1, 40)
    )
    if dress.summer_time > 0 and start.hour == 2:  # No such time on that day.
        start -= datetime.timedelta(hours=1)
    path = written(tmp_path_factory.getbasetemp() / "random.scoring", stages, dress, start, rng)
    signal = np.tile([20.0, -20, 5, -5, 0, 10], 5 * len(stages))
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        try:
            read = data.night_from_array(signal, 1, path, fs=1, start=start).stages.tolist()
        except InputError as error:
            read = None
            assert path.name in str(error)
    assert all(path.name in str(doubt.message) for doubt in doubts)
    # A reader that refused everything must not pass.
    assert read == stages or (read is None and not dress.is_plain)


@settings(max_examples=150)
@given(
    name=st.sampled_from(
        ["words", "codes", "epochs-csv", "edf-plus", "domino", "hmc", "alice", "allscore", "rdann"]
    ),
    first=st.sampled_from([0, 0, 1, 3, 40]),
    cut=st.sampled_from([0, 0, 1, 3, 40]),
    error=st.sampled_from([0, 0, 0, 3600, -3600, 7200, 12 * 3600, 86_400, 7 * 86_400 + 600]),
    seed=st.integers(0, 2**32),
)
def test_no_hypnogram_is_misplaced(tmp_path_factory, name, first, cut, error, seed):
    """It is scored from the epoch `first` to `cut` before the end, by a clock that is `error` seconds ahead."""
    truth = np.repeat(np.random.default_rng(seed).permutation(np.arange(75) % 5), 4).tolist()
    scored = truth[first : len(truth) - cut]
    start = START + datetime.timedelta(seconds=30 * first + error)
    path = FORMATS[name](tmp_path_factory.getbasetemp() / "placed.scoring", scored, start)
    is_list, has_date = name in ("words", "codes", "epochs-csv"), name != "allscore"
    assume(has_date or error != 86_400)
    try:
        with warnings.catch_warnings(action="ignore"):
            read = data.night_from_array(eeg(9000, 1), 1, path, fs=1, start=START).stages.tolist()
    except InputError as refusal:
        assert "offset" in str(refusal) or "duration:none" in str(refusal)
        says_when = name in ("edf-plus", "domino", "rdann")
        assert (first or cut) if is_list else (error or (not says_when and (first or cut)))
        return
    assert read[: len(truth) - cut] == [-1] * first + scored
    # A list of changes does not say where it stops.
    assert set(read[len(truth) - cut :]) <= {-1, scored[-1] if name in ("alice", "allscore") else -1}
