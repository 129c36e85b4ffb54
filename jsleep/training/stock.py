"""Ordinary Flax modules, Linen or NNX, in the calling convention of the loop."""

import abc
import functools
import inspect
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Bool, Float

from jsleep.errors import InputError
from jsleep.kernels.rewriting import as_products
from jsleep.training.trees import PyTree

_TRUE_IN_TRAINING = (
    "train",
    "training",
    "is_train",
    "is_training",
    "train_mode",
    "training_mode",
    "enable_dropout",
)
_TRUE_IN_TESTING = (
    "deterministic",
    "use_running_average",
    "inference",
    "eval_mode",
    "is_eval",
    "is_test",
    "testing",
)
_NOT_KEPT = ("intermediates", "losses")


def adapted(network: Any) -> Any:
    """`network` with Linen's `init` and `apply` for `(inputs, mask, carry, labels, train) -> (logits, carry)`."""
    if isinstance(network, type) and issubclass(network, nn.Module):
        raise InputError(
            f"Give an instance of the Linen module, such as {network.__name__}(), not its class."
        )
    if isinstance(network, nn.Module):
        return network if _takes_the_loops_arguments(network) else _Linen(network)
    if hasattr(network, "init") and hasattr(network, "apply"):
        return network
    nnx = sys.modules.get(
        "flax.nnx"
    )  # It does not import beside every JAX, and whoever uses it has imported it.
    if not nnx or isinstance(network, nnx.Module) or not callable(network):
        raise InputError(
            f"The network is an instance of {type(network).__name__}. Give a Linen module, or else an NNX class "
            "that takes `rngs` (or `lambda rngs: Model(..., rngs=rngs)`), so that each fold starts afresh."
        )
    return _Nnx(network)


def _takes_the_loops_arguments(network: nn.Module) -> bool:
    try:
        inspect.signature(network.__call__).bind("inputs", "mask", "carry", "labels", train=True)  # type: ignore[attr-defined]
    except TypeError:
        return False
    return not isinstance(network, nn.Sequential)


def flags_of(module: Any, train: bool) -> tuple[dict[str, bool], dict[str, bool]]:
    """The arguments of the module's `__call__`, and its attributes, that tell training from testing."""
    flags = dict.fromkeys(_TRUE_IN_TRAINING, train) | dict.fromkeys(_TRUE_IN_TESTING, not train)
    names = inspect.signature(module.__call__).parameters
    return (
        {name: value for name, value in flags.items() if name in names},
        {name: value for name, value in flags.items() if isinstance(vars(module).get(name), bool)},
    )


def filled(inputs: Float[Array, "batch time ..."], mask: Bool[Array, "batch time"]) -> Array:
    """The batch with real epochs in place of its padding, so that a batch norm sees nothing else.

    A short sequence is continued by its own mirror image, and an empty one is a copy of a real one.
    """

    def mirrored(real: Array) -> Array:
        count = jnp.maximum(real.sum(), 1)
        places = jnp.arange(len(real))
        turn = places % (2 * count)
        sources = jnp.argsort(~real, stable=True)[jnp.minimum(turn, 2 * count - 1 - turn)]
        return jnp.where(real, places, sources)

    sequences = mirrored(mask.any(axis=1))
    return inputs[sequences[:, None], jax.vmap(mirrored)(mask)[sequences]]


class _Stock(abc.ABC):
    """A network of `[batch, time, ...] -> [batch, time, classes]`."""

    carries = False

    def __init__(self, network: Any) -> None:
        self.network = network

    @abc.abstractmethod
    def init(self, key: Array, inputs: Array, mask: Array) -> PyTree: ...

    @abc.abstractmethod
    def _call(
        self, variables: PyTree, inputs: Array, mask: Array, carry: PyTree, key: Array, train: bool
    ) -> Any:
        """The output, and in training the collections that changed."""

    def apply(
        self,
        variables: PyTree,
        inputs: Array,
        mask: Array,
        carry: PyTree = None,
        labels: Array | None = None,
        train: bool = False,
        rngs: Mapping[str, Array] | None = None,
        mutable: Sequence[str] | bool = False,
    ) -> Any:
        key = rngs["dropout"] if rngs else jax.random.PRNGKey(0)
        call = as_products(functools.partial(self._call, train=train))
        logits, changed = call(variables, filled(inputs, mask), mask, carry, key)
        if self.carries:
            if not isinstance(logits, tuple) or len(logits) != 2:
                raise InputError(
                    "A network that takes `carry` must return a pair: its logits and the new carry."
                )
            logits, carry = logits
        if jnp.ndim(logits) != 3 or logits.shape[:2] != mask.shape:
            raise InputError(
                f"For inputs of shape {inputs.shape} the network must return one array [batch, time, classes], "
                f"that is ({len(mask)}, {mask.shape[1]}, classes), not {jax.tree.map(jnp.shape, logits)}."
            )
        output = logits.astype(jnp.float32), carry
        if train:
            changed.pop("intermediates", None)
        return output if mutable is False else (output, changed)

    def weights(self, variables: PyTree) -> Any:
        """The variables in the form that the user's own code takes."""
        return variables

    def _keywords(self, module: Any, mask: Array, train: bool, carry: PyTree = None) -> dict[str, Any]:
        names = inspect.signature(module.__call__).parameters
        given = {"mask": mask} | ({"carry": carry} if self.carries else {})
        return {name: value for name, value in given.items() if name in names} | flags_of(module, train)[0]


class _Linen(_Stock):
    def __init__(self, network: Any) -> None:
        super().__init__(network)
        carry = inspect.signature(network.__call__).parameters.get("carry")
        self.carries = carry is not None and carry.default is carry.empty

    def init(self, key: Array, inputs: Array, mask: Array) -> PyTree:
        # In training mode, which may have layers that testing lacks.
        variables = self._in_mode(True).init(key, inputs, **self._keywords(self.network, mask, True))
        return {name: values for name, values in variables.items() if name not in _NOT_KEPT}

    def _call(
        self, variables: PyTree, inputs: Array, mask: Array, carry: PyTree, key: Array, train: bool
    ) -> Any:
        network, keywords = self._in_mode(train), self._keywords(self.network, mask, train, carry)
        if train:  # Flax takes any stream that it is not given from "params".
            rngs = {"dropout": key, "params": jax.random.fold_in(key, 1)}
            return network.apply(variables, inputs, rngs=rngs, mutable=nn.DenyList("params"), **keywords)
        try:
            return network.apply(variables, inputs, mutable=["intermediates"], **keywords)
        except (flax.errors.InvalidRngError, flax.errors.ModifyScopeVariableError) as error:
            raise InputError(
                "The network drops out, or updates its batch norm, in testing too. Give its __call__ an argument "
                "`train`, and pass deterministic=not train to Dropout and use_running_average=not train to "
                "BatchNorm."
            ) from error

    def _in_mode(self, train: bool) -> nn.Module:
        return self.network.clone(**flags_of(self.network, train)[1])


class _Nnx(_Stock):
    """The module is built anew in each trace and given its state. The compiler drops the unused random start."""

    def init(self, key: Array, inputs: Array, mask: Array) -> PyTree:
        return self._variables(self._built(key))

    def weights(self, variables: PyTree) -> Any:
        from flax import nnx

        return self._state(nnx.eval_shape(lambda: self._built(jax.random.PRNGKey(0))), variables)

    def _call(
        self, variables: PyTree, inputs: Array, mask: Array, carry: PyTree, key: Array, train: bool
    ) -> Any:
        from flax import nnx

        module = self._built(key)
        nnx.update(module, self._state(module, variables))
        nnx.Module.train(module) if train else nnx.Module.eval(module)  # An attribute may hide the method.
        for name, value in flags_of(module, train)[1].items():
            setattr(module, name, value)
        logits = module(inputs, **self._keywords(module, mask, train))
        return logits, {k: v for k, v in self._variables(module).items() if train and k != "params"}

    def _built(self, key: Array) -> Any:
        from flax import nnx

        return self.network(rngs=nnx.Rngs(jax.random.wrap_key_data(key)))

    def _collections(self, module: Any) -> dict[str, Any]:
        from flax import nnx

        params, _, others = nnx.state(module, nnx.Param, (nnx.RngState, nnx.Intermediate), ...)
        return {"params": params, "batch_stats": others}

    def _variables(self, module: Any) -> PyTree:
        """Plain dicts with text for keys, as a checkpoint gives them back."""
        from flax import nnx

        leaves = {
            (name, *map(str, path)): value
            for name, state in self._collections(module).items()
            for path, value in traverse_util.flatten_dict(nnx.to_pure_dict(state)).items()
        }
        return traverse_util.unflatten_dict(leaves)

    def _state(self, module: Any, variables: PyTree) -> Any:
        from flax import nnx

        leaves = traverse_util.flatten_dict(variables)
        filled_in = [
            nnx.map_state(
                lambda path, old, name=name: jax.tree.map(lambda _: leaves[(name, *map(str, path))], old),  # type: ignore[misc]
                state,
            )
            for name, state in self._collections(module).items()
        ]
        return nnx.merge_state(*filled_in)
