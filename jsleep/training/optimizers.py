"""Optimisers by name, so that optax is imported only for training: scoring builds the same phases."""

from collections.abc import Callable
from typing import Any


def from_optax(name: str, **options: Any) -> Callable[[Any], Any]:
    """For `Phase.optimizer`: `optax.<name>` with these options, as a function of the learning rate."""

    def optimizer(rate: Any) -> Any:
        import optax

        return getattr(optax, name)(rate, **options)

    return optimizer
