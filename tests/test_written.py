import hashlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jsleep.errors import InputError
from jsleep.formats.written import Written
from jsleep.simulator import SimulatedCohort, write_cohort

STEPS = st.tuples(st.sampled_from(["one", "other", "user", "delete"]), st.sampled_from("ab"))


@given(st.lists(STEPS, max_size=12))
def test_a_file_is_replaced_only_by_whoever_wrote_it(tmp_path_factory, steps):
    folder, held = tmp_path_factory.mktemp("out"), {}
    for number, (who, name) in enumerate(steps):
        text = f"{who} {number}"
        if who == "delete":
            (folder / name).unlink(missing_ok=True)
            held.pop(name, None)
        elif who == "user":
            (folder / name).write_text(text)
            held[name] = text
        else:
            owners = {content.split()[0] for content in held.values()}
            try:
                Written(folder, who).write({name: text})
                assert held.get(name, text).split()[0] == who
                held[name] = text
            except InputError:
                assert owners - {who}
        assert {path.name: path.read_text() for path in folder.glob("[ab]")} == held


def test_a_refusal_writes_none_of_the_files(tmp_path):
    (tmp_path / "b").write_text("mine")
    with pytest.raises(InputError, match="b was not written by jsleep"):
        Written(tmp_path, "run").write({"a": "1", "b": "2"})
    assert [path.name for path in tmp_path.iterdir()] == ["b"]


def test_a_crash_between_the_list_and_the_file_leaves_the_file_ours(tmp_path):
    for text in "12":
        Written(tmp_path, "run").write({"a": text})
    (tmp_path / "a").write_text("1")
    Written(tmp_path, "run").write({"a": "3"})
    assert (tmp_path / "a").read_text() == "3"


def test_a_link_to_a_file_that_is_not_there_is_left_alone(tmp_path):
    (tmp_path / "a").symlink_to(tmp_path / "unmounted")
    with pytest.raises(InputError):
        Written(tmp_path, "run").write({"a": "1"})


def test_a_list_of_format_1_is_read_and_a_damaged_one_vouches_for_nothing(tmp_path):
    (tmp_path / "a").write_text("1")
    (tmp_path / ".written.json").write_text(json.dumps({"a": hashlib.sha256(b"1").hexdigest()}))
    assert Written(tmp_path, "run").is_unedited("a")
    (tmp_path / ".written.json").write_text("[")
    assert not Written(tmp_path, "run").is_unedited("a")


def test_the_simulator_replaces_no_other_night(tmp_path):
    [(recording, _)] = write_cohort(SimulatedCohort(1, 5), tmp_path)
    before = recording.read_bytes()
    write_cohort(SimulatedCohort(1, 5), tmp_path)
    with pytest.raises(InputError, match="holds something else"):
        write_cohort(SimulatedCohort(1, 6), tmp_path)
    assert recording.read_bytes() == before and len(list(tmp_path.iterdir())) == 2
