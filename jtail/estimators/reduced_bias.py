"""Estimators that remove the leading term of the bias, c(k) = β₂ (n/k)^ρ."""

import jax.numpy as jnp
from jax import Array

from jtail.contract.tail import SecondOrderGiven, Tail
from jtail.data import checks
from jtail.data.checks import one_of
from jtail.data.per_sample import SecondOrder
from jtail.estimators.second_order import check_second_order, drift_at_level, hill_pilot
from jtail.estimators.second_order import second_order as default_rule
from jtail.evaluation.estimator import estimator
from jtail.numerics.elementary import box_cox
from jtail.numerics.types import Real

CHECKS = {"second_order": check_second_order}


def resolve(tail: Tail, second_order: SecondOrderGiven | None) -> SecondOrder:
    """The second-order values given, or else those of the default rule."""
    return tail.second_order(default_rule if second_order is None else second_order)


@estimator(
    checks=CHECKS
    | {"form": one_of(("linear", "exponential", "pilot")), "same_level": one_of((False, True))}
)
def corrected_hill(
    tail: Tail,
    *,
    second_order: SecondOrderGiven | None = None,
    form: str = "linear",
    same_level: bool = False,
) -> Array:
    """Hill's estimator H, less its bias b = c(k)/(1 − ρ), at no cost in variance.

    Parameters
    ----------
    second_order
        A `SecondOrder`, or a rule from `jtail.second_order.bind`. By default ρ and β₂ are
        estimated from each sample. `SecondOrder(-1, 1)` gives the "quick and simple" form.
    form
        `"linear"` is H (1 − b), `"exponential"` is H exp(−b), and `"pilot"` is H − H(k₀) b,
        with k₀ the optimal level of Hill's estimator.
    same_level
        Estimate β₂ at k itself. That multiplies the variance by ((1 − ρ)/ρ)².

    References
    ----------
    Caeiro, Gomes and Pestana (2005), Revstat 3(2), 113–136.

    Examples
    --------
    >>> x = models.Burr(1.0, -1.0).sample(5000, seed=0)
    >>> bool(abs(jtail.corrected_hill(x, k=2000) - 1) < abs(jtail.hill(x, k=2000) - 1))
    True
    """
    given = resolve(tail, second_order)
    h = tail.log_moment(1)
    drift = drift_at_level(tail, given.rho) if same_level else tail.drift(given)
    bias = drift / (1 - given.rho)
    if form == "exponential":
        return h * jnp.exp(-bias)
    return h - bias * (hill_pilot(tail, given) if form == "pilot" else h)


@estimator(checks=CHECKS)
def weighted_hill(tail: Tail, *, second_order: SecondOrderGiven | None = None) -> Array:
    """The mean of exp(−c(k) ψ(i/k)) V_i, where ψ(u) = (1 − u^{−ρ})/(ρ ln u).

    The weights change with k, so each level costs O(largest k) and the whole path O(n²).
    Memory stays in proportion to the result.

    Parameters
    ----------
    second_order
        As in `corrected_hill`.

    References
    ----------
    Caeiro, Gomes and Pestana (2005), Revstat 3(2), 113–136, equation (1.13).
    """
    given = resolve(tail, second_order)
    drift = tail.drift(given)

    def term(v: Array, u: Array) -> Array:
        return jnp.exp(-drift * box_cox(-given.rho * jnp.log(u), jnp.ones_like(u))) * v

    return tail.rank_mean(term)


@estimator(checks=CHECKS, start={"p": 0.0})
def partially_reduced_bias(
    tail: Tail, *, p: Real | None = None, second_order: SecondOrderGiven | None = None
) -> Array:
    """H_p (1 − c(k) (1 − φ)/(1 − ρ − φ)), where φ = 1 − ρ/2 − √(ρ² − 4ρ + 2)/2.

    The bias vanishes at p = φ/γ, the optimal order for H_p.

    Parameters
    ----------
    p
        The order. By default φ/H(k₀), with Hill's estimate at its optimal level.
    second_order
        As in `corrected_hill`.

    References
    ----------
    Gomes and Caeiro (2014), COMPSTAT 2014, 289–298, equation (10).
    """
    given = resolve(tail, second_order)
    rho = given.rho
    phi = 1 - rho / 2 - jnp.sqrt(rho**2 - 4 * rho + 2) / 2
    p = phi / hill_pilot(tail, given) if p is None else p
    return tail.mean_of_order(p) * (1 - tail.drift(given) * ((1 - phi) / (1 - rho - phi)))


@estimator(checks=CHECKS, start={"p": 0.0})
def reduced_bias_mean_of_order_p(
    tail: Tail, *, p: Real, second_order: SecondOrderGiven | None = None
) -> Array:
    """H_p (1 − c(k) (1 − pH_p)/(1 − ρ − pH_p)), free of the leading bias at every p.

    Parameters
    ----------
    p
        The order: a number or a grid.
    second_order
        As in `corrected_hill`.
    """
    given = resolve(tail, second_order)
    h = tail.mean_of_order(p)
    return h * (1 - tail.drift(given) * (1 - p * h) / (1 - given.rho - p * h))


@estimator(fixed=("rho",), checks={"rho": checks.negative})
def generalized_jackknife(tail: Tail, *, rho: Real = -1.0) -> Array:
    """(H − (1 − ρ) M_2/(2H))/ρ. For γ > 0; it has no leading bias if `rho` is the true ρ.

    Parameters
    ----------
    rho
        The ρ < 0 to assume. At −1 the variance is five times Hill's.

    References
    ----------
    Gomes, Martins and Neves (2000).
    """
    m1, m2 = tail.log_moments(2)
    return (m1 - (1 - rho) * m2 / (2 * m1)) / rho
