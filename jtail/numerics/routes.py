"""Giving one operation a route for each platform. JAX picks the route when it lowers a program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jtail.numerics.loops import vary_like

T = TypeVar("T")

lowering_for = jax.make_user_context(None)
"""The platform, while tracing a program that jtail runs itself. The other routes need no trace."""


def by_platform(*, cpu: Callable[[], T], default: Callable[[], T]) -> T:
    """One of two computations of the same arrays. Derivatives and batches follow each route."""
    if lowering_for.value is not None:
        return cpu() if lowering_for.value == "cpu" else default()
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.platform_dependent(cpu=cpu, default=default)
    kinds = jax.eval_shape(cpu), jax.eval_shape(default)  # `shard_map` wants them to agree.
    return lax.platform_dependent(
        cpu=lambda: vary_like(cpu(), kinds), default=lambda: vary_like(default(), kinds)
    )


def stored_on_cpu(value: T) -> T:
    """The value itself. A CPU stores it, where XLA would compute it again for each use."""
    return by_platform(cpu=lambda: lax.optimization_barrier(value), default=lambda: value)


def primitive(name: str, abstract: Callable[..., Any]) -> Primitive:
    """A primitive with one result, whose type `abstract` gives from those of its operands.

    Their leading axes broadcast and are a batch, so `vmap` only adds another.
    """
    made = Primitive(f"jtail_{name}")
    compiled = jax.jit(made.bind)

    def eagerly(*operands: Array) -> Array:
        with jax.disable_jit(False):
            return compiled(*operands)

    def batched(
        _: object, operands: tuple[Array], axes: tuple[int | None]
    ) -> tuple[Array, int | None]:
        if all(axis is None for axis in axes):
            return made.bind(*operands), None
        pairs = zip(operands, axes, strict=True)
        return made.bind(*(a[None] if j is None else jnp.moveaxis(a, j, 0) for a, j in pairs)), 0

    batching.fancy_primitive_batchers[made] = batched
    made.def_impl(eagerly)
    made.def_abstract_eval(abstract)
    return made


def _broadcast_type(*operands: ShapedArray) -> ShapedArray:
    if all(operand == operands[0] for operand in operands):
        return operands[0]
    return jax.make_jaxpr(lax.add)(*operands).out_avals[0]


def elementwise(
    name: str,
    *,
    slopes: tuple[Callable[..., Array], ...],
    default: Callable[..., Array],
    cpu: Callable[..., Array] | None = None,
) -> Callable[..., Array]:
    """An elementwise primitive of one or two operands, which broadcast.

    `slopes` holds `slope(value, *operands)` for each operand. A `custom_jvp` would not do: JAX
    drops it inside a differentiated loop, and second derivatives then go through the routes.
    """
    made = primitive(name, _broadcast_type)

    def tangent(slope: Callable[..., Array], change: Array, value: Array, *at: Array) -> Array:
        return jnp.broadcast_to(change * slope(value, *at), value.shape)

    ad.defjvp2(made, *(functools.partial(tangent, slope) for slope in slopes))
    for platform, route in {None: default, "cpu": cpu or default}.items():
        mlir.register_lowering(made, mlir.lower_fun(route, multiple_results=False), platform)

    def apply(*operands: Array) -> Array:
        dtype = jnp.result_type(*operands)
        rank = max(map(jnp.ndim, operands))
        return made.bind(*(lax.broadcast_to_rank(jnp.asarray(a, dtype), rank) for a in operands))

    return apply


_zero_nan_cotangent = primitive("zero_nan_cotangent", lambda value: value)
ad.deflinear2(
    _zero_nan_cotangent, lambda cotangent, _: [jnp.where(jnp.isnan(cotangent), 0, cotangent)]
)
mlir.register_lowering(_zero_nan_cotangent, lambda _, value: [value])


def zero_nan_cotangent(value: Array) -> Array:
    """The value itself. Backwards it drops a NaN, which an unused undefined result sends."""
    return _zero_nan_cotangent.bind(value)


def with_width(work: Callable[[int], T], size: int, narrow: int, wide: int) -> T:
    """`work(width)`, for `size` items in chunks that are narrow on a CPU and wide elsewhere."""
    if min(size, wide) <= narrow:
        return work(min(size, wide))
    return by_platform(cpu=lambda: work(narrow), default=lambda: work(min(size, wide)))


def nominal(size: int) -> int:
    """A size to plan with. That of a symbolic axis is unknown, and taken to be moderate."""
    return 256 if jax.export.is_symbolic_dim(size) else size
