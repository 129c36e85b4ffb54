"""The shapes of what networks take and return."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Features = Float[Array, "batch time features"]
Signals = Float[Array, "batch time channels samples"]
Mask = Bool[Array, "batch time"]
Labels = Int[Array, "batch time"]
Logits = Float[Array, "batch time classes"]


def each_epoch(signals: Signals) -> Float[Array, "epochs samples channels"]:
    """A batch of sequences as the batch of single epochs that `nn.Conv` takes."""
    return signals.reshape(-1, *signals.shape[2:]).mT


def real_epochs(inputs: Array, mask: Mask | None) -> Mask:
    """The mask. Without one, there is no padding."""
    return jnp.ones(inputs.shape[:2], bool) if mask is None else mask
