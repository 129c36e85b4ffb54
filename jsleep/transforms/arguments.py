"""How every transform takes its arguments: a signal, which may be traced, and static settings."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

Signal = Real[ArrayLike, "*batch samples"]
Scalars = Float[Array, "*batch"]
Bands = Sequence[Sequence[float]] | ArrayLike

_P = ParamSpec("_P")
_R = TypeVar("_R")


def unmasked(x: Any) -> Any:
    """`x` with NaN for whatever is masked in it or in its rows. `asarray` would drop the mask and keep the values."""
    if isinstance(x, list | tuple) and any(map(np.ma.isMaskedArray, x)):
        x = np.ma.stack(x)
    if not np.ma.isMaskedArray(x):
        return x
    return np.where(x.mask, np.float32("nan"), x.data) if np.ma.is_masked(x) else x.data


def as_signal(x: Any) -> Array:
    """`x` as an array of single precision or better, with samples on its last axis."""
    x = jnp.asarray(unmasked(x))
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(f"A signal needs samples on its last axis, but its shape is {x.shape}.")
    if jnp.issubdtype(x.dtype, jnp.inexact) and x.dtype.itemsize >= 4:
        return x
    return x.astype(jnp.float32)


def frozen(setting: Any) -> Any:
    """A setting as something hashable: arrays and lists become tuples."""
    if isinstance(setting, jax.core.Tracer):
        raise TypeError(
            "A transform's settings (rates, lengths, bands, filters) cannot be traced. "
            "Close over them, or name them in jax.jit's static_argnums."
        )
    if isinstance(setting, np.ndarray | np.generic | jax.Array):
        setting = setting.tolist()
    return tuple(map(frozen, setting)) if isinstance(setting, list | tuple | range) else setting


def transform(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compiles a function of a real signal and static settings, so that a bare call is one program."""
    first = next(iter(inspect.signature(function).parameters))

    def apply(x: Array, settings: tuple, named: tuple) -> _R:
        return function(x, *settings, **dict(named))  # type: ignore[arg-type]

    apply.__name__ = function.__name__
    compiled = jax.jit(apply, static_argnums=(1, 2), inline=True)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> _R:
        if not args and first not in kwargs:
            raise TypeError(f"{function.__name__}() needs the argument {first!r}.")
        x = as_signal(given := args[0] if args else kwargs.pop(first))
        if jnp.iscomplexobj(x):
            raise ValueError(f"{function.__name__} takes a real signal; try the magnitude, abs(x).")
        result = compiled(x, frozen(args[1:]), frozen(sorted(kwargs.items())))
        if np.ma.is_masked(given) and jnp.issubdtype(jax.tree.leaves(result)[0].dtype, jnp.integer):
            raise ValueError(
                f"{function.__name__} counts, so it has no NaN for a masked sample. Use map_epochs."
            )
        return result

    return call


def require_samples(x: Any, least: int, what: str) -> None:
    if x.shape[-1] < least:
        raise ValueError(f"{what} needs {least} samples or more on the last axis; the shape is {x.shape}.")
