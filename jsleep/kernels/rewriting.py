"""Keeping stock convolutions fast on a CPU.

XLA has a fast CPU kernel for one layout of a convolution, and brings others into it only outside loops. The
gradient of `flax.linen.Conv` has another layout, so inside a `scan` it runs about twenty times slower. These
wrappers trace a function, and replace the convolutions in it, at any depth.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jsleep.models.convolution import MaxPool, convolve
from jsleep.models.layers import on_cpu

# Given an equation, a function of its operands that takes its place, or None to keep it.
Rule = Callable[[core.JaxprEqn], Callable[..., Array] | None]
Rules = Mapping[core.Primitive, Rule]
# `convolve` makes a copy of its input for each tap of a kernel that it does not tile.
_MOST_TAPS = 16
# Fewer features than `_NARROW` waste most of each vector. From a length of `_LONG`, that repays a wider kernel.
_NARROW, _LONG, _AT_ONCE = 16, 8192, 4


def in_fast_layout(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each convolution in XLA's fast layout. Wrap it around a gradient, not inside one."""
    rules = {
        lax.conv_general_dilated_p: lambda equation: functools.partial(_channels_last, **equation.params)
    }
    return _replacing(rules, function)


def as_products(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its plain 1-D convolutions as matrix products, which are quicker still.

    Long, narrow ones are widened instead. Plain 1-D max pools are replaced too, since XLA takes their gradient
    with a slow scatter.
    """
    rules = {
        lax.conv_general_dilated_p: lambda e: _widened(e) or _by_products(e),
        lax.reduce_window_max_p: _pool,
    }
    return _replacing(rules, function)


def _channels_last(x: Array, kernel: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    of_x, of_kernel, of_result = dimension_numbers
    x, kernel = x.transpose(of_x[0], *of_x[2:], of_x[1]), kernel.transpose(*of_kernel[2:], *of_kernel[1::-1])
    last = x.ndim - 1
    data = (0, last, *range(1, last))
    layout = lax.ConvDimensionNumbers(data, (last, last - 1, *range(last - 1)), data)
    # Without the barriers, XLA folds the transposes back into the convolution.
    operands = lax.optimization_barrier((x, kernel))
    y = lax.optimization_barrier(
        lax.conv_general_dilated_p.bind(*operands, dimension_numbers=layout, **params)
    )
    return y.transpose(np.argsort([of_result[0], *of_result[2:], of_result[1]]))


def _arrays(equation: core.JaxprEqn) -> list[Any]:
    return [variable.aval for variable in (*equation.invars, *equation.outvars)]


def _is_plain(convolution: core.JaxprEqn) -> bool:
    params: Any = convolution.params
    return (
        params["dimension_numbers"] == ((0, 2, 1), (2, 1, 0), (0, 2, 1))
        and params["lhs_dilation"] == params["rhs_dilation"] == (1,)
        and params["feature_group_count"] == params["batch_group_count"] == 1
        and all(array.dtype == jnp.float32 and array.size for array in _arrays(convolution))
    )


def _by_products(equation: core.JaxprEqn) -> Callable[[Array, Array], Array] | None:
    params: Any = equation.params
    if not _is_plain(equation) or _arrays(equation)[1].shape[0] > _MOST_TAPS * params["window_strides"][0]:
        return None
    edges: Any = [(0, 0, 0), (*params["padding"][0], 0), (0, 0, 0)]
    return lambda x, kernel: convolve(lax.pad(x, np.float32(0), edges), kernel, params["window_strides"][0])


def _widened(equation: core.JaxprEqn) -> Callable[[Array, Array], Array] | None:
    """A narrow convolution as a wider one, which reads each few samples as one of more channels."""
    x, kernel, y = _arrays(equation)
    if not _is_plain(equation) or kernel.shape[2] >= _NARROW or x.shape[1] < _LONG:
        return None
    before = equation.params["padding"][0][0]
    if (
        x.shape[1] % _AT_ONCE
        or y.shape[1] != x.shape[1]
        or equation.params["window_strides"] != (1,)
        or not 0 <= before < kernel.shape[0]
    ):
        return None
    # For each tap of the wide kernel, sample in its input and sample in its output: the narrow kernel's tap.
    first, last = -before // _AT_ONCE, (kernel.shape[0] - before + _AT_ONCE - 2) // _AT_ONCE
    tap, read, written = np.ogrid[first : last + 1, :_AT_ONCE, :_AT_ONCE]
    chosen = np.float32((tap * _AT_ONCE + read - written + before)[..., None] == np.arange(kernel.shape[0]))

    def convolution(x: Array, kernel: Array) -> Array:
        x = x.reshape(len(x), -1, _AT_ONCE * x.shape[2])
        wide = jnp.einsum("trwk,kcf->trcwf", chosen, kernel).reshape(len(tap), x.shape[2], -1)
        x = lax.conv_general_dilated(x, wide, (1,), [(-first, last)], dimension_numbers=("NWC", "WIO", "NWC"))
        return x.reshape(y.shape)

    return convolution


def _pool(equation: core.JaxprEqn) -> Callable[[Array], Array] | None:
    params: Any = equation.params
    window, output = params["window_dimensions"], _arrays(equation)[1]
    is_plain = (
        window == params["window_strides"]
        and window[::2] == (1, 1)
        and params["base_dilation"] == params["window_dilation"] == (1, 1, 1)
        and 1 < window[1] <= _MOST_TAPS
        and output.dtype == jnp.float32
        and output.size
    )
    if not is_plain:
        return None
    edges: Any = [(*sides, 0) for sides in params["padding"]]
    pool: Any = MaxPool(window[1], parent=None)
    return lambda x: pool.apply({}, lax.pad(x, np.float32(-np.inf), edges))


def _replacing(rules: Rules, function: Callable[..., Any]) -> Callable[..., Any]:
    def replaced(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewritten(rules, traced))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replaced if on_cpu() else function


def _rewritten(rules: Rules, value: Any) -> Any:
    """A program, or a parameter that may hold programs. It is the same object if nothing in it changes."""

    def each(old: Any, new: list[Any], rebuild: Callable[[list[Any]], Any]) -> Any:
        return value if all(a is b for a, b in zip(old, new, strict=True)) else rebuild(new)

    if isinstance(value, core.Jaxpr):
        return each(
            value.eqns, [_rewritten(rules, e) for e in value.eqns], lambda new: value.replace(eqns=new)
        )
    if isinstance(getattr(value, "jaxpr", None), core.Jaxpr) and hasattr(value, "consts"):
        # Before JAX 0.11, a program with its constants is a class of its own.
        return each([value.jaxpr], [_rewritten(rules, value.jaxpr)], lambda new: value.replace(jaxpr=new[0]))
    if type(value) is tuple:
        return each(value, [_rewritten(rules, item) for item in value], tuple)
    if not isinstance(value, core.JaxprEqn):
        return value
    if value.primitive in rules and (substitute := rules[value.primitive](value)):
        (call,) = jax.make_jaxpr(jax.jit(substitute))(*(operand.aval for operand in value.invars)).eqns
        return call.replace(invars=value.invars, outvars=value.outvars)
    params = [_rewritten(rules, param) for param in value.params.values()]
    return each(
        value.params.values(),
        params,
        lambda new: value.replace(params=dict(zip(value.params, new, strict=True))),
    )
