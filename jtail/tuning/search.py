"""Minimising a positive function of a few parameters, with optax.

The function is not finite outside its valid region, and a step that leaves it is halved.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from optax.projections import projection_box

from jtail.numerics.loops import while_loop
from jtail.numerics.portable import namespace
from jtail.numerics.types import Tree

Objective = Callable[[Array], Array]

_MOST_STEPS = 100
_MOST_STEPS_OF_A_CALLER = 5000
_SHORTEST_STEP = 1e-9
_FLAT = 1e-6


class Box(NamedTuple):
    """The bounds of each parameter, which may be infinite."""

    low: Array
    high: Array

    def holds_back(self, x: Array, gradient: Array) -> Array:
        """Which parameters lie on a bound, and would go past it."""
        return ((x <= self.low) & (gradient > 0)) | ((x >= self.high) & (gradient < 0))


class Minimum(NamedTuple):
    x: Array
    value: Array
    converged: Array


class _Visited(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    """With 0 for a parameter that a bound holds back."""


class _Search(NamedTuple):
    here: _Visited
    optimizer_state: Tree
    step: Array
    steps: Array
    converged: Array


def _evaluate(objective: Objective, box: Box, x: Array) -> tuple[Array, _Visited]:
    gradient, value = jax.jacfwd(lambda x: (objective(x),) * 2, has_aux=True)(x)
    return gradient, _Visited(x, value, jnp.where(box.holds_back(x, gradient), 0, gradient))


def _nowhere(start: Array, optimizer: optax.GradientTransformation) -> _Search:
    """The state before the first step, which goes to the start."""
    zero = jnp.zeros_like(start)
    point = _Visited(start, jnp.array(jnp.inf, start.dtype), zero)
    return _Search(point, optimizer.init(start), zero, jnp.int32(0), jnp.array(False))


def _goes_on(search: _Search, most_steps: int) -> Array:
    start_is_invalid = (search.steps > 0) & jnp.isinf(search.here.value)
    return ~search.converged & ~start_is_invalid & (search.steps < most_steps)


def _next_point(search: _Search, box: Box) -> Any:
    return projection_box(optax.apply_updates(search.here.x, search.step), *box)


def _after_trial(
    search: _Search,
    trial: _Visited,
    hessian: Array | None,
    box: Box,
    optimizer: optax.GradientTransformation,
) -> _Search:
    """Move to the trial point if it is no worse, and else halve the step."""
    last = search.here
    x = trial.x
    eps = float(jnp.finfo(x.dtype).eps)
    is_held = ((x <= box.low) | (x >= box.high)) & (trial.gradient == 0)
    if hessian is not None:
        is_cut = is_held[:, None] | is_held
        hessian = jnp.where(is_cut, jnp.diag(is_held * trial.value), hessian)

    # A start on a peak or a saddle needs a nudge.
    gradient = jnp.where((trial.gradient == 0) & ~is_held, eps * trial.value, trial.gradient)
    step, state = optimizer.update(
        gradient, search.optimizer_state, x, value=trial.value, hessian=hessian
    )
    step = jnp.where(is_held, 0, step)
    step = jnp.where((gradient * step).sum() > 0, -step, step)

    predicted_gain = jnp.abs((gradient * step).sum()) / trial.value
    last_gain = ((trial.gradient - last.gradient) * (x - last.x)).sum() / trial.value
    # The method is superlinear, so the gain left after this step is about the product of the two.
    is_flat = (predicted_gain <= eps**0.5) & (predicted_gain * jnp.abs(last_gain) <= eps**0.85)
    is_flat &= search.steps > 0
    is_convex = last_gain > 0 if hessian is None else jnp.linalg.eigvalsh(hessian).min() > 0
    converged = (is_flat & is_convex) | is_held.all()
    taken = _Search(trial, state, step, search.steps + 1, converged)

    # If even a tiny step climbs, the minimum is a kink.
    is_tiny = (jnp.abs(search.step) < _SHORTEST_STEP * (1 + jnp.abs(x))).all()
    is_a_kink = is_tiny & jnp.isfinite(trial.value) & (search.steps > 0)
    halved = search._replace(step=search.step / 2, steps=search.steps + 1, converged=is_a_kink)

    is_better = trial.value <= last.value * (1 + eps**0.75)
    is_better &= jnp.isfinite(trial.value + step.sum())
    return jax.tree.map(partial(jnp.where, is_better), taken, halved)


def descend(
    objective: Objective,
    start: Array,
    box: Box,
    optimizer: optax.GradientTransformation,
    with_hessian: bool = False,
) -> Minimum:
    """Take the steps of a method of Newton's kind, and halve any that climbs.

    Given several starts as rows, it goes on from the best. They are tried in the same loop, so
    that the function is compiled once.
    """
    starts = jnp.atleast_2d(start)
    evaluate = partial(_evaluate, objective, box)

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        so_far, tried = state
        is_a_start = tried < len(starts)
        fresh = _nowhere(starts[tried], optimizer)
        search = jax.tree.map(partial(jnp.where, is_a_start), fresh, so_far)
        x = _next_point(search, box)
        if with_hessian:
            hessian, trial = jax.jacfwd(evaluate, has_aux=True)(x)
        else:
            hessian = None
            trial = evaluate(x)[1]
        moved = _after_trial(search, trial, hessian, box, optimizer)
        is_no_better = first_of_the_best(jnp.stack([so_far.here.value, moved.here.value])) == 0
        stays = is_a_start & (tried > 0) & is_no_better
        return jax.tree.map(partial(jnp.where, stays), so_far, moved), tried + 1

    def goes_on(state: tuple[_Search, Array]) -> Array:
        search, tried = state
        return (tried < len(starts)) | _goes_on(search, _MOST_STEPS)

    end, _ = while_loop(goes_on, advance, (_nowhere(starts[0], optimizer), jnp.int32(0)))
    best: Any = projection_box(end.here.x + jnp.where(end.converged, end.step, 0), *box)
    return Minimum(best, end.here.value, end.converged)


def follow(
    objective: Objective, start: Array, box: Box, optimizer: optax.GradientTransformation
) -> Minimum:
    """Take the steps of a caller's optimiser, which may climb, on the function's logarithm."""
    optimizer = optax.with_extra_args_support(optimizer)
    flat = max(_FLAT, 100 * float(jnp.finfo(start.dtype).eps))

    def logarithm(x: Array) -> Array:
        return jnp.log(objective(x))

    def advance(state: tuple[_Search, _Visited]) -> tuple[_Search, _Visited]:
        search, best = state
        x = _next_point(search, box)
        trial = _evaluate(logarithm, box, x)[1]
        extra = {"value": trial.value, "grad": trial.gradient, "value_fn": logarithm}
        step, moved = optimizer.update(trial.gradient, search.optimizer_state, x, **extra)
        converged = (jnp.abs(trial.gradient) * (1 + jnp.abs(x)) < flat).all()
        taken = _Search(trial, moved, step, search.steps + 1, converged)
        halved = search._replace(step=search.step / 2, steps=search.steps + 1)
        is_valid = jnp.isfinite(trial.value + trial.gradient.sum())
        is_best = is_valid & ((trial.value < best.value) | converged)
        return (
            jax.tree.map(partial(jnp.where, is_valid), taken, halved),
            jax.tree.map(partial(jnp.where, is_best), trial, best),
        )

    first = _nowhere(start, optimizer)
    goes_on = partial(_goes_on, most_steps=_MOST_STEPS_OF_A_CALLER)
    end, best = while_loop(lambda state: goes_on(state[0]), advance, (first, first.here))
    return Minimum(best.x, jnp.exp(best.value), end.converged)


def with_derivatives(
    objective: Objective, box: Box, start: Array, search: Callable[[Array], Minimum]
) -> Minimum:
    """The outcome of a search, whose place has derivatives by the implicit function theorem."""

    def stationarity(x: Array) -> Array:
        gradient = jax.jacfwd(objective)(x)
        is_held = box.holds_back(x, lax.stop_gradient(gradient))
        bound = jnp.where(is_held, jnp.where(x <= box.low, box.low, box.high), 0)
        return jnp.where(is_held, x - bound, gradient)

    def solve(_: Objective, start: Array) -> tuple[Array, tuple[Array, Array]]:
        x, value, converged = search(start)
        return x, (value, converged.astype(x.dtype))

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        matrix = jax.jacfwd(linear)(y)
        return y / matrix[0] if len(y) == 1 else jnp.linalg.solve(matrix, y)

    x, (value, converged) = lax.custom_root(stationarity, start, solve, solve_linear, has_aux=True)
    return Minimum(x, value, converged > 0)


def spread_starts(start: Array, box: Box, count: int) -> Array:
    """Starts along a new first axis: the one given, and then points that fill the box near it.

    The parameters lie along the last axis.
    """
    xp = namespace(start, box)
    # A Kronecker sequence, from the square roots of the primes.
    primes = [p for p in range(2, 1000) if all(p % d for d in range(2, p))][: start.shape[-1]]
    shares = (0.5 + np.arange(1, count)[:, None] * np.sqrt(primes)) % 1
    shares = shares.reshape(count - 1, *[1] * (start.ndim - 1), -1).astype(start.dtype)
    start = xp.clip(start, box.low, box.high)
    half_width = 4 * (1 + xp.abs(start))
    is_closed = box.high - box.low < 5 * half_width
    low = xp.where(is_closed, box.low, xp.maximum(box.low, start - half_width))
    high = xp.where(is_closed, box.high, xp.minimum(box.high, start + half_width))
    return xp.concatenate([start[None], low + shares * (high - low)])


def first_of_the_best(values: Array) -> Array:
    """The index along the first axis of the least value. An earlier one wins a near tie."""
    xp = namespace(values)
    values = xp.where(xp.isnan(values), np.inf, values)
    return xp.argmax(values <= values.min(0) * (1 + np.finfo(values.dtype).eps ** 0.4), 0)


class CurvatureState(NamedTuple):
    """The last point that was seen. Its value is infinite before the first."""

    params: Array
    value: Array
    gradient: Array


def _cubic_curvature(last: CurvatureState, here: CurvatureState) -> Array:
    """The second derivative of the cubic through two points and their slopes.

    For one parameter this converges as fast as the Hessian does, at half the cost. With no
    other point yet, it is what makes the first step aim at a gain of 20%.
    """
    step = last.params - here.params
    rise = last.value - here.value
    secant = (last.gradient - here.gradient) / step
    cubic = (6 * rise / step - 4 * here.gradient - 2 * last.gradient) / step
    is_resolved = jnp.abs(rise) > float(jnp.finfo(rise.dtype).eps) ** 0.5 * here.value
    first = jnp.maximum(here.gradient**2 / (0.2 * here.value), jnp.abs(here.gradient) / 10)
    has_two_points = jnp.isfinite(rise) & (step != 0)
    return jnp.where(has_two_points, jnp.where(is_resolved, cubic, secant), first)


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient of a positive function by the absolute value of its curvature.

    `update` takes the function's `value`, and for several parameters its `hessian` too.
    """

    def init(params: Any) -> CurvatureState:
        return CurvatureState(params, jnp.array(jnp.inf, params.dtype), jnp.zeros_like(params))

    def update(
        gradient: Array, state: optax.OptState, params: Any = None, **extra: Any
    ) -> tuple[Array, CurvatureState]:
        here = CurvatureState(params, extra["value"], gradient)
        if len(gradient) == 1:
            curvature = jnp.abs(_cubic_curvature(state, here))
            return jnp.where(gradient == 0, 0, gradient / curvature), here
        curvatures, axes = jnp.linalg.eigh(extra["hessian"])
        along = (axes * gradient[:, None]).sum(0) / jnp.abs(curvatures)
        return (axes * along).sum(1), here

    return optax.GradientTransformationExtraArgs(init, update)


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's method, which always points downhill."""
    return optax.chain(scale_by_curvature(), optax.scale(-1.0))


def _scale_by_value() -> optax.GradientTransformationExtraArgs:
    """Turn the gradient of a positive function into that of its logarithm, which has no unit."""

    def update(
        gradient: Array, state: optax.OptState, params: Any = None, **extra: Any
    ) -> tuple[Array, optax.OptState]:
        return gradient / extra["value"], state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """L-BFGS, for a function whose Hessian would take too long to compile."""
    return optax.chain(_scale_by_value(), optax.scale_by_lbfgs(memory_size=6), optax.scale(-1.0))
