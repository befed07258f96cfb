"""The parameters of least asymptotic mean square error."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.records import record
from jtail.backend.types import Numbers, Result
from jtail.contract.properties import estimates_gamma, free_parameters, is_built_in
from jtail.data import checks
from jtail.data.grid import compute_on_grid
from jtail.estimators.power_means import hill
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.theory import audit, delta
from jtail.theory.asymptotics import sizes
from jtail.theory.error import Error, is_unbiased
from jtail.theory.law import limit_law
from jtail.tuning.newton import minimize

_NEIGHBOUR = 0.01


@record
class Optimum:
    """The outcome of `optimize_amse`, with one value for each point of the grid.

    Attributes
    ----------
    params
        The best value of each parameter.
    efficiency
        Hill's root AMSE over the estimator's: at optimal levels (AREFF), or at the given k.
    converged
        Whether the search ended at a minimum, as the AMSE's own values confirm, and where the
        theory is exact. If not, `params` are the best it saw.
    degenerate
        Whether b = 0 there. No level is then optimal at this order, and AREFF is inf. If
        b = 0 everywhere, `params` minimise the variance.
    variance, bias
        σ² and b at the optimum.
    """

    params: dict[str, Any]
    efficiency: Result
    converged: Result
    degenerate: Result
    variance: Result
    bias: Result


def starting_values(estimator: Estimator, over: str | Sequence[str] | None) -> dict[str, Any]:
    """The parameters to search over, at their starting values."""
    free = free_parameters(require_estimator(estimator, complete=False))
    if over is not None:
        known = estimator.params | free
        names = [over] if isinstance(over, str) else over
        unknown = [name for name in names if name not in known]
        if unknown:
            raise ValueError(f"{estimator.name} has no start for {unknown[0]!r}; bind one first")
        free = {name: checks.real(name, known[name]) for name in names}
    if not free:
        raise ValueError(
            f"{estimator.name} has no continuous parameter with a starting value; bind one, "
            "or declare it with @jtail.estimator(start=...)"
        )
    return free


def optimize_amse(
    estimator: Estimator,
    gamma: Numbers,
    rho: Numbers,
    *,
    n: Numbers | None = None,
    k: Numbers | None = None,
    beta: Numbers = 1.0,
    over: str | Sequence[str] | None = None,
) -> Optimum:
    """Find the parameters that minimise an estimator's AMSE, by Newton's method on optax.

    The search is local, and stays where the variance is finite. The arguments broadcast
    together, and the result can be differentiated in them.

    Parameters
    ----------
    estimator
        An estimator of γ. Values that are bound already are the search's start.
    gamma, rho
        The tail, with γ > 0 and ρ < 0.
    n, k, beta
        Minimise at this sample size, level and β₂. By default each candidate is taken at
        its own optimal level, and none of the three matters.
    over
        The parameters to search; by default all its continuous ones.

    Examples
    --------
    >>> best = jtail.optimize_amse(jtail.mean_of_order_p, gamma=0.25, rho=-1.0)
    >>> print(best.params["p"].round(4), best.efficiency.round(6), best.converged)
    0.7085 1.018427 True
    """
    start = starting_values(estimator, over)
    estimator = require_estimator(estimator.bind(**start))
    if not estimates_gamma(estimator) or requirements(estimator).median:
        raise ValueError(f"{estimator} has no AMSE as an estimator of gamma; use jtail.tune")
    checks.positive("gamma", gamma)
    checks.negative("rho", rho)
    checks.finite("beta", beta)
    tail = [checks.real(*given) * 1.0 for given in (("gamma", gamma), ("rho", rho), ("beta", beta))]
    level = None if n is None and k is None else sizes(n, k)
    search: dict[str, Any] = {"names": tuple(start), "differentiable": _optimize_implicitly}
    return compute_on_grid(_optimize, estimator, *tail, level, **search)


def _optimize(
    estimator: Estimator,
    gamma: Array,
    rho: Array,
    beta: Array,
    level: tuple[Array, Array] | None,
    names: Any,
    implicit: bool = False,
) -> Optimum:
    law = limit_law(gamma, rho, beta)
    base = Error(*delta.expand(hill, law)[1:], gamma, rho, beta)

    def bound(x: Array) -> Estimator:
        return estimator.bind(**dict(zip(names, x, strict=True)))

    def error_of(x: Array, expansion: delta.Expansion) -> Error:
        origin = delta.origin_bias(bound(x), law), delta.usual_offset(bound(x), law)
        return Error(expansion.variance, expansion.bias, gamma, rho, beta, *origin)

    def score(error: Error) -> Array:
        if level is not None:
            return error.amse(*level)
        # A power of the least AMSE that is smooth at b = 0. The floor ranks unbiased candidates.
        (bias, order) = error.leading()
        floor = float(jnp.finfo(gamma.dtype).eps) ** 0.75
        return (bias**2 + floor) * jnp.exp(-2 * order * jnp.log(error.variance / base.variance))

    start = jnp.stack([estimator.params[name] for name in names])
    best, converged = minimize(
        lambda x: score(error_of(x, delta.expand(bound(x), law))), start, implicit
    )

    def examined(x: Array) -> tuple[Error, Array]:
        expansion, caveat = audit.examine(bound(x), law)
        return error_of(x, expansion), caveat

    if is_built_in(estimator):
        error, caveat = examined(best)
    else:  # Its gradient may have misled the search, so see that no neighbour is better.
        steps = jnp.diag(_NEIGHBOUR * (jnp.abs(best) + _NEIGHBOUR))
        errors, caveats = jax.vmap(examined)(best + jnp.vstack([0 * best, steps, -steps]))
        error, caveat = jax.tree.map(lambda a: a[0], (errors, caveats))
        scores = jax.vmap(score)(errors)
        converged &= ~(scores < scores[0] * (1 - float(jnp.finfo(best.dtype).eps) ** 0.6)).any()
    efficiency = error.areff(base) if level is None else jnp.sqrt(base.amse(*level) / score(error))
    params = dict(zip(names, best, strict=True))
    degenerate = is_unbiased(error.leading()[0])
    converged &= caveat == audit.Caveat.NONE
    return Optimum(params, efficiency, converged, degenerate, error.variance, error.bias)


_optimize_implicitly = functools.partial(_optimize, implicit=True)
