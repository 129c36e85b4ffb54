"""Inputs of the kinds that people report, against the right result of each."""

import json
import re
import warnings

import numpy as np
import pytest

from jsleep import data, scoring
from jsleep.cli import describe, score
from jsleep.errors import InputError

# The only warning that a case may give. Any other case gives none.
WARNINGS = {
    "dst-spring.csv": "summer time.*epoch numbers are used",
    "dst-autumn.csv": "summer time.*epoch numbers are used",
    "utc.csv": r"times are UTC.*local time is UTC\+1",
    "joined Raws": "join",
}


def letters(stages):
    return "".join("W123R?"[stage] for stage in stages)


def command(module, *arguments):
    with pytest.raises(SystemExit) as ending:
        module.main(list(map(str, arguments)))
    return ending.value.code


@pytest.mark.parametrize("number", range(27))
def test_each_case_has_its_right_result(real_data, tmp_path, monkeypatch, capsys, number):
    monkeypatch.chdir(real_data / "field-faults")
    cases = json.loads((real_data / "field-faults/expected.json").read_text())
    assert len(cases) == 27
    name, case = list(cases.items())[number]
    if name == "folder":
        with warnings.catch_warnings(action="ignore"):
            assert command(score, "folder", f"--out={tmp_path}", "--formats=csv") == 0
        assert {"a.csv", "b.csv"} <= {path.name for path in tmp_path.iterdir()}
        return
    if name == "wsc":
        assert command(describe, "wsc") == 0
        assert "1 night, 1 subject, 48 epochs" in capsys.readouterr().out
        cohort = data.open_cohort("wsc")
        assert letters(cohort.hypnogram(cohort.entries[0]).stages) == case["stages"]
        return

    scope = {"data": data, "scoring": scoring}
    scope |= {library: __import__(library) for library in ("mne", "yasa") if f"{library}." in case["call"]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, refusal = eval(case["call"], scope), ""
        except InputError as error:
            result, refusal = None, str(error)
    doubts = [str(doubt.message) for doubt in caught if doubt.category is UserWarning]

    if name == "only-stages.edf":
        assert "Is it the hypnogram?" in refusal
    elif name == "biosemi-labels.edf":
        assert "--channels" in refusal or any("socket" in doubt for doubt in doubts)
    elif name == "mesa-labels.edf":
        assert result.channels == ("EEG1", "EEG2", "EEG3", "EOG-L") and "EEG1" in doubts[0]
    elif name.startswith("electrode-off"):
        assert np.flatnonzero(result.stages < 0).tolist() == list(range(20, 40))
        assert any(f"21–40 ({'mains hum' if 'hum' in name else 'noise'} in 20" in doubt for doubt in doubts)
    elif name == "dead-c4.edf":
        assert result.channels == ("C3-M2",) and "?" not in result.labels
    elif name == "egi-labels.edf":
        assert not refusal and not any("look like EEG" in doubt for doubt in doubts)
    else:
        assert not refusal
        assert [bool(re.search(WARNINGS.get(name, "^$"), doubt)) for doubt in doubts] == [True] * (
            name in WARNINGS
        )
        if name != "joined Raws":
            assert letters(result.stages) == case.get("stages", "W" * 48)


HYPNOGRAM_CASES = (
    "dreams-excerpt stanford-sta visbrain-ends elan-time-base visbrain-description columns-of-words "
    "bids-sidecar-case luna-xml vis-summary hypnodensity"
)


@pytest.mark.parametrize("name", HYPNOGRAM_CASES.split())
def test_other_programs_hypnograms(real_data, monkeypatch, name):
    monkeypatch.chdir(real_data / "field-faults-2")
    cases = json.loads((real_data / "field-faults-2/expected.json").read_text())
    case = next(case for case in cases if case["name"] == name)
    scope = {"data": data, "stages": lambda night: letters(night.stages)}
    if name in ("visbrain-ends", "hypnodensity"):
        with pytest.raises(InputError, match=case["or_refusal"]):
            eval(case["call"], scope)
    else:
        assert eval(case["call"], scope) == case["value"]
