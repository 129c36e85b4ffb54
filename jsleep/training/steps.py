"""Temporary."""

from jsleep.training.loop import State, fold_key, gradients, initial_state, train_steps  # noqa: F401
