"""The `method` of results.json: what a methods paragraph needs beyond the run's config."""

import dataclasses
import importlib.metadata
import platform
from typing import Any

from jsleep.config import Config, Tag, as_text, tagged
from jsleep.report import published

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
    exempt = tagged(Tag.EXECUTION | Tag.IN_PROSE, type(config))
    found["changed_settings"] = [
        f"{key}={as_text(getattr(config, key)) or 'none'}"
        for key, default in fields.items()
        if key not in exempt and default is not dataclasses.MISSING and getattr(config, key) != default
    ]
    return found


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name.lower()) for name in _LIBRARIES}
    return found | {"Python": platform.python_version()}


def _is_ours(kind: type[Config]) -> bool:
    return kind.__module__ == f"jsleep.systems.{kind.name}"
