"""Who is who, what is a copy, and what a cohort passes over."""

import itertools
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from jsleep import data
from jsleep.data.cohorts import copies, pairing, subjects
from jsleep.data.cohorts.cohort import unidentified
from jsleep.data.cohorts.listing import Files
from jsleep.errors import InputError
from tests.data.writers import FORMATS, STAGES, eeg, write, write_edf, write_night


def people(names):
    """`aab` if the first two are one person, and the third another."""
    names = list(names)
    return "".join("abcdefgh"[list(dict.fromkeys(names)).index(name)] for name in names)


def people_in(path):
    cohort = data.open_cohort(path)
    assert cohort.problems == ()
    return people(entry.subject for entry in cohort.entries)


def identified(files, patients=()):
    pairs = itertools.zip_longest(files, patients, fillvalue="")
    nights = [subjects.Evidence(file, Path(f"{file}.edf"), patient=code) for file, code in pairs]
    return people(subject for subject, _ in subjects.identify(nights))


def save_table(path, **arrays):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, features=np.zeros((10, 2)), stages=STAGES, **arrays)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("P01_night1 P01_night2 P02_night1", "aab"),
        ("anna-Night-1 annaNight2 ANNA ben_night1", "aaab"),
        ("P01N1 P01N2 P02N1 P02_V2_PSG", "aabb"),
        ("s01_baseline s01_followup s02_baseline", "aab"),
        ("night1_07 night2_7 night1_08", "aab"),
        ("anna_first_night anna_2nd_night ben_first_night", "aab"),
        ("anna/night1 anna/night2 ben/night1", "aab"),
        ("visit1/edf/anna visit2/edf/anna visit2/edf/ben", "aab"),
        ("2020/P01_night1 2021/P01_night2 2021/P02_night1", "aab"),
        ("anna_2021-03-04 anna_2021-05-06 ben_2021-03-04", "aab"),
        ("P01/20210304 P01/20210506 P02/20210304", "aab"),
        ("patient1/a patient1/b patient12/a", "aab"),
        ("subject3_nap subject3_cpap P4_1 P4_2 P5_1", "aabbc"),
        ("SC4001E0 SC4002E0 SC4011E0", "aab"),
        ("abc-baseline-900001 abc-month09-900001 abc-baseline-900002", "aab"),
        ("homepap-lab-full-1600001 homepap-home-1600001 homepap-home-1600002", "aab"),
        ("north/P01_night1 north/P01_night2 south/P01_night1", "aab"),
        ("anna_n1 anna_n2 ben_n1 AB-T0 AB-T1", "aabcc"),
        ("V1/C01 V2/C01 V1/C02", "aab"),
        ("C01_BL C01_FU C02_wk1 C02_wk12 C03_night001 C03_night002", "aabbcc"),
        ("P01_placebo P01_drug P02_placebo S03_adapt S03_exp", "aabcc"),
        ("P01_210304 P01_210305 P02_210304", "aab"),
        ("P01_night1_0412 P01_night2_redo P02_night1_0533", "aab"),
        ("patient_night1 patient_night2 lab01_night1 lab01_night2", "aabb"),
        ("C01_6mo C01_12months C02_6mo", "aab"),
        ("anna_04Mar2021 anna_05-MAR-2021 ben_04Mar2021", "aab"),
        ("2001_night1 2001_night2 2002_night1 john_night1 john_night2", "aabcc"),
        ("site1/anna_night1 site1/anna_night2 site2/anna_night1", "aab"),
        # Nothing here says that two nights are one person's.
        ("night1 night2 night3", "abc"),
        ("2021/night1 2021/night2", "ab"),
        ("patient1 patient2 patient11", "abc"),
        ("n1 n2 rec1 rec2 a_1 a_10", "abcdef"),
        ("north/P01 south/P01", "ab"),
        ("clinic_20210304 clinic_20210305", "ab"),
        ("S1_001 S1_002 patient_2021_001 patient_2021_002", "abcd"),
        ("sim000 sim000v0 sim000v1 sim1000v0 sim1000v1", "abcde"),
        ("study_night_0412 study_night_0413", "ab"),
        ("sub01 sub02 SN001 SN002 patient_1 patient_2 t1d01 t1d02", "abcdefgh"),
        ("patients/night1 patients/night2 controls/night1 controls/night2", "abcd"),
        ("train/night1 train/night2 test/night3 overnight1 overnight2", "abcde"),
        ("siteA_20210304 siteA_20210305 siteB_20210304", "abc"),
        ("2021-03-04/bed1 2021-03-04/bed2 2021-03-05/bed1", "abc"),
        ("S01_P01 S01_P02 S02_P01", "abc"),
        ("patient_n1 patient_n2 control_n1 control_n2", "abcd"),
        ("lab_night1 lab_night2 group1_n01 group1_n02", "abcd"),
    ],
)
def test_names_that_differ_only_by_a_night_or_visit_are_one_person(files, expected):
    assert identified(files.split()) == expected


@pytest.mark.parametrize(
    "field",
    [
        *(
            "",
            "X",
            "X X X X",
            "xxxx",
            "anonymous",
            "Anonymized M X X",
            "Unknown",
            "No Name",
            "N/A",
            "0",
            "000000",
        ),
        *(
            "X F X Female_33yr",
            "X M 01-JAN-1900 Sleep_Lab",
            "Male 33 yr",
            "de-identified",
            "Patient",
            "M X X",
        ),
    ],
)
def test_a_placeholder_joins_nobody(field):
    assert identified(["a", "b"], [field] * 2) == "ab"


def test_a_patient_code_joins_nights_unless_the_subjects_are_known():
    codes = ["MCH-17 F 02-MAY-1951 X", "mch-17 X X X", "MCH-18 F 02-MAY-1951 X", "Anna Berg", "anna berg"]
    assert identified("vwxyz", codes) == "aabcc"
    assert identified("xyz", ["X M 02-MAY-1951 Berg_Ole"] * 2 + ["X M 03-MAY-1951 Berg_Ole"]) == "aab"
    assert identified(["P1_night1", "P1_night2", "other", "more"], ["A1", "", "A1", "A2"]) == "aaab"
    assert identified(["SC4001E0", "SC4011E0", "extra"], ["LAB7"] * 3) == "abc"


def test_a_code_that_many_different_people_carry_is_their_sites():
    assert identified("xyz", ["SITE01 X X X"] * 3) == "abc"
    assert identified(["sub01", "sub02", "sub03_night1", "sub03_night2"], ["UCD"] * 4) == "abcc"
    born = ["F 02-MAY-1951 Berg_Anna", "M 03-JUN-1960 X", "F 07-JUN-1962 X", "F 02-MAY-1951 Berg_Anna"]
    assert identified("wxyz", [f"UCD {rest}" for rest in born]) == "abca"
    assert identified(["sub01", "sub02", "sub03"], ["A17", "A17", "A18"]) == "aab"


def test_a_folder_goes_by_headers_and_a_manifest_by_its_list(tmp_path):
    for name, code in {"a": "A17", "b": "A17", "c": "X"}.items():
        write_night(tmp_path, f"{name}.edf", f"{name}.txt", patient=f"{code} X X X")
    assert people_in(tmp_path) == "aab" and unidentified(data.open_cohort(tmp_path).entries) == 1
    write(
        tmp_path / "manifest.csv",
        "recording,hypnogram,subject\na.edf,a.txt,1\nb.edf,b.txt,2\nc.edf,c.txt,2.0",
    )
    assert people_in(tmp_path) == "abb" and unidentified(data.open_cohort(tmp_path).entries) == 0


@given(st.integers(0, 10**9), st.sampled_from(["{}.0", " {} ", "00{}", "{},0"]))
def test_a_number_is_one_subject_however_it_is_spelled(number, form):
    spellings = [
        number,
        float(number),
        np.int64(number),
        form.format(number),
        str(number).encode(),
        number + 1,
    ]
    assert people(subjects.unified(spellings)) == "aaaaab"


def test_spellings_are_one_subject_and_a_missing_one_is_an_error(tmp_path):
    assert people(subjects.unified(["S01", "s 01", "s_01", "1-12", "11-2", "1.1", "1.10"])) == "aaabcde"
    assert subjects.unified([None, np.nan, " ", "N/A", np.ma.masked]) == [""] * 5
    for name, subject in {"a": 7, "b": 7.0, "c": "S01", "d": "s01 "}.items():
        save_table(tmp_path / f"{name}.npz", subject=subject)
    assert people_in(tmp_path) == "aabb"
    save_table(tmp_path / "e.npz", subject=np.nan)
    save_table(tmp_path / "f.npz")
    assert ["names no subject" in problem for problem in data.open_cohort(tmp_path).problems] == [True] * 2


def test_tables_without_subjects_go_by_their_names_and_a_config_file_hides_none(tmp_path):
    for name in ("north/SC4001E0", "north/SC4002E0", "south/P1_night1", "south/P1_night2", "south/other"):
        save_table(tmp_path / f"{name}.npz")
    write(tmp_path / "south/config.json", '{"window": 30}')
    assert people_in(tmp_path) == "aabbc"


def test_nch_numbers_a_patient_and_then_a_study(tmp_path):
    for name in ("10_501", "10_877", "13_630"):
        write_edf(tmp_path / f"{name}.edf")
        FORMATS["onsets-tsv"](tmp_path / f"{name}.tsv", STAGES)
    assert people_in(tmp_path) == "aab"


def test_dreams_takes_the_scoring_by_the_newer_standard(tmp_path):
    write_edf(tmp_path / "subject1.edf")
    for standard, stages in {"AASM": STAGES, "R&K": STAGES[::-1]}.items():
        codes = [code for stage in stages for code in "53214"[stage] * 6]
        write(tmp_path / f"Hypnogram{standard}_subject1.txt", "\n".join([f"[Hypnogram{standard}]", *codes]))
    cohort = data.open_cohort(tmp_path)
    assert cohort.load(cohort.entries[0], (), 100).stages.tolist() == STAGES


def test_each_device_of_a_bids_night_has_its_own_scoring(tmp_path):
    for device, stages in {"PSG": STAGES, "ear": STAGES[::-1]}.items():
        write_edf(tmp_path / f"sub-1/sub-1_acq-{device}_eeg.edf")
        FORMATS["onsets-tsv"](tmp_path / f"sub-1/sub-1_acq-{device}Scoring_events.tsv", stages)
    cohort = data.open_cohort(tmp_path)
    assert [cohort.load(entry, (), 100).stages.tolist() for entry in cohort.entries] == [STAGES]


def test_prepared_nights_are_a_cohort(tmp_path):
    x = 20 * np.random.default_rng(0).normal(size=(10, 3000, 1)).astype(np.float32)
    for name in ("SC4001E0", "SC4002E0", "SC4011E0"):
        np.savez(tmp_path / f"{name}.npz", x=x, y=STAGES, fs=100, ch_label="EEG Fpz-Cz")
    cohort = data.open_cohort(tmp_path)
    night = cohort.load(cohort.entries[0], cohort.choose_channels([["Fpz-Cz"]]), 100)
    assert people_in(tmp_path) == "aab" and night.stages.tolist() == STAGES
    np.testing.assert_allclose(night.signals[:, 0], x[..., 0], atol=1e-4)
    write(tmp_path / "SC4012E0.npz", "cut short")
    assert ["SC4012E0.npz" in problem for problem in data.open_cohort(tmp_path).problems] == [True]


def test_a_cohort_takes_a_unit_and_refuses_a_night_whose_channel_is_marked_as_bad(tmp_path):
    write_night(tmp_path, "sub-1_eeg.edf", "sub-1_stages.txt", channels={"C3": eeg() / 1000}, unit="", top=1)
    plain, told = (data.open_cohort(tmp_path, unit=unit) for unit in ("", "mV"))
    entry = told.entries[0]
    np.testing.assert_allclose(told.load(entry, ["C3"], 128).signals.ravel(), eeg(), atol=0.05)
    assert plain.fingerprint(entry) != told.fingerprint(entry)
    write(tmp_path / "sub-1_channels.tsv", "name\ttype\tstatus\nC3\tEEG\tbad\n")
    with pytest.raises(InputError, match="marked as bad"):
        told.load(entry, ["C3"], 128)


def test_no_row_of_a_manifest_is_passed_over_in_silence(tmp_path):
    for name in "abcd":
        write_night(tmp_path, f"{name}.edf", f"{name}.txt")
    rows = ["11,a.edf,a.txt", "#12,b.edf,b.txt", "# second batch, scored later", "# 13,c.edf,c.txt", "14,,"]
    write(tmp_path / "first.csv", "\n".join(["subject,recording,hypnogram", *rows]))
    cohort = data.open_cohort(tmp_path / "first.csv")
    assert [entry.subject for entry in cohort.entries] == ["11", "#12"]
    assert ["line 5: it is a comment" in note for note in cohort.left_out] == [True]
    assert ["line 6: it names no recording" in problem for problem in cohort.problems] == [True]
    write(tmp_path / "second.csv", "recording,hypnogram,subject\na.edf,a.txt,1\n#b.edf,b.txt,2")
    cohort = data.open_cohort(tmp_path / "second.csv")
    assert (len(cohort.entries), len(cohort.left_out), cohort.problems) == (1, 1, ())


def test_no_manifest_table_archive_or_hypnogram_is_passed_over_in_silence(tmp_path):
    write_night(tmp_path, "site/n1.edf", "site/n1.txt")
    write(tmp_path / "site/n2.txt", "0\n1\n2\n")
    write(tmp_path / "site/config.json", "{}")
    write(tmp_path / "more.zip", "PK")
    save_table(tmp_path / "table.npz")
    cohort = data.open_cohort(tmp_path)
    assert ["n2.txt: this hypnogram has no recording" in problem for problem in cohort.problems] == [True]
    assert [name in note for name, note in zip(["more.zip", "table.npz"], cohort.left_out, strict=True)] == [
        True
    ] * 2
    manifest = write(tmp_path / "site/manifest.csv", "recording,hypnogram,subject\nn1.edf,n1.txt,anna")
    with pytest.raises(InputError, match="its subjects would be lost"):
        data.open_cohort(tmp_path)
    shutil.copy(manifest, manifest.with_suffix(".txt"))
    with pytest.raises(InputError, match="Give the one to use"):
        data.open_cohort(tmp_path / "site")


def test_a_table_that_joins_nights_is_not_passed_over_for_its_name(tmp_path):
    for name in ("a", "b", "P1_night1", "P1_night2"):
        write_night(tmp_path, f"{name}.edf", f"{name}.txt")
    rows = "file,Patient ID\nP1_night1.edf,1\nP1_night2.edf,1\na.edf,2\n"
    write(tmp_path / "patients.csv", rows + "b.edf,3")
    assert people_in(tmp_path) == "aabc"
    write(tmp_path / "patients.csv", rows + "b.edf,2.0")
    with pytest.raises(InputError, match=r"patients\.csv: it lists several nights of 2\.0"):
        data.open_cohort(tmp_path)


def test_a_tables_subject_may_be_called_as_in_a_manifest(tmp_path):
    for name, subject in zip("abc", [1, 1, 2], strict=True):
        save_table(tmp_path / f"{name}.npz", subject_id=subject)
    assert people_in(tmp_path) == "aab"


def test_a_dead_link_and_bids_events_without_a_recording_are_named(tmp_path):
    write_edf(tmp_path / "sub-a_eeg.edf")
    for subject in "ab":
        FORMATS["onsets-tsv"](tmp_path / f"sub-{subject}_events.tsv", STAGES)
    (tmp_path / "sub-c").symlink_to(tmp_path / "unmounted")
    left_out = [Path(note.split(": ")[0]).name for note in data.open_cohort(tmp_path).left_out]
    assert left_out == ["sub-c", "sub-b_events.tsv"]


def test_our_stages_are_known_without_their_column_of_confidence(tmp_path):
    write_edf(tmp_path / "a.edf")
    write(tmp_path / "a.csv", "stage,p_W,p_N1,p_N2,p_N3,p_REM\n" + "N2,0,0,1,0,0\n" * 10)
    with pytest.raises(InputError, match="not taken for an expert's"):
        data.open_cohort(tmp_path)


def test_a_renamed_recording_is_trimmed_if_its_hypnogram_is_of_sleep_edf(tmp_path):
    write_night(tmp_path, "one.edf", "SC4001EC-Hypnogram.txt")
    write(tmp_path / "manifest.csv", "recording,hypnogram,subject\none.edf,SC4001EC-Hypnogram.txt,a")
    cohort = data.open_cohort(tmp_path)
    assert cohort.prepare_night(cohort.entries[0], np.array([0] * 70 + [2] + [0] * 70)).sum() == 121


def test_a_folder_that_is_named_as_sleep_edf_is_not_passed_over_for_a_download(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_night(tmp_path, "sleep-edf-20/a.edf", "sleep-edf-20/a.txt")
    with pytest.raises(InputError, match=r"Write \./sleep-edf-20 for the folder"):
        data.open_cohort("sleep-edf-20")


def test_wake_is_trimmed_through_a_manifest_in_the_nights_of_sleep_edf_alone(tmp_path):
    names = ("SC4001E0-PSG", "SC4002E0-PSG", "ours")
    for name in names:
        write_night(tmp_path, f"{name}.edf", f"{name}.txt")
    write(
        tmp_path / "manifest.csv",
        "recording,hypnogram,subject\n" + "\n".join(f"{n}.edf,{n}.txt,a" for n in names),
    )
    stages = np.array([0] * 70 + [2] + [0] * 70)
    for trim_wake, expected in ((True, [121, 121, 141]), (False, [141] * 3)):
        cohort = data.open_cohort(tmp_path, trim_wake=trim_wake)
        assert [cohort.prepare_night(entry, stages).sum() for entry in cohort.entries] == expected
        assert cohort.prepare(stages).sum() == expected[0]


def test_pairing_looks_at_few_recordings_for_each_hypnogram(monkeypatch):
    looks, hashed = itertools.count(), Path.__hash__
    monkeypatch.setattr(Path, "__hash__", lambda path: next(looks) * 0 + hashed(path))

    def work(nights):
        kinds = (("edf", "edf"), ("scores", "txt"))
        files = Files(*([Path(f"{a}/p{n}/night.{b}") for n in range(nights)] for a, b in kinds))
        before, found = next(looks), pairing.candidates(files)
        spent = next(looks) - before
        assert [[candidate.path for candidate in c] for c in found.values()] == [
            [path] for path in files.others
        ]
        return spent

    assert work(400) < 4.5 * work(100)


def test_a_feature_table_takes_little_more_than_its_size(tmp_path):
    features = np.ones((2000, 1000), np.float32)
    np.savez(tmp_path / "a.npz", features=features, stages=np.zeros(2000, int))
    cohort = data.open_cohort(tmp_path)
    tracemalloc.start()
    cohort.load(cohort.entries[0], (), 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * features.nbytes


def noise(seed, epochs=20):
    return scipy.signal.lfilter([5], [1, -0.95], np.random.default_rng(seed).normal(size=epochs * 3840))


@pytest.mark.parametrize(
    "exported",
    [
        lambda x: (10 - 2.5 * x, 128),
        lambda x: (np.round(x * 4) / 4, 128),
        lambda x: (scipy.signal.resample_poly(x, 2, 1), 256),
        lambda x: (x[7 * 128 : 5 * 3840], 128),
        lambda x: (np.stack([noise(9), x]), 128),
    ],
    ids=["gain", "bits", "rate", "cut", "channels"],
)
def test_a_copy_is_known_by_its_samples(exported):
    nights = [(noise(0), 128), (noise(1), 128), exported(noise(0)), (noise(2), 128)]
    assert list(copies.pairs([copies.marks_of(data.night_from_array(*night)) for night in nights])) == [
        (0, 2)
    ]


def test_flat_signal_and_hum_make_no_copy():
    hum = 100 * np.sin(2 * np.pi * 16 * np.arange(10 * 3840) / 128)
    nights = [data.night_from_array(np.concatenate([hum, 0 * hum, noise(seed, 2)]), 128) for seed in range(3)]
    assert not list(copies.pairs(list(map(copies.marks_of, nights))))


@given(st.integers(0, 1000), st.integers(1, 40))
def test_a_copy_of_an_array_survives_scaling_and_cutting_and_the_same_stages_make_none(seed, columns):
    random = np.random.default_rng(seed)
    stages = random.integers(5, size=100)
    one, other = np.eye(5, columns)[stages] + 0.1 * random.normal(size=(2, 100, columns))
    flags = np.eye(5)[random.integers(5, size=(2, 100))]
    nights = [one, other, (3 * one[20:70, ::-1] + 1).astype(np.float32), *flags, flags[0]]
    assert list(copies.pairs(list(map(copies.marks_of_array, nights)))) == [(0, 2), (3, 5)]


def test_no_two_real_nights_are_taken_for_copies(real_data):
    marks = []
    for folder in ("ucd-nights", "ucd-wake-deep", "sleep-edf-20-fpz"):
        cohort = data.open_cohort(real_data / folder)
        channels = cohort.choose_channels([])
        marks += [copies.marks_of(cohort.load(entry, channels, 100)) for entry in cohort.entries]
    assert len(marks) == 53 and len(np.unique(np.concatenate(marks))) == sum(map(len, marks))


def test_a_cohort_of_prepared_nights_names_a_bare_array_and_refuses_other_codes(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.random.default_rng(0).normal(size=(2, 3000)), y=[0, 4], fs=100)
    np.save(tmp_path / "b.npy", np.zeros((2, 3000)))
    cohort = data.open_cohort(tmp_path, stage_codes="aasm")
    assert cohort.hypnogram(cohort.entries[0]).stages.tolist() == [0, 4] and "b.npy" in cohort.left_out[0]
    cohort = data.open_cohort(tmp_path, stage_codes="rk")
    with pytest.raises(InputError, match="stage_codes=aasm and no other"):
        cohort.hypnogram(cohort.entries[0])
