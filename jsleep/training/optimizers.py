"""Optimisers by name, so that optax is imported only for training: scoring builds the same phases."""

from collections.abc import Callable
from typing import Any


def from_optax(name: str, **options: Any) -> Callable[[Any], Any]:
    """For `Phase.optimizer`: `optax.<name>` with these options, as a function of the learning rate."""

    def optimizer(rate: Any) -> Any:
        import optax

        return getattr(optax, name)(rate, **options)

    return optimizer


def clip_by_global_norm(largest: float) -> Any:
    """As optax's, but by one factor, which fuses with the update. Its division costs a pass over every gradient."""
    import jax
    import jax.numpy as jnp
    import optax

    def clipped(gradients: Any, _: Any) -> Any:
        factor = largest / jnp.maximum(optax.tree.norm(gradients), largest)
        return jax.tree.map(lambda gradient: gradient * factor, gradients)

    return optax.stateless(clipped)
