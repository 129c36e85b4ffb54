"""Pure functions of one fold's network: initialise it, and predict some steps."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsleep.errors import InputError
from jsleep.kernels.rewriting import in_fast_layout
from jsleep.training.batches import PADDING
from jsleep.training.feed import Batch, Chunk, Table, gather
from jsleep.training.stock import adapted
from jsleep.training.system import Phase
from jsleep.training.trees import PyTree

# A fold's variables are its network's collections and these two, which no gradient changes.
FITTED = "fitted"
TEMPERATURE = "temperature"


def batch_shape(phase: Phase, input_shape: tuple[int, ...]) -> tuple[int, ...]:
    return phase.batches.prediction([]).rows.shape[1:] + input_shape


def fresh_variables(phase: Phase, key: Array, fitted: Mapping[str, Array], shape: tuple[int, ...]) -> PyTree:
    """Randomly initialised variables for batches of `shape`."""
    inputs = jnp.zeros(shape)
    if phase.project:
        inputs = phase.project(fitted, inputs)
    collections = adapted(phase.network).init(key, inputs, jnp.ones(shape[:2], bool))
    if "params" not in collections:
        raise InputError(f"The network of {phase.name} has no parameters to train.")
    variables = {name: values for name, values in collections.items() if name != "intermediates"}
    return {**variables, TEMPERATURE: jnp.ones(())} | ({FITTED: fitted} if fitted else {})


def collections_of(variables: PyTree) -> dict[str, PyTree]:
    """The network's own part of a fold's variables."""
    return {name: values for name, values in variables.items() if name not in (FITTED, TEMPERATURE)}


def apply(phase: Phase, variables: PyTree, inputs: Array, *args: Any, **kwargs: Any) -> Any:
    if phase.project:
        inputs = phase.project(variables.get(FITTED, {}), inputs)
    return adapted(phase.network).apply(collections_of(variables), inputs, *args, **kwargs)


def output_shapes(phase: Phase, variables: PyTree, shape: tuple[int, ...]) -> tuple[Any, PyTree]:
    """The shapes of the logits and of the carried state."""
    return jax.eval_shape(
        lambda variables: apply(phase, variables, jnp.zeros(shape), jnp.ones(shape[:2], bool), None),
        variables,
    )


def carried(carry: PyTree, batch: Batch) -> PyTree:
    """The state that a batch starts from."""
    return jax.tree.map(lambda value: jnp.where(batch.reset, 0, value), carry)


def predict_steps(
    phase: Phase,
    sown: str | None,
    table: Table,
    variables: PyTree,
    carry: PyTree,
    chunk: Chunk,
    vmapped: bool = True,
) -> tuple[PyTree, Float[Array, "steps batch time ..."]]:
    """The new carry, and the probabilities or else the value that the network sows under the name `sown`.

    With None for `carry`, every step starts afresh.
    """

    def predict(carry: PyTree, batch: Batch) -> tuple[PyTree, Array]:
        mutable = ["intermediates"] if sown else []
        network = functools.partial(apply, phase, variables, batch.inputs, batch.mask, mutable=mutable)
        (logits, after), state = network(carried(carry, batch))
        if carry is None and jax.tree.leaves(after):  # As in training, a state starts from zeros.
            (logits, _), state = network(jax.tree.map(jnp.zeros_like, after))
        carry = None if carry is None else after
        if sown is None:
            return carry, jax.nn.softmax(logits / variables[TEMPERATURE])
        return carry, next(leaf for path, leaf in jax.tree.leaves_with_path(state) if path[-2].key == sown)

    def step(carry: PyTree, rows: Chunk) -> tuple[PyTree, Array]:
        # As in `train_steps`: a step of padding gathers nothing, but `vmap` would copy the table for every fold.
        early = gather(table, rows) if vmapped else None

        def of_rows(carry: PyTree) -> tuple[PyTree, Array]:
            return traced(carry, early or gather(table, rows))

        output = jax.eval_shape(of_rows, carry)[1]
        return jax.lax.cond(
            (rows.rows != PADDING).any(), of_rows, lambda c: (c, jnp.zeros_like(output)), carry
        )

    traced = jax.jit(in_fast_layout(predict), inline=True)  # So that the network is traced once.
    # The gradient of `Model.apply` computes each step again, rather than keep a whole night's activations.
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, chunk)
