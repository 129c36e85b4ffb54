"""How a run stands to its system's paper: which additions of ours are on, and which settings differ."""

import dataclasses
from typing import Any

from jsleep.config import Config, Tag, as_text, tagged, without_additions
from jsleep.training.system import System


def additions(config: Config) -> list[str]:
    """The additions of ours that are on, as `--set` would name them."""
    on = (key for key, off in without_additions(config).items() if getattr(config, key) != off)
    return [f"{key}={as_text(getattr(config, key))}" for key in on]


def additions_note(config: Config) -> str:
    """What a run says of its additions; nothing for a system that follows no paper."""
    if config.paper_values is None:
        return ""
    if on := ", ".join(additions(config)):
        return f"Additions of ours are on: {on}. --set=variant=paper turns them off."
    return "No addition of ours is on."


def figures(config: Config, system: System, cohort: str, n_skipped: int = 0) -> dict[str, Any] | None:
    """The paper's figures for this cohort, if it has any, with this run's `differences` from the paper's."""
    found = dict(system.published(cohort) or {})
    if not found:
        return None
    # A subclass may have other defaults, so the paper's are those of the class that follows the paper.
    kinds = (kind for kind in type(config).__mro__ if vars(kind).get("paper_values") is not None)
    kind = next(kinds, type(config))
    paper = {field.name: field.default for field in dataclasses.fields(kind)}
    paper |= without_additions(config) | dict(found.pop("settings", {}))
    exempt = tagged(Tag.EXECUTION | Tag.NOT_METHOD, type(config))
    differences = [
        f"{key}={_shown(getattr(config, key))} (the paper: {_shown(value)})"
        for key, value in paper.items()
        if key not in exempt and value is not dataclasses.MISSING and getattr(config, key) != value
    ]
    if kind is not type(config):
        differences.append(f"the system is {type(config).__name__}, a subclass of {kind.__name__}")
    if n_skipped:
        differences.append(f"{n_skipped} of the cohort's nights could not be used")
    return found | {"differences": differences}


def _shown(value: Any) -> str:
    return as_text(value) or "none"
