"""Temporary."""

from jsleep.training.network import _flax as adapted  # noqa: F401
