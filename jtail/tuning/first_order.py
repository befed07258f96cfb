"""The best parameters of an estimator of γ, to first order, at one γ and ρ."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.properties import is_built_in
from jtail.theory import audit, delta
from jtail.theory.error import Error, error_on
from jtail.theory.law import LimitLaw
from jtail.tuning.problem import Problem
from jtail.tuning.search import (
    Minimum,
    descend,
    first_of_the_best,
    follow,
    newton,
    spread_starts,
    with_derivatives,
)

_NEIGHBOUR = 0.01
_STARTS_FOR_ONE = 6
_STARTS_FOR_SEVERAL = 32
_SEARCHES_FOR_SEVERAL = 4

SizeAndLevel = tuple[Array, Array] | None
"""n and k; None takes each candidate at its own optimal level."""


def _score(error: Error, level: SizeAndLevel) -> Array:
    if level is not None:
        return error.amse(*level)
    # A power of the least AMSE that is smooth at b = 0. The floor ranks unbiased candidates.
    bias, order = error.leading()
    floor = float(jnp.finfo(bias.dtype).eps) ** 0.75
    return (bias**2 + floor) * jnp.exp(-2 * order * jnp.log(error.variance / error.gamma**2))


def best_parameters(
    problem: Problem, law: LimitLaw, level: SizeAndLevel, implicit: bool
) -> Minimum:
    """The best of the searches from several starts. If `implicit`, it has derivatives."""
    box = problem.box
    is_single = problem.size == 1

    def objective(x: Array) -> Array:
        estimator = problem.at(x)
        return _score(error_on(law, estimator, delta.by_autodiff(estimator, law)), level)

    def local_search(start: Array) -> Minimum:
        if problem.optimizer is not None:
            return follow(objective, start, box, problem.optimizer)
        return descend(objective, start, box, newton(), with_hessian=not is_single)

    def search(start: Array) -> Minimum:
        starts = spread_starts(start, box, _STARTS_FOR_ONE if is_single else _STARTS_FOR_SEVERAL)
        if is_single and problem.optimizer is None:
            return local_search(starts)
        scores = jax.vmap(objective)(starts)
        if is_single:
            return local_search(starts[first_of_the_best(scores)])
        promising = 1 + jnp.argsort(scores[1:])[: _SEARCHES_FOR_SEVERAL - 1]
        minima = jax.vmap(local_search)(starts[jnp.append(0, promising)])
        best = first_of_the_best(minima.value)
        return jax.tree.map(lambda field: field[best], minima)

    if implicit:
        return with_derivatives(objective, box, problem.start, search)
    return search(problem.start)


def optimum(
    problem: Problem, law: LimitLaw, level: SizeAndLevel, implicit: bool
) -> tuple[Minimum, Error]:
    """The minimum, which has converged only if theory bears it out, and the error there."""
    best = best_parameters(problem, law, level, implicit)
    error, is_sound = _audited(problem, law, level, best.x)
    return best._replace(converged=best.converged & is_sound), error


def _audited(
    problem: Problem, law: LimitLaw, level: SizeAndLevel, best: Array
) -> tuple[Error, Array]:
    """The error at a minimum, and whether theory is exact there and bears the minimum out."""

    def examined(x: Array) -> tuple[Error, Array]:
        expansion, caveat = audit.examine(problem.at(x), law)
        return error_on(law, problem.at(x), expansion), caveat == audit.Caveat.NONE

    if is_built_in(problem.estimator):
        return examined(best)
    # A user's gradient may have misled the search, so see that no neighbour is better.
    steps = jnp.diag(_NEIGHBOUR * (jnp.abs(best) + _NEIGHBOUR))
    points = jnp.clip(best + jnp.vstack([0 * best, steps, -steps]), *problem.box)
    errors, is_exact = jax.vmap(examined)(points)
    scores = jax.vmap(partial(_score, level=level))(errors)
    is_beaten = (scores < scores[0] * (1 - float(jnp.finfo(best.dtype).eps) ** 0.6)).any()
    return jax.tree.map(lambda field: field[0], errors), is_exact[0] & ~is_beaten
