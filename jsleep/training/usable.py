"""Temporary."""

from jsleep.training.traced_quality import usable_channels  # noqa: F401
