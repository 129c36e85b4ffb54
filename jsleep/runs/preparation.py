"""From a config to a job: its cohorts, system, dataset, folds and starting weights."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from etils import epath

from jsleep import __version__, model
from jsleep.config import Config, as_text, built, following, override
from jsleep.data.cohorts.cohort import Entry, clues_of, unidentified
from jsleep.data.cohorts.recorded import RecordedCohort
from jsleep.data.cohorts.subjects import assumption
from jsleep.errors import InputError
from jsleep.runs import design, identity, people, published
from jsleep.runs.explaining import explanations
from jsleep.runs.extraction import Extracted, extract
from jsleep.runs.job import Job
from jsleep.runs.monitor import quietly, say
from jsleep.runs.study import Part, Study, StudyNight, copy_among, open_study, person_apart
from jsleep.runs.user_code import shared_settings
from jsleep.training import capacity
from jsleep.training.cross_validation import Outcome, training_examples
from jsleep.training.dataset import Examples
from jsleep.training.splits import Design, Fold, make_folds
from jsleep.training.system import Source, Split, System
from jsleep.training.trees import PyTree, flattened
from jsleep.workdir import READING_FIELDS, as_begun, config_record, is_current

# What may name a person, a night or a path.
_PRIVATE = ("test_data", "split", "init_from", "nights", "cohort_settings", "hypnogram_options")
_SHORTCUTS = {
    "split_epochs": "On purpose, this run assigns epochs to the folds, not subjects. Its scores are inflated.",
    "choose_on_test": "On purpose, this run keeps the weights that do best on the test fold. Its scores are inflated.",
}


def open_system(config: Config, is_new: bool = True, apart: bool = False) -> tuple[Study, System]:
    """All that can be checked without reading a night. A run that has begun goes on with its settings."""
    shared = shared_settings(config)
    study = open_study(config, shared["test_data"], shared["cohort_settings"], apart=apart)
    system = built(config, study.source)
    if not isinstance(system, System) or not (system.phases or system.estimator):
        raise InputError(
            f"The build method of {config.name} must return a System with phases or an estimator."
        )
    for part in study.parts[1:]:  # A system may refuse a kind of channel.
        built(config, Source(part.channels, part.cohort.feature_names))
    if is_new:
        design.check_implemented(config, system)
    return study, system


def prepare(config: Config, earlier: Mapping[str, Any] | None = None) -> Job:
    """`earlier` is the record of the run that this one goes on with."""
    given, config = config, as_begun(config, earlier)
    if kept := _changed(
        given, config, [key for key in config.added_fields if key not in config.inherited_fields]
    ):
        say(f"This run began with {kept}, and keeps that. --overwrite starts again with today's defaults.")
    start = _starting_model(config, earlier)
    if start and not earlier and start.card["system"] == config.name:
        config = following(config, start.card["config"])
    if taken := _changed(given, config, config.inherited_fields):
        say(f"The network follows the starting model's: {taken}.")
    # What a run of format 1 or 2 was allowed to begin, it may finish.
    is_older = bool(earlier and not is_current(earlier))
    study, system = open_system(config, is_new=not earlier, apart=is_older)
    # Runs of format 1 neither went on without a dead channel nor read a manifest's folds.
    is_after_1 = not earlier or earlier["format_version"] > 1
    extracted = extract(config, system, study, spare_channels=is_after_1)
    if earlier and is_older:
        extracted = extracted._replace(contents=_as_first_read(config, earlier, extracted.contents))
    dataset = extracted.dataset
    system, split, plan, notes = design.planned(
        config, system, study, list(dataset.subject_names), is_after_1
    )
    folds = make_folds(dataset, split, plan)
    examples = training_examples(dataset, folds[0])
    if not earlier:
        design.check_precision(config, system, examples)
    notes = [*study.notes, *notes, *_notes(config, extracted, split, plan, folds)]
    notes += published.additions_note(config)
    pretrained, inherited, observed = None, list[dict[str, list[str]]](), {identity.INPUTS: extracted.sketch}
    tested = [night for night in extracted.nights if night.part.is_test] or extracted.nights
    leaks = [copy_among(extracted.nights, extracted.traces), person_apart(study.nights) if is_older else ""]
    if start:
        pretrained = _starting_point(config, start, system, study.source, examples)
        known = people.People(start.card)
        inherited = [known.records[place] for place in sorted(known.of_member[0])]
        leaks.append(_seen_before(config, known, extracted, folds))
        observed["the starting model"] = start.card["weights_sha256"]
    for leak in filter(None, leaks):
        if not is_older:
            raise InputError(leak)
        notes.append(f"{leak} This run began before that was refused, and its scores are inflated.")

    # One night in a hundred may be missing: one of ISRUC's lacks channels that its paper lists.
    is_whole = len(study.parts) == 1 and len(extracted.nights) >= 0.99 * len(study.nights)
    cohort, has_extras = (
        study.parts[0].cohort,
        config.init_from or plan.assignment or config.shortcut != "none" or isinstance(config.scorer, str),
    )
    is_comparable = is_whole and not has_extras and not cohort.simulated
    facts = {
        "data": data_facts(tested),
        "channels": list(tested[0].part.channels),
        "night_lengths": dict(zip(dataset.night_names, np.bincount(dataset.night).tolist(), strict=True)),
        "protocol": config.protocol,
        "n_skipped": len(extracted.skipped),
        "subjects_on_both_sides": any(leaks),
        **about_nights(extracted.nights, notes),
        "additions": published.additions(config),
        "published": published.figures(config, system, cohort.name, len(extracted.skipped))
        if is_comparable
        else None,
    }
    if study.parts[-1].is_test:
        trained_on = trained_on_facts([night for night in extracted.nights if not night.part.is_test])
        facts |= {"trained_on": trained_on["name"], "trained_on_simulated": trained_on["simulated"]}
    return Job(
        config=config,
        system=system,
        dataset=dataset,
        folds=folds,
        options=design.options_of(config),
        fingerprint=extracted.fingerprint,
        contents=extracted.contents,
        observed=observed,
        bits=extracted.bits,
        facts=facts,
        cohorts=cohort_facts(tested) if len(study.parts) > 1 else {},
        pretrained=pretrained,
        caution=functools.partial(short_schedule_warning, config),
        explain=functools.partial(
            explanations, study.source, extracted.nights, shared_settings(config)["explained_epochs"]
        ),
        save_model=functools.partial(_save_model, config, system, study.source, extracted, inherited)
        if system.phases
        else None,
    )


def _as_first_read(
    config: Config, earlier: Mapping[str, Any], contents: dict[str, list[str]]
) -> dict[str, list[str]]:
    """`contents`, with the files' digests under the reading settings with which the run began."""
    then = override(config, {key: earlier["config"].get(key, getattr(Config, key)) for key in READING_FIELDS})
    if then == config:
        return contents
    with quietly():
        nights = open_system(then, is_new=False, apart=True)[0].nights
    files = {
        night.name: night.part.cohort.fingerprint(night.entry) for night in nights if night.name in contents
    }
    return {night: [name, subject, files.get(night, "")] for night, (name, subject, _) in contents.items()}


def _changed(given: Config, config: Config, keys: Sequence[str]) -> str:
    changed = [key for key in keys if getattr(config, key) != getattr(given, key)]
    return ", ".join(f"{key}={as_text(getattr(config, key))}" for key in changed)


def _starting_model(config: Config, earlier: Mapping[str, Any] | None) -> model.Model | None:
    # A run of format 1 began from the starter weights of its own release.
    is_older = config.init_from == model.STARTER and earlier and earlier["format_version"] == 1
    path = model.FIRST_STARTER if is_older else config.init_from
    return model.load_model(path, config) if path else None


def _seen_before(config: Config, known: people.People, extracted: Extracted, folds: Sequence[Fold]) -> str:
    """What is wrong if the starting weights were trained on someone whom this run tests."""
    tested = np.unique(extracted.dataset.night[np.concatenate([fold.test for fold in folds])])
    subjects = {extracted.nights[place].subject for place in tested}
    seen = [
        night
        for night, trace in zip(extracted.nights, extracted.traces, strict=True)
        if night.subject in subjects and known.known_as(trace) & known.of_member[0]
    ]
    if not seen:
        return ""
    names = ", ".join(night.name for night in seen[:5]) + (f" and {len(seen) - 5} more" if seen[5:] else "")
    return (
        f"--init_from={config.init_from}: that model was trained on {names}, on a copy, or on another night of the "
        f"same person, whom this run would test. Leave them out with --set=nights=A,B. {seen[0].part.advice}"
    )


def about_nights(nights: Sequence[StudyNight], notes: Sequence[str]) -> dict[str, Any]:
    """The results' `notes`, and what the methods say of how the nights were taken."""
    unknown = unidentified(
        [Entry(night.name, night.subject, clues=clues_of(night.entry)) for night in nights]
    )
    return {
        "notes": [*notes, *([assumption(unknown, len(nights))] if unknown else [])],
        "unidentified_nights": unknown,
        "trimmed_nights": sum(
            isinstance(night.part.cohort, RecordedCohort) and night.entry.name in night.part.cohort.trimmed
            for night in nights
        ),
    }


def trained_on_facts(nights: Sequence[StudyNight]) -> dict[str, Any]:
    """As `data_facts`, to be passed around. The folder of one person's nights is often named after them."""
    facts, cohorts = data_facts(nights), cohort_facts(nights)
    if any(len(cohort["subjects"]) == 1 and not cohort["simulated"] for cohort in cohorts.values()):
        facts["name"] = " + ".join(
            name if len(c["subjects"]) > 1 else "one person" for name, c in cohorts.items()
        )
    return facts


def data_facts(nights: Sequence[StudyNight]) -> dict[str, Any]:
    parts = list(dict.fromkeys(night.part for night in nights))
    return {
        "name": " + ".join(part.name for part in parts) if len(parts) > 1 else parts[0].cohort.name,
        "simulated": any(part.cohort.simulated for part in parts),
        "n_nights": len(nights),
        "n_subjects": len({night.subject for night in nights}),
    }


def cohort_facts(nights: Sequence[StudyNight]) -> dict[str, dict[str, Any]]:
    by_part: dict[Part, list[StudyNight]] = {}
    for night in nights:
        by_part.setdefault(night.part, []).append(night)
    return {
        part.name: {
            "simulated": part.cohort.simulated,
            "channels": list(part.channels),
            "subjects": list(dict.fromkeys(night.subject for night in held)),
            "nights": [night.name for night in held],
        }
        for part, held in by_part.items()
    }


def short_schedule_warning(config: Config, updates: int) -> str | None:
    """A caution if the weights can hardly move: Adam shifts each by about the learning rate an update."""
    if config.init_from or not 0 < updates < 1000 or updates * config.learning_rate >= 0.05:
        return None
    advice = f"--set=epochs={max(40, config.epochs // 2)} --set=learning_rate=1e-3"
    if config.learning_rate >= 1e-3:
        advice = f"--set=epochs={config.epochs * -(-100 // updates)}"
    return (
        f"This cohort is too small for this schedule: {updates} updates at a learning rate of "
        f"{config.learning_rate:g} may learn little. Try {advice}, or more nights."
    )


def _notes(
    config: Config, extracted: Extracted, split: Split, plan: Design, folds: Sequence[Fold]
) -> list[str]:
    """What a reader of the scores needs to know about the data and the folds."""
    dataset, notes = extracted.dataset, [f"Skipped: {problem}" for problem in extracted.skipped]
    notes += extracted.notes
    n_folds = sum(len(fold.test) > 0 for fold in folds) // config.repeats
    if n_folds < plan.folds and not split.test and not plan.assignment:
        notes.append(f"There are only {n_folds} subjects, so there are {n_folds} folds and not {plan.folds}.")
    if split.validation and not all(len(fold.validation) for fold in folds):
        notes.append("No subject can be spared for validation, so training runs to its last pass.")
    if config.shortcut in _SHORTCUTS:
        notes.append(_SHORTCUTS[config.shortcut])
    if unusable := np.sum((dataset.labels >= 0) & ~dataset.usable):
        notes.append(f"{unusable} scored epochs have no usable signal. They are tested, but not trained on.")
    return notes


def _starting_point(
    config: Config, start: model.Model, system: System, source: Source, examples: Examples
) -> dict[str, PyTree]:
    """The starting model's variables, once it is known to fit this run."""
    for what, theirs, ours in [
        ("classes", start.classes, system.classes),
        ("features", tuple(start.card["feature_names"] or ()), source.feature_names or ()),
        ("inputs of shape", tuple(start.card["input_shape"]), examples.dataset.inputs.shape[1:]),
    ]:
        if theirs != ours:
            raise InputError(
                f"--init_from={config.init_from}: the model has {what} {theirs}, this run {ours}."
            )
    variables = model.first_member(start)
    needed = {p.name: capacity.abstract_state(p, examples).variables for p in system.phases if p.in_model}
    shapes = [{name: leaf.shape for name, leaf in flattened(tree).items()} for tree in (variables, needed)]
    if shapes[0] != shapes[1]:
        name = min(name for name in shapes[0] | shapes[1] if shapes[0].get(name) != shapes[1].get(name))
        raise InputError(
            f"--init_from={config.init_from}: the model's network differs from this run's ({name} is "
            f"{shapes[0].get(name)} there and {shapes[1].get(name)} here). Set the sizes in its model.json."
        )
    return variables


def _save_model(
    config: Config,
    system: System,
    source: Source,
    extracted: Extracted,
    inherited: list[dict[str, list[str]]],
    folder: epath.Path,
    outcomes: Sequence[Outcome],
    summary: Mapping[str, Any],
) -> None:
    members, dataset = outcomes[-1:] if config.final_model else outcomes, extracted.dataset
    seen = [np.unique(dataset.subject[np.union1d(m.fold.train, m.fold.validation)]).tolist() for m in members]
    # A model is passed around, so it keeps no name and no path.
    places = {subject: place for place, subject in enumerate(sorted(set().union(*seen)))}
    traces: dict[str, list[people.Trace]] = {dataset.subject_names[subject]: [] for subject in places}
    for night, trace in zip(extracted.nights, extracted.traces, strict=True):
        traces.get(night.subject, []).append(trace._replace(clues=clues_of(night.entry)))
    parts = {night.part for night in extracted.nights if night.subject in traces}
    trained_on = trained_on_facts([night for night in extracted.nights if night.part in parts])
    record = config_record(config)
    record |= {key: type(record[key])() for key in _PRIVATE if key in record} | {"data": trained_on["name"]}
    before = list(range(len(places), len(places) + len(inherited)))
    card = {
        "jsleep_version": __version__,
        "system": config.name,
        "config": record,
        "channels": source.channels,
        "feature_names": source.feature_names,
        "fs": system.fs if source.feature_names is None else None,
        "classes": system.classes,
        "input_shape": dataset.inputs.shape[1:],
        "trained_on": trained_on | {"amplitude_uv": extracted.amplitude_uv},
        "scores": {key: summary[key] for key in ("accuracy", "macro_f1", "kappa", "subjects_on_both_sides")},
        "members": [
            {"fold": m.fold.number, "subjects": [places[subject] for subject in subjects] + before}
            for m, subjects in zip(members, seen, strict=True)
        ],
        "people": [*map(people.record, traces.values()), *inherited],
    }
    names = [phase.name for phase in system.phases if phase.in_model]
    model.save_model(folder / "model", card, [{name: m.variables[name] for name in names} for m in members])
