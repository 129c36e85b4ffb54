"""What a system does on a fixed probe. A run keeps it, and so notices any later edit, wherever the code lies.

The probe is a sample of the first fold's training epochs, and weights with fixed noise added, since a layer that
starts at zero hides all that comes before it. Each observation is a sketch, or text that must match exactly.
"""

import functools
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsleep import __version__
from jsleep.errors import InputError
from jsleep.inference import forward
from jsleep.inference.dataset import Dataset, Examples
from jsleep.inference.feed import Batch
from jsleep.inference.system import Phase, System, most_probable
from jsleep.inference.trees import PyTree, flattened
from jsleep.runs import sketch
from jsleep.training import capacity, steps
from jsleep.training.cross_validation import training_examples
from jsleep.training.splits import Fold

Behaviour = dict[str, Any]
# Rounding, as a share: with the same libraries on the same kind of device, and otherwise.
_CLOSE, _LOOSE = 1e-4, 2e-2
_SAMPLE = 256
# Schedules are tried at these counts of updates.
_UPDATES = np.unique(np.geomspace(1, 1e7, 400).astype(np.int32) - 1)
# Gradients of none, so that weight decay shows; tiny ones, for epsilon; and huge ones, for clipping.
_GRADIENT_SIZES = np.array([0, 1e-8, 1e-4, 1e-2, 1, 1e3], np.float32)
_PLAIN_FIELDS = ("epochs", "targets", "keep_best", "patience", "averaging", "calibrate")
# Each program runs once, so compiling is most of its cost.
_QUICK_COMPILATION = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def platform() -> str:
    """A digest of all that decides how this machine rounds."""
    features = sorted(name for name, on in np._core._multiarray_umath.__cpu_features__.items() if on)  # type: ignore[attr-defined]
    device, flags = jax.local_devices()[0].device_kind, os.environ.get("XLA_FLAGS", "")
    return _digest(__version__, jax.__version__, np.__version__, device, features, flags)


def changes(then: Behaviour, now: Behaviour, exact: bool) -> list[str]:
    """The names of the observations that differ by more than rounding."""

    def same(a: Any, b: Any) -> bool:
        both_sketches = isinstance(a, list) and isinstance(b, list)
        return sketch.same(a, b, _CLOSE if exact else _LOOSE) if both_sketches else a == b

    return [name for name in then if not same(then[name], now.get(name))]


def of_phase(seen: Behaviour, phase: str) -> Behaviour:
    """The observations that bear on the training of one phase."""
    shared = ("the inputs", "the stages or classes", "the folds", "the starting model")
    return {name: value for name, value in seen.items() if name in shared or name.endswith(f" of {phase}")}


def observe(
    system: System,
    dataset: Dataset,
    folds: Sequence[Fold],
    advance: Callable[[float], None] = lambda done: None,
) -> Behaviour:
    rows = training_examples(dataset, folds[0]).rows
    small = dataset.of_rows(rows[:: len(rows) // _SAMPLE + 1])
    examples = Examples(small, np.arange(len(small.labels)), small.labels)
    seen: Behaviour = {
        "the stages or classes": _digest(system.classes, dataset.labels, dataset.usable, system.whole_nights),
        "the folds": _digest(*(side for f in folds for side in (f.train, f.validation, f.test))),
        "the phases": ", ".join(
            phase.name + " (pre-training)" * (not phase.in_model) for phase in system.phases
        ),
    }
    finished: dict[str, PyTree] = {}
    found: dict[str, np.ndarray] = {}
    with jax.default_matmul_precision("highest"):
        for phase in system.phases:
            own, finished[phase.name], n_classes = _observe_phase(phase, examples, finished)
            if phase.select:
                own["choice of epochs"] = _digest(phase.select(small.labels, found))
            odds = np.exp(sketch.noise((len(small.labels), n_classes), len(found)))
            found[phase.name] = odds / odds.sum(axis=1, keepdims=True)
            seen |= {f"the {name} of {phase.name}": value for name, value in own.items()}
            advance(len(found) / len(system.phases))
    if system.estimator:
        seen["the estimator"] = sketch.of_arrays([system.estimator(examples, examples.inputs())])
    else:
        decided = system.decide({phase.name: found[phase.name] for phase in system.phases if phase.in_model})
        seen["the decision"] = sketch.of_arrays(decided)
        if system.decide is most_probable and decided[1].shape[1] != len(system.classes):
            raise InputError(
                f"The network gives {decided[1].shape[1]} values an epoch, but there are {len(system.classes)} "
                f"classes ({', '.join(system.classes)})."
            )
    return seen


def _observe_phase(
    phase: Phase, examples: Examples, finished: Mapping[str, PyTree]
) -> tuple[Behaviour, PyTree, int]:
    """The observations, the probe's variables, and the network's number of classes."""
    kept = examples.rows[phase.classes_of(examples.labels) >= 0]
    own = Examples(examples.dataset, kept, phase.classes_of(examples.labels[kept]))
    shape = forward.batch_shape(phase, examples.dataset.inputs.shape[1:])
    fitted, key = capacity.fitted_on_sample(phase, examples), np.array([0, 1], np.uint32)
    fresh = _run(lambda key, fitted: forward.fresh_variables(phase, key, fitted, shape), key, fitted)
    started = phase.inherit(fresh, finished) if phase.inherit else fresh
    variables = {**started, "params": _disturbed(started["params"])}

    rows = np.resize(kept if len(kept) else examples.rows, shape[:2])
    mask = np.arange(rows.size).reshape(rows.shape) < rows.size - rows.size // 8
    inputs = np.where(np.expand_dims(mask, tuple(range(2, len(shape)))), examples.inputs(rows), 0)
    batch: Any = Batch(inputs, mask, examples.labels[rows], np.True_, np.float32(0))  # type: ignore[arg-type]
    logits, gradients, trained, penalty = _run(functools.partial(_on_batch, phase), variables, batch, key)
    corners = jax.tree.map(lambda leaf: leaf[(slice(2),) * leaf.ndim], variables["params"])
    try:
        updates = _run(functools.partial(_updates, phase), corners)
    except (TypeError, ValueError):  # An optimiser that holds arrays of the weights' shapes.
        updates = _run(functools.partial(_updates, phase), variables["params"])

    plans = [phase.batches.prediction([np.arange(3 * rows.size + 1)])]
    if len(kept):
        plans.append(phase.batches.training(own)(np.random.default_rng(0)))
    seen = {
        "layers": _digest({name: np.shape(leaf) for name, leaf in flattened(fresh).items()}),
        "initial weights": sketch.of_arrays(jax.tree.leaves(forward.collections_of(started))),
        "fitted values": sketch.of_arrays(jax.tree.leaves(fitted)),
        "network's output": sketch.of_arrays([logits[mask]]),
        "loss": sketch.of_arrays([trained.loss, penalty]),
        # A gradient that is zero in theory is all rounding, so it is measured against the others.
        "gradients": sketch.of_arrays(jax.tree.leaves(gradients), floor=0.1),
        "batch statistics": sketch.of_arrays(jax.tree.leaves(trained.statistics), floor=0.01),
        "optimiser": sketch.of_arrays(updates),
        "batches": _digest(*(array for plan in plans for array in (plan.rows, plan.resets))),
        "settings": ", ".join(f"{name}={getattr(phase, name)}" for name in _PLAIN_FIELDS),
        "use of statistics": f"{phase.mean_statistics}, {phase.adaptation_rounds if phase.adapt else 0}",
    }
    if phase.adapt:
        odds = np.exp(sketch.noise((len(examples.rows), logits.shape[-1]), 0))
        adapted = phase.adapt(variables, examples.inputs(), odds / odds.sum(axis=1, keepdims=True))
        seen["adaptation"] = sketch.of_arrays(jax.tree.leaves(adapted))
    return seen, variables, logits.shape[-1]


def _on_batch(phase: Phase, variables: PyTree, batch: Batch, key: jax.Array) -> Any:
    logits, carry = forward.apply(phase, variables, batch.inputs, batch.mask, None)
    gradients, trained = steps.gradients(phase, variables, carry, batch._replace(reset=jnp.array(False)), key)
    return logits, gradients, trained, phase.penalty(variables["params"]) if phase.penalty else 0.0


def _updates(phase: Phase, params: PyTree) -> list[jax.Array]:
    """First updates for gradients of several sizes, and then the size of each update along the whole schedule."""
    start = steps.optimizer_at(phase, jnp.zeros(()), jnp.zeros((), jnp.int32)).init(params)

    def update(state: PyTree, at: tuple[jax.Array, ...]) -> tuple[PyTree, jax.Array]:
        restart, size, progress, count = at

        def moved_on(path: Any, fresh: jax.Array, leaf: jax.Array) -> jax.Array:
            is_count = jax.tree_util.keystr(path).endswith(("count", "gradient_step"))
            return jnp.full_like(leaf, count) if is_count else jax.lax.select(restart, fresh, leaf)

        gradients = jax.tree.map(lambda leaf: size * jnp.cos(count % 7 + 40 * leaf), params)
        optimizer = steps.optimizer_at(phase, progress, count)
        state = jax.tree.map_with_path(moved_on, start, state)
        changed, state = optimizer.update(gradients, state, params, value=1 + size)
        return state, jnp.concatenate([leaf.ravel()[:8] for leaf in jax.tree.leaves(changed)])

    n, zeros = len(_GRADIENT_SIZES), np.zeros(len(_GRADIENT_SIZES), np.int32)
    schedule: Any = (
        np.arange(n + len(_UPDATES)) <= n,
        np.concatenate([_GRADIENT_SIZES, np.resize(_GRADIENT_SIZES[3:], len(_UPDATES))]),
        np.concatenate([zeros, np.linspace(0, 1, len(_UPDATES), endpoint=False)]).astype(np.float32),
        np.concatenate([zeros, _UPDATES]),
    )
    changed = jax.lax.scan(update, jax.tree.map(jnp.asarray, start), schedule)[1]
    return [*changed[:n], *jnp.array_split(jnp.linalg.norm(changed[n:], axis=1), 16)]


def _disturbed(params: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(params)
    sizes = [0.3 * float(np.sqrt(np.mean(np.square(leaf, dtype=np.float32)))) or 0.1 for leaf in leaves]
    noisy = [
        np.asarray(leaf + size * sketch.noise(leaf.shape, salt), leaf.dtype)
        for salt, (leaf, size) in enumerate(zip(leaves, sizes, strict=True))
    ]
    return jax.tree.unflatten(structure, noisy)


def _run(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    options = _QUICK_COMPILATION if jax.default_backend() == "cpu" else None
    return jax.device_get(jax.jit(function, compiler_options=options)(*arguments))


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        digest.update(repr(value.shape if is_array else value).encode())
        digest.update(value.astype(np.int64).tobytes() if is_array else b"")
    return digest.hexdigest()[:16]
