"""Looking inside a traced function: whether it is elementwise, and where it steps or bends."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jtail.numerics.types import Tree

_LOOPS = {"while", "scan", "cond"}
_OPAQUE = {"call_hi_primitive"}
"""It hides its body, which may loop. In JAX 0.12, `lax.custom_root` is one."""
_COMPARISONS = {"lt", "le", "gt", "ge", "max", "min"}
_VAST = 2.0**30

_CALLS = {"jit": "jaxpr"}
"""The operations that call a function, and the parameter that holds it."""
_CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr"}
"""Those, such as `relu`, that have a derivative of their own, which is lost by looking inside."""


Watcher = Callable[[str, Sequence[Array], Array, bool], Array]
"""Gives an operation's result, from its name, operands and own result, and whether it varies."""


def current_trace() -> object:
    """A mark that differs inside a loop or a transformation, from which no value may escape."""
    return core.get_opaque_trace_state()


def _equations(program: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def is_elementwise(program: core.Jaxpr) -> bool:
    """Whether a function of single numbers forms no array and has no loop, and so broadcasts."""
    return not any(
        e.primitive.name in _LOOPS | _OPAQUE or any(getattr(v.aval, "shape", ()) for v in e.outvars)
        for e in _equations(program)
    )


def varying_results(program: core.Jaxpr) -> list[bool]:
    """For each result, whether it depends on an argument."""
    varying = set(program.invars)

    def varies(atom: object) -> bool:
        return isinstance(atom, core.Var) and atom in varying

    for equation in program.eqns:
        if any(map(varies, equation.invars)):
            varying.update(equation.outvars)
    return list(map(varies, program.outvars))


def _replay(
    closed: Any, arguments: list[tuple[Array, bool]], watch: Watcher, entered: Mapping[str, str]
) -> list[Any]:
    program = closed.jaxpr
    known = {v: (c, False) for v, c in zip(program.constvars, closed.consts, strict=True)}
    known |= zip(program.invars, arguments, strict=True)

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in program.eqns:
        given = list(map(read, equation.invars))
        operation = equation.primitive
        if operation.name in entered:
            outputs = _replay(equation.params[entered[operation.name]], given, watch, entered)
        else:
            operands = [value for value, _ in given]
            varies = any(flag for _, flag in given)
            results = operation.bind(*operands, **operation.get_bind_params(equation.params))
            if not operation.multiple_results:
                results = [watch(operation.name, operands, results, varies)]
            outputs = [(result, varies) for result in results]
        known |= zip(equation.outvars, outputs, strict=True)
    return list(map(read, program.outvars))


def _watched(
    function: Callable[..., Tree], watch: Watcher, entered: Mapping[str, str], *arguments: Tree
) -> Tree:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _replay(closed, [(a, True) for a in jax.tree.leaves(arguments)], watch, entered)
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(r) for r, _ in results])


def switches(function: Callable[[Tree], Tree], x: Tree) -> Array:
    """Numbers that change sign wherever a function of single numbers has a step or a kink."""
    gaps = []
    dtype = jax.tree.leaves(x)[0].dtype

    def watch(name: str, operands: Sequence[Array], result: Array, varies: bool) -> Array:
        if not varies or result.shape:
            return result
        if name in _COMPARISONS:
            gaps.append(operands[0] - operands[1])
        elif name in ("abs", "sign"):
            gaps.append(operands[0])
        elif name == "clamp":
            low, value, high = operands
            gaps.extend([value - low, high - value])
        return result

    _watched(function, watch, _CALLS | _CUSTOM_CALLS, x)
    return jnp.array(gaps, dtype)


def without_vast_rounding(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function, in which rounding a vast number leaves its derivative as it leaves itself."""

    def watch(name: str, operands: Sequence[Array], result: Array, _: bool) -> Array:
        if name in ("floor", "ceil", "round"):
            return jnp.where(jnp.abs(operands[0]) > _VAST, operands[0], result)
        if name == "rem" and jnp.issubdtype(result.dtype, jnp.floating):
            vast = jnp.abs(operands[0]) > _VAST * jnp.abs(operands[1])
            return jnp.where(vast, lax.stop_gradient(result), result)
        return result

    return lambda *arguments: _watched(function, watch, _CALLS, *arguments)
