"""A fitted tail, as the caller sees it."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jtail.backend.records import record, static
from jtail.backend.types import Data, Numbers, Real, Result
from jtail.data import checks
from jtail.data.tracing import is_traced, known
from jtail.drawing.notebooks import as_html
from jtail.inference.diagnostics.notes import notes_on
from jtail.inference.diagnostics.printing import printed, verdict
from jtail.inference.fitted_tail import FittedTail
from jtail.inference.status import status_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@record
class Fit:
    """What `jtail.fit` returns. Each field has the shape of the batch; `fit[i]` is one sample's.

    Methods broadcast to `(*batch, *argument.shape)`. Beyond the threshold they follow the
    fitted tail, and below it the data. For a lower tail everything is mirrored: `isf(s)` is
    the value that is undershot with probability s.

    Attributes
    ----------
    gamma
        The extreme value index γ. The default method's moves smoothly from 0 to the estimate for a
        heavy tail as that grows more likely, and likewise for a bounded one. A power law that is
        cut off keeps its index.
    stderr
        Its standard error. The default method's is its 95% interval's width over 3.92, and so
        holds the doubt about the bias and the kind of tail. With a chosen estimator it is the
        asymptotic σ/√k, which ignores the bias.
    k
        The level: how many values lie beyond the threshold. The default method learns from many
        more, and its threshold is only where its curve takes over from the data.
    threshold
        X_{k+1} or the one given, in the data's units and sign.
    n
        The size of the sample, without missing values.
    missing
        How many missing values were left out.
    extremal_index
        θ, by the intervals estimator if the data are dependent, and otherwise 1. Return levels
        allow for its rising further out.
    method
        The method, in words.
    tail
        `"upper"`, `"lower"` or `"absolute"`.
    params
        The estimator's numerical parameters. Those of an `adaptive` one are its choice.
    """

    gamma: Result
    stderr: Result
    k: Result
    threshold: Result
    n: Result
    missing: Result
    extremal_index: Result
    _fitted: FittedTail
    method: str = static()
    tail: str = static()
    params: dict[str, Result] = dataclasses.field(default_factory=dict)

    @property
    def status(self) -> Result:
        """A `FitStatus` code for each sample: 0 if it has a fit, and otherwise why not."""
        return status_of(self._fitted)

    @property
    def alpha(self) -> Result:
        """The tail exponent α = 1/γ, for which P(X > x) falls as x^{−α}.

        For γ ≤ 0 the tail falls faster than any power, and α is inf.
        """
        return self._fitted.summary().alpha

    @property
    def density_exponent(self) -> Result:
        """1 + α, for which the density falls as x^{−(1+α)}."""
        return 1 + self.alpha

    @property
    def heavy_probability(self) -> Result:
        """The probability that the tail is a power law, which may be cut off far out.

        It is 1 for a method that assumes so. For an estimator that does not, it is the confidence
        that γ > 0.
        """
        return self._fitted.summary().heavy_probability

    @property
    def endpoint(self) -> Result:
        """Where the tail ends, never short of the data; infinite unless γ < 0 or it is cut off."""
        return self._fitted.summary().endpoint

    @property
    def scale(self) -> Result:
        """The scale of the excesses: how fast `isf(s)` grows with −ln s at the threshold."""
        return self._fitted.summary().scale

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for γ, as (low, high)."""
        summary = self._fitted.summary(confidence_level)
        return summary.low, summary.high

    def isf(self, s: Numbers) -> Result:
        """The value exceeded with probability s."""
        return self._fitted.quantile(s).value

    def isf_interval(self, s: Numbers, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for `isf(s)`."""
        return self._fitted.quantile(s, confidence_level).interval

    def sf(self, x: Data) -> Result:
        """The probability of exceeding x."""
        return self._fitted.exceedance(x).value

    def sf_interval(self, x: Data, confidence_level: float = 0.95) -> tuple[Result, Result]:
        """An interval for `sf(x)`."""
        return self._fitted.exceedance(x, confidence_level).interval

    def expected_shortfall(self, s: Numbers) -> Result:
        """The mean beyond `isf(s)`. It is infinite for γ ≥ 1."""
        return self._fitted.expected_shortfall(s).value

    def expected_shortfall_interval(
        self, s: Numbers, confidence_level: float = 0.95
    ) -> tuple[Result, Result]:
        """An interval for `expected_shortfall(s)`."""
        return self._fitted.expected_shortfall(s, confidence_level).interval

    def return_level(
        self, period: Numbers, rate: Numbers | None = None, *, per: Numbers | None = None
    ) -> Result:
        """The value exceeded once a period on average, with `per` observations to its unit.

        For daily data and a period in years, `per=365.25`. `rate` is another name for it. If
        the data are dependent, a cluster of extremes counts once.
        """
        return self._fitted.return_level(_once_in(period, rate, per)).value

    def return_level_interval(
        self,
        period: Numbers,
        rate: Numbers | None = None,
        confidence_level: float = 0.95,
        *,
        per: Numbers | None = None,
    ) -> tuple[Result, Result]:
        """An interval for `return_level`."""
        return self._fitted.return_level(_once_in(period, rate, per), confidence_level).interval

    def __getitem__(self, index: Any) -> "Fit":
        index = index if isinstance(index, tuple) else (index,)

        def of_leaf(leaf: Result) -> Result:
            own_axes = [slice(None)] * (leaf.ndim - self.gamma.ndim)
            return leaf[(*index, *own_axes)]

        return jax.tree.map(of_leaf, self)

    @property
    def notes(self) -> tuple[Any, ...]:
        """Warnings, in words: missing values, ties, a doubtful tail, a cap, clusters.

        A batch has a tuple of them for each sample. They are worked out when asked for.
        """
        return notes_on(self._fitted.on_host())

    def plot(self) -> "Figure":
        """Four panels: Hill's path, the Pareto quantile plot, the mean excess and the fit."""
        # These load matplotlib, which most fits never need.
        from jtail.drawing.figures import draw
        from jtail.inference.diagnostics.fit_panels import fit_chart

        return draw(fit_chart(self._fitted))

    def __repr__(self) -> str:
        if np.ndim(self.gamma) or not known(self.gamma).size:
            shape = tuple(self.gamma.shape)
            return f"Fit(shape={shape}, method={self.method!r}, tail={self.tail!r})"
        return printed(self._fitted.on_host(), self.method, self.notes)

    def _repr_html_(self) -> str | None:
        if is_traced(self):
            return None
        fitted = self._fitted.on_host()
        summary = fitted.summary()
        columns = {
            "gamma": fitted.gamma,
            "standard error": fitted.estimate.stderr,
            "95% low": summary.low,
            "95% high": summary.high,
            "alpha": summary.alpha,
            "k": fitted.observations.k,
            "n": fitted.observations.n,
            "threshold": fitted.side.mirror(fitted.estimate.threshold),
        }
        notes = []
        if fitted.gamma.ndim:
            places = [", ".join(map(str, place)) for place in np.ndindex(fitted.gamma.shape)]
            columns = {"sample": np.reshape(places, fitted.gamma.shape)} | columns
        else:
            notes = [verdict(fitted), *(f"Note: {note}" for note in self.notes)]
        return as_html(f"{fitted.side.title}, by {self.method}", columns, notes)


def fitted_tail_of(fit: Fit) -> FittedTail:
    """What lies behind a fit, for the diagnostics."""
    if not isinstance(fit, Fit):
        raise TypeError(f"this needs what jtail.fit returns; got {type(fit).__name__}")
    return fit._fitted


def _once_in(period: Numbers, rate: Numbers | None, per: Numbers | None) -> Real:
    """The probability of an event that comes once a period."""
    if rate is not None and per is not None:
        raise TypeError("rate is another name for per; give one of them")
    if per is None:
        per = 1.0 if rate is None else rate
    checks.positive("per (or rate)", per)
    observations = checks.real("period", period) * checks.real("per", per)
    checks.between(1)("period × per", observations)
    return 1 / observations
