"""The extended Pareto law, whose second parameter δ takes up the bias."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.contract.tail import Tail
from jtail.contract.tail_models import ParetoTail, TailModel
from jtail.data import checks
from jtail.evaluation.estimator import estimator
from jtail.numerics.roots import root_between
from jtail.numerics.types import record

_LAGUERRE = np.polynomial.laguerre.laggauss(24)


@record
class ExtendedParetoTail(ParetoTail):
    """With y = x/threshold, the depth is ln(y (1 + δ − δ y^τ))/γ."""

    delta: Array
    tau: Array
    rho: Array

    @property
    def _is_a_law(self) -> Array:
        return (self.gamma > 0) & (self.delta > -1) & (self.delta * self.tau < 1)

    def _bend(self, rise: Array) -> Array:
        return jnp.log1p(-jnp.where(self._is_a_law, self.delta, 0) * jnp.expm1(self.tau * rise))

    def _rises(self, t: Array, z: Array) -> Array:
        plain = self.gamma * t
        # Invert the depth. The bend is largest far out, which brackets the root.
        most = jnp.abs(self._bend(1e30 + 0 * t))
        rise = root_between(lambda v: v + self._bend(v) - plain, 0 * t - 1e-6, plain + most + 1)
        # Hill's estimate is independent of the correction to it, which moves both γ and δ.
        hills = self.gamma**2 / self.k
        lever = t - jnp.expm1(self.tau * rise) * (1 - self.rho) / self.rho
        variance = t**2 * hills + (self.stderr**2 - hills).clip(0) * lever**2
        rises = rise + z * jnp.sqrt(variance + 1e-30) * jnp.array([0, -1, 1], t.dtype)
        return jnp.where(self._is_a_law, rises, jnp.nan)

    def depth_of(self, x: Array, z: Array) -> Array:
        rise = jnp.log(x / self.threshold)
        depth = self._with_bounds((rise + self._bend(rise)) / self.gamma, x, z)
        return jnp.where(self._is_a_law, depth, jnp.nan)

    def mean_beyond(self, t: Array, z: Array) -> Array:
        # Pareto's mean, times the mean of what the bend adds at the depths that it weighs.
        rate = jnp.where(self.gamma < 1, 1 - self.gamma, 1)
        nodes, weights = (jnp.asarray(a, t.dtype) for a in _LAGUERRE)
        steep = jnp.maximum(rate - self.gamma * self.tau, rate)
        depths = t + nodes / steep
        bends = jax.vmap(self._rises, (0, None))(depths, z)[:, 0] - self.gamma * depths
        last = -self._bend(1e30 + 0 * t)
        fading = jnp.exp(nodes * (1 - rate / steep)) * jnp.expm1(bends - last)
        factor = jnp.exp(last) * (1 + rate / steep * (weights * fading).sum())
        gammas = self._gammas(z)
        rises = self._rises(t, z)
        logs = rises - rises[0] + self.gamma * t - jnp.log1p(-jnp.where(gammas < 1, gammas, 0))
        logs = jnp.where(gammas >= 1, jnp.inf, logs + jnp.log(factor))
        return self.threshold * jnp.exp(self._widened(logs, z * self.gamma))

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if not self._is_a_law:
            yield (
                f"Quantiles beyond the threshold are NaN: delta = {self.delta:.3g} makes no law, "
                "as it must exceed -1 and 1/tau. Try a smaller k."
            )


def _delta(tail: Tail, rho: Array) -> tuple[Array, Array]:
    """δ and τ."""
    h = tail.log_moment(1)
    tau = rho / h
    # The mean of (X_i/X_{k+1})^τ, as in Beirlant, Joossens and Segers (2009).
    mean = 1 / (1 - tau * tail.mean_of_order(tau))
    return h * (1 - 2 * rho) * (1 - rho) ** 3 / rho**4 * (mean - 1 / (1 - rho)), tau


def _model(tail: Tail, usual: ParetoTail, *, rho: Array) -> TailModel:
    delta, tau = _delta(tail, rho)
    return usual.extended(ExtendedParetoTail, delta=delta, tau=tau, rho=rho)


@estimator(fixed=("rho",), checks={"rho": checks.negative}, tail_model=_model)
def extended_pareto(tail: Tail, *, rho: Any = -1.0) -> Array:
    """H − δρ/(1 − ρ), where δ = H (1 − 2ρ)(1 − ρ)³ ρ⁻⁴ (T − 1/(1 − ρ)). For γ > 0.

    T is the mean of exp(τ V_i), with τ = ρ/H. It has no leading bias if `rho` is the true ρ, and
    `fit` gives its own quantiles. There are no running sums, so each level costs O(k).

    Parameters
    ----------
    rho
        The ρ < 0 to assume.

    References
    ----------
    Beirlant, Joossens and Segers (2009).
    """
    return tail.log_moment(1) - _delta(tail, rho)[0] * rho / (1 - rho)
