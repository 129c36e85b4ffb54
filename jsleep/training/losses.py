"""Losses that weigh every class alike however rare it is, and the L2 penalty."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jsleep.training.trees import PyTree

Logits = Float[Array, "batch time classes"]
Labels = Int[Array, "batch time"]
Mask = Bool[Array, "batch time"]


def _class_means(
    values: Float[Array, "batch time"], labels: Labels, mask: Mask, n: int
) -> tuple[Array, Array]:
    """The mean of `values` over each class's unmasked epochs, 0 if it has none; and their counts."""
    members = (jax.nn.one_hot(labels, n) > 0) & mask[..., None]
    counts = members.sum((0, 1))
    return jnp.where(members, values[..., None], 0).sum((0, 1)) / jnp.maximum(counts, 1), counts


def _class_errors(logits: Logits, labels: Labels, mask: Mask) -> Float[Array, " classes"]:
    n = logits.shape[-1]
    return _class_means(
        jnp.square(jax.nn.one_hot(labels, n) - jax.nn.softmax(logits)).sum(-1), labels, mask, n
    )[0]


def mean_false_error(logits: Logits, labels: Labels, mask: Mask) -> Float[Array, ""]:
    r"""MFE: the sum over classes of each one's mean squared error. A class absent from the batch adds nothing.

    .. math::
        \sum_c l_c, \qquad l_c = \frac{1}{N_c} \sum_{j : y_j = c} \lVert e_c - \mathrm{softmax}(z_j) \rVert^2

    References:
      Mousavi, Afghah and Acharya 2019, equations 7 and 8.
    """
    return _class_errors(logits, labels, mask).sum()


def mean_squared_false_error(logits: Logits, labels: Labels, mask: Mask) -> Float[Array, ""]:
    r"""MSFE: :math:`\sum_c l_c^2`, with :math:`l_c` as in `mean_false_error`. The worst class counts most.

    References:
      Mousavi, Afghah and Acharya 2019, equation 9.
    """
    return jnp.square(_class_errors(logits, labels, mask)).sum()


def class_averaged_cross_entropy(logits: Logits, labels: Labels, mask: Mask) -> Float[Array, ""]:
    """The mean, over the classes in the batch, of each one's mean cross-entropy."""
    n = logits.shape[-1]
    losses = -jnp.sum(jax.nn.one_hot(labels, n) * jax.nn.log_softmax(logits), axis=-1)
    means, counts = _class_means(losses, labels, mask, n)
    return means.sum() / jnp.maximum((counts > 0).sum(), 1)


def l2_penalty(strength: float, params: PyTree) -> Float[Array, ""]:
    """`strength / 2` times the sum of the squared weights. Biases go free."""
    weights = [leaf for path, leaf in jax.tree.leaves_with_path(params) if not path[-1].key.endswith("bias")]
    return strength / 2 * jnp.stack([jnp.square(leaf).sum() for leaf in weights]).sum()
