"""Replacing operations in a function's traced program, at any depth of loops, branches and calls."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core


class Substitute(NamedTuple):
    """A function that gives an equation's results, and the program's variables that it takes."""

    function: Callable[..., Any]
    operands: Sequence[Any]


# The equation that made a variable, if that equation has the given primitive.
MadeBy = Callable[[Any, core.Primitive], core.JaxprEqn | None]
# What takes an equation's place, or None to keep it. XLA drops the equations that are then no longer needed.
Rule = Callable[[core.JaxprEqn, MadeBy], Substitute | None]
Rules = Mapping[core.Primitive, Rule]


def call_with(rules: Rules, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with the equations that `rules` choose replaced. The arguments are trees of arrays."""
    if not rules:
        return function(*arguments)
    # As one call, the program need not be traced a second time, equation by equation.
    program, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*arguments)
    results = core.jaxpr_as_fun(_rewritten(rules, program))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewritten(rules: Rules, value: Any) -> Any:
    """A program, or a parameter that may hold programs. It stays the same object if nothing in it changes."""
    if isinstance(value, core.Jaxpr):
        makers = {variable: equation for equation in value.eqns for variable in equation.outvars}

        def made_by(variable: Any, primitive: core.Primitive) -> core.JaxprEqn | None:
            maker = None if isinstance(variable, core.Literal) else makers.get(variable)
            return maker if maker is not None and maker.primitive is primitive else None

        equations = [_rewritten_equation(rules, equation, made_by) for equation in value.eqns]
        return value if _same(value.eqns, equations) else value.replace(eqns=equations)
    if isinstance(getattr(value, "jaxpr", None), core.Jaxpr) and hasattr(value, "consts"):
        # Before JAX 0.11, a program with its constants is a class of its own.
        program = _rewritten(rules, value.jaxpr)
        return value if program is value.jaxpr else value.replace(jaxpr=program)
    if type(value) is tuple:
        items = tuple(_rewritten(rules, item) for item in value)
        return value if _same(value, items) else items
    return value


def _rewritten_equation(rules: Rules, equation: core.JaxprEqn, made_by: MadeBy) -> core.JaxprEqn:
    if equation.primitive in rules and (substitute := rules[equation.primitive](equation, made_by)):
        shapes = (operand.aval for operand in substitute.operands)
        (call,) = jax.make_jaxpr(jax.jit(substitute.function))(*shapes).eqns
        return call.replace(invars=list(substitute.operands), outvars=equation.outvars)
    params = {name: _rewritten(rules, param) for name, param in equation.params.items()}
    return equation if _same(equation.params.values(), params.values()) else equation.replace(params=params)


def _same(old: Any, new: Any) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))
