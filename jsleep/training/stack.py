"""Folds as a leading axis, sharded over the devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsleep.training.system import PyTree

_FOLDS = PartitionSpec("fold")
_CPU_OPTIONS = {
    # XLA stops at 256 bits unless asked. A processor without AVX-512 ignores this.
    "xla_cpu_prefer_vector_width": 512,
    # Spares each turn of a loop the copies of its state.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}


class Stack:
    """Lifts functions and arrays of one fold to `n_folds`.

    The axis is padded to a multiple of the number of devices. Each device takes its folds `at_once` at a time
    under `vmap`: all of them suits an accelerator, one suits a CPU core.
    """

    def __init__(self, n_folds: int, at_once: int = 1, devices: Sequence[Any] | None = None) -> None:
        devices = devices or jax.devices()
        if jax.process_count() == 1:  # Otherwise every process has to take part.
            devices = devices[:n_folds]
        self.n_folds = n_folds
        self.size = -(-n_folds // len(devices)) * len(devices)
        self._at_once = min(at_once, self.size // len(devices))
        self._sharding = NamedSharding(Mesh(np.array(devices), ("fold",)), _FOLDS)

    def map(self, function: Callable[..., PyTree], donate: int | tuple[int, ...] = ()) -> Any:
        """`function`, compiled, for arguments and results that have the fold axis."""

        def on_device(*arguments: PyTree) -> PyTree:
            width = self._at_once if self._at_once > 1 else None
            return jax.lax.map(lambda fold: function(*fold), arguments, batch_size=width)

        mesh = self._sharding.mesh
        sharded = jax.shard_map(on_device, mesh=mesh, in_specs=_FOLDS, out_specs=_FOLDS, check_vma=False)
        on_cpu = mesh.devices.flat[0].platform == "cpu"
        return jax.jit(sharded, donate_argnums=donate, compiler_options=_CPU_OPTIONS if on_cpu else None)

    def build(self, shape: tuple[int, ...], make: Callable[[slice], np.ndarray]) -> jax.Array:
        """An array `[size, *shape]`, of which each process makes only its own devices' folds."""

        def shard(index: Any) -> np.ndarray:
            return make(index[0])

        return jax.make_array_from_callback((self.size, *shape), self._sharding, shard)

    def put(self, tree: PyTree) -> PyTree:
        """Host arrays to the devices. The folds of padding repeat the last one."""
        folds = np.minimum(np.arange(self.size), self.n_folds - 1)
        return jax.tree.map(lambda leaf: self.build(leaf.shape[1:], lambda own: leaf[folds[own]]), tree)

    def get(self, tree: PyTree) -> PyTree:
        """A copy of the real folds, on every host."""
        if not all(leaf.is_fully_addressable for leaf in jax.tree.leaves(tree)):
            from jax.experimental import multihost_utils

            tree = multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(lambda leaf: np.array(np.asarray(leaf)[: self.n_folds]), tree)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstacked(tree: PyTree) -> list[PyTree]:
    n_folds = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(lambda leaf, fold=fold: leaf[fold], tree) for fold in range(n_folds)]


def any_process(*flags: bool) -> list[bool]:
    """For each flag, whether it is set on any process, so that all take the same turn."""
    if jax.process_count() == 1:
        return list(flags)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(np.array(flags)).any(axis=0).tolist()
