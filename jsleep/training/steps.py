"""Pure functions of one fold's training: its state, and some steps of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jsleep.kernels.rewriting import in_fast_layout
from jsleep.training import forward
from jsleep.training.batches import PADDING
from jsleep.training.feed import Batch, Chunk, Table, gather
from jsleep.training.system import Phase
from jsleep.training.trees import PyTree


class State(NamedTuple):
    """All that one fold's training carries from step to step. `average` and `best` may be None."""

    variables: PyTree
    optimizer: PyTree
    carry: PyTree
    average: PyTree
    best: PyTree
    updates: Int[Array, ""]
    key: UInt32[Array, " 2"]

    def predicting(self) -> PyTree:
        """The variables that would predict if training ended now."""
        return self.variables if self.average is None else {**self.variables, "params": self.average}


def fold_key(seed: int, fold: Int[Array, ""], phase_number: int) -> Array:
    return jax.random.fold_in(jax.random.fold_in(jax.random.PRNGKey(seed), fold), phase_number)


def optimizer_at(phase: Phase, progress: Any, updates: Any) -> Any:
    """The phase's optimiser at this point of its schedule. Its `update` takes the loss as `value`."""
    import optax

    optimizer: Any = phase.optimizer
    return optax.with_extra_args_support(
        optimizer(phase.rate(progress, updates)) if phase.rate else optimizer
    )


def initial_state(phase: Phase, key: Array, variables: PyTree, batch_shape: tuple[int, ...]) -> State:
    updates = jnp.zeros((), jnp.int32)
    return State(
        variables=variables,
        optimizer=optimizer_at(phase, jnp.zeros(()), updates).init(variables["params"]),
        carry=jax.tree.map(jnp.zeros_like, forward.output_shapes(phase, variables, batch_shape)[1]),
        average=variables["params"] if phase.averaging else None,
        best=variables if phase.keep_best else None,
        updates=updates,
        key=jax.random.fold_in(key, 1),
    )


def train_steps(
    phase: Phase, table: Table, state: State, chunk: Chunk, vmapped: bool = True
) -> tuple[State, Float[Array, " 3"]]:
    """The new state, and the sums of loss, correct epochs and epochs. A step of padding changes nothing."""

    def step(state: State, rows: Chunk) -> tuple[State, Array]:
        # Within the branch a gather fuses with what reads it, but `vmap` would copy the table for every fold.
        early = gather(table, rows) if vmapped else None

        def update(state: State) -> tuple[State, Array]:
            return _update(phase, state, early or gather(table, rows), rows.share)

        return jax.lax.cond((rows.rows != PADDING).any(), update, lambda state: (state, jnp.zeros(3)), state)

    state, totals = jax.lax.scan(step, state, chunk)
    return state, totals.sum(axis=0)


class Forward(NamedTuple):
    """What a training batch gives besides its gradients. `statistics` are the collections that it changed."""

    loss: Float[Array, ""]
    correct: Int[Array, ""]
    carry: PyTree
    statistics: PyTree


def gradients(
    phase: Phase, variables: PyTree, carry: PyTree, batch: Batch, key: Array
) -> tuple[PyTree, Forward]:
    inputs, labels = batch.inputs, jnp.where(batch.mask, phase.classes_of(batch.labels), 0)
    if phase.augment:
        key, augment_key = jax.random.split(key)
        inputs = phase.augment(augment_key, inputs)

    def objective(params: PyTree) -> tuple[Array, Forward]:
        (logits, new_carry), statistics = forward.apply(
            phase,
            {**variables, "params": params},
            inputs,
            batch.mask,
            forward.carried(carry, batch),
            labels,
            train=True,
            rngs={"dropout": key},
            mutable=["batch_stats", "losses"],
        )
        loss = phase.loss(logits, labels, batch.mask) + sum(jax.tree.leaves(statistics.pop("losses", {})))
        correct = jnp.sum((logits.argmax(-1) == labels) & batch.mask)
        penalty = phase.penalty(params) if phase.penalty else 0
        return loss + penalty, Forward(loss, correct, new_carry, statistics)

    return in_fast_layout(jax.grad(objective, has_aux=True))(variables["params"])


def _update(phase: Phase, state: State, batch: Batch, share: Array) -> tuple[State, Array]:
    import optax

    key = jax.random.fold_in(state.key, state.updates)
    slopes, found = gradients(phase, state.variables, state.carry, batch, key)
    params = state.variables["params"]
    optimizer = optimizer_at(phase, batch.progress, state.updates)
    changes, optimizer_state = optimizer.update(slopes, state.optimizer, params, value=found.loss)
    params = optax.apply_updates(params, changes)
    average = state.average
    if phase.averaging:
        # A shorter memory at first, so that the random start is soon forgotten.
        decay = jnp.minimum(phase.averaging, (1 + state.updates) / (10 + state.updates))
        average = optax.incremental_update(params, average, 1 - decay)
    statistics = dict(found.statistics)
    if phase.mean_statistics and "batch_stats" in statistics:
        statistics["batch_stats"] = optax.incremental_update(
            statistics["batch_stats"], state.variables["batch_stats"], share
        )
    state = state._replace(
        variables={**state.variables, **statistics, "params": params},
        optimizer=optimizer_state,
        carry=found.carry,
        average=average,
        updates=state.updates + 1,
    )
    count = batch.mask.sum()
    return state, jnp.stack([found.loss * count, found.correct, count])
