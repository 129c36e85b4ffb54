"""A product with one kernel at every step of a `scan`, whose gradient is one product after the loop.

JAX would add a whole kernel's gradient at each step, for only a few rows. Here each step has a `Slot` of zeros,
and hands back its two factors as that slot's gradient.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsleep.models.layers import product, product_by_rows, staggered, transposed


class Kernel(NamedTuple):
    """A kernel, laid out once for the products of each direction."""

    forward: Array
    backward: Array


class Slot(NamedTuple):
    inputs: Float[Array, "*steps rows inputs"]
    outputs: Float[Array, "*steps rows outputs"]


def _prepare(kernel: Array, steps: int, rows: int, dtype: Any) -> tuple[tuple[Kernel, Slot], None]:
    kernel, slots = kernel.astype(dtype), Slot(*(jnp.zeros((steps, rows, n)) for n in kernel.shape))
    return (Kernel(staggered(kernel), transposed(staggered(kernel, axis=0))), slots), None


def _kernel_gradient(steps: int, rows: int, dtype: Any, _: None, d: tuple[Kernel, Slot]) -> tuple[Array]:
    inputs, d_outputs = (factor.reshape(steps * rows, factor.shape[-1]) for factor in d[1])
    return (product(transposed(inputs.astype(dtype)), d_outputs, dtype),)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2, 3))
def prepare(kernel: Float[Array, "inputs outputs"], steps: int, rows: int, dtype: Any) -> tuple[Kernel, Slot]:
    """The kernel for `multiply`, and the slots to scan over. Each slot serves exactly one product."""
    return _prepare(kernel, steps, rows, dtype)[0]


prepare.defvjp(_prepare, _kernel_gradient)


def _multiply(x: Array, kernel: Kernel, slot: Slot) -> tuple[Array, tuple[Array, Array]]:
    y = product_by_rows(x, kernel.forward, kernel.forward.dtype)
    return y[:, : slot.outputs.shape[1]], (x, kernel.backward)


def _factors(saved: tuple[Array, Array], d: Array) -> tuple[Array, None, Slot]:
    x, kernel = saved
    return product_by_rows(d, kernel, kernel.dtype)[:, : x.shape[1]], None, Slot(x, d)


@jax.custom_vjp
def multiply(x: Float[Array, "rows inputs"], kernel: Kernel, slot: Slot) -> Float[Array, "rows outputs"]:
    """`x @ kernel`, as float32."""
    return _multiply(x, kernel, slot)[0]


multiply.defvjp(_multiply, _factors)
