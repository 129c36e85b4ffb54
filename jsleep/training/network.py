"""How a network is called. The convention is the same for ours and a user's, in Linen or NNX.

`__call__` takes the inputs `[batch, time, ...]`, and by name whichever of these it names:

- `mask`: `[batch, time]`, False for padding. Padding holds copies of real epochs, so most networks can ignore it.
- `train`: whether this is training. Other usual names for it, such as `deterministic`, are set too.
- `carry`: the state that the last batch left. It is None or zeros at the start.
- `labels`: the classes `[batch, time]` in training, and otherwise None.

It returns logits `[batch, time, classes]`. One that carries state returns `(logits, carry)`.
"""

import functools
import inspect
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Bool, Float, Int

from jsleep.errors import InputError
from jsleep.kernels.rewriting import with_fast_layers
from jsleep.training.system import Phase
from jsleep.training.trees import PyTree

# A fold's variables are its network's collections and these two, which no gradient changes.
FITTED, TEMPERATURE = "fitted", "temperature"
# The collections that belong to one call, and are not kept.
SOWN, LOSSES = "intermediates", "losses"

_TRUE_IN_TRAINING = (
    "train", "training", "is_train", "is_training", "train_mode", "training_mode", "enable_dropout",
)  # fmt: skip
_TRUE_IN_TESTING = (
    "deterministic", "use_running_average", "inference", "eval_mode", "is_eval", "is_test", "testing",
)  # fmt: skip


class Output(NamedTuple):
    """`collections` are what the network sowed, and in training its new statistics."""

    logits: Float[Array, "batch time classes"]
    carry: PyTree
    collections: dict[str, PyTree]


def batch_shape(phase: Phase, input_shape: tuple[int, ...]) -> tuple[int, ...]:
    return phase.batches.prediction([]).rows.shape[1:] + input_shape


def initial_variables(
    phase: Phase, key: Array, fitted: Mapping[str, Array], shape: tuple[int, ...]
) -> PyTree:
    """One fold's randomly initialised variables, for batches of `shape`."""
    inputs = jnp.zeros(shape, jnp.float32)
    if phase.project:
        inputs = phase.project(fitted, inputs)
    offered = {"mask": jnp.ones(shape[:2], bool), "carry": None, "labels": jnp.zeros(shape[:2], jnp.int32)}
    collections = _flax(phase.network).init(key, inputs, offered)
    if "params" not in collections:
        raise InputError(f"The network of {phase.name} has no parameters to train.")
    variables = {name: values for name, values in collections.items() if name not in (SOWN, LOSSES)}
    return {**variables, TEMPERATURE: jnp.ones((), jnp.float32)} | ({FITTED: fitted} if fitted else {})


def apply(
    phase: Phase,
    variables: PyTree,
    inputs: Float[Array, "batch time ..."],
    mask: Bool[Array, "batch time"],
    carry: PyTree = None,
    *,
    train: bool = False,
    labels: Int[Array, "batch time"] | None = None,
    key: Array | None = None,
) -> Output:
    """Calls one fold's network on a batch. Training needs `labels`, and a `key` for dropout."""
    if phase.project:
        inputs = phase.project(variables.get(FITTED, {}), inputs)
    call = with_fast_layers(functools.partial(_flax(phase.network).call, train=train))
    offered = {"mask": mask, "carry": carry, "labels": labels}
    logits, collections = call(_collections(variables), inputs, offered, key)
    logits, carry = logits if isinstance(logits, tuple) and len(logits) == 2 else (logits, None)
    if getattr(logits, "ndim", 0) != 3 or logits.shape[:2] != mask.shape:
        raise InputError(
            f"For inputs of shape {inputs.shape} the network must return one array [batch, time, classes], "
            f"that is ({len(mask)}, {mask.shape[1]}, classes), not {jax.tree.map(jnp.shape, logits)}."
        )
    return Output(logits.astype(jnp.promote_types(logits.dtype, jnp.float32)), carry, dict(collections))


def output_shapes(
    phase: Phase, variables: PyTree, shape: tuple[int, ...], dtype: Any = jnp.float32
) -> Output:
    """The shapes and types of what `apply` gives for a batch of `shape`."""
    batch = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct(shape[:2], bool)
    return jax.eval_shape(functools.partial(apply, phase), variables, *batch)


def users_weights(network: Any, variables: PyTree) -> Any:
    """A fold's variables in the form that the network's author uses: Linen's collections, or an NNX state."""
    return _flax(network).weights(_collections(variables))


def mode_flags(module: Any, train: bool) -> tuple[dict[str, bool], dict[str, bool]]:
    """The arguments of the module's `__call__`, and its attributes, that tell training from testing."""
    flags = dict.fromkeys(_TRUE_IN_TRAINING, train) | dict.fromkeys(_TRUE_IN_TESTING, not train)
    names = inspect.signature(module.__call__).parameters
    return (
        {name: value for name, value in flags.items() if name in names},
        {name: value for name, value in flags.items() if isinstance(vars(module).get(name), bool)},
    )


def _collections(variables: PyTree) -> dict[str, PyTree]:
    return {name: values for name, values in variables.items() if name not in (FITTED, TEMPERATURE)}


def _keywords(module: Any, offered: Mapping[str, Any], train: bool) -> dict[str, Any]:
    """What the module's `__call__` names of `offered`, and its flags."""
    signature = inspect.signature(module.__call__)
    others = list(signature.parameters)[1:]
    keywords = {name: offered[name] for name in others if name in offered} | mode_flags(module, train)[0]
    try:
        signature.bind("inputs", **keywords)
    except TypeError as error:
        raise InputError(
            f"{type(module).__name__} cannot be called: {error}. After the inputs, a network's __call__ can ask by "
            "name for mask, train, carry and labels. Rename its other arguments, or give them defaults."
        ) from error
    return keywords


def _checked_carry(module: Any, output: Any) -> Any:
    """A second result would be taken for a state, and a missing one would be lost in silence."""
    carry = inspect.signature(module.__call__).parameters.get("carry")
    is_pair = isinstance(output, tuple) and len(output) == 2
    if carry is None and is_pair:
        raise InputError(
            f"The network must return one array [batch, time, classes], not {jax.tree.map(jnp.shape, output)}. "
            "To carry state between batches, give its __call__ an argument `carry`."
        )
    if carry is not None and carry.default is carry.empty and not is_pair:
        raise InputError("A network that takes `carry` must return a pair: its logits and the new carry.")
    return output


def _flax(network: Any) -> "_Linen | _Nnx":
    if isinstance(network, nn.Module):
        return _Linen(network)
    if isinstance(network, type) and issubclass(network, nn.Module):
        raise InputError(
            f"Give an instance of the Linen module, such as {network.__name__}(), not its class."
        )
    # NNX does not import beside every JAX, and whoever uses it has imported it.
    nnx = sys.modules.get("flax.nnx")
    if not nnx or isinstance(network, nnx.Module) or not callable(network):
        raise InputError(
            f"The network is an instance of {type(network).__name__}. Give a Linen module, or else an NNX class "
            "that takes `rngs` (or `lambda rngs: Model(..., rngs=rngs)`), so that each fold starts afresh."
        )
    return _Nnx(network, nnx)


class _Linen:
    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def init(self, key: Array, inputs: Array, offered: Mapping[str, Any]) -> PyTree:
        # In training mode, which may have layers that testing lacks.
        return self._in_mode(True).init(key, inputs, **_keywords(self._module, offered, True))

    def call(
        self, collections: PyTree, inputs: Array, offered: Mapping[str, Any], key: Array, train: bool
    ) -> tuple[Any, PyTree]:
        module, keywords = self._in_mode(train), _keywords(self._module, offered, train)
        # Flax takes any stream that it is not given from "params".
        rngs = {"dropout": key, "params": jax.random.fold_in(key, 1)} if train else {}
        mutable: Any = nn.DenyList("params") if train else [SOWN]
        try:
            output, changed = module.apply(collections, inputs, rngs=rngs, mutable=mutable, **keywords)
        except (flax.errors.InvalidRngError, flax.errors.ModifyScopeVariableError) as error:
            if train:
                raise
            raise InputError(
                "The network drops out, or updates its batch norm, in testing too. Give its __call__ an argument "
                "`train`, and pass deterministic=not train to Dropout and use_running_average=not train to "
                "BatchNorm."
            ) from error
        return _checked_carry(module, output), changed

    def weights(self, collections: PyTree) -> PyTree:
        return collections

    def _in_mode(self, train: bool) -> nn.Module:
        attributes: dict[str, Any] = mode_flags(self._module, train)[1]
        return self._module.clone(**attributes)


class _Nnx:
    """The module is built anew in each trace and given its state. The compiler drops the unused random start."""

    def __init__(self, build: Any, nnx: Any) -> None:
        self._build, self._nnx = build, nnx

    def init(self, key: Array, inputs: Array, offered: Mapping[str, Any]) -> PyTree:
        return self._as_collections(self._built(key))

    def call(
        self, collections: PyTree, inputs: Array, offered: Mapping[str, Any], key: Array | None, train: bool
    ) -> tuple[Any, PyTree]:
        nnx, module = self._nnx, self._built(key)
        nnx.update(module, self._as_state(module, collections))
        (nnx.Module.train if train else nnx.Module.eval)(module)  # An attribute may hide the method.
        for name, value in mode_flags(module, train)[1].items():
            setattr(module, name, value)
        output = _checked_carry(module, module(inputs, **_keywords(module, offered, train)))
        changed = self._as_collections(module) if train else {}
        return output, {name: values for name, values in changed.items() if name != "params"}

    def weights(self, collections: PyTree) -> Any:
        return self._as_state(self._nnx.eval_shape(lambda: self._built(None)), collections)

    def _built(self, key: Array | None) -> Any:
        key = jax.random.PRNGKey(0) if key is None else key
        return self._build(rngs=self._nnx.Rngs(jax.random.wrap_key_data(key)))

    def _states(self, module: Any) -> Iterator[tuple[str, Any]]:
        nnx = self._nnx
        params, _, others = nnx.state(module, nnx.Param, (nnx.RngState, nnx.Intermediate), ...)
        yield from (("params", params), ("batch_stats", others))

    def _as_collections(self, module: Any) -> PyTree:
        """Plain dicts with text for keys, as a checkpoint gives them back."""
        leaves = {
            (name, *map(str, path)): value
            for name, state in self._states(module)
            for path, value in traverse_util.flatten_dict(self._nnx.to_pure_dict(state)).items()
        }
        return traverse_util.unflatten_dict(leaves)

    def _as_state(self, module: Any, collections: PyTree) -> Any:
        leaves = traverse_util.flatten_dict(collections)

        def stored(name: str, path: tuple[Any, ...], variable: Any) -> Any:
            return jax.tree.map(lambda _: leaves[(name, *map(str, path))], variable)

        states = [self._nnx.map_state(functools.partial(stored, name), s) for name, s in self._states(module)]
        return self._nnx.merge_state(*states)
