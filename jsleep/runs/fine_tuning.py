"""Starting a run from a trained model, for `init_from`."""

from collections.abc import Sequence

import numpy as np

from jsleep import model
from jsleep.config import Config, as_text, config_record, following
from jsleep.errors import InputError
from jsleep.runs.extraction import Extracted
from jsleep.runs.monitor import say
from jsleep.runs.people import People
from jsleep.training import capacity
from jsleep.training.dataset import Examples
from jsleep.training.splits import Fold
from jsleep.training.system import Source, System
from jsleep.training.trees import PyTree, flattened


def with_sizes_of(start: model.Model, config: Config) -> Config:
    """The config, with the model's values for those of its `inherited_fields` that are left at their defaults."""
    sized = following(config, config_record(start.config)) if start.card["system"] == config.name else config
    if taken := [key for key in config.inherited_fields if getattr(sized, key) != getattr(config, key)]:
        values = ", ".join(f"{key}={as_text(getattr(sized, key))}" for key in taken)
        say(f"The network follows the starting model's: {values}.")
    return sized


def starting_variables(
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


def seen_before(config: Config, known: People, extracted: Extracted, folds: Sequence[Fold]) -> str:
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
