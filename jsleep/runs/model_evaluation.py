"""A trained model on other cohorts, with no training."""

import collections
import functools
import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jsleep import evaluation
from jsleep.config import Config, Tag, as_text, config_record, override, tagged
from jsleep.data.cohorts.cohort import Cohort
from jsleep.data.cohorts.recorded import RecordedCohort
from jsleep.data.night import EPOCH_SECONDS, Night
from jsleep.data.recordings.channels import same_channel
from jsleep.data.recordings.montage import Montage
from jsleep.data.recordings.opening import open_recording
from jsleep.errors import InputError, check_problems, suggestion
from jsleep.formats.people import People, Trace
from jsleep.model import Model, load_model
from jsleep.report import method_facts
from jsleep.runs import outputs, results
from jsleep.runs.monitor import Console
from jsleep.runs.study import (
    StudyNight,
    about_nights,
    choose_channels,
    cohort_facts,
    copy_among,
    data_facts,
    open_study,
)
from jsleep.runs.workdir import OUTPUTS, Workdir
from jsleep.scoring.channel_choice import check_channel_count, default_night, takes_any_channel
from jsleep.scoring.staging import kinds_in, staged
from jsleep.scoring.unseen_folds import marks_for, without_seen

_SETTINGS = tagged(Tag.READING)


class _Evaluated(NamedTuple):
    """One night. `unusable` counts its scored epochs with no usable signal, and `channels` gave its stages.

    `seen` are the model's training subjects whom its person was known to be when it was staged.
    """

    predictions: evaluation.Predictions
    unusable: int
    length: int
    channels: tuple[str, ...]
    trace: Trace
    seen: frozenset[int]


def evaluate_model(
    model: str | os.PathLike[str] | Model,
    data: Any,
    out: str | os.PathLike[str],
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Scores a trained model on cohorts with expert stages.

    A night that the model was trained on, or another of the same person, is staged by the folds that were not.

    Args:
      model: a finished run's workdir, `starter`, or what `load_model` returns.
      data: one cohort or several, as for `Config.data`.
      out: the folder for results.json, predictions.csv, report.html and manuscript/.
      settings: how to read the data, as the fields of `Config`: channels, nights, stage_codes, scorer, trim_wake,
        hypnogram_options, unit, cohort_settings and skip_bad. stage_codes, scorer and trim_wake are by default those
        of the model's run. Channels are chosen and combined as by `scoring.score`.

    Returns:
      What it writes to results.json.
    """
    settings = dict(settings or {})
    if Workdir(out).run_file.exists():
        raise InputError(f"{out}: it holds a training run. Nothing was changed. Choose another folder.")
    if unknown := [key for key in settings if key not in _SETTINGS]:
        raise InputError(f"There is no setting {unknown[0]!r} here. {suggestion(unknown[0], _SETTINGS)}")
    trained = model if isinstance(model, Model) else load_model(model)
    of_run = trained.card["config"]
    inherited = {
        key: of_run[key]
        for key in tagged(Tag.AS_TRAINED)
        if key not in settings and of_run[key] != getattr(Config, key)
    }
    is_read_here = isinstance(data, str | os.PathLike) or (
        isinstance(data, list | tuple) and all(isinstance(source, str | os.PathLike) for source in data)
    )
    inherited = inherited if is_read_here else {}
    config = override(Config(data=data), inherited | settings)
    study = open_study(config, choose=functools.partial(_channels, trained))

    folds = [member["fold"] for member in trained.card["members"]]
    evaluated = [
        trained.card["weights_sha256"],
        folds,
        [[night.part.name, night.name] for night in study.nights],
    ]
    workdir = Workdir(out, of=evaluated)
    workdir.outputs().check(OUTPUTS)

    notes = [note.text for note in study.notes] + [
        f"As in the model's run, {key}={as_text(value)}." for key, value in inherited.items()
    ]
    scored: dict[StudyNight, _Evaluated] = {}
    n_skipped = 0
    people, known_as = People(trained.card), collections.defaultdict[str, set[int]](set)
    for part in study.parts:
        problems, nights = list(part.cohort.problems), [night for night in study.nights if night.part is part]
        with Console().stage(f"Staging {part.name}") as advance:
            for done, night in enumerate(nights, 1):
                try:
                    scored[night] = _evaluated(trained, people, night, known_as[night.subject])
                except InputError as error:
                    problems.append(f"{night.entry.name}: {error}")
                advance(done / len(nights))
        check_problems(
            part.given, problems, config.skip_bad, any_good=any(night in scored for night in nights)
        )
        notes += [f"Skipped: {problem}" for problem in problems]
        n_skipped += len(problems)
        expected = itertools.cycle(trained.channels)
        if not takes_any_channel(trained) and not all(map(same_channel, part.channels, expected)):
            notes.append(
                f"{part.name} is staged from {', '.join(part.channels)}, but the model was trained on "
                f"{', '.join(trained.channels)}."
            )
    if twins := copy_among(list(scored), [done.trace for done in scored.values()]):
        raise InputError(twins)
    # A later night may have shown who an earlier one's person is.
    for night in [night for night, done in scored.items() if done.seen != known_as[night.subject]]:
        scored[night] = _evaluated(trained, people, night, known_as[night.subject])
    if held_out := sum(bool(done.seen) for done in scored.values()):
        notes.append(
            f"{held_out} night(s) are of the model's training subjects, so each is staged only by the folds that "
            "were not trained on that person."
        )
    if unusable := sum(done.unusable for done in scored.values()):
        notes.append(f"{unusable} scored epochs have no usable signal, and are left out.")
    combines = len(trained.channels) == 1 and any(len(done.channels) > 1 for done in scored.values())
    predictions = results.joined([done.predictions for done in scored.values()])
    counts, night_notes = about_nights(list(scored))
    entries = {
        "trained_on": trained.card["trained_on"]["name"],
        "trained_on_simulated": trained.card["trained_on"]["simulated"],
        "data": data_facts(list(scored)),
        "channels": _all_channels(scored.values()),
        "night_lengths": {night.name: done.length for night, done in scored.items()},
        "subjects_on_both_sides": False,
        "n_skipped": n_skipped,
        "notes": [*notes, *(note.text for note in night_notes)],
        **counts,
        **results.scores(predictions),
        "folds": [],
        "method": method_facts.of_config(trained.config)
        | {
            "is_starter": trained.is_starter,
            "combines_channels": combines,
            "held_out_nights": held_out,
            "n_members": len(trained.card["members"]),
            "versions": method_facts.versions(),
        },
    }
    if len(study.parts) > 1:
        cohorts = cohort_facts(list(scored))
        for name, facts in cohorts.items():
            facts["channels"] = _all_channels(
                done for night, done in scored.items() if night.part.name == name
            )
        entries["per_cohort"] = results.per_cohort(predictions, cohorts)
    used = {key: value for key, value in config_record(config).items() if key in ("data", *_SETTINGS)}
    summary = results.record(
        trained.card["system"], used | {"weights_sha256": trained.card["weights_sha256"]}, entries
    )
    outputs.write_results(workdir, summary, predictions)
    return outputs.write_report(workdir, summary, predictions)


def _channels(trained: Model, config: Config, cohort: Cohort) -> tuple[str, ...]:
    """None, where each recording's own montage is to be taken."""
    if not config.channels and takes_any_channel(trained) and isinstance(cohort, RecordedCohort):
        return ()
    channels = choose_channels(config, cohort, trained.channels)
    if trained.fs is not None:
        check_channel_count(trained, channels)
    return channels


def _all_channels(nights: Iterable[_Evaluated]) -> list[str]:
    return list(dict.fromkeys(name for night in nights for name in night.channels))


def _evaluated(trained: Model, people: People, listed: StudyNight, seen: set[int]) -> _Evaluated:
    """`seen` gains the model's training subjects whom this night shows its person to be."""
    cohort, named = listed.part.cohort, listed.part.channels
    load: Any = functools.partial(cohort.load, listed.entry, fs=trained.fs or 100)
    path = cohort.pairs[listed.entry.name].recording if isinstance(cohort, RecordedCohort) else None
    if path:
        recording = open_recording(path)
        night = load(named) if named else default_night(recording, trained, load)
        kinds = kinds_in(recording, night)
    else:
        night = load(named)
        kinds = Montage(named).kinds
    trace = Trace(listed.clues, marks_for(trained, night, path), cohort.fingerprint(listed.entry))
    seen |= people.known_as(trace)
    try:
        trained = without_seen(trained, people, seen)
    except InputError as error:
        raise InputError(f"{error} {listed.part.advice}") from error
    if isinstance(night, Night):
        night, votes, predicted, probabilities = staged(listed.name, night, kinds, trained)
        channels = tuple(vote.channel for vote in votes) or named or night.channels
    else:
        (predicted, probabilities), channels = trained.predict(night), ()
    truth = trained.labels(night)
    scored = cohort.prepare_night(listed.entry, night.stages) & (truth >= 0)
    epochs = np.flatnonzero(scored & (predicted >= 0))
    if not len(epochs):
        raise InputError("no epoch has both a stage and a usable signal.")
    predictions = evaluation.Predictions(
        night=np.full(len(epochs), listed.name, object),
        subject=np.full(len(epochs), listed.subject, object),
        epoch=epochs,
        onset=getattr(night, "offset", 0.0) + EPOCH_SECONDS * epochs,
        repeat=np.zeros_like(epochs),
        fold=np.zeros_like(epochs),
        truth=truth[epochs],
        predicted=predicted[epochs],
        probabilities=probabilities[epochs],
        classes=trained.classes,
    )
    return _Evaluated(
        predictions, int(scored.sum()) - len(epochs), len(truth), channels, trace, frozenset(seen)
    )
