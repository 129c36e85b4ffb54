"""Trees of arrays: by the names of their leaves, and stacked along a fold axis."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from flax import traverse_util

PyTree = Any
_SEPARATOR = ":"


def flattened(tree: PyTree) -> dict[str, Any]:
    """The leaves by the names of their paths, which outlive changes to the classes that hold them."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=_SEPARATOR): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def nested(leaves: Mapping[str, Any]) -> dict[str, Any]:
    """Undoes `flattened` for a tree of dicts."""
    return traverse_util.unflatten_dict(dict(leaves), sep=_SEPARATOR)


def shaped_like(template: PyTree, leaves: Mapping[str, Any]) -> PyTree:
    """Undoes `flattened` for any tree."""
    return jax.tree.unflatten(jax.tree.structure(template), [leaves[name] for name in flattened(template)])


def stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstacked(tree: PyTree) -> list[PyTree]:
    n_folds = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(lambda leaf, fold=fold: leaf[fold], tree) for fold in range(n_folds)]
