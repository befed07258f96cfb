"""Asymptotic variance, bias and mean square error."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.records import record, static
from jtail.backend.types import Numbers, Real, Result, Whole
from jtail.contract.properties import estimates_gamma, is_built_in
from jtail.data import checks
from jtail.data.grid import compute_on_grid
from jtail.data.tracing import known
from jtail.estimators.extrapolation import by_hill
from jtail.estimators.power_means import hill
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.theory import audit, delta
from jtail.theory.error import Error, least_level
from jtail.theory.finite import expand_function
from jtail.theory.law import LIMIT_LEVEL, limit_law

_DEFAULT_LEVEL = 100_000
_TRACED = "under a JAX transformation, the check that a formula of your own is smooth goes unseen"
_GUESSED_OFFSET = (
    "a shift adds a bias of order (k/n)^gamma, whose size depends on the body of the law. It is "
    "taken from Burr's law with this rho and beta; give offset= to set it"
)


@record
class Asymptotics:
    """An estimator behaves as `limit` + √(`variance`/k) Z + `bias`·A + `origin_bias`·B.

    Z is standard normal, and A and B are taken at t = n/k. For γ > 0, A = γ β₂ t^ρ, and a shift
    brings B = γ c/(t^γ − c), where c is the `offset`. For γ ≤ 0, A = β₂ t^ρ is tU″/U′ − γ + 1 of
    the quantile function U, and B = t^γ/(c + (t^γ − 1)/γ) is the excesses' scale over
    the threshold.

    Attributes
    ----------
    variance
        σ². It is inf where it has no finite limit, and NaN where the expansion does not apply,
        as Hill's does not for γ < 0.
    bias, origin_bias
        The factors of A and of B. They are NaN unless ρ is given.
    limit
        What the estimator tends to.
    gamma, rho, beta, offset
        The tail at which all this holds.
    exact
        Whether these are the limits themselves, at every point of the grid. If not, `note` says
        why.
    """

    variance: Result
    bias: Result
    limit: Result
    gamma: Result
    rho: Result | None
    beta: Result
    exact: bool = static(default=True)
    note: str = static(default="")
    origin_bias: Real = 0.0
    offset: Real = 0.0
    _varying: tuple[Estimator, Result, Result] | None = dataclasses.field(default=None, repr=False)
    """The estimator, n and k, if its expansion changes with k, as a quantile's does."""

    def _error(self, beta: Numbers | None = None) -> Error:
        if self.rho is None:
            raise ValueError("this needs the bias: give rho= to asymptotics")
        if beta is not None:
            checks.finite("beta", beta)
        tail = self.gamma, self.rho, self.beta if beta is None else checks.real("beta", beta)
        return Error(self.variance, self.bias, *tail, self.origin_bias, self.offset)

    def amse(self, n: Numbers | None, k: Numbers | None, beta: Numbers | None = None) -> Result:
        """σ²/k plus the squared bias. A `beta` replaces the β₂ given to `asymptotics`."""
        if self._varying is None:
            return compute_on_grid(Error.amse, self._error(beta), *sizes(n, k))
        return compute_on_grid(_varying_amse, self._varying[0], self._error(beta), *sizes(n, k))

    def optimal_k(self, n: Numbers, beta: Numbers | None = None) -> Result:
        """The level of least AMSE, as a whole float within 1 … n − 1."""
        checks.between(2, ends="[)")("n", n)
        error = self._error(beta)
        n = checks.real("n", n) * 1.0
        checks.negative("rho", self.rho)
        if self._varying is None:
            return compute_on_grid(Error.optimal_k, error, n)
        return compute_on_grid(_varying_optimum, self._varying[0], error, n)[0]

    def _baseline(self, baseline: "Asymptotics | None") -> "Asymptotics":
        if baseline is not None:
            return baseline
        if self._varying is None:
            return asymptotics(hill, self.gamma, self.rho, beta=self.beta)
        estimator, n, k = self._varying
        return asymptotics(by_hill(estimator), self.gamma, self.rho, beta=self.beta, n=n, k=k)

    def areff(self, baseline: "Asymptotics | None" = None) -> Result:
        """The baseline's root AMSE over this one's, each at its optimal level.

        The baseline is Hill's estimator of the same thing by default. With b = 0 the result is
        inf. A scale, quantile or probability is compared at the n that was given.
        """
        error = self._error()
        base = self._baseline(baseline)
        if (self._varying is None) != (base._varying is None):
            raise ValueError("the baseline must estimate the same thing, but only one is of gamma")
        if self._varying is None or base._varying is None:
            return compute_on_grid(Error.areff, error, base._error())
        n = self._varying[1]
        return (base.amse(n, base.optimal_k(n)) / self.amse(n, self.optimal_k(n))) ** 0.5

    def efficiency(
        self,
        n: Numbers | None = None,
        k: Numbers | None = None,
        baseline: "Asymptotics | None" = None,
    ) -> Result:
        """The baseline's root AMSE over this one's, both at level k.

        Without n and k it is the ratio of standard deviations, as in an exact Pareto tail.
        """
        base = self._baseline(baseline)
        if n is None and k is None:
            return (base.variance / self.variance) ** 0.5
        return (base.amse(n, k) / self.amse(n, k)) ** 0.5


def _varying_amse(estimator: Estimator, error: Error, n: Array, k: Array) -> Array:
    law = limit_law(error.gamma, error.rho, error.beta, n / k, k, heavy=False)
    _, variance, bias = audit.examine(estimator, law)[0]
    origin_bias = delta.origin_bias(estimator, law)
    return error._replace(variance=variance, bias=bias, origin_bias=origin_bias).amse(n, k)


def _varying_optimum(estimator: Estimator, error: Error, n: Array) -> tuple[Array, Array]:
    return least_level(functools.partial(_varying_amse, estimator, error, n), n)


def sizes(n: Numbers | None, k: Numbers | None) -> tuple[Any, Any]:
    """A sample size and a level, as floats."""
    if n is None or k is None:
        raise ValueError("give both n and k")
    n = checks.real("n", n) * 1.0
    k = checks.real("k", k) * 1.0
    checks.between(1, ends="[)")("k", k)
    checks.positive("n - k", n - k)
    return n, k


def _tail(
    estimators: Sequence[Any],
    gamma: Numbers,
    rho: Numbers | None,
    n: Numbers | None,
    k: Numbers | None,
) -> tuple[Any, Any, bool]:
    """Check the tail's description; return γ, ρ and whether γ is known to be positive."""
    checks.finite("gamma", gamma)
    gamma = checks.real("gamma", gamma) * 1.0
    for estimator in estimators:
        if rho is None and requirements(require_estimator(estimator)).second_order:
            raise ValueError(f"{estimator.name} depends on the second order: give rho=")
        if not estimates_gamma(require_estimator(estimator)) and (n is None or k is None):
            raise ValueError(f"{estimator.name} does not estimate gamma itself: give n= and k=")
    if rho is not None:
        checks.between(high=0, ends="(]")("rho", rho)
    heavy = bool(known(gamma).size and np.all(known(gamma) > 0))
    return gamma, checks.real("rho", -1 if rho is None else rho) * 1.0, heavy


def asymptotics(
    estimator: Any,
    gamma: Numbers,
    rho: Numbers | None = None,
    *,
    beta: Numbers = 1.0,
    n: Numbers | None = None,
    k: Numbers | None = None,
    offset: Numbers | None = None,
) -> Asymptotics:
    """An estimator's asymptotic variance and bias, by autodiff of its own formula.

    γ, ρ and the estimator's parameters broadcast together. It works under `jit`, `vmap` and
    `grad`.

    Parameters
    ----------
    estimator
        Any `Estimator`. Or a plain `jax.numpy` function of the k + 1 largest values in
        descending order, which is expanded at a finite k and so only approximately.
    gamma
        The extreme value index.
    rho
        The second-order shape, ρ ≤ 0. Without it there is a variance and no bias.
    beta
        The true β₂. It enters the AMSE, and the bias under fixed second-order values.
    n, k
        Needed for a scale, a quantile or a probability, whose variance depends on k/n. The
        tail's scale is then 1. For a plain function, k is 100,000 by default.
    offset
        Where the origin lies. For γ > 0 it is the quantile that `port` subtracts, over the tail's
        scale C. For γ ≤ 0 it is where a generalized Pareto law starts, over its scale; by
        default 0.

    Examples
    --------
    >>> a = jtail.asymptotics(jtail.mean_of_order_p.bind(p=[0, 1, 2]), gamma=0.25, rho=-1.0)
    >>> a.variance.round(4), a.bias.round(4)
    (array([0.0625, 0.0703,    inf]), array([0.5   , 0.4286, 0.3333]))
    """
    plain = callable(estimator) and not isinstance(estimator, Estimator)
    gamma, shape, heavy = _tail([] if plain else [estimator], gamma, rho, n, k)
    checks.finite("beta", beta)
    beta = checks.real("beta", beta) * 1.0
    varying = None
    if offset is not None:
        checks.finite("offset", offset)
    if plain:
        level = _DEFAULT_LEVEL if k is None else checks.count("k", k, 1000)
        expansion = compute_on_grid(_of_function, gamma, shape, f=estimator, k=level)
        note = f"approximate: the values at k = {level:,}, and not their limits"
        origin_bias = 0.0
        usual = 0.0
    else:
        varying = None if estimates_gamma(estimator) else (estimator, *sizes(n, k))
        period = np.float64(1) if varying is None else varying[1] / varying[2]
        tail = gamma, shape, beta, period, checks.real("k", LIMIT_LEVEL if k is None else k) * 1.0
        expansion, caveats, origin_bias, usual = compute_on_grid(
            _of_estimator, estimator, *tail, heavy=heavy, differentiable=_of_estimator_safely
        )
        note = _note(estimator, caveats)
        if not note and rho is not None and offset is None and requirements(estimator).shifts:
            note = _GUESSED_OFFSET
    bias = expansion.bias
    if rho is None:
        bias = bias * np.nan
        origin_bias = origin_bias * np.nan
    return Asymptotics(
        variance=expansion.variance,
        bias=bias,
        limit=expansion.limit,
        gamma=gamma[()],
        rho=None if rho is None else shape[()],
        beta=beta[()],
        exact=not note,
        note=note,
        origin_bias=origin_bias,
        offset=usual if offset is None else (checks.real("offset", offset) * 1.0)[()],
        _varying=varying,
    )


def _note(estimator: Estimator, caveats: Whole) -> str:
    seen = known(caveats)
    if requirements(estimator).median:
        return audit.REASONS[audit.Caveat.MEDIAN]
    if not seen.size:
        return "" if is_built_in(estimator) else _TRACED
    return ". ".join(
        ("" if (seen == caveat).all() else "at some points of the grid, ") + reason
        for caveat, reason in audit.REASONS.items()
        if (seen == caveat).any()
    )


def _of_function(gamma: Array, rho: Array, *, f: Any, k: int) -> delta.Expansion:
    return expand_function(f, gamma, rho, k)


def _of_estimator(
    estimator: Estimator, *tail: Array, heavy: bool, safely: bool = False
) -> tuple[delta.Expansion, Array, Array, Array]:
    gamma, rho, beta, period, k = tail
    law = limit_law(gamma, rho, beta, period, k, heavy)
    expansion, caveat = (audit.examine_safely if safely else audit.examine)(estimator, law)
    origin_bias = jnp.where(jnp.isnan(expansion.bias), jnp.nan, delta.origin_bias(estimator, law))
    return expansion, caveat, origin_bias, delta.usual_offset(estimator, law)


_of_estimator_safely = functools.partial(_of_estimator, safely=True)


def covariance(
    estimators: Sequence[Estimator],
    gamma: Numbers,
    rho: Numbers | None = None,
    *,
    k: Numbers | None = None,
    n: Numbers | None = None,
) -> Result:
    """The joint asymptotic covariance of estimators computed from the same sample.

    Parameters
    ----------
    estimators
        A list of m estimators, or one estimator to be taken at m levels.
    gamma, rho, n
        As in `asymptotics`.
    k
        One level for all, or one for each. Without it the level is shared and the result is
        k times the covariance, so that the diagonal holds each σ².

    Returns
    -------
    array
        Of shape `(*grid, m, m)`. If an estimator's variance is inf or NaN, or is not
        `exact`, its covariances are NaN.

    Examples
    --------
    >>> (1e4 * jtail.covariance(jtail.hill, gamma=1.0, k=[100, 400])).round(6)
    array([[100.,  25.],
           [ 25.,  25.]])
    """
    if isinstance(estimators, Estimator):
        estimators = [estimators] * (1 if k is None else np.size(k))
    gamma, rho, heavy = _tail(estimators, gamma, rho, n, k)
    if any(requirements(estimator).median for estimator in estimators):
        raise ValueError(audit.REASONS[audit.Caveat.MEDIAN])
    levels = checks.real("k", 1 if k is None else k) * 1.0
    checks.between(1, ends="[)")("k", levels)
    if not estimators or levels.shape not in ((), (len(estimators),)):
        raise ValueError(
            f"k must be one level, or one for each of the {len(estimators)} estimators"
        )
    each = [levels[j] if levels.ndim else levels for j in range(len(estimators))]
    period = np.float64(1) if n is None else operator.truediv(*sizes(n, levels.max()))
    return compute_on_grid(_covariance, list(estimators), each, gamma, rho, period, heavy=heavy)


def _covariance(
    estimators: Any, levels: list[Array], gamma: Array, rho: Array, period: Array, heavy: bool
) -> Array:
    k = jnp.stack(levels)
    law = limit_law(gamma, rho, 1, period, heavy=heavy)
    alone = jnp.stack([audit.examine(estimator, law)[0].variance for estimator in estimators])
    matrix = delta.jointly(estimators, jnp.log(k.max() / k), law).variance / k.max()
    finite = jnp.isfinite(alone)
    if all(map(estimates_gamma, estimators)):
        tolerance = float(jnp.finfo(k.dtype).eps) ** 0.25
        finite &= jnp.isclose(jnp.diagonal(matrix) * k, alone, tolerance, tolerance**2)
    alone /= k
    failed = jnp.where(jnp.eye(len(k), dtype=bool), alone, jnp.nan)
    return jnp.where(finite[:, None] & finite[None], matrix, failed)
