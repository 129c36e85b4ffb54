"""The `method` of results.json: what a methods paragraph needs beyond the run's config."""

import contextlib
import dataclasses
import importlib.metadata
import platform
from collections.abc import Mapping
from typing import Any

from jsleep import systems
from jsleep.config import EXECUTION_FIELDS, LATER_FIELDS, Config, as_text, override, stored_settings
from jsleep.errors import InputError
from jsleep.runs import published

# The paragraph has these in its own words, or they leave the method as it is.
_TOLD_APART = EXECUTION_FIELDS | {
    *(
        "data",
        "test_data",
        "channels",
        "nights",
        "skip_bad",
        "cohort_settings",
        "hypnogram_options",
        "stage_codes",
        "unit",
    ),
    *("simulated_subjects", "simulated_epochs", "init_from", "final_model"),
    *("protocol", "variant", "split", "folds", "repeats", "seed", "shortcut"),
}
_LIBRARIES = ("JAX", "Flax", "Optax", "NumPy", "SciPy")


def of_config(config: Any) -> dict[str, Any]:
    """Which system of ours the config's class is or derives from, if any, and how the config departs from it."""
    ours = [kind for kind in type(config).__mro__ if issubclass(kind, Config) and _is_ours(kind)]
    fields = {field.name: field.default for field in dataclasses.fields(config)}
    fields |= {field.name: field.default for kind in ours[:1] for field in dataclasses.fields(kind)}
    found: dict[str, Any] = {"built_on": None, "is_modified": False}
    if ours:
        found = {"built_on": ours[0].name, "is_modified": ours[0] is not type(config)}
    if getattr(config, "paper_values", None) is not None:
        found["additions"] = published.additions(config)
        fields = {key: fields[key] for key in fields if key not in {*config.paper_values, "drop_flat_epochs"}}
    found["changed_settings"] = [
        f"{key}={as_text(getattr(config, key)) or 'none'}"
        for key, default in fields.items()
        if key not in _TOLD_APART and default is not dataclasses.MISSING and getattr(config, key) != default
    ]
    return found


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name.lower()) for name in _LIBRARIES}
    return found | {"Python": platform.python_version()}


def with_method(results: Mapping[str, Any]) -> dict[str, Any]:
    """Results of release 0.1.0 have no `method`. All but the versions follows from the config of a system of ours."""
    if "method" not in results:
        with contextlib.suppress(InputError):  # A user's system, whose code is not at hand.
            default = systems.default_config(results["system"])
            stored = stored_settings(default, results["config"])
            if {field.name for field in dataclasses.fields(default)} <= {*stored, *LATER_FIELDS}:
                return {**results, "method": of_config(override(default, stored))}
    return dict(results)


def _is_ours(kind: type[Config]) -> bool:
    return kind.__module__ == f"jsleep.systems.{kind.name}"
