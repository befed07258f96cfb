"""A damped Newton search over a few parameters, as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jtail.backend.loops import while_loop
from jtail.backend.types import Tree

_MAX_STEPS = 100


def _solve(hessian: Array, gradient: Array) -> Array:
    return gradient / hessian[0] if len(gradient) == 1 else jnp.linalg.solve(hessian, gradient)


def _eigen(hessian: Array) -> tuple[Array, Array]:
    return (hessian[0], jnp.ones_like(hessian)) if len(hessian) == 1 else jnp.linalg.eigh(hessian)


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient by the Hessian's absolute value, so that it always points uphill."""

    def update(gradient: Any, state: Tree, params: Tree = None, **extra: Tree) -> tuple[Array, Any]:
        curvatures, axes = _eigen(extra["hessian"])
        along = (axes * gradient[:, None]).sum(0) / jnp.abs(curvatures)
        return (axes * along).sum(1), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class _Search(NamedTuple):
    best: _Point
    update: Array
    steps: Array
    converged: Array


def _curvature(here: _Point, other: _Point) -> Array:
    """The second derivative of the cubic through two points and their slopes.

    For one parameter this converges as fast as the Hessian does, at half the cost. With no
    other point yet, it is what makes the first step aim at a gain of 20%.
    """
    step = other.x - here.x
    rise = other.value - here.value
    secant = (other.gradient - here.gradient) / step
    cubic = (6 * rise / step - 4 * here.gradient - 2 * other.gradient) / step
    resolved = jnp.abs(rise) > float(jnp.finfo(rise.dtype).eps) ** 0.5 * here.value
    first = jnp.maximum(here.gradient**2 / (0.2 * here.value), jnp.abs(here.gradient) / 10)
    return jnp.where(jnp.isfinite(rise), jnp.where(resolved, cubic, secant), first)[None]


def minimize(
    objective: Callable[[Array], Array], start: Array, implicit: bool
) -> tuple[Array, Array]:
    """The minimum of a positive function, and whether the search converged.

    The function is not finite outside its valid region. A step that leaves the region, or
    climbs, is halved. If `implicit`, the result has derivatives, by the implicit function theorem.
    """
    optimizer = optax.chain(scale_by_curvature(), optax.scale(-1.0))
    eps = float(jnp.finfo(start.dtype).eps)

    def evaluate(x: Array) -> tuple[Array, _Point]:
        gradient, value = jax.jacfwd(lambda x: (objective(x),) * 2, has_aux=True)(x)
        return gradient, _Point(x, value, jnp.where(gradient == 0, eps * value, gradient))

    def step(search: _Search) -> _Search:
        x: Any = optax.apply_updates(search.best.x, search.update)
        if len(x) == 1:
            trial = evaluate(x)[1]
            hessian = _curvature(trial, search.best)
        else:
            hessian, trial = jax.jacfwd(evaluate, has_aux=True)(x)
        update: Any = optimizer.update(trial.gradient, optimizer.init(x), x, hessian=hessian)[0]
        better = trial.value <= search.best.value * (1 + eps**0.75)
        better &= jnp.isfinite(trial.value + update.sum())
        # The relative gain that is left, and the same measure of the step that led here.
        left = jnp.abs((trial.gradient * update).sum()) / trial.value
        behind = (hessian * jnp.outer(search.update, search.update)).sum() / trial.value
        is_flat = (left <= eps**0.5) & (left * behind <= eps**0.85) & (search.steps > 0)
        taken = _Search(trial, update, search.steps, is_flat & (_eigen(hessian)[0].min() > 0))
        halved = search._replace(update=search.update / 2)
        search = jax.tree.map(lambda a, b: jnp.where(better, a, b), taken, halved)
        return search._replace(steps=search.steps + 1)

    def unfinished(search: _Search) -> Array:
        stuck = (search.steps > 0) & jnp.isinf(search.best.value)  # The start itself is invalid.
        return ~search.converged & ~stuck & (search.steps < _MAX_STEPS)

    def solve(_: Any, x: Array) -> tuple[Array, Array]:
        nowhere = _Point(x, jnp.array(jnp.inf, x.dtype), 0 * x)
        first = _Search(nowhere, 0 * x, jnp.int32(0), jnp.array(False))
        search = while_loop(unfinished, step, first)
        best = search.best.x + jnp.where(search.converged, search.update, 0)
        return best, search.converged.astype(x.dtype)

    def solve_linear(linear: Any, y: Array) -> Array:
        return _solve(jax.jacfwd(linear)(y), y)

    if implicit:
        best, converged = lax.custom_root(
            jax.jacfwd(objective), start, solve, solve_linear, has_aux=True
        )
    else:
        best, converged = solve(None, start)
    return best, converged > 0
