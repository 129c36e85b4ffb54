"""From a config's settings to the system and folds that carry them out. None is passed over in silence."""

import dataclasses
import os
from pathlib import Path

import jax

from jsleep.config import AT_RANDOM, BY_COHORT, Config
from jsleep.data.cohorts.split_table import read_split
from jsleep.errors import InputError, suggestion
from jsleep.kernels.numerics import Numerics
from jsleep.runs import user_code
from jsleep.runs.study import Study, check_sides
from jsleep.runs.user_code import shared_settings
from jsleep.training import capacity, network
from jsleep.training.dataset import Examples
from jsleep.training.services import Options
from jsleep.training.splits import TEST, TRAIN, VALIDATION, Assignment, Design, assigned, side_of
from jsleep.training.system import Split, System


def options_of(config: Config) -> Options:
    return Options(
        seed=config.seed,
        folds_at_once=config.folds_at_once,
        folds_in_memory=config.folds_in_memory,
        checkpoint_seconds=config.checkpoint_seconds,
        numerics=Numerics(config.kernels, config.precision, shared_settings(config)["deterministic"]),
    )


def check_implemented(config: Config, system: System) -> None:
    """Refuses a setting that would be recorded in the results, but change nothing."""
    used = user_code.names_used(config)
    if config.protocol == "paper" and system.paper_split is None and "protocol" not in used:
        raise InputError(
            f"{config.name} has no paper's protocol, so --protocol=paper would change nothing. A system offers one "
            "with System(paper_split=...)."
        )
    for key in ("epochs", "learning_rate"):
        if key not in used and getattr(config, key) != getattr(type(config), key):
            raise InputError(f"{config.name} never reads {key}, so setting it would change nothing.")
    if config.precision != "float32" and not system.phases:
        raise InputError(
            f"{config.name} has no network here, so precision={config.precision} would change nothing."
        )
    if shared_settings(config)["patience"] and not system.phases:
        raise InputError(f"{config.name} has no passes here, so patience would change nothing.")


def check_precision(config: Config, system: System, examples: Examples) -> None:
    """bfloat16 is the network's to carry out, so its program is searched for it."""
    if config.precision != "bfloat16":
        return
    for phase in system.phases:
        variables = capacity.abstract_state(phase, examples).variables
        shape = network.batch_shape(phase, examples.dataset.inputs.shape[1:])
        batch = jax.ShapeDtypeStruct(shape, "float32"), jax.ShapeDtypeStruct(shape[:2], bool)
        program = jax.make_jaxpr(lambda *arguments, phase=phase: network.apply(phase, *arguments))
        if "bf16" in str(program(variables, *batch)):
            return
    raise InputError(
        f"{config.name} does not implement precision=bfloat16: its network has no such values. Give its layers "
        "dtype=self.precision, or use precision=fast."
    )


def planned(
    config: Config, system: System, study: Study, present: list[str], manifest_folds: bool
) -> tuple[System, Split, Design, list[str]]:
    """The system with the study's validation and stopping, how to make its folds, and notes for the results.

    `present` are the subjects that have a usable night.
    """
    shared = dict(shared_settings(config))
    split = (system.paper_split if config.protocol == "paper" else None) or system.split
    if split.validation == config.validation and any(phase.keep_best for phase in system.phases):
        shared["validation"] = 0
    if any(phase.patience == config.patience for phase in system.phases):
        shared["patience"] = 0
    if shared["validation"]:
        split = dataclasses.replace(split, validation=shared["validation"])
    if config.shortcut == "split_epochs":
        split = dataclasses.replace(split, by="epoch")
    assignment, notes = _own_folds(shared["split"], study, present, manifest_folds)
    n_folds = config.folds
    if assignment and split.by == "epoch":
        if study.parts[-1].is_test or (shared["split"] and config.shortcut != "split_epochs"):
            raise InputError(
                "This protocol assigns epochs to folds, so it cannot take --split or --test_data."
            )
        notes = ["This run assigns epochs to folds, so it does not use the subjects' own folds."]
        n_folds, assignment = max(2, len(assignment.tests)), None
    if assignment and split.test:
        notes.append("The test subjects are your own, not the share that the system would hold out.")
    has_side = bool(assignment and assignment.validation)
    if has_side and shared["validation"]:
        notes.append("The validation subjects are those that are labelled so, not a share.")
    if shared["patience"] and not (split.validation or has_side or config.shortcut == "choose_on_test"):
        raise InputError(
            "patience needs validation subjects. Add --set=validation=0.2, or label some in --split."
        )
    keep_best = bool(shared["validation"]) or has_side or config.shortcut == "choose_on_test"
    design = Design(
        folds=n_folds,
        repeats=config.repeats,
        seed=config.seed,
        assignment=assignment,
        final_model=config.final_model,
        validate_on_test=config.shortcut == "choose_on_test",
    )
    return with_stopping(system, keep_best, shared["patience"]), split, design, notes


def with_stopping(system: System, keep_best: bool, patience: int) -> System:
    phases = [
        dataclasses.replace(
            p, keep_best=p.keep_best or keep_best or patience > 0, patience=patience or p.patience
        )
        for p in system.phases
    ]
    return dataclasses.replace(system, phases=tuple(phases))


def _own_folds(
    split: str, study: Study, present: list[str], manifest_folds: bool
) -> tuple[Assignment | None, list[str]]:
    listed = [
        (night.subject, night.entry.fold) for night in study.nights if night.entry.fold and manifest_folds
    ]
    notes = ["The manifest's fold column is not used."] if listed else []
    everyone = {night.subject for night in study.nights}
    if study.parts[-1].is_test:
        if split:
            raise InputError("--test_data decides who is tested, so it cannot go with --split.")
        validation = {subject for subject, label in listed if side_of(label) == VALIDATION}
        source = "--test_data"
        labelled = [
            (
                night.subject,
                TEST if night.part.is_test else VALIDATION if night.subject in validation else TRAIN,
            )
            for night in study.nights
        ]
        notes = ["Of the manifest's fold column, only `validation` is used."] if listed else []
    elif split == BY_COHORT:
        if len(study.parts) < 2:
            raise InputError(
                "--split=cohort leaves each cohort out in turn, so it needs several: --data=A,B."
            )
        check_sides(study.nights, lambda night: night.part)
        tests = {part.name: [n.subject for n in study.nights if n.part is part] for part in study.parts}
        return Assignment({name: tuple(dict.fromkeys(people)) for name, people in tests.items()}), notes
    elif split == AT_RANDOM or not (split or listed):
        return None, notes
    elif split:
        if not os.path.exists(path := Path(os.path.expanduser(split))):
            others = [BY_COHORT, AT_RANDOM, *(str(file) for file in path.parent.glob("*.[ctx][sl][vs]*"))]
            raise InputError(f"--split={split}: there is no such file. {suggestion(split, others)}")
        source, labelled = split, read_split(path, everyone)
    else:
        source, labelled = f"The fold column of {', '.join(part.given for part in study.parts)}", listed
        notes = ["The folds are those of the manifest's fold column. --split=random ignores it."]
    return assigned(source, labelled, present, absent=everyone), notes
