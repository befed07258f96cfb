"""Asymptotic variance, bias and mean square error."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.records import record, static
from jtail.backend.types import Real, Whole
from jtail.contract.estimator import Estimator, estimates_gamma, require_estimator
from jtail.contract.survey import needs
from jtail.data import checks
from jtail.data.grid import compute_on_grid
from jtail.data.tracing import known
from jtail.estimators.power_means import hill
from jtail.estimators.second_order import optimal_level
from jtail.theory import delta

_DEFAULT_LEVEL = 100_000
_MEDIAN = "the delta method does not apply to a median over levels; use jtail.simulate"


@record
class Asymptotics:
    """An estimator behaves as `limit` + √(`variance`/k) Z + `bias`·A(n/k), with Z normal.

    Attributes
    ----------
    variance
        σ². It is inf where there is no normal limit, and NaN where the estimator tends to
        something other than its target, as Hill's does for γ < 0.
    bias
        b, for γ > 0 and a given ρ; otherwise NaN.
    limit
        What the estimator tends to.
    gamma, rho, beta
        The tail at which all this holds, with A(t) = γ β₂ t^ρ.
    exact
        Whether these are the limits themselves. If not, `note` says why.
    """

    variance: Real
    bias: Real
    limit: Real
    gamma: Real
    rho: Real
    beta: Real
    exact: bool = static(default=True)
    note: str = static(default="")

    def _second_order(self, beta: Real) -> tuple[Real, Real]:
        if self.rho is None:
            raise ValueError("this needs the bias: give rho= to asymptotics")
        if beta is not None:
            checks.finite("beta", beta)
        return self.rho, self.beta if beta is None else checks.real("beta", beta)

    def amse(self, n: Whole, k: Whole, beta: Real = None) -> Real:
        """σ²/k + b² A(n/k)². A `beta` replaces the β₂ given to `asymptotics`."""
        terms = self.variance, self.bias, self.gamma, *self._second_order(beta)
        return compute_on_grid(amse, *terms, *sizes(n, k))

    def optimal_k(self, n: Whole, beta: Real = None) -> Real:
        """The level of least AMSE, as a float: floored, and kept within 1 … n − 1."""
        checks.between(2, ends="[)")("n", n)
        terms = self.variance, self.bias, self.gamma, *self._second_order(beta)
        checks.negative("rho", self.rho)
        return compute_on_grid(_optimal_k, *terms, checks.real("n", n) * 1.0)

    def _baseline(self, baseline: "Asymptotics | None") -> "Asymptotics":
        return (
            asymptotics(hill, self.gamma, self.rho, beta=self.beta)
            if baseline is None
            else baseline
        )

    def areff(self, baseline: "Asymptotics | None" = None) -> Real:
        """The baseline's root AMSE over this one's, each at its optimal level.

        The baseline is Hill's estimator by default. With b = 0 the result is inf.
        """
        base, (rho, _) = self._baseline(baseline), self._second_order(None)
        return compute_on_grid(areff, self.variance, self.bias, base.variance, base.bias, rho)

    def efficiency(
        self, n: Whole = None, k: Whole = None, baseline: "Asymptotics | None" = None
    ) -> Real:
        """The baseline's root AMSE over this one's, both at level k.

        Without n and k it is the ratio of standard deviations, as in an exact Pareto tail.
        """
        base = self._baseline(baseline)
        if n is None and k is None:
            return (base.variance / self.variance) ** 0.5
        return (base.amse(n, k) / self.amse(n, k)) ** 0.5


def sizes(n: Whole, k: Whole) -> tuple[Real, Real]:
    """A sample size and a level, as floats."""
    if n is None or k is None:
        raise ValueError("give both n and k")
    n, k = checks.real("n", n) * 1.0, checks.real("k", k) * 1.0
    checks.between(1, ends="[)")("k", k)
    checks.positive("n - k", n - k)
    return n, k


def amse(
    variance: Real, bias: Real, gamma: Real, rho: Real, beta: Real, n: Whole, k: Whole
) -> Array:
    """σ²/k + b² A(n/k)²."""
    squared_bias = (bias * gamma * beta * (n / k) ** rho) ** 2
    return jnp.where(jnp.isinf(variance), jnp.inf, variance / k + squared_bias)


def _optimal_k(variance: Real, bias: Real, gamma: Real, rho: Real, beta: Real, n: Whole) -> Array:
    level = optimal_level(variance, bias * gamma * beta, rho, n)
    return jnp.where(jnp.isfinite(variance), level, jnp.nan)


def is_unbiased(bias: Array) -> Array:
    """Whether b is zero but for rounding."""
    return jnp.abs(bias) < float(jnp.finfo(bias.dtype).eps) ** 0.5


def areff(variance: Real, bias: Real, base_variance: Real, base_bias: Real, rho: Real) -> Array:
    """√(L_base/L), where L = (σ^{−4ρ} b²)^{1/(1−2ρ)}."""
    bias, base_bias = (jnp.where(is_unbiased(b), 0, jnp.abs(b)) for b in (bias, base_bias))
    ratio = (base_variance / variance) ** (-rho / (1 - 2 * rho))
    return jnp.where(jnp.isinf(variance), 0, ratio * (base_bias / bias) ** (1 / (1 - 2 * rho)))


def _tail(
    estimators: Sequence[Any], gamma: Real, rho: Real, n: Whole, k: Whole
) -> tuple[Any, Any, bool]:
    """Check the tail's description; return γ, ρ and whether γ is known to be positive."""
    checks.finite("gamma", gamma)
    gamma = checks.real("gamma", gamma) * 1.0
    for estimator in estimators:
        if rho is None and needs(require_estimator(estimator)).second_order:
            raise ValueError(f"{estimator.name} depends on the second order: give rho=")
        if not estimates_gamma(require_estimator(estimator)) and (n is None or k is None):
            raise ValueError(f"{estimator.name} does not estimate gamma itself: give n= and k=")
    if rho is not None:
        checks.between(high=0, ends="(]")("rho", rho)
    heavy = bool(known(gamma).size and np.all(known(gamma) > 0))
    return gamma, checks.real("rho", -1 if rho is None else rho) * 1.0, heavy


def asymptotics(
    estimator: Any,
    gamma: Real,
    rho: Real = None,
    *,
    beta: Real = 1.0,
    n: Whole = None,
    k: Whole = None,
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

    Examples
    --------
    >>> a = jtail.asymptotics(jtail.mean_of_order_p.bind(p=[0, 1, 2]), gamma=0.25, rho=-1.0)
    >>> a.variance.round(4), a.bias.round(4)
    (array([0.0625, 0.0703,    inf]), array([0.5   , 0.4286, 0.3333]))
    """
    plain = callable(estimator) and not isinstance(estimator, Estimator)
    gamma, shape, heavy = _tail([] if plain else [estimator], gamma, rho, n, k)
    checks.finite("beta", beta)
    beta, note = checks.real("beta", beta) * 1.0, ""
    if plain:
        level = _DEFAULT_LEVEL if k is None else checks.count("k", k, 1000)
        found = compute_on_grid(_of_function, gamma, shape, f=estimator, k=level)
        note = f"approximate: the values at k = {level:,}, and not their limits"
    else:
        period = np.float64(1) if estimates_gamma(estimator) else _ratio(*sizes(n, k))
        tail = gamma, shape, beta, period
        found = compute_on_grid(
            _of_estimator, estimator, *tail, heavy=heavy, differentiable=_of_estimator_safely
        )
        if needs(estimator).median:
            nothing = found.limit * np.nan
            found, note = found._replace(variance=nothing, bias=nothing), _MEDIAN
    bias = found.bias * np.nan if rho is None else found.bias
    tail_fields = gamma[()], None if rho is None else shape[()], beta[()]
    return Asymptotics(found.variance, bias, found.limit, *tail_fields, not note, note)


def _ratio(n: Whole, k: Whole) -> Real:
    return n / k


def _of_function(gamma: Array, rho: Array, *, f: Any, k: int) -> delta.Expansion:
    return delta.expand_function(f, gamma, rho, k)


def _of_estimator(
    estimator: Estimator, *tail: Array, heavy: bool, safely: bool = False
) -> delta.Expansion:
    gamma, rho, beta, period = tail
    expand = delta.expand_safely if safely else delta.expand
    return expand(estimator, delta.limit_law(gamma, rho, beta, period, heavy))


_of_estimator_safely = functools.partial(_of_estimator, safely=True)


def covariance(
    estimators: Sequence[Estimator],
    gamma: Real,
    rho: Real = None,
    *,
    k: Whole = None,
    n: Whole = None,
) -> Real:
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
        Of shape `(*grid, m, m)`. If an estimator's variance is inf or NaN, its covariances
        are NaN.

    Examples
    --------
    >>> (1e4 * jtail.covariance(jtail.hill, gamma=1.0, k=[100, 400])).round(6)
    array([[100.,  25.],
           [ 25.,  25.]])
    """
    if isinstance(estimators, Estimator):
        estimators = [estimators] * int(np.size(k))
    gamma, rho, heavy = _tail(estimators, gamma, rho, n, k)
    if any(needs(estimator).median for estimator in estimators):
        raise ValueError(_MEDIAN)
    levels = checks.real("k", 1 if k is None else k) * 1.0
    checks.between(1, ends="[)")("k", levels)
    if not estimators or levels.shape not in ((), (len(estimators),)):
        raise ValueError(
            f"k must be one level, or one for each of the {len(estimators)} estimators"
        )
    each = [levels[j] if levels.ndim else levels for j in range(len(estimators))]
    period = np.float64(1) if n is None else _ratio(*sizes(n, levels.max()))
    return compute_on_grid(_covariance, list(estimators), each, gamma, rho, period, heavy=heavy)


def _covariance(
    estimators: Any, levels: Whole, gamma: Real, rho: Real, period: Real, heavy: bool
) -> Real:
    k = jnp.stack(levels)
    law = delta.limit_law(gamma, rho, 1, period, heavy)
    alone = jnp.stack([delta.expand(estimator, law).variance for estimator in estimators])
    matrix = delta.jointly(estimators, jnp.log(k.max() / k), law).variance / k.max()
    finite = jnp.isfinite(alone)
    failed = jnp.where(jnp.eye(len(k), dtype=bool), alone, jnp.nan)
    return jnp.where(finite[:, None] & finite[None], matrix, failed)
