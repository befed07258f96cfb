"""The generalized jackknife: two estimators, combined so that their biases cancel."""

from jax import Array

from jtail.backend.types import Real
from jtail.contract.tail import Tail
from jtail.data import checks
from jtail.evaluation.estimator import estimator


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
