"""Gzipped EDF, the formats that MNE reads, and MNE's own objects."""

import gzip
import os
import struct
import sys
import zlib

import mne
import numpy as np
import pytest

from jsleep import data
from jsleep.errors import InputError
from tests.data.memory import assert_refused_cheaply
from tests.data.other_formats import (
    SIGNALS,
    WRITERS,
    as_raw,
    write_brainvision,
    write_eeglab,
    write_fif,
    write_gzip,
    write_nicolet,
    write_split_fif,
)
from tests.data.writers import FORMATS, STAGES, START, eeg, write, write_edf, write_night

TRUTH = np.array(list(SIGNALS.values())).reshape(2, 10, 3000).swapaxes(0, 1)


def only_night(source):
    cohort = data.open_cohort(source)
    assert (cohort.problems, len(cohort.entries)) == ((), 1)
    return cohort, cohort.entries[0]


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_loads_alone_from_a_folder_and_from_a_manifest(tmp_path, name):
    path = WRITERS[name](tmp_path / "nights" / name)
    assert data.is_recording(path) and data.list_channels(path) == tuple(SIGNALS)
    np.testing.assert_allclose(data.load_night(path, channels=list(SIGNALS)).signals, TRUTH, atol=0.01)

    FORMATS["words"](path.with_name(f"{name[0]}.txt"), STAGES)
    listed = write(
        tmp_path / "list.csv", f"recording,hypnogram,subject\nnights/{name},nights/{name[0]}.txt,s\n"
    )
    for cohort, entry in map(only_night, (path.parent, listed)):
        night = cohort.load(entry, cohort.choose_channels([]), 100)
        assert (entry.name, night.channels, night.stages.tolist()) == (name[0], ("C4-M1",), STAGES)
        assert night.start == (None if name.endswith(".set") else START)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("a.vhdr", "a.eeg"),
        ("a.vhdr", "a.vmrk"),
        ("b.vhdr", "x.dat"),
        ("b.vhdr", "y.vmrk"),
        ("a.set", "a.fdt"),
        ("d.set", "x.fdt"),
        ("b.fif", "b-1.fif"),
        ("a.data", "a.head"),
    ],
)
def test_a_fingerprint_follows_every_file_of_a_recording(tmp_path, name, part):
    WRITERS[name](tmp_path / name)
    FORMATS["words"](tmp_path / f"{name[0]}.txt", STAGES)
    cohort, entry = only_night(tmp_path)
    before, content = cohort.fingerprint(entry), bytearray((tmp_path / part).read_bytes())
    content[-300 if len(content) > 999 else -2] ^= 1
    (tmp_path / part).write_bytes(content)
    assert cohort.fingerprint(entry) != before


def test_any_file_of_a_recording_opens_it(tmp_path):
    write_brainvision(tmp_path / "a.vhdr")
    write_eeglab(tmp_path / "b.set")
    assert {data.list_channels(tmp_path / name) for name in ("a.eeg", "a.vmrk", "b.fdt")} == {tuple(SIGNALS)}


@pytest.mark.parametrize("name", ["a.vhdr", "a.set", "a.fif"])
def test_without_mne_the_message_names_the_extra(tmp_path, monkeypatch, name):
    path = WRITERS[name](tmp_path / name)
    write_night(tmp_path, "b.edf", "b.txt")
    FORMATS["words"](tmp_path / "a.txt", STAGES)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(InputError, match=rf"{name}.*jsleep\[mne\]"):
        data.load_night(path)
    cohort = data.open_cohort(tmp_path)
    with pytest.raises(InputError, match=rf"{name}.*jsleep\[mne\]"):
        cohort.fingerprint(cohort.entries[0])
    assert cohort.load(cohort.entries[1], cohort.choose_channels([]), 100).stages.tolist() == STAGES


def test_what_looks_like_a_recording_is_never_passed_over(tmp_path):
    write_night(tmp_path, "site/a.edf", "site/a.txt")
    write(tmp_path / "site/config.json", "{}")
    write_gzip(tmp_path / "site/a.edf.gz")
    write_brainvision(tmp_path / "site/a.vhdr")
    unread = ["b.edf.bz2", "c.trc", "d.fdt", "e.eeg", "f.edf.gz", "g.gdf", "h-epo.fif"]
    for name in [*unread, "more.zip", "a-ica.fif"]:
        write(tmp_path / name, "BZh" * 200)
    cohort = data.open_cohort(tmp_path)
    assert "not opened: more.zip. " in cohort.left_out[0]
    assert [entry.name for entry in cohort.entries] == ["a"]
    assert [os.path.basename(problem.split(": ")[0]) for problem in cohort.problems] == unread
    assert ["copy of a.edf" in note for note in cohort.left_out[1:]] == [True, True]


def test_gzip_keeps_gaps_and_is_checked_to_its_end(tmp_path):
    onsets = [*range(120), *range(180, 360)]
    plain, packed = write_edf(tmp_path / "a.edf", SIGNALS, onsets=onsets), tmp_path / "a.edf.gz"
    content = plain.read_bytes()
    packed.write_bytes(gzip.compress(content[:5000]) + gzip.compress(content[5000:]))
    np.testing.assert_array_equal(data.load_night(packed).signals, data.load_night(plain).signals)

    # Stored blocks, so that a flipped bit changes a sample and nothing else.
    whole = gzip.compress(write_edf(plain).read_bytes(), 0)
    for damaged in (whole[:-999], whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]):
        packed.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a.edf.gz: it is damaged or cut short"):
            data.load_night(packed)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "twice what its header promises"),
        ({"records": -1, "duration": 30}, "more than 14 days"),
        ({"records": -1, "duration": "0.001"}, "more than 200 times its size"),
        ({"records": 99_999_999}, "limit is 14"),
        ({"samples": 99_999_999}, "limit is 2,000 MB"),
    ],
)
def test_a_gzip_bomb(tmp_path, options, cause):
    path = write_gzip(tmp_path / "a.edf.gz", {"C3": eeg(rate=100)}, **options)
    path.write_bytes(path.read_bytes() + gzip.compress(bytes(10**7)) * 300)
    assert_refused_cheaply(data.load_night, path, cause)


def _resized(path, part, size):
    os.truncate(path.with_name(part), size)
    return path


def _fif_with(path, kind, offset, value):
    """Replaces four bytes, counted from the start of the first tag of a kind."""
    content, position = bytearray(write_fif(path).read_bytes()), 0
    while (tag := struct.unpack_from(">iii", content, position))[0] != kind:
        position += 16 + tag[2]
    if value == "skip":
        second = position + 16 + tag[2]
        content[second:second] = struct.pack(">5i", 301, 3, 4, 0, 2**31 - 1)
    else:
        struct.pack_into(">i", content, position + offset, value)
    path.write_bytes(content)
    return path


def _matlab_bomb(path):
    variable = zlib.compress(struct.pack("<II", 14, 3 * 10**9) + bytes(10**6))
    path.write_bytes(write_eeglab(path).read_bytes() + struct.pack("<II", 15, len(variable)) + variable)
    return path


def _hdf5_bomb(path):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("data", (10**9, 10), "f4", compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _without_its_part(path):
    write_split_fif(path).with_name("a-1.fif").unlink()
    return path


def _in_a_circle(path):
    write_split_fif(path).with_name("a-1.fif").write_bytes(path.read_bytes())
    return path


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("a.vhdr", lambda p: write_brainvision(p, NumberOfChannels=10**9), "limit is 9,999"),
        ("a.vhdr", lambda p: write_brainvision(p, SamplingInterval=1e9), "limit is 14"),
        ("a.vhdr", lambda p: write_brainvision(p, SamplingInterval=1), "sampling rate"),
        ("a.vhdr", lambda p: _resized(write_brainvision(p), "a.eeg", 10**9), "limit is 14"),
        ("a.vhdr", lambda p: _resized(write_brainvision(p), "a.vhdr", 101 * 10**6), "limit is 100 MB"),
        ("a.vhdr", lambda p: _resized(write_brainvision(p), "a.vmrk", 101 * 10**6), "limit is 100 MB"),
        ("a.vhdr", lambda p: write_brainvision(p, DataPoints=10**9), "promises 1,000,000,000"),
        ("b.vhdr", lambda p: _resized(WRITERS["b.vhdr"](p), "x.dat", 100_000), "truncated"),
        ("a.vhdr", lambda p: write_brainvision(p, UseBigEndianOrder="YES"), "is not read"),
        ("a.set", lambda p: write_eeglab(p, pnts=1e12), "limit is 14"),
        ("a.set", lambda p: write_eeglab(p, nbchan=1e9), "limit is 9,999"),
        ("a.set", lambda p: write_eeglab(p, data="", pnts=1e7), "truncated"),
        ("a.set", lambda p: _resized(write_eeglab(p), "a.fdt", 200_000), "truncated"),
        ("a.set", lambda p: write_eeglab(p, trials=10.0), "trials"),
        ("a.set", _matlab_bomb, "limit is 2,000 MB"),
        ("a.set", _hdf5_bomb, "limit is 2,000 MB"),
        ("a.fif", lambda p: _fif_with(p, 200, 16, 10**9), "limit is 9,999"),
        ("a.fif", lambda p: _fif_with(p, 300, 8, 2**31 - 1), "damaged"),
        ("a.fif", lambda p: _fif_with(p, 300, 12, 36), "damaged"),
        ("a.fif", lambda p: _fif_with(p, 300, 0, "skip"), "limit is 14"),
        ("a.fif", lambda p: _resized(write_fif(p), "a.fif", 200_000), "truncated"),
        ("a.fif", _without_its_part, "a-1.fif, which is missing"),
        ("a.fif", _in_a_circle, "circle"),
        ("a.data", lambda p: _resized(write_nicolet(p), "a.head", 101 * 10**6), "limit is 100 MB"),
        ("a.data", lambda p: _resized(write_nicolet(p), "a.data", 100_000), "truncated"),
    ],
)
def test_a_damaged_file_or_one_past_a_limit(tmp_path, name, make, cause):
    data.list_channels(WRITERS[name](tmp_path / "imports" / name))
    path = make(tmp_path / name)
    assert_refused_cheaply(data.load_night, path, cause, named=path.stem)


def test_a_brainvision_file_that_is_cut_gives_its_whole_epochs(tmp_path):
    with pytest.warns(UserWarning, match="holds 27,000 samples a channel and part of another"):
        night = data.load_night(_resized(write_brainvision(tmp_path / "a.vhdr"), "a.eeg", 108_002))
    np.testing.assert_allclose(night.signals, TRUTH[:9, :1], atol=0.01)


@pytest.mark.parametrize(
    ("name", "field", "part"),
    [("a.vhdr", "DataFile", "b.eeg"), ("a.vhdr", "MarkerFile", "b.vmrk"), ("a.set", "data", "b.fdt")],
)
def test_a_header_that_names_another_recordings_part_is_refused(tmp_path, name, field, part):
    path = WRITERS[name](tmp_path / name)
    WRITERS[name](path, **{field: part})
    np.testing.assert_allclose(data.load_night(path).signals, TRUTH[:, :1], atol=0.01)
    rival = (tmp_path / part).with_stem("a")
    rival.write_bytes(rival.read_bytes()[::-1])
    with pytest.raises(InputError, match=f"names {part} as its part, but {rival.name} lies beside it"):
        data.load_night(path)


@pytest.mark.parametrize(
    "marker",
    [
        "New Segment,,1,1,0,20210304235800000000,",
        "New Segment, , 1, 1, 0, 20210304235800000000",
        "new segment,,1,1,0,20210304235800000000",
        "New Segment,,1,1,0,2.02103E+19",
        "New Segment,,1,1,0,20211304235800000000",
        "New Segment,,1,1,0\rMk2=Comment,Lights off,9,1,0",
    ],
)
def test_a_start_time_that_mne_passes_over_is_refused(tmp_path, marker):
    markers = write_brainvision(tmp_path / "a.vhdr").with_suffix(".vmrk")
    head = markers.read_text().partition("Mk1=")[0]
    markers.write_text(f"{head}Mk1={marker}\n")
    with pytest.raises(InputError, match=r"a.vmrk: the marker .* is malformed"):
        data.load_night(markers)
    markers.write_text(f"{head}Mk1=New Segment,,1,1,0\n")
    assert data.load_night(markers).start is None


def test_markers_that_mne_would_not_find_are_refused(tmp_path):
    markers = write_brainvision(tmp_path / "a.vhdr").with_suffix(".vmrk")
    markers.write_text(markers.read_text(), "utf-16")
    with pytest.raises(InputError, match="save it as UTF-8"):
        data.load_night(markers)


def test_renamed_parts_are_found_without_a_word_and_lost_markers_are_refused(tmp_path):
    header, eeglab = write_brainvision(tmp_path / "a.vhdr", MarkerFile="x.vmrk"), tmp_path / "b.set"
    write_eeglab(eeglab, data="x.fdt").with_name("x.fdt").rename(tmp_path / "b.fdt")
    (tmp_path / "x.vmrk").rename(tmp_path / "a.vmrk")
    for path, start in ((header, START), (eeglab, None)):
        night = data.load_night(path)
        np.testing.assert_allclose(night.signals, TRUTH[:, :1], atol=0.01)
        assert night.start == start
    (tmp_path / "a.vmrk").unlink()
    with pytest.raises(InputError, match=r"'x.vmrk' is missing.* delete the line MarkerFile"):
        data.load_night(header)
    header.write_bytes(header.read_bytes().replace(b"MarkerFile=x.vmrk", b""))
    np.testing.assert_allclose(data.load_night(header).signals, TRUTH[:, :1], atol=0.01)


def test_a_warning_of_mnes_that_is_not_known_to_be_harmless_is_a_refusal(tmp_path, monkeypatch):
    path, read = write_fif(tmp_path / "a.fif"), mne.io.read_raw

    def read_in_doubt(*arguments, **options):
        raw = read(*arguments, **options)
        mne.utils.warn("Could not define the number of bytes automatically.\nDefaulting to 2.")
        return raw

    monkeypatch.setattr(mne.io, "read_raw", read_in_doubt)
    with (
        mne.use_log_level("warning"),
        pytest.raises(InputError, match=r"a.fif: MNE may misread it: .* bytes"),
    ):
        data.load_night(path)


def test_a_raw_of_mixed_rates_that_is_not_preloaded_has_the_files_samples(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"C4-M1": eeg(1200, 100), "ECG": eeg(1200, 500)}, seconds=1200)
    night = data.load_night(mne.io.read_raw(path, verbose="error"))
    np.testing.assert_allclose(night.signals.ravel()[50:-50], eeg(1200, 100)[50:-50], atol=0.5)


def test_bad_channels_and_those_of_another_type_are_not_chosen():
    raw = as_raw(
        {name: eeg(30, 100, i) for i, name in enumerate(["C4", "M1", "C3-M2", "Fp1"])}, ["eeg"] * 3 + ["eog"]
    )
    raw.info["bads"] = ["M1"]
    assert data.choose_channels(raw, [["C4-M1"], ["C3-M2"]]) == ("C3-M2",)
    with pytest.warns(UserWarning, match="'M1' is marked as bad"):
        data.load_night(raw, channels=["C4-M1"])
    raw.info["bads"] = ["M1", "C3-M2"]
    assert data.load_night(raw).channels == ("C4",)
    raw.info["bads"] += ["C4"]
    with pytest.raises(InputError, match=r"no EEG channels not marked as bad.*'C4' \(bad\)"):
        data.load_night(raw)


@pytest.mark.parametrize("dated", [True, False])
def test_a_cropped_raw_keeps_its_place_when_saved_too(tmp_path, dated):
    raw, hypnogram = as_raw(dated=dated).crop(120), FORMATS["onsets-tsv"](tmp_path / "a.tsv", STAGES)
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for recording in (raw, tmp_path / "a_raw.fif"):
        night = data.load_night(recording, hypnogram)
        assert night.stages.tolist() == STAGES[4:]
        np.testing.assert_allclose(night.signals, TRUTH[4:, :1], atol=0.01)


def test_a_recording_that_holds_its_own_stages(tmp_path):
    words = [f"Sleep stage {'W123R'[stage]}" for stage in STAGES]
    write_brainvision(
        tmp_path / "a.vhdr", markers=[("Comment", word, 30 * i, 30) for i, word in enumerate(words)]
    )
    raw = as_raw().set_annotations(mne.Annotations(range(0, 300, 30), 30, words))
    raw.save(tmp_path / "c_raw.fif", verbose="error")
    raw.crop(60).save(tmp_path / "d_raw.fif", verbose="error")
    write_eeglab(tmp_path / "b.set", events=[(word, 30 * i) for i, word in enumerate(words)])
    cohort = data.open_cohort(tmp_path)
    found = [cohort.load(entry, ["C4-M1"], 100).stages.tolist() for entry in cohort.entries]
    assert (found, cohort.problems) == ([STAGES, STAGES, STAGES, STAGES[2:]], ())
