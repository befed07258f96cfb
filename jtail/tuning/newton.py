"""A damped Newton search over a few parameters, as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

_MAX_STEPS = 100


def _solve(hessian: Array, gradient: Array) -> Array:
    return gradient / hessian[0] if len(gradient) == 1 else jnp.linalg.solve(hessian, gradient)


def _eigen(hessian: Array) -> tuple[Array, Array]:
    return (hessian[0], jnp.ones_like(hessian)) if len(hessian) == 1 else jnp.linalg.eigh(hessian)


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient by the Hessian's absolute value, so that it always points uphill."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, Any]:
        curvatures, axes = _eigen(extra["hessian"])
        along = (axes * gradient[:, None]).sum(0) / jnp.abs(curvatures)
        return (axes * along).sum(1), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


class _Search(NamedTuple):
    best: Array
    value: Array
    update: Array
    steps: Array
    converged: Array


def minimize(objective: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The minimum of a positive function, and whether the search converged.

    The function is not finite outside its valid region. A step that leaves the region, or
    climbs, is halved. The result is differentiable by the implicit function theorem.
    """
    optimizer = optax.chain(scale_by_curvature(), optax.scale(-1.0))
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.6

    def gradient_and_value(x: Array) -> tuple[Array, Any]:
        gradient, value = jax.jacfwd(lambda x: (objective(x),) * 2, has_aux=True)(x)
        return gradient, (gradient, value)

    def step(search: _Search) -> _Search:
        trial: Any = optax.apply_updates(search.best, search.update)
        hessian, (gradient, value) = jax.jacfwd(gradient_and_value, has_aux=True)(trial)
        update: Any = optimizer.update(gradient, optimizer.init(trial), trial, hessian=hessian)[0]
        better = (value <= search.value * (1 + tolerance)) & jnp.isfinite(value + update.sum())
        level = jnp.abs((gradient * update).sum()) <= tolerance * value
        taken = _Search(trial, value, update, search.steps, level & (_eigen(hessian)[0].min() > 0))
        halved = search._replace(update=search.update / 2)
        search = jax.tree.map(lambda a, b: jnp.where(better, a, b), taken, halved)
        return search._replace(steps=search.steps + 1)

    def unfinished(search: _Search) -> Array:
        stuck = (search.steps > 0) & jnp.isinf(search.value)  # The start itself is invalid.
        return ~search.converged & ~stuck & (search.steps < _MAX_STEPS)

    def solve(_: Any, x: Array) -> tuple[Array, Array]:
        first = _Search(x, jnp.array(jnp.inf, x.dtype), 0 * x, jnp.int32(0), jnp.array(False))
        found = lax.while_loop(unfinished, step, first)
        best = jnp.where(found.converged, found.best + found.update, found.best)
        return best, found.converged.astype(x.dtype)

    best, converged = lax.custom_root(
        jax.jacfwd(objective), start, solve, lambda f, y: _solve(jax.jacfwd(f)(y), y), has_aux=True
    )
    return best, converged > 0
