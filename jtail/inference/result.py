"""A fitted tail."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend.kernels import kernel
from jtail.backend.normal import normal_half_width
from jtail.backend.records import record, static
from jtail.backend.types import Data, Real, Result, Tree, Whole
from jtail.contract.tail_models import TailModel
from jtail.data import arrays, checks
from jtail.data.tracing import known
from jtail.inference.curve import Curve
from jtail.inference.notes import diagnose, failure, verdict
from jtail.inference.observed import Observed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAILS = {"upper": "Upper tail", "lower": "Lower tail", "absolute": "Tail of the absolute values"}


class Held(NamedTuple):
    """The data that a fit keeps; see `Observed` and `Curve`."""

    values: Real
    counts: Real
    censored: Real
    masses: Real
    mass: Real
    slack: Real


@record
class Fit:
    """What `jtail.fit` returns. Each field has the shape of the batch; `fit[i]` is one sample's.

    Methods broadcast to `(*batch, *argument.shape)`. Beyond the threshold they follow the
    fitted tail, and below it the data. For a lower tail everything is mirrored: `isf(s)` is
    the value that is undershot with probability s.

    Attributes
    ----------
    gamma
        The extreme value index γ. The default method gives it for the kind of tail that is
        more likely than not: positive if heavy, negative if bounded, and otherwise 0.
    stderr
        Its standard error. The default method's is its 95% interval's width over 3.92, and so
        holds the doubt about the bias and the kind of tail. With a chosen estimator it is the
        asymptotic σ/√k, which ignores the bias.
    k
        The level: how many values lie beyond the threshold. The default method learns from all
        positive values, and its threshold is only where its curve takes over from the data.
    threshold
        X_{k+1} or the one given, in the data's units and sign.
    n
        The size of the sample, without missing values.
    missing
        How many missing values were left out.
    extremal_index
        θ, by the intervals estimator if the data are dependent, and otherwise 1.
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
    extremal_index: Real
    _model: TailModel
    _data: Held
    _series: Real
    """The values as they came, to look for clusters in."""
    method: str = static()
    tail: str = static()
    _assumes_heavy: bool = static()
    _over_threshold: bool = static()

    @property
    def alpha(self) -> Result:
        """The tail exponent α = 1/γ, for which P(X > x) falls as x^{−α}.

        For γ ≤ 0 the tail falls faster than any power, and α is inf.
        """
        return self._summary()["alpha"]

    @property
    def density_exponent(self) -> Result:
        """1 + α, for which the density falls as x^{−(1+α)}."""
        return 1 + self.alpha

    @property
    def heavy_probability(self) -> Result:
        """The probability that the tail is heavy as far as the data reach.

        It is 1 for a method that assumes so, and Φ(γ/stderr) for an estimator that does not.
        """
        return self._summary()["heavy_probability"]

    @property
    def endpoint(self) -> Result:
        """Where the tail ends, never short of the data; infinite unless γ < 0."""
        return self._summary()["endpoint"]

    @property
    def scale(self) -> Result:
        """The scale of the excesses: how fast `isf(s)` grows with −ln s at the threshold."""
        return self._summary()["scale"]

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for γ, as (low, high)."""
        summary = self._summary(confidence_level)
        return summary["low"], summary["high"]

    def isf(self, s: Real) -> Result:
        """The value exceeded with probability s."""
        return self._answer("isf", _probability(s))[0]

    def isf_interval(self, s: Real, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for `isf(s)`."""
        return self._answer("isf", _probability(s), confidence_level)[1:]

    def sf(self, x: Data) -> Result:
        """The probability of exceeding x."""
        return self._answer("sf", [checks.real("x", x) * 1.0])[0]

    def sf_interval(self, x: Data, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for `sf(x)`."""
        return self._answer("sf", [checks.real("x", x) * 1.0], confidence_level)[1:]

    def expected_shortfall(self, s: Real) -> Result:
        """The mean beyond `isf(s)`. It is infinite for γ ≥ 1."""
        return self._answer("expected_shortfall", _probability(s))[0]

    def expected_shortfall_interval(
        self, s: Real, confidence_level: float = 0.95
    ) -> tuple[Result, Result]:
        """An interval for `expected_shortfall(s)`."""
        return self._answer("expected_shortfall", _probability(s), confidence_level)[1:]

    def return_level(self, period: Real, rate: Real = None, *, per: Real = None) -> Result:
        """The value exceeded once a period on average, with `per` observations to its unit.

        For daily data and a period in years, `per=365.25`. `rate` is another name for it. If
        the data are dependent, a cluster of extremes counts once.
        """
        return self._answer("return_level", _probability(_once_in(period, rate, per)))[0]

    def return_level_interval(
        self, period: Real, rate: Real = None, confidence_level: float = 0.95, *, per: Real = None
    ) -> tuple[Result, Result]:
        """An interval for `return_level`."""
        at = _probability(_once_in(period, rate, per))
        return self._answer("return_level", at, confidence_level)[1:]

    def _summary(self, confidence_level: float = 0.95) -> dict[str, Result]:
        light: Fit = dataclasses.replace(self, _data=None, _series=None)  # type: ignore[arg-type]
        return arrays.compute_like(self.gamma, _summary, light, _level(confidence_level))

    def _answer(self, question: str, at: Tree, confidence_level: float = 0.95) -> Result:
        level, light = _level(confidence_level), dataclasses.replace(self, _series=None)
        return arrays.compute_like(self.gamma, _answers, light, level, *at, question=question)

    def __getitem__(self, index: Whole) -> "Fit":
        index = index if isinstance(index, tuple) else (index,)
        rank = np.ndim(self.gamma)
        return jax.tree.map(lambda leaf: leaf[(*index, *[slice(None)] * (leaf.ndim - rank))], self)

    def _on_host(self) -> "Fit":
        return jax.tree.map(lambda leaf: np.asarray(arrays.read(leaf).array)[()], self)

    @property
    def _observed(self) -> Observed:
        """One sample's values, with a lower tail's negated."""
        values, counts, censored = self._data[:3]
        held = Observed(
            np.asarray(values, np.float64), counts, None if censored is None else censored > 0
        )
        return held.above(-np.inf)

    @property
    def notes(self) -> tuple[Any, ...]:
        """Warnings, in words: missing values, ties, a doubtful tail, a cap, clusters.

        A batch has a tuple of them for each sample. They are worked out when asked for.
        """
        fit = self._on_host()
        if np.ndim(fit.gamma):
            return tuple(fit[i].notes for i in range(len(fit.gamma)))
        found = [f"Missing values left out: {fit.missing}."] if fit.missing else []
        if np.isnan(fit.gamma):
            return (*found, f"No estimate: {failure(fit)}.")
        return (*found, *diagnose(fit))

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
            f"  {verdict(fit)}",
            f"  extreme value index gamma   {fit.gamma:.4g}  (standard error {fit.stderr:.2g}; "
            f"95% interval {low:.4g} to {high:.4g})",
            f"  tail exponent alpha         {fit.alpha:.4g}",
            f"  density exponent 1 + alpha  {fit.density_exponent:.4g}",
            f"  level k = {fit.k} of n = {fit.n}, threshold {fit.threshold:.6g}",
        ]
        if fit.extremal_index < 1:
            lines.append(f"  extremal index              {fit.extremal_index:.3g}")
        return "\n".join(lines + [f"  Note: {note}" for note in fit.notes])


def _level(confidence_level: Real) -> Result:
    checks.probability("confidence_level", confidence_level)
    if np.ndim(confidence_level):
        raise ValueError("confidence_level must be one number")
    return checks.real("confidence_level", confidence_level)


def _probability(s: Real) -> list[Real]:
    """s and its logarithm. NumPy takes that, since XLA reads the smallest floats as 0."""
    checks.probability("the probability s", s)
    s = checks.real("s", s)
    return [s, (jnp if isinstance(s, jax.Array) else np).log(s)]


def _once_in(period: Real, rate: Real, per: Real) -> Real:
    if rate is not None and per is not None:
        raise TypeError("rate is another name for per; give one of them")
    per = next(value for value in (per, rate, 1.0) if value is not None)
    checks.positive("per (or rate)", per)
    observations = checks.real("period", period) * checks.real("per", per)
    checks.between(1)("period × per", observations)
    return 1 / observations


def _each(function: Callable[[Fit], Tree], fit: Fit) -> Tree:
    """Apply a function to each sample's fit. One with no estimate gets NaN."""

    def one(fit: Fit) -> Tree:
        return jax.tree.map(lambda a: jnp.where(jnp.isnan(fit.gamma), jnp.nan, a), function(fit))

    return functools.reduce(lambda f, _: jax.vmap(f), range(fit.gamma.ndim), one)(fit)


def _sign(fit: Fit) -> int:
    return -1 if fit.tail == "lower" else 1


@kernel()
def _summary(fit: Fit, level: Array) -> dict[str, Array]:
    def one(fit: Fit) -> dict[str, Array]:
        model, heavy = fit._model, fit.gamma > 0
        low, high = model.gamma_interval(normal_half_width(level))
        return {
            "low": low,
            "high": high,
            "alpha": jnp.where(heavy, 1 / jnp.where(heavy, fit.gamma, 1), jnp.inf),
            "heavy_probability": jnp.where(fit._assumes_heavy, 1, model.heavy_probability),
            "bounded_probability": model.bounded_probability,
            "scale": model.scale_of_excesses,
            "endpoint": _sign(fit) * model.endpoint,
        }

    return _each(one, fit)


@kernel("question")
def _answers(fit: Fit, level: Array, *at: Array, question: str) -> tuple[Array, ...]:
    sign, z = _sign(fit), normal_half_width(level)

    def one(fit: Fit) -> tuple[Array, ...]:
        values, _, censored, masses, mass, slack = fit._data
        values = jnp.where(values > -jnp.inf, values, jnp.nan)
        if censored is not None:  # They have no mass, and join the next value down.
            lower = lax.cummax(
                jnp.where((censored > 0) | jnp.isnan(values), -jnp.inf, values), 0, True
            )
            values = jnp.where(lower > -jnp.inf, lower, values)
        counts = (jnp.maximum(a, 1).astype(level.dtype) for a in (mass, fit.n))
        curve = Curve(
            fit._model, sign * fit.threshold, next(counts), next(counts), values, masses, slack
        )
        points, method = [sign * at[0]], question
        if question != "sf":
            theta = fit.extremal_index if question == "return_level" else 1.0
            s, method = at[0] / theta, question.replace("return_level", "isf")
            points = [jnp.where(s < 1, a, jnp.nan) for a in (s, at[1] - jnp.log(theta))]
        found = jax.vmap(lambda *a: getattr(curve, method)(*a, z))(*(a.ravel() for a in points))
        return tuple(found.T.reshape(3, *at[0].shape))

    value, low, high = _each(one, fit)
    return (value, low, high) if question == "sf" or sign > 0 else (-value, -high, -low)
