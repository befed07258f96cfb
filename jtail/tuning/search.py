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

from jtail.backend.loops import while_loop
from jtail.backend.portable import namespace
from jtail.backend.types import Tree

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


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    """With 0 for a parameter that a bound holds back."""


class _Search(NamedTuple):
    here: _Point
    optimizer_state: Tree
    step: Array
    steps: Array
    converged: Array


def _evaluate(objective: Objective, box: Box, x: Array) -> tuple[Array, _Point]:
    gradient, value = jax.jacfwd(lambda x: (objective(x),) * 2, has_aux=True)(x)
    return gradient, _Point(x, value, jnp.where(box.holds_back(x, gradient), 0, gradient))


def _nowhere(start: Array, optimizer: Any) -> _Search:
    """The state before the first step, which goes to the start."""
    zero = jnp.zeros_like(start)
    point = _Point(start, jnp.array(jnp.inf, start.dtype), zero)
    return _Search(point, optimizer.init(start), zero, jnp.int32(0), jnp.array(False))


def _is_lost(search: _Search) -> Array:
    """Whether the start itself is invalid."""
    return (search.steps > 0) & jnp.isinf(search.here.value)


def _next_point(search: _Search, box: Box) -> Any:
    return projection_box(optax.apply_updates(search.here.x, search.step), *box)


def _after_trial(
    search: _Search, trial: _Point, hessian: Array | None, box: Box, optimizer: Any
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

    # The relative gain that is left, and the same measure of the step that led here.
    ahead = jnp.abs((gradient * step).sum()) / trial.value
    behind = ((trial.gradient - last.gradient) * (x - last.x)).sum() / trial.value
    is_flat = (ahead <= eps**0.5) & (ahead * jnp.abs(behind) <= eps**0.85) & (search.steps > 0)
    is_convex = behind > 0 if hessian is None else jnp.linalg.eigvalsh(hessian).min() > 0
    converged = (is_flat & is_convex) | is_held.all()
    taken = _Search(trial, state, step, search.steps + 1, converged)

    # If even a tiny step climbs, the minimum is a kink.
    is_tiny = (jnp.abs(search.step) < _SHORTEST_STEP * (1 + jnp.abs(x))).all()
    is_a_kink = is_tiny & jnp.isfinite(trial.value) & (search.steps > 0)
    halved = search._replace(step=search.step / 2, steps=search.steps + 1, converged=is_a_kink)

    is_better = trial.value <= last.value * (1 + eps**0.75)
    is_better &= jnp.isfinite(trial.value + step.sum())
    return jax.tree.map(partial(jnp.where, is_better), taken, halved)


def _goes_on(search: _Search) -> Array:
    return ~search.converged & ~_is_lost(search) & (search.steps < _MOST_STEPS)


def _minimum(end: _Search, box: Box) -> Minimum:
    best: Any = projection_box(end.here.x + jnp.where(end.converged, end.step, 0), *box)
    return Minimum(best, end.here.value, end.converged)


def descend(
    objective: Objective, start: Array, box: Box, optimizer: Any, with_hessian: bool = False
) -> Minimum:
    """Take the steps of a method of Newton's kind, and halve any that climbs."""
    evaluate = partial(_evaluate, objective, box)

    def advance(search: _Search) -> _Search:
        x = _next_point(search, box)
        if with_hessian:
            hessian, trial = jax.jacfwd(evaluate, has_aux=True)(x)
        else:
            hessian = None
            trial = evaluate(x)[1]
        return _after_trial(search, trial, hessian, box, optimizer)

    return _minimum(while_loop(_goes_on, advance, _nowhere(start, optimizer)), box)


class _WholeSearch(NamedTuple):
    scores: Array
    """The value at each start."""
    n_scored: Array
    search: _Search
    details: Tree
    is_done: Array


def descend_from_the_best(
    objective: Callable[[Array], tuple[Array, Tree]],
    starts: Array,
    box: Box,
    optimizer: Any,
    no_details: Tree,
) -> tuple[Minimum, Tree]:
    """`descend` for one parameter, and the details that `objective` gives at the minimum.

    One loop scores the starts, descends and looks at the end, so the function is compiled once.
    """

    def advance(whole: _WholeSearch) -> _WholeSearch:
        is_scoring = whole.n_scored < len(starts)
        is_descending = _goes_on(whole.search)
        x = jnp.where(is_descending, _next_point(whole.search, box), _minimum(whole.search, box).x)
        x = jnp.where(is_scoring, starts[whole.n_scored], x)
        value, slope, details = jax.jvp(objective, (x,), (jnp.ones_like(x),), has_aux=True)

        scores = jnp.where(jnp.arange(len(starts)) == whole.n_scored, value, whole.scores)
        from_the_best = _nowhere(starts[first_of_the_best(scores)], optimizer)
        trial = _Point(x, value, jnp.where(box.holds_back(x, slope), 0, slope))
        moved = _after_trial(whole.search, trial, None, box, optimizer)
        search = jax.tree.map(partial(jnp.where, is_descending), moved, whole.search)
        return _WholeSearch(
            scores=scores,
            n_scored=whole.n_scored + is_scoring,
            search=jax.tree.map(partial(jnp.where, is_scoring), from_the_best, search),
            details=details,
            is_done=~is_scoring & ~is_descending,
        )

    first = _WholeSearch(
        scores=jnp.full(len(starts), jnp.inf, starts.dtype),
        n_scored=jnp.int32(0),
        search=_nowhere(starts[0], optimizer),
        details=no_details,
        is_done=jnp.array(False),
    )
    end = while_loop(lambda whole: ~whole.is_done, advance, first)
    return _minimum(end.search, box), end.details


def follow(objective: Objective, start: Array, box: Box, optimizer: Any) -> Minimum:
    """Take the steps of a caller's optimiser, which may climb, on the function's logarithm."""
    optimizer = optax.with_extra_args_support(optimizer)
    flat = max(_FLAT, 100 * float(jnp.finfo(start.dtype).eps))

    def logarithm(x: Array) -> Array:
        return jnp.log(objective(x))

    def advance(state: tuple[_Search, _Point]) -> tuple[_Search, _Point]:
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

    def goes_on(state: tuple[_Search, _Point]) -> Array:
        search, _ = state
        return ~search.converged & ~_is_lost(search) & (search.steps < _MOST_STEPS_OF_A_CALLER)

    first = _nowhere(start, optimizer)
    end, best = while_loop(goes_on, advance, (first, first.here))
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

    def solve(_: Any, start: Array) -> tuple[Array, tuple[Array, Array]]:
        x, value, converged = search(start)
        return x, (value, converged.astype(x.dtype))

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        matrix = jax.jacfwd(linear)(y)
        return y / matrix[0] if len(y) == 1 else jnp.linalg.solve(matrix, y)

    x, (value, converged) = lax.custom_root(stationarity, start, solve, solve_linear, has_aux=True)
    return Minimum(x, value, converged > 0)


def spread_starts(start: Any, box: Box, count: int) -> Any:
    """Along a new first axis: the start, and then points that fill the box or its surroundings.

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


def first_of_the_best(values: Any) -> Any:
    """The index along the first axis of the least value. An earlier one wins a near tie."""
    xp = namespace(values)
    values = xp.where(xp.isnan(values), np.inf, values)
    return xp.argmax(values <= values.min(0) * (1 + np.finfo(values.dtype).eps ** 0.4), 0)
