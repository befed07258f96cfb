"""A fitted tail."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jtail.backend.kernels import kernel
from jtail.backend.records import record, static
from jtail.backend.types import Data, Real, Result, Tree, Whole
from jtail.data import arrays, checks
from jtail.data.tracing import known
from jtail.inference.curve import Curve
from jtail.inference.selection import FAILURE_CAUSES, FEWEST_POSITIVES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAILS = {"upper": "Upper tail", "lower": "Lower tail", "absolute": "Tail of the absolute values"}


@record
class Fit:
    """What `jtail.fit` returns. Each field has the shape of the batch; `fit[i]` is one sample's.

    Methods broadcast to `(*batch, *argument.shape)`. Beyond the threshold they follow the
    fitted tail, and below it the data. For a lower tail everything is mirrored: `isf(s)` is
    the value that is undershot with probability s.

    Attributes
    ----------
    gamma
        The extreme value index γ.
    stderr
        Its standard error. The default method's includes the doubt about the bias; with a
        chosen estimator it is the asymptotic σ/√k, which ignores the bias.
    k
        The level. The default method has none of its own, and reports the level at which
        Hill's estimator has the variance that its scenarios have on average.
    threshold
        X_{k+1}, in the data's units and sign.
    n
        The size of the sample, without missing values.
    missing
        How many missing values were left out.
    method
        The method, in words.
    tail
        `"upper"`, `"lower"` or `"absolute"`.
    """

    gamma: Real
    stderr: Real
    k: Whole
    threshold: Real
    n: Whole
    missing: Real
    _drift: Real
    _rho: Real
    _values: Real
    method: str = static()
    tail: str = static()
    _log_scale: bool = static()

    @property
    def alpha(self) -> Result:
        """The tail exponent α = 1/γ, for which P(X > x) falls as x^{−α}; inf for γ ≤ 0."""
        return self._compute(_alpha)

    @property
    def density_exponent(self) -> Result:
        """1 + α, for which the density falls as x^{−(1+α)}."""
        return 1 + self.alpha

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for γ, as (low, high)."""
        return self._compute(_gamma_interval, _level(confidence_level))

    def isf(self, s: Real) -> Result:
        """The value exceeded with probability s."""
        return self._answer("isf", _probability(s))[0]

    def isf_interval(self, s: Real, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for `isf(s)`."""
        return self._answer("isf", _probability(s), confidence_level)[1:]

    def sf(self, x: Data) -> Result:
        """The probability of exceeding x."""
        return self._answer("sf", checks.real("x", x) * 1.0)[0]

    def sf_interval(self, x: Data, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for `sf(x)`."""
        return self._answer("sf", checks.real("x", x) * 1.0, confidence_level)[1:]

    def expected_shortfall(self, s: Real) -> Result:
        """The mean beyond `isf(s)`. It is infinite for γ ≥ 1."""
        return self._answer("expected_shortfall", _probability(s))[0]

    def expected_shortfall_interval(
        self, s: Real, confidence_level: float = 0.95
    ) -> tuple[Result, Result]:
        """An interval for `expected_shortfall(s)`."""
        return self._answer("expected_shortfall", _probability(s), confidence_level)[1:]

    def return_level(self, period: Real, rate: float = 1.0) -> Result:
        """The value exceeded once a period on average, with `rate` observations to a time unit."""
        return self.isf(_once_in(period, rate))

    def return_level_interval(
        self, period: Real, rate: float = 1.0, confidence_level: float = 0.95
    ) -> tuple[Result, Result]:
        """An interval for `return_level(period, rate)`."""
        return self.isf_interval(_once_in(period, rate), confidence_level)

    def _compute(self, function: Any, *args: Tree, **options: Any) -> Result:
        fit = self if function is _answers else dataclasses.replace(self, _values=None)
        return arrays.compute_like(self.gamma, function, fit, *args, **options)

    def _answer(self, question: str, at: Real, confidence_level: float = 0.95) -> Result:
        return self._compute(_answers, at, _level(confidence_level), question=question)

    def __getitem__(self, index: Whole) -> "Fit":
        index = index if isinstance(index, tuple) else (index,)
        picked = jax.tree.map(lambda leaf: leaf[index], dataclasses.replace(self, _values=None))
        return dataclasses.replace(picked, _values=self._values[(*index, slice(None))])

    def _on_host(self) -> "Fit":
        return jax.tree.map(lambda leaf: np.asarray(arrays.read(leaf).array)[()], self)

    @property
    def _data(self) -> np.ndarray:
        """One sample's values, descending, with a lower tail's negated."""
        return self._values[np.isfinite(self._values)].astype(np.float64)

    def _failure(self) -> str:
        """Why one sample has no estimate."""
        data = self._data
        if len(data) > 1 and data[0] == data[-1] and len(data) == self.n:
            return "the data are constant, so they have no tail"
        if not len(data) and self.n:
            return "the sample holds an infinity or a missing value"
        positives, sign = int((data > 0).sum()), "negative" if self.tail == "lower" else "positive"
        if self.k:
            return (
                f"the estimator is undefined at k = {self.k}, with {positives} {sign} values "
                f"among {self.n}; ties, or too high a k, can cause that"
            )
        if positives < FEWEST_POSITIVES:
            return (
                f"the sample is too small: it has {positives} {sign} values, and an automatic "
                f"fit needs {FEWEST_POSITIVES}. Give k= to estimate anyway"
            )
        if data[0] == data[int(0.9 * positives)]:
            return f"the {sign} data are constant or nearly so, and have no tail"
        return f"the rule for k found no level. {FAILURE_CAUSES}"

    @property
    def notes(self) -> tuple[Any, ...]:
        """Warnings, in words: missing values, ties, a small sample, a doubtful tail, outliers.

        A batch has a tuple of them for each sample. They are worked out when asked for.
        """
        from jtail.inference.notes import diagnose

        fit = self._on_host()
        if np.ndim(fit.gamma):
            return tuple(fit[i].notes for i in range(len(fit.gamma)))
        found = [f"Missing values left out: {fit.missing}."] if fit.missing else []
        if np.isnan(fit.gamma):
            return (*found, f"No estimate: {fit._failure()}.")
        return (*found, *diagnose(fit._data, int(fit.k), fit.gamma, fit.stderr))

    def plot(self) -> "Figure":
        """Four panels: Hill's path, the Pareto quantile plot, the mean excess and the fit."""
        from jtail.drawing.figures import draw
        from jtail.inference.diagnostics import fit_chart

        return draw(fit_chart(self))

    def __repr__(self) -> str:
        if np.ndim(self.gamma) or not known(self.gamma).size:
            return (
                f"Fit(shape={tuple(self.gamma.shape)}, method={self.method!r}, tail={self.tail!r})"
            )
        fit = self._on_host()
        low, high = fit.confidence_interval()
        lines = [
            f"{_TAILS[fit.tail]}, by {fit.method}",
            f"  extreme value index gamma   {fit.gamma:.4g}  (standard error {fit.stderr:.2g}; "
            f"95% interval {low:.4g} to {high:.4g})",
            f"  tail exponent alpha         {fit.alpha:.4g}",
            f"  density exponent 1 + alpha  {fit.density_exponent:.4g}",
            f"  {'effective level' if fit._log_scale else 'level'} k = {fit.k} of n = {fit.n}, "
            f"threshold {fit.threshold:.6g}",
        ]
        return "\n".join(lines + [f"  Note: {note}" for note in fit.notes])


def _level(confidence_level: Real) -> Result:
    checks.probability("confidence_level", confidence_level)
    if np.ndim(confidence_level):
        raise ValueError("confidence_level must be one number")
    return checks.real("confidence_level", confidence_level)


def _probability(s: Real) -> Result:
    checks.probability("the probability s", s)
    return checks.real("s", s)


def _once_in(period: Real, rate: Real) -> Result:
    checks.positive("rate", rate)
    observations = checks.real("period", period) * rate
    checks.between(1)("period × rate", observations)
    return 1 / observations


@kernel()
def _alpha(fit: Fit) -> Array:
    return jnp.where(fit.gamma <= 0, jnp.inf, 1 / fit.gamma)


@kernel()
def _gamma_interval(fit: Fit, level: Array) -> tuple[Array, Array]:
    reach = ndtri((1 + level) / 2) * fit.stderr
    if fit._log_scale:
        return fit.gamma * jnp.exp(-reach / fit.gamma), fit.gamma * jnp.exp(reach / fit.gamma)
    return fit.gamma - reach, fit.gamma + reach


@kernel("question")
def _answers(fit: Fit, at: Array, level: Array, *, question: str) -> tuple[Array, ...]:
    sign, shape = -1 if fit.tail == "lower" else 1, jnp.shape(fit.gamma)
    z = ndtri((1 + level) / 2)
    fields = fit.gamma, *_gamma_interval(fit, level), z, sign * fit.threshold, fit.k, fit.n
    flat = [
        jnp.broadcast_to(f, shape).astype(at.dtype).ravel() for f in (*fields, fit._drift, fit._rho)
    ]
    values = jnp.where(fit._values > -jnp.inf, fit._values, jnp.nan)
    curves = Curve(*flat, values.reshape(-1, values.shape[-1]))  # type: ignore[call-arg]
    points = sign * at.ravel() if question == "sf" else jnp.where(at < 1, at, jnp.nan).ravel()
    found = jax.vmap(jax.vmap(getattr(Curve, question), (None, 0)), (0, None))(curves, points)
    value, low, high = (found[..., j].reshape(shape + at.shape) for j in range(3))
    return (value, low, high) if question == "sf" or sign > 0 else (-value, -high, -low)
