"""Temporary."""

from jsleep.training.network_check import check_network  # noqa: F401
