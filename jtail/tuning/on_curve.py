"""The best parameters and level together, where the error is a curve in k with no closed form."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.data.grid import compute_on_grid, grid_shape
from jtail.numerics.portable import namespace, stop_gradient
from jtail.numerics.types import Real
from jtail.theory.curves import SearchedCurve, errors_on_grid
from jtail.theory.error import Error
from jtail.tuning.problem import Problem
from jtail.tuning.search import (
    Box,
    Minimum,
    descend,
    first_of_the_best,
    follow,
    newton,
    quasi_newton,
    spread_starts,
    with_derivatives,
)

_STARTS = 6
_MORE_STARTS_FOR_A_PARAMETER = 4
_LEVELS = 16
_SEARCHES = 2


def _logit(k: Real, n: Real) -> Array:
    """The scale on which k is searched. It gives room to the levels near 1, and to those near n."""
    return namespace(k, n).log(k / (n - k))


def _level(logit: Real, n: Real) -> Array:
    return n / (1 + namespace(logit, n).exp(-logit))


def _search(
    problem: Problem,
    curve: SearchedCurve,
    error: Error | None,
    n: Array,
    k: Array,
    finds_k: bool,
    implicit: bool = False,
) -> tuple[list[Array], Array, Array, Array]:
    """Search from the start and the level k. Gives the parameters, k, the error and convergence."""
    count = problem.size
    start = problem.start
    box = problem.box
    if finds_k:
        start = jnp.append(start, _logit(k, n))
        box = Box(jnp.append(box.low, _logit(1, n)), jnp.append(box.high, _logit(n - 1, n)))

    def level(x: Array) -> Array:
        return _level(x[-1], n) if finds_k else k

    def mse(x: Array) -> Array:
        moved = replace(curve, estimator=problem.at(x[:count]))
        return moved.errors(error, n, level(x)).mse  # type: ignore[arg-type]

    def search(start: Array) -> Minimum:
        if problem.optimizer is not None:
            return follow(mse, start, box, problem.optimizer)
        if len(start) == 1:
            return descend(mse, start, box, newton())
        return descend(mse, start, box, quasi_newton())

    best = with_derivatives(mse, box, start, search) if implicit else search(start)
    return list(best.x[:count]), level(best.x), best.value, best.converged


_search_implicitly = functools.partial(_search, implicit=True)


def best_on_curve(
    problem: Problem, curve: SearchedCurve, error: Error | None, n: Real, k: Real | None
) -> tuple[Array, Real, Array]:
    """The parameters along a last axis, the level, and whether the search converged.

    A coarse table over several starts and levels shows where to search from. All the arguments
    broadcast together, and the table's own axes go in front of theirs.
    """
    shape = grid_shape((problem, curve, error, n, k))
    count = problem.size
    xp = namespace(problem, curve, error, n, k)
    start = stop_gradient(xp.broadcast_to(problem.start, (*shape, count)))
    box = jax.tree.map(stop_gradient, problem.box)
    starts = spread_starts(start, box, _STARTS + _MORE_STARTS_FOR_A_PARAMETER * (count - 1))
    if k is None:
        # From k = 4 to n − 4, if the sample has room for that.
        extent = -_logit(xp.minimum(4, n / 3), n)
        places = np.linspace(-1, 1, _LEVELS).reshape(-1, *[1] * len(shape))
        levels = stop_gradient(xp.clip(_level(places * extent, n), 1, n - 1))
    else:
        levels = xp.broadcast_to(k, shape)[None]
    levels = xp.broadcast_to(levels, (len(levels), *shape))

    at_starts = replace(curve, estimator=problem.at(starts[:, None]))
    table = stop_gradient(errors_on_grid(at_starts, error, n, levels).mse)
    table = xp.where(xp.isnan(table), np.inf, table)
    promising = xp.argsort(table.min(1), 0)[:_SEARCHES]
    first_levels = xp.take_along_axis(levels, xp.take_along_axis(table.argmin(1), promising, 0), 0)
    first_points = xp.take_along_axis(starts, promising[..., None], 0)

    parameters, level, value, converged = compute_on_grid(
        _search,
        replace(problem, estimator=problem.at(first_points)),
        curve,
        error,
        n,
        first_levels,
        finds_k=k is None,
        differentiable=_search_implicitly,
        width=1,
    )
    best = first_of_the_best(stop_gradient(value))[None]

    def chosen(values: Array) -> Array:
        return xp.take_along_axis(values, best, 0)[0]

    whole_level = xp.round(chosen(level)) if k is None else k
    return xp.stack([chosen(p) for p in parameters], -1), whole_level, chosen(converged)
