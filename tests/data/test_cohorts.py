import json
import subprocess
import sys
import unicodedata

import numpy as np
import pytest

from jsleep import data
from jsleep.errors import InputError
from jsleep.simulator import SimulatedCohort
from tests.data.writers import FORMATS, STAGES, eeg, write, write_annotations, write_edf, write_night

OTHER = STAGES[::-1]


def subjects(cohort):
    return {entry.name: entry.subject for entry in cohort.entries}


def stages(cohort, channels=()):
    return [cohort.load(entry, channels, 100).stages.tolist() for entry in cohort.entries]


@pytest.mark.parametrize(
    ("recording", "hypnogram", "name"),
    [
        ("s{}.edf", "s{}.txt", "s1"),
        ("s{}-PSG.EDF", "S{}_Hypnogram.TXT", "s1"),
        ("SN00{}.edf", "SN00{}_sleepscoring.txt", "SN001"),
        ("night {}.rec", "night {}.rec.XML", "night 1"),
        ("ucddb{}.dat", "ucddb{}_stage.eannot", "ucddb1"),
        ("subject{}.edf", "Hypnogram_AASM_subject{}.txt", "subject1"),
        ("edfs/v1/shhs-{}.edf", "annotations-events-nsrr/v1/shhs-{}-nsrr.xml", "shhs-1"),
        ("patient{}/psg.edf", "patient{}/hypnogram.csv", "patient1"),
        ("p{}/X17.edf", "p{}/Sleep profile.txt", "p1-X17"),
        ("a_{}.edf", "a_{}.txt", "a_1"),
    ],
)
def test_files_are_paired_by_name(tmp_path, recording, hypnogram, name):
    for number, scoring in ((10, OTHER), (1, STAGES)):
        write_night(tmp_path, recording.format(number), hypnogram.format(number), scoring)
    write(tmp_path / "README.txt", "Two nights.\nScored in 2021.")
    write(
        tmp_path / "participants.csv", "id,age,sex\n" + "".join(f"{i},3{i % 7},{i % 2}\n" for i in range(20))
    )
    write(tmp_path / "._s1.edf", "left by macOS")
    cohort = data.open_cohort(str(tmp_path))
    assert (cohort.name, cohort.problems, cohort.entries[0]) == (tmp_path.name, (), data.Entry(name, name))
    assert stages(cohort) == [STAGES, OTHER]
    assert cohort.prepare(np.array([0] * 99 + [-1, 2])).tolist() == [True] * 99 + [False, True]


def test_every_bad_file_is_reported_and_none_is_paired_by_count(tmp_path):
    write_night(tmp_path, "good.edf", "good.txt")
    write_edf(tmp_path / "lonely.edf")
    FORMATS["words"](tmp_path / "widow.txt", STAGES)
    write_night(tmp_path, "torn.edf", "torn.txt")
    FORMATS["epochs-csv"](tmp_path / "torn.csv", OTHER)
    write_night(tmp_path, "site1/night.edf", "site2/night.txt")
    write_edf(tmp_path / "good.rec")
    write(tmp_path / "brain.vhdr", "Brain Vision")
    write_night(tmp_path, "empty.edf", "empty.txt").write_bytes(b"")
    write_night(tmp_path, "cut.edf", "unused/.txt")
    write(tmp_path / "cut-Hypnogram.edf", "0       X")
    cohort = data.open_cohort(tmp_path)
    expected = [
        "brain.vhdr: it is not a BrainVision header",
        "good.rec: it seems to be the same night",
        "lonely.edf: it has no hypnogram",
        "disagree",
        "night.edf: it has no hypnogram",
        "widow.txt: this hypnogram has no recording",
        "night.txt: this hypnogram has no recording",
    ]
    assert [text in problem for text, problem in zip(expected, cohort.problems, strict=True)] == [True] * 7
    assert list(subjects(cohort)) == ["cut", "empty", "good"]
    assert cohort.choose_channels([["Fpz-Cz"]]) == ("C4-M1",)
    for entry, cause in zip(
        cohort.entries, ["cut-Hypnogram.edf", "empty.edf: the file is empty"], strict=False
    ):
        with pytest.raises(InputError, match=cause):
            cohort.load(entry, ["C4-M1"], 100)


def test_copies_that_agree_notes_and_embedded_stages(tmp_path):
    write_night(tmp_path, "a.edf", "a.txt")
    FORMATS["edf-plus"](tmp_path / "a_sleepscoring.edf", STAGES)
    write(tmp_path / "a_events.txt", "The electrode came loose.")
    write_edf(
        tmp_path / "b.edf", notes=[(30 * i, 30, f"Sleep stage {'W123R'[s]}") for i, s in enumerate(OTHER)]
    )
    cohort = data.open_cohort(tmp_path)
    assert (stages(cohort), cohort.problems) == ([STAGES, OTHER], ())


def test_the_channels_of_most_nights_are_chosen(tmp_path):
    for name, labels in {"a": ["O1"], "b": ["C4-M1", "C3-M2"], "c": ["C4-A1", "C3-A2"]}.items():
        write_night(tmp_path, f"{name}.edf", f"{name}.txt", channels={label: eeg() for label in labels})
    cohort = data.open_cohort(tmp_path)
    assert cohort.choose_channels([["Fpz-Cz"], ["C4-M1"]]) == ("C4-M1",)
    with pytest.raises(InputError, match=r"lacks 'Fpz-Cz'.*2 EEG channels.*'C4-M1', 'C3-M2'"):
        cohort.choose_channels([["Fpz-Cz"]])


def test_sleep_edf_has_its_subjects_and_its_preparation(tmp_path):
    folder = tmp_path / "sleep-edf-20"
    for night in ("SC4001E", "SC4002E", "ST7011J"):
        write_edf(folder / night[:2] / f"{night}0-PSG.edf")
        FORMATS["edf-plus"](folder / night[:2] / f"{night}C-Hypnogram.edf", STAGES)
    cohort = data.open_cohort(folder)
    assert subjects(cohort) == {"SC4001": "SC400", "SC4002": "SC400", "ST7011": "ST701"}
    assert cohort.name == "sleep-edf-20-subset"
    night = np.array([0] * 70 + [-1] * 5 + [2] + [0] * 70)
    assert np.flatnonzero(cohort.prepare(night)).tolist() == [*range(10, 70), *range(75, 136)]
    assert data.open_cohort(folder, trim_wake=False).prepare(night).sum() == 141
    assert list(subjects(data.open_cohort(folder, nights=["SC4002"]))) == ["SC4002"]
    with pytest.raises(InputError, match=r"no night ST7012. Did you mean ST7011"):
        data.open_cohort(folder, nights=["ST7012"])


@pytest.mark.parametrize("groups", [("subgroupI", "subgroupII", "subgroupIII"), ("1", "2", "3")])
def test_isruc_has_three_subgroups_and_two_scorers(tmp_path, groups):
    one, two, three = groups
    folders = [f"{one}/1", f"{one}/2", f"{one}/40", f"{two}/1/1", f"{two}/1/2", f"{three}/1", f"{three}/3"]
    for folder in folders:
        number = folder.split("/")[-1]
        write_edf(tmp_path / folder / f"{number}.rec")
        write(tmp_path / folder / f"{number}_1.txt", "\n".join("0112233255") + "\n\n")
        FORMATS["xlsx"](tmp_path / folder / f"{number}_2.xlsx", OTHER)
    write(tmp_path / one / "1/1_1.xlsx", "never opened")
    write(tmp_path / one / "2/2_1.txt", "\n".join("0000033333"))
    cohort = data.open_cohort(tmp_path)
    names = [folder.replace("/", "-") for folder in folders]
    assert subjects(cohort) == {name: f"{two}-1" if name.count("-") == 2 else name for name in names}
    assert (cohort.layout, cohort.problems) == ("ISRUC-Sleep", ())
    assert stages(cohort)[:2] == [STAGES, [0] * 5 + [3] * 5]
    assert stages(data.open_cohort(tmp_path, scorer=2)) == [OTHER] * 7
    with pytest.raises(InputError, match="no hypnogram of scorer 3"):
        data.open_cohort(tmp_path, scorer=3)


def test_mass_follows_its_annotations_and_derives_its_channel(tmp_path):
    notes = [(12 + 30 * i, 30, f"Sleep stage {'W123R'[s]}") for i, s in enumerate(STAGES[:9])]
    for night, label, suffix in (("0001", "EEG F4-LER", "Base"), ("0002", "EEG F4-CLE", "Annotations")):
        write_edf(
            tmp_path / f"01-03-{night} PSG.edf",
            {label: eeg(rate=256), "EOG Left Horiz": eeg(rate=256, seed=1)},
        )
        write_annotations(tmp_path / f"01-03-{night} {suffix}.edf", notes)
    write_annotations(tmp_path / "01-03-0001 Annotations.edf", [(50, 1, "<Event name='MicroArousal'/>")])
    cohort = data.open_cohort(tmp_path)
    assert (cohort.layout, list(subjects(cohort)), cohort.problems) == (
        "MASS",
        ["01-03-0001", "01-03-0002"],
        (),
    )
    channels = cohort.choose_channels([["Fpz-Cz"], ["F4-EOG (left)"]])
    for entry in cohort.entries:
        night = cohort.load(entry, channels, 100)
        assert (night.offset, night.stages.tolist()) == (12, STAGES[:9])
        np.testing.assert_allclose(
            night.signals.ravel(), (eeg(rate=100) - eeg(rate=100, seed=1))[1200:28_200], atol=0.3
        )


def test_bids_has_sessions_an_inherited_sidecar_and_separate_scorings(tmp_path):
    write(tmp_path / "dataset_description.json", "{}")
    write(tmp_path / "participants.tsv", "participant_id\tpid\nsub-01\tn/a\nsub-02\t7\nsub-03\t7\n")
    stems = [
        "sub-01/ses-1/eeg/sub-01_ses-1",
        "sub-01/ses-2/eeg/sub-01_ses-2",
        "sub-02/eeg/sub-02",
        "sub-03/eeg/sub-03",
    ]
    for stem, scoring, acquisition in zip(
        stems, [STAGES, OTHER] * 2, ["psg", "scoring", "scoring", "psg"], strict=True
    ):
        write_edf(tmp_path / f"{stem}_task-sleep_acq-psg_eeg.edf")
        write(tmp_path / f"{stem}_task-sleep_acq-psg_channels.tsv", "name\ttype\nC4-M1\tEEG\n")
        write(
            tmp_path / f"{stem}_task-sleep_acq-psg_events.tsv",
            "onset\tduration\ttrial_type\n3\t0\tlights off\n",
        )
        events = FORMATS["bids"](tmp_path / f"{stem}_task-sleep_acq-{acquisition}_events.tsv", scoring)
        events.with_suffix(".json").replace(tmp_path / "task-sleep_events.json")
    write_edf(tmp_path / f"{stems[2]}_task-sleep_acq-headband_eeg.edf")
    write_edf(tmp_path / "derivatives/sub-01_task-sleep_eeg.edf")
    cohort = data.open_cohort(tmp_path)
    assert list(subjects(cohort).values()) == ["sub-01", "sub-01", "pid-7", "pid-7"]
    assert (stages(cohort), cohort.problems, len(cohort.left_out)) == ([STAGES, OTHER] * 2, (), 2)

    before = cohort.fingerprint(cohort.entries[0])
    levels = {
        "1": "Wake",
        "2": "Rapid eye movement (REM) sleep",
        "3": "NREM stage 1",
        "4": "N3",
        "5": {"Description": "N2"},
    }
    write(tmp_path / "task-sleep_events.json", json.dumps({"staging": {"Levels": levels}}))
    assert stages(cohort)[0] == [0, 1, 1, 3, 3, 2, 2, 3, 4, 4]
    assert cohort.fingerprint(cohort.entries[0]) != before


def test_a_fingerprint_follows_content_and_options_but_not_the_place(tmp_path):
    def fingerprint(folder, **options):
        cohort = data.open_cohort(tmp_path / folder, **options)
        return cohort.fingerprint(cohort.entries[0])

    for folder, scoring, seed in (("a", STAGES, 0), ("b", STAGES, 0), ("c", OTHER, 0), ("d", STAGES, 1)):
        write_night(tmp_path / folder, "n.edf", "n.txt", scoring, channels={"C3": eeg(seed=seed)})
    assert fingerprint("a") == fingerprint("b")
    assert (
        len({fingerprint("a"), fingerprint("c"), fingerprint("d"), fingerprint("a", stage_codes="N1:W")}) == 4
    )


MANIFEST = "recording,hypnogram,subject\nraw/один.edf,first scoring.txt,12\nraw/два.edf,second.txt,12\n"


@pytest.mark.parametrize(
    "content",
    [
        MANIFEST.encode(),
        MANIFEST.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        MANIFEST.replace(",", " ; ").replace("/", "\\").replace("12", "12,0", 1).encode("utf-8-sig"),
        f"Our cohort, 2021\n\n{MANIFEST}\n,,\n".replace(
            "recording,hypnogram,subject", "PSG file,Hypnogram,Subject ID"
        ).encode(),
    ],
)
def test_a_manifest_however_it_was_saved(tmp_path, content):
    write_night(tmp_path, "raw/один.edf", "first scoring.txt")
    write_night(tmp_path, "raw/два.edf", "second.txt", OTHER)
    (tmp_path / "manifest.csv").write_bytes(content)
    for cohort in (data.open_cohort(tmp_path / "manifest.csv"), data.open_cohort(tmp_path)):
        assert (subjects(cohort), cohort.problems) == ({"один": "12", "два": "12"}, ())
        assert stages(cohort) == [STAGES, OTHER]


def test_a_manifest_in_a_legacy_code_page_is_read_rightly_or_asks_for_utf_8(tmp_path):
    write_night(tmp_path, "raw/один.edf", "first scoring.txt")
    write_night(tmp_path, "raw/два.edf", "second.txt", OTHER)
    (tmp_path / "manifest.csv").write_bytes(MANIFEST.encode("cp1251"))
    try:
        assert subjects(data.open_cohort(tmp_path)) == {"один": "12", "два": "12"}
    except InputError as error:
        assert "save the manifest as UTF-8" in str(error)


def test_a_manifest_as_a_workbook_with_bad_rows(tmp_path):
    import openpyxl

    for name in ("é", "b", "c"):
        write_night(tmp_path, f"{name}.edf", f"{name}.txt")
    book = openpyxl.Workbook()
    for row in [
        ["subject", "hypnogram", "recording", "name"],
        ["S1", "é.txt", unicodedata.normalize("NFD", "é.edf"), "first"],
        ["s1 ", "b.txt", "b.edf"],
        ["S2", "b.txt", "b.edf"],
        [None, "c.txt", "c.edf"],
        ["S3", "d.txt", "c.edf"],
    ]:
        book.active.append(row)
    book.save(tmp_path / "list.xlsx")
    cohort = data.open_cohort(tmp_path / "list.xlsx")
    assert subjects(cohort) == {"first": "S1", "b": "S1"}
    expected = [
        "line 4: b.edf is listed twice",
        "line 5: it names no subject",
        "line 6: there is no hypnogram",
    ]
    assert [text in problem for text, problem in zip(expected, cohort.problems, strict=True)] == [True] * 3


def test_feature_tables_and_their_faults(tmp_path):
    features = np.arange(20.0).reshape(10, 2)
    good = {"features": features, "stages": STAGES, "names": ["x", "y"], "subject": "s"}
    faults = {
        "renamed": {"names": ["y", "x"]},
        "pickled": {"names": np.array(["x", "y"], object)},
        "shifted": {"stages": STAGES[1:]},
        "coded": {"stages": [5] * 10},
        "infinite": {"features": features + np.inf},
    }
    for name, change in {"a": {}, **faults}.items():
        np.savez(tmp_path / f"{name}.npz", **{**good, **change})
    write(tmp_path / "text.npz", "not an archive")
    np.savez(tmp_path / "other.npz", x=features)
    cohort = data.open_cohort(tmp_path)
    assert (cohort.feature_names, cohort.choose_channels([["Fpz-Cz"]])) == (("x", "y"), ())
    assert list(subjects(cohort)) == ["a", "coded", "infinite", "shifted"]
    expected = ["needs the arrays", "pickled objects", "not an .npz", "differ in number, name or order"]
    assert [text in problem for text, problem in zip(expected, cohort.problems, strict=True)] == [True] * 4
    np.testing.assert_array_equal(cohort.load(cohort.entries[0], (), 100).features, features)
    for entry, cause in zip(cohort.entries[1:], ["4 REM", "Use NaN", "one row for each"], strict=True):
        with pytest.raises(InputError, match=f"{entry.name}.npz.*{cause}"):
            cohort.load(entry, (), 100)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sleep-edf20", "Did you mean sleep-edf-20"),
        ("simulate", "Did you mean simulated"),
        ("./nigths", "Did you mean nights"),
        ("/no/such/folder", "There is no folder"),
        ("isruc", "give the folder of your own copy"),
        ("nights", "holds no recording with a hypnogram.\n.*lonely.edf: it has no hypnogram"),
        ("nights/lonely.edf", "is one EDF file"),
        ("list.csv", "needs a header with the columns recording, hypnogram and subject"),
    ],
)
def test_what_cannot_be_opened(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    write_edf(tmp_path / "nights/lonely.edf")
    write(tmp_path / "list.csv", "recording,hypnogram\n")
    with pytest.raises(InputError, match=message):
        data.open_cohort(name)


def describe(*arguments):
    command = [sys.executable, "-m", "jsleep.describe", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_describe_prints_what_a_folder_holds(tmp_path):
    cohort = SimulatedCohort(1, 20)
    brain = cohort.load(cohort.entries[0], ["C3"], 128).signals.ravel()
    flat_start = np.where(np.arange(38_400) < 3840, 0, brain[:38_400])
    write_night(tmp_path, "a.edf", "a.txt", channels={"C3": flat_start, "SpO2": np.full(300, 96)})
    write_edf(tmp_path / "b.edf", {"C3": np.repeat(brain[38_400:], 2)})
    write(tmp_path / "b.txt", "\n".join("1334455422"))
    first = describe(tmp_path)
    assert first.returncode == 1
    assert "1 night, 1 subject, 10 epochs" in first.stdout
    assert "skip_bad" in first.stdout
    assert "b.txt: it has the stage codes" in first.stdout

    second = describe(tmp_path, "--channels=C3", "--set=stage_codes=1:W,2:REM,3:N1,4:N2,5:N3")
    lines = [" ".join(line.split()) for line in second.stdout.splitlines()]
    assert second.returncode == 0
    assert {"C3 EEG 128 1", "C3 EEG 256 1", "SpO2 other 1 1", "All 20 1 4 6 4 4 0 0 1"} <= set(lines)

    third = describe(tmp_path, "--set=scorrer=2")
    assert (third.returncode, third.stderr) == (
        1,
        "Error: there is no setting 'scorrer' here. Did you mean scorer?\n",
    )
