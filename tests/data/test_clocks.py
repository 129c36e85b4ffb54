"""Clock changes, time zones, pauses, and recordings that are cropped."""

import datetime
import warnings

import numpy as np
import pytest

from jsleep import data
from jsleep.errors import InputError
from tests.data.writers import FORMATS, STAGES, START, WORDS, eeg, runs, write, write_edf

NIGHT = np.repeat([0, 1, 2, 3, 2, 4], [7, 3, 20, 12, 8, 10]).tolist() * 8  # Four hours.
MIDNIGHT = datetime.datetime(2021, 3, 28)


def read(path, start=MIDNIGHT, epochs=480, **options):
    hypnogram = data.read_hypnogram(path, **options)
    return data.night_from_array(eeg(30 * epochs, 4), 4, hypnogram, fs=4, start=start).stages.tolist()


def table(tmp_path, head, template, jump=0, at=240, shift=0, changes_only=False):
    """The clock is `shift` seconds off, and a further `jump` from the epoch `at`."""

    def shown(i):
        return MIDNIGHT + datetime.timedelta(seconds=30 * i + shift + jump * (i >= at))

    spans = runs(NIGHT) if changes_only else [(i, 1, stage) for i, stage in enumerate(NIGHT)]
    lines = [
        template.format(n=i + 1, t=shown(i), u=shown(i + n), d=30 * n, w=WORDS[s], zone=1 + (i >= at))
        for i, n, s in spans
    ]
    return write(tmp_path / "h.csv", "\n".join([head, *lines]))


@pytest.mark.parametrize("jump", [3600, -3600])
@pytest.mark.parametrize(
    ("head", "template", "changes_only"),
    [
        ("epoch,clock,stage", "{n},{t:%T},{w}", False),
        ("epoch,clock,duration,stage", "{n},{t:%T},{d},{w}", True),
        ("", "{n},{t:%F %T},{w}", False),
        ("clock,stage", "{t:%T},{w}", False),
        ("start,end,stage", "{t:%F %T},{u:%F %T},{w}", False),
        ("clock,duration,event", "{t:%T},{d},{w}\n{t:%T},4,Arousal", True),
    ],
)
def test_a_change_of_the_clock_is_named_and_undone(tmp_path, head, template, changes_only, jump):
    with pytest.warns(UserWarning, match="h.csv: its clock jumps from 01:5.*an hour.*summer time"):
        assert read(table(tmp_path, head, template, jump, changes_only=changes_only)) == NIGHT


def test_numbers_that_are_an_hour_from_the_clock_all_night(tmp_path):
    path = table(tmp_path, "epoch,clock,stage", "{n},{t:%T},{w}", shift=3600)
    with pytest.raises(InputError, match=r"differ by an hour.*offset:-3600"):
        read(path, epochs=600)
    assert read(path, epochs=600, hypnogram_options="offset:0") == [-1] * 120 + NIGHT
    assert read(path, hypnogram_options="offset:-3600") == read(path, hypnogram_options="clock:none") == NIGHT


@pytest.mark.parametrize("hours", [1, 2])
@pytest.mark.parametrize("name", ["edf-plus", "domino", "rdann"])
def test_a_clock_that_is_hours_ahead_within_a_longer_recording(tmp_path, name, hours):
    path = FORMATS[name](tmp_path / "h", NIGHT, MIDNIGHT + datetime.timedelta(hours=hours))
    with pytest.raises(InputError, match=f"starts {hours} h after.*offset:-{3600 * hours}.*offset:0"):
        read(path, epochs=720)
    assert read(path, epochs=720, hypnogram_options={"offset": -3600 * hours}) == NIGHT + [-1] * 240
    assert read(path, epochs=720, hypnogram_options="offset:0")[120 * hours :][:480] == NIGHT


@pytest.mark.filterwarnings("ignore:.*120 of the recording outside")
def test_a_late_start_is_believed_off_the_hour_or_with_epoch_numbers(tmp_path):
    assert read(table(tmp_path, "clock,stage", "{t:%T},{w}", shift=3480), epochs=596) == [-1] * 116 + NIGHT
    path = table(tmp_path, "epoch,clock,stage", "{n},{t:%T},{w}")
    header, *lines = path.read_text().split("\n")
    assert read(write(path, "\n".join([header, *lines[120:]]))) == [-1] * 120 + NIGHT[120:]


def test_a_row_out_of_order_is_no_change_of_the_clock(tmp_path):
    path = table(tmp_path, "clock,stage", "{t:%T},{w}")
    lines = path.read_text().split("\n")
    lines[250:252] = lines[251], lines[250]
    assert read(write(path, "\n".join(lines))) == NIGHT


def test_stated_offsets_settle_it(tmp_path):
    assert read(table(tmp_path, "time,stage", "{t:%FT%T}+0{zone}:00,{w}", 3600)) == NIGHT


def test_a_list_of_changes_may_hide_the_lost_hour(tmp_path):
    path = table(tmp_path, "clock,stage", "{t:%T},{w}", 3600, changes_only=True)
    with pytest.warns(UserWarning, match="forward an hour"):
        assert read(path) == NIGHT
    with pytest.raises(InputError, match="summer time may have begun"):
        read(path, epochs=630)


@pytest.mark.parametrize("at", [100, 240])
def test_an_hour_that_the_recording_holds_stays_missing(tmp_path, at):
    path = table(tmp_path, "clock,stage", "{t:%T},{w}", 3600, at=at)
    assert read(path, epochs=600) == NIGHT[:at] + [-1] * 120 + NIGHT[at:]


def test_a_pause_that_the_recording_lacks_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"40 epochs past the end.*for a pause"):
        read(table(tmp_path, "clock,stage", "{t:%T},{w}", 1200, at=100))


def test_the_date_tells_a_pause_from_summer_time(tmp_path):
    path = table(tmp_path, "time,stage", "{t:%F %T},{w}", 3600)
    with pytest.raises(InputError, match=r"summer time may have begun.*offset:0"):
        read(path, epochs=630)
    paused = NIGHT[:240] + [-1] * 120 + NIGHT[240:] + [-1] * 30
    assert read(path, epochs=630, hypnogram_options="offset:0") == paused
    write(path, path.read_text().replace("03-28", "03-10"))
    assert read(path, start=MIDNIGHT.replace(day=10), epochs=630) == paused


def test_a_dated_pause_of_over_half_a_day(tmp_path):
    path = write(
        tmp_path / "h.csv", "time,duration,stage\n2021-03-10 06:00:00,60,W\n2021-03-10 22:00:00,60,N2"
    )
    assert data.read_hypnogram(path).stages.tolist() == [0, 0] + [-1] * (16 * 120 - 2) + [2, 2]


@pytest.mark.filterwarnings("ignore:.*epoch numbers are used, unless")
def test_the_recordings_length_says_whether_it_holds_a_pause(tmp_path):
    path = table(tmp_path, "epoch,time,stage", "{n},{t:%F %T},{w}", 600)
    assert read(path) == NIGHT
    assert read(path, epochs=500) == NIGHT[:240] + [-1] * 20 + NIGHT[240:]
    with pytest.raises(InputError, match=r"epoch:none.*clock:none"):
        read(path, epochs=540)


@pytest.mark.parametrize(("hours", "zone"), [(1, r"\+1"), (-5, "-5"), (5.5, r"\+5.5"), (10, r"\+10")])
@pytest.mark.parametrize(
    ("head", "template"), [("time,stage", "{t:%FT%T}Z,{w}"), ("Time (UTC),stage", "{t:%T},{w}")]
)
def test_utc_is_named(tmp_path, head, template, hours, zone):
    path = table(tmp_path, head, template, shift=-3600 * hours)
    with pytest.warns(
        UserWarning, match=f"times are UTC.*local time is UTC{zone},.*offset:{3600 * hours:.0f}"
    ):
        assert read(path) == NIGHT
    assert read(path, hypnogram_options={"offset": 3600 * hours}) == NIGHT


def test_utc_that_fits_at_both_ends_is_local_time(tmp_path):
    path = table(tmp_path, "time,stage", "{t:%FT%T}+00:00,{w}")
    assert read(path) == NIGHT
    with pytest.raises(InputError, match=r"times are UTC.*offset"):
        read(path, epochs=600)
    with pytest.raises(InputError, match="dates differ"):
        read(path, start=MIDNIGHT.replace(day=21))


@pytest.mark.parametrize(("shift", "end"), [(-1200, "start"), (1200, "end")])
def test_an_overhang_at_one_end_with_the_other_uncovered(tmp_path, shift, end):
    path = table(tmp_path, "time,stage", "{t:%F %T},{w}", shift=shift)
    with pytest.raises(InputError, match=f"40 scored epochs overhang the {end}.*offset:{-shift}"):
        read(path)
    assert read(path, hypnogram_options=f"offset:{-shift}") == NIGHT


PAUSED = {
    "numbers": "epoch,clock,stage\n"
    + "".join(
        f"{i + 1},{START + datetime.timedelta(seconds=30 * i + 120 * (i > 3)):%T},{WORDS[s]}\n"
        for i, s in enumerate(STAGES)
    ),
    "allscore": "23:58:00.00\tSTART RECORDING\n23:58:00.00\tSTAGE - W\n23:58:30.00\tSTAGE - N1\n"
    "23:59:30.00\tSTAGE - N2\n00:00:00.00\tPAUSED\n00:02:00.00\tRECORDING RESUMED\n00:02:00.00\tSTAGE - N2\n"
    "00:02:30.00\tSTAGE - N3\n00:03:30.00\tSTAGE - N2\n00:04:00.00\tSTAGE - R\n",
}


@pytest.mark.parametrize("name", PAUSED)
def test_a_pause_is_closed_unless_the_recording_has_the_gap(recording, tmp_path, name):
    path = write(tmp_path / "h.txt", PAUSED[name])
    with pytest.warns(UserWarning, match="120 s"):
        hypnogram = data.read_hypnogram(path)
    assert data.load_night(recording, hypnogram).stages.tolist() == STAGES
    with_gap = write_edf(tmp_path / "gap.edf", onsets=[*range(120), *range(240, 420)])
    with warnings.catch_warnings(action="ignore"):
        assert data.load_night(with_gap, hypnogram).stages.tolist() == STAGES[:4] + [-1] * 4 + STAGES[4:]


@pytest.mark.parametrize("name", ["words", "onsets-tsv", "remlogic", "edf-plus", "alice", "allscore", "vis"])
def test_a_cropped_raw_keeps_its_place(recording, tmp_path, name):
    import mne

    raw, path = mne.io.read_raw_edf(recording, verbose="error"), FORMATS[name](tmp_path / "h", STAGES)
    assert data.load_night(raw.copy().crop(120), path).stages.tolist() == STAGES[4:]
    night = data.load_night(raw.copy().crop(100), path)
    assert (night.offset, night.stages.tolist()) == (20, STAGES[4:])
    if name not in ("words", "vis"):
        assert data.load_night(raw.copy().crop(60, 180), path).stages.tolist() == STAGES[2:6]


def test_a_list_that_was_cut_like_the_raw(recording, tmp_path):
    import mne

    raw = mne.io.read_raw_edf(recording, verbose="error").crop(120)
    assert data.load_night(raw, FORMATS["words"](tmp_path / "h", STAGES[4:])).stages.tolist() == STAGES[4:]
    path = FORMATS["onsets-tsv"](tmp_path / "h", STAGES[4:])
    with pytest.raises(InputError, match=r"120 s were cropped.*offset:120"):
        data.load_night(raw, path)
    assert data.load_night(raw, path, hypnogram_options="offset:120").stages.tolist() == STAGES[4:]


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("tmin", [0, 30, 60, 89.5, 90, 100, 150, 210])
@pytest.mark.parametrize("tmax", [240, 270, None])
def test_a_raw_may_be_cropped_anywhere(recording, tmin, tmax, dated):
    import mne

    raw = mne.io.read_raw_edf(recording, verbose="error")
    notes = mne.Annotations(
        *zip(*((30 * i, 30 * n, f"Sleep stage {WORDS[s]}") for i, n, s in runs(STAGES)), strict=True)
    )
    raw = (raw if dated else raw.set_meas_date(None)).set_annotations(notes).crop(tmin, tmax)
    night = data.load_night(raw, raw.annotations)
    first = round((tmin + night.offset) / 30)
    assert night.stages.tolist() == STAGES[first : first + len(night.stages)]
    assert first + len(night.stages) == (tmax or 300) // 30


@pytest.mark.parametrize("name", ["words", "profusion", "onsets-tsv"])
def test_a_hypnogram_as_long_as_the_stored_samples_passes_over_a_gap(tmp_path, name):
    recording = write_edf(tmp_path / "gap.edf", onsets=[*range(120), *range(240, 420)])
    with_gap = STAGES[:4] + [-1] * 4 + STAGES[4:]
    with warnings.catch_warnings(action="ignore"):
        for stages in (STAGES, with_gap):
            assert (
                data.load_night(recording, FORMATS[name](tmp_path / "h", stages)).stages.tolist() == with_gap
            )
        with pytest.raises(InputError, match=r"paused for 120 s.*offset:0"):
            data.load_night(recording, FORMATS[name](tmp_path / "h", STAGES[:7]))


def test_a_file_that_starts_after_its_origin(recording, tmp_path):
    import mne

    raw = mne.io.read_raw_edf(recording, verbose="error").crop(60)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    whole, part = (
        FORMATS["onsets-tsv"](tmp_path / "a", STAGES),
        FORMATS["onsets-tsv"](tmp_path / "b", STAGES[:9]),
    )
    assert data.load_night(tmp_path / "a_raw.fif", whole).stages.tolist() == STAGES[2:]
    with pytest.raises(InputError, match=r"60 s were cropped.*offset:60"):
        data.load_night(tmp_path / "a_raw.fif", part)
