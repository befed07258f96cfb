"""The panels by which to judge the tail of one sample, as data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from jtail.backend.types import Data, Real, Whole
from jtail.data import arrays, checks
from jtail.drawing.charts import Chart, Mark, Panel
from jtail.estimators.power_means import hill
from jtail.estimators.second_order import second_order
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, estimates_gamma, require_estimator
from jtail.inference.extremal_index import extremal_index
from jtail.inference.notes import failure, verdict
from jtail.inference.observed import Observed
from jtail.inference.result import Fit
from jtail.theory.asymptotics import asymptotics

_POINTS = 512


def _descending(x: Data) -> Observed:
    if isinstance(x, Observed):
        return x
    values = np.asarray(arrays.read(x).array, np.float64)
    if values.ndim != 1:
        raise ValueError(f"a plot shows one sample, but x has shape {values.shape}; index it first")
    if np.isinf(values).any():
        raise ValueError(f"x[{np.isinf(values).argmax()}] is infinite; remove it")
    values = -np.sort(-values[~np.isnan(values)])
    if len(values) < 3:
        raise ValueError(f"a plot needs at least 3 values; x has {len(values)}")
    return Observed(values)


def _ranks(last: int) -> np.ndarray:
    """Enough ranks from 1 to `last` for a linear axis and for a logarithmic one."""
    if last < 1:
        raise ValueError("this plot needs positive values, and x has too few")
    both = np.r_[np.geomspace(1, last, _POINTS), np.linspace(1, last, _POINTS)]
    return np.unique(both.round().astype(int))


def _plotted(data: Observed, last: int) -> np.ndarray:
    """Those of such ranks whose values are not censored."""
    i = _ranks(last)
    return i if data.censored is None else i[~data.censored[data.entry_of(i)]]


def _stderr(estimator: Estimator, data: Observed, path: np.ndarray, k: np.ndarray) -> Real:
    if not estimates_gamma(estimator):
        return np.nan
    rho = second_order(data.values).rho if requirements(estimator).second_order else -1.0
    if np.isnan(rho):
        return np.nan
    if data.censored is not None:  # Only the uncensored values count.
        k = np.maximum(k - (data.weights * data.censored).cumsum()[data.entry_of(k)], 1)
    return np.sqrt(asymptotics(estimator, np.nan_to_num(path), rho).variance / k)


Estimators = Estimator | Sequence[Estimator] | Mapping[str, Estimator]


def paths(
    x: Data, estimators: Estimators, k: Whole, confidence_level: float | None, log_k: bool
) -> Panel:
    """See `jtail.plot.paths`."""
    data = _descending(x)
    positives = data.above(0).size
    k = _ranks((positives if positives > 2 else data.size) - 1) if k is None else np.sort(k, None)
    if not isinstance(estimators, Mapping):
        listed: Any = estimators if isinstance(estimators, list | tuple) else [estimators]
        estimators = {repr(e) if not require_estimator(e).shape else e.name: e for e in listed}
    if confidence_level is not None:
        checks.probability("confidence_level", confidence_level)
    marks: list[Mark] = []
    settled, ylim = [], None
    for name, estimator in estimators.items():
        grid = {
            p: v
            for p, v in require_estimator(estimator).params.items()
            if np.ndim(v) and isinstance(v, np.ndarray)
        }
        for point in np.ndindex(estimator.shape):
            params = {p: np.broadcast_to(v, estimator.shape)[point] for p, v in grid.items()}
            single = estimator.bind(**params)
            path = single(data.values, k, **data.options)
            label = ", ".join([name, *(f"{p} = {value:g}" for p, value in params.items())])
            band = None
            if confidence_level is not None:
                reach = ndtri((1 + confidence_level) / 2) * _stderr(single, data, path, k)
                band = path - reach, path + reach
            marks.append(Mark(k, path, label, f"C{len(marks) % 10}", band=band))
            settled += list(path[np.isfinite(path) & (k <= 0.6 * k.max()) & (k >= 5)])
    if len(settled) > 20 and np.ptp(settled) > 0:  # The two ends of a path are wild.
        low, high = np.quantile(settled, [0.02, 0.98])
        margin = 0.5 * (high - low) + 0.2 * abs(np.median(settled))
        ylim = low - margin, high + margin
    return Panel("k", "estimate", {}, ylim=ylim, log_x=log_k, marks=marks)


def pareto_quantile(x: Data) -> Panel:
    """See `jtail.plot.pareto_quantile`."""
    data = _descending(x)
    i = _plotted(data, data.above(0).size)
    dots = Mark(np.log((data.size + 1) / data.mass(i)), np.log(data.at(i)), dots=True)
    return Panel("ln((n + 1)/rank)", "ln value", {}, "Pareto quantile plot", marks=[dots])


def mean_excess(x: Data) -> Panel:
    """See `jtail.plot.mean_excess`."""
    data = _descending(x)
    values, masses = data.values, data.mass(data.weights.cumsum().astype(int))
    totals = np.cumsum(masses[:-1] * -np.diff(values))
    j = _ranks(len(values) - 1)
    j = j[(masses[j - 1] >= min(3, masses[j.max() - 1])) & (values[j - 1] > values[j])]
    dots = Mark(values[j], totals[j - 1] / masses[j - 1], dots=True)
    cut_short = data.censored is not None and data.censored[0]
    title = "Mean excess" + ", cut off at the largest value" * bool(cut_short)
    return Panel("threshold", "mean excess", {}, title, marks=[dots])


def extremal_indices(x: Data, k: Whole) -> Panel:
    """See `jtail.plot.extremal_index`."""
    n = _descending(x).size
    k = (
        np.unique(np.geomspace(min(10, n - 1), max(n // 4, 2), 64).astype(int))
        if k is None
        else np.sort(k, None)
    )
    methods: dict[str, Any] = {"intervals": {}, "K-gaps, K = 1": {"method": "kgaps"}}
    methods |= {
        "K-gaps, K = 5": {"method": "kgaps", "run": 5},
        "sliding blocks": {"method": "sliding"},
    }
    marks = [
        Mark(k, extremal_index(x, k, **options), label, f"C{j}")
        for j, (label, options) in enumerate(methods.items())
    ]
    return Panel(
        "k", "extremal index", {}, "Extremal index", ylim=(0, 1.05), log_x=True, marks=marks
    )


def _one(fit: Fit) -> Fit:
    fit = fit._on_host()
    if np.ndim(fit.gamma):
        raise ValueError("a plot shows one sample, but this fit is of a batch; plot fit[i]")
    if np.isnan(fit.gamma):
        raise ValueError(f"there is no fit to plot: {failure(fit)}")
    return fit


def fitted_tail(fit: Fit, confidence_level: float) -> Panel:
    """See `jtail.plot.fitted_tail`."""
    fit = _one(fit)
    data, sign = fit._observed, -1 if fit.tail == "lower" else 1
    i, s = _plotted(data, data.above(0).size), np.geomspace(fit._data.mass / fit.n, 0.1 / fit.n, 64)
    low, high = sign * np.array(fit.isf_interval(s, confidence_level))
    label = f"fit, γ = {fit.gamma:.3g}"
    marks = [
        Mark(data.at(i), data.mass(i) / fit.n, "data", dots=True),
        Mark(sign * fit.isf(s), s, label, "C3", band=(low, high), sideways=True),
    ]
    xlabel = {"upper": "value", "lower": "−value", "absolute": "|value|"}[fit.tail]
    left = 0.9 * data.at(max(i[-1] * 9 // 10, 1))
    panel = Panel(xlabel, "probability of exceeding", {}, "Fitted tail", log_y=True)
    return panel._replace(marks=marks, left=left, log_x=bool(data.values[0] > 10 * left))


def return_levels(fit: Fit, per: float, longest: float | None, confidence_level: float) -> Panel:
    """See `jtail.plot.return_levels`."""
    fit = _one(fit)
    checks.positive("per", per)
    data, sign = fit._observed, -1 if fit.tail == "lower" else 1
    i = _plotted(data, min(max(3 * int(fit.k), 10), data.size - 1))
    seen = fit.n / data.mass(i) / per / fit.extremal_index
    shortest = seen[-1]
    checks.between(shortest)(
        "longest", longest := 20 * fit.n / per / fit.extremal_index if longest is None else longest
    )
    periods = np.geomspace(shortest, longest, 64)
    band = fit.return_level_interval(periods, per, confidence_level)
    marks = [
        Mark(seen, sign * data.at(i), "data", dots=True),
        Mark(periods, fit.return_level(periods, per), "fit", "C3", band=band),
    ]
    unit = "observations" if per == 1 else f"units of {per:g} observations"
    panel = Panel(f"return period, in {unit}", "return level", {}, "Return levels", log_x=True)
    return panel._replace(
        marks=marks, log_y=bool(fit.gamma > 0 and sign > 0 and data.at(i[-1]) > 0)
    )


def fit_chart(fit: Fit, label: str = "") -> Chart:
    """See `Fit.plot`."""
    fit = _one(fit)
    data, (low, high) = fit._observed, fit.confidence_interval()
    title = (
        f"γ = {fit.gamma:.3g} (95%: {low:.3g} to {high:.3g}),   tail exponent α = {fit.alpha:.3g},"
        f"   density exponent {fit.density_exponent:.3g}\n{verdict(fit)}"
    )
    path, quantile = paths(data, hill, None, 0.95, True), pareto_quantile(data)
    line = Mark(np.take(path.marks[0].x, [0, -1]), [fit.gamma] * 2, "fit", "C3", band=(low, high))
    path = path._replace(title="Hill's path", marks=[*path.marks, *[line] * int(fit.gamma > 0)])
    if data.at(int(fit.k) + 1) > 0:
        i = np.geomspace(fit._data.mass, 1, 64)
        line = Mark(np.log((data.size + 1) / i), np.log(np.abs(fit.isf(i / fit.n))), color="C3")
        quantile = quantile._replace(marks=[*quantile.marks, line])
    panels = [path, quantile, mean_excess(data.above(0)), fitted_tail(fit, 0.95)]
    return Chart("fit", f"{label}\n{title}" if label else title, panels)
