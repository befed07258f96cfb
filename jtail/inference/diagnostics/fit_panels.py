"""The panels by which to judge the fit of one sample, as data."""

import numpy as np

from jtail.data import checks
from jtail.data.empirical.tail import EmpiricalTail
from jtail.drawing.charts import Chart, Mark, Panel
from jtail.estimators.power_means import hill
from jtail.inference.diagnostics.printing import verdict
from jtail.inference.diagnostics.sample_panels import (
    mean_excess,
    pareto_quantile,
    paths,
    ranks_of_events,
)
from jtail.inference.fitted_tail import FittedTail
from jtail.inference.origin import lowest_used, measured_from
from jtail.inference.status import why_no_estimate

_CURVE_POINTS = 64
_FIT_COLOUR = "C3"


def _one(fitted: FittedTail) -> FittedTail:
    fitted = fitted.on_host()
    if np.ndim(fitted.gamma):
        raise ValueError("a plot shows one sample, but this fit is of a batch; plot fit[i]")
    if np.isnan(fitted.gamma):
        raise ValueError(f"there is no fit to plot: {why_no_estimate(fitted)}")
    return fitted


def _floor(fitted: FittedTail) -> float:
    """The panels show the values above this."""
    sample = fitted.sample
    below_the_threshold = sample.value_at(min(fitted.observations.k + 2, sample.n_held))
    has_logarithms = fitted.averaged is None and below_the_threshold > 0
    return 0.0 if has_logarithms else float(min(lowest_used(sample), below_the_threshold))


def _origin(fitted: FittedTail) -> float:
    """The panels on logarithms measure the values from this."""
    far = 0.0 if fitted.averaged is None else float(fitted.averaged.origin)
    return far if far > 0 else _floor(fitted)


def _titled(title: str, fitted: FittedTail) -> str:
    origin = _origin(fitted)
    return f"{title}, from {fitted.side.mirror(origin):.4g}" if origin else title


def _from_origin(fitted: FittedTail) -> EmpiricalTail:
    origin = _origin(fitted)
    return measured_from(fitted.sample, origin, origin) if origin else fitted.sample


def fitted_tail(fitted: FittedTail, confidence_level: float) -> Panel:
    """See `jtail.plot.fitted_tail`."""
    fitted = _one(fitted)
    sample = fitted.sample
    n = fitted.observations.n
    ranks = ranks_of_events(sample, sample.n_above(_floor(fitted)))
    s = np.geomspace(fitted.estimate.mass / n, 0.1 / n, _CURVE_POINTS)
    value, low, high = map(fitted.side.mirror, fitted.quantile(s, confidence_level))
    label = f"fit, γ = {fitted.gamma:.3g}"
    marks = [
        Mark(sample.value_at(ranks), sample.mass(ranks) / n, "data", dots=True),
        Mark(value, s, label, _FIT_COLOUR, band=(low, high), sideways=True),
    ]
    # The lowest tenth would stretch the axis.
    lowest = float(sample.value_at(max(ranks[-1] * 9 // 10, 1)))
    left = lowest - 0.1 * min(abs(lowest), float(sample.values[0]) - lowest)
    panel = Panel(fitted.side.axis_label, "probability of exceeding", {}, "Fitted tail", log_y=True)
    return panel._replace(marks=marks, left=left, log_x=bool(sample.values[0] > 10 * left > 0))


def return_levels(
    fitted: FittedTail, per: float, longest: float | None, confidence_level: float
) -> Panel:
    """See `jtail.plot.return_levels`."""
    fitted = _one(fitted)
    checks.positive("per", per)
    sample = fitted.sample
    data = fitted.observations
    ranks = ranks_of_events(sample, min(max(3 * int(data.k), 10), int(sample.n_held) - 1))
    s = np.append(1, sample.mass(ranks)) / data.n
    periods = 1 / (s * data.clustering.at(-np.log(s)) * per)
    period_of_largest, seen = periods[0], periods[1:]
    if longest is None:
        longest = 20 * period_of_largest
    checks.between(float(seen[-1]))("longest", longest)

    periods = np.geomspace(seen[-1], longest, _CURVE_POINTS)
    levels = fitted.return_level(1 / (periods * per), confidence_level)
    values = fitted.side.mirror(sample.value_at(ranks))
    marks = [
        Mark(seen, values, "data", dots=True),
        Mark(periods, levels.value, "fit", _FIT_COLOUR, band=levels.interval),
    ]
    unit = "observations" if per == 1 else f"units of {per:g} observations"
    panel = Panel(f"return period, in {unit}", "return level", {}, "Return levels", log_x=True)
    is_power_law = fitted.gamma > 0 and not fitted.side.is_mirrored and values[-1] > 0
    return panel._replace(marks=marks, log_y=bool(is_power_law))


def _hills_path(fitted: FittedTail) -> Panel:
    panel = paths(_from_origin(fitted), hill, None, 0.95, log_k=True)
    panel = panel._replace(title=_titled("Hill's path", fitted))
    if not fitted.gamma > 0:
        return panel
    summary = fitted.summary()
    ends = np.take(panel.marks[0].x, [0, -1])
    line = Mark(ends, [fitted.gamma] * 2, "fit", _FIT_COLOUR, band=(summary.low, summary.high))
    return panel._replace(marks=[*panel.marks, line])


def _pareto_quantile(fitted: FittedTail) -> Panel:
    sample = _from_origin(fitted)
    panel = pareto_quantile(sample)
    panel = panel._replace(title=_titled(panel.title, fitted))
    if not sample.value_at(fitted.observations.k + 1) > 0:
        return panel
    masses = np.geomspace(fitted.estimate.mass, 1, _CURVE_POINTS)
    quantiles = fitted.quantile(masses / fitted.observations.n).value
    values = fitted.side.mirror(quantiles) - _origin(fitted)
    line = Mark(np.log((sample.n_held + 1) / masses), np.log(values), color=_FIT_COLOUR)
    return panel._replace(marks=[*panel.marks, line])


def fit_chart(fitted: FittedTail, label: str = "") -> Chart:
    """See `Fit.plot`."""
    fitted = _one(fitted)
    summary = fitted.summary()
    title = (
        f"γ = {fitted.gamma:.3g} (95%: {summary.low:.3g} to {summary.high:.3g}),   "
        f"tail exponent α = {summary.alpha:.3g},   density exponent {1 + summary.alpha:.3g}\n"
        f"{verdict(fitted)}"
    )
    panels = [
        _hills_path(fitted),
        _pareto_quantile(fitted),
        mean_excess(fitted.sample, fitted.sample.entries_above(_floor(fitted))),
        fitted_tail(fitted, 0.95),
    ]
    return Chart("fit", f"{label}\n{title}" if label else title, panels)
