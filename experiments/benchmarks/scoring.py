"""Scoring real nights with the starter weights, beside YASA.

YASA reads only the one channel and draws nothing. In the whole process, jsleep also writes its page.
"""

import csv
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np

from experiments.benchmarks.timing import Comparison, in_turn, peak_mb, run_python, timed
from jsleep import STAGES, load_model, load_night, scoring
from jsleep.evaluation import confusion_matrix, scores

YASA = """
import mne
import yasa

def stage(recording, table):
    raw = mne.io.read_raw_edf(recording, include=["EEG"], preload=True, verbose="error")
    hypnogram = yasa.SleepStaging(raw, eeg_name="EEG").predict()
    hypnogram.proba.assign(stage=hypnogram.hypno.to_numpy()).to_csv(table)
"""
# They are different models, so they can agree no better than two scorers do.
LEAST_KAPPA = 0.6


def scoring_process(data: Path) -> Comparison:
    recording = _recordings(data)[0]
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        env = os.environ | {"JSLEEP_CACHE": str(out / "cache")}
        for setting in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
            env.pop(setting, None)
        ours = ["-m", "jsleep.score", str(recording), f"--out={out}"]
        peer = ["-c", f"{YASA}\nstage({str(recording)!r}, {str(_peer_table(out, recording))!r})"]
        cold, _ = timed(lambda: run_python(ours, env))
        megabytes = run_python(ours, env)
        run_python(peer, env)
        seconds, peer_seconds = in_turn(lambda: run_python(ours, env), lambda: run_python(peer, env))
        return Comparison(
            work="Scoring a night, whole process, caches warm",
            peer="YASA",
            unit="night",
            seconds=seconds,
            peer_seconds=peer_seconds,
            compile_seconds=max(cold - seconds, 0),
            agreement=_agreement(out, [recording]),
            peak_mb=megabytes,
            remark="jsleep also writes its page",
        )


def scoring_batch(data: Path) -> Comparison:
    recordings = _recordings(data)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        out, model = Path(scratch), load_model("starter")

        def ours() -> None:
            if failures := scoring.score_all(recordings, out, model, formats=["csv"]).failures:
                raise AssertionError(failures)

        first, _ = timed(ours)
        megabytes = peak_mb()
        yasa: dict = {}
        exec(YASA, yasa)

        def peer() -> None:
            for recording in recordings:
                yasa["stage"](recording, _peer_table(out, recording))

        peer()
        seconds, peer_seconds = in_turn(ours, peer, rounds=3)
        return Comparison(
            work="Each further night of a batch, stages only",
            peer="YASA",
            unit="night",
            seconds=seconds / len(recordings),
            peer_seconds=peer_seconds / len(recordings),
            compile_seconds=max(first - seconds, 0),
            agreement=_agreement(out, recordings),
            peak_mb=megabytes,
        )


def _recordings(data: Path) -> list[Path]:
    return sorted((data / "ucd-nights").glob("*-PSG.edf"))


def _peer_table(out: Path, recording: Path) -> Path:
    return out / f"yasa-{recording.stem}.csv"


def _agreement(out: Path, recordings: list[Path]) -> str:
    def read(table: Path) -> list[int]:
        with table.open(newline="") as file:
            names = [row["stage"].replace("WAKE", "W") for row in csv.DictReader(file)]
        return [-1 if name == "?" else STAGES.index(name) for name in names]

    nights = [
        [
            read(out / f"{recording.stem}.csv"),
            read(_peer_table(out, recording)),
            load_night(recording, str(recording).replace("-PSG", "-Hypnogram")).stages,
        ]
        for recording in recordings
    ]
    stages = np.concatenate(nights, axis=1)
    ours, peer, expert = stages[:, (stages >= 0).all(axis=0)]
    between, our_kappa, peer_kappa = (
        scores(confusion_matrix(a, b, len(STAGES)))["kappa"]
        for a, b in ((ours, peer), (expert, ours), (expert, peer))
    )
    if between < LEAST_KAPPA:
        raise AssertionError(f"jsleep and YASA agree with a kappa of only {between:.2f}")
    return f"kappa {between:.2f}; with the expert {our_kappa:.2f} (YASA {peer_kappa:.2f})"
