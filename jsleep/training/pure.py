"""Temporary."""

from jsleep.training.traced_scoring import NotTraceableError, probabilities  # noqa: F401
