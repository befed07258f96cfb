"""The panels by which to judge the tail of one sample, as data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from jtail.backend.types import Data, Whole
from jtail.contract.estimator import Estimator, estimates_gamma, require_estimator
from jtail.contract.survey import needs
from jtail.data import arrays, checks
from jtail.drawing.charts import Chart, Mark, Panel
from jtail.estimators.power_means import hill
from jtail.estimators.second_order import second_order
from jtail.inference.notes import failure, verdict
from jtail.inference.result import Fit
from jtail.theory.asymptotics import asymptotics

_POINTS = 512


def _descending(x: Data) -> np.ndarray:
    values = np.asarray(arrays.read(x).array, np.float64)
    if values.ndim != 1:
        raise ValueError(f"a plot shows one sample, but x has shape {values.shape}; index it first")
    if np.isinf(values).any():
        raise ValueError(f"x[{np.isinf(values).argmax()}] is infinite; remove it")
    values = -np.sort(-values[~np.isnan(values)])
    if len(values) < 3:
        raise ValueError(f"a plot needs at least 3 values; x has {len(values)}")
    return values


def _ranks(last: int) -> np.ndarray:
    """Enough ranks from 1 to `last` for a linear axis and for a logarithmic one."""
    if last < 1:
        raise ValueError("this plot needs positive values, and x has too few")
    both = np.r_[np.geomspace(1, last, _POINTS), np.linspace(1, last, _POINTS)]
    return np.unique(both.round().astype(int))


def _stderr(estimator: Estimator, values: np.ndarray, path: np.ndarray, k: np.ndarray) -> Any:
    if not estimates_gamma(estimator):
        return np.nan
    rho = second_order(values).rho if needs(estimator).second_order else -1.0
    if np.isnan(rho):
        return np.nan
    return np.sqrt(asymptotics(estimator, np.nan_to_num(path), rho).variance / k)


Estimators = Estimator | Sequence[Estimator] | Mapping[str, Estimator]


def paths(
    x: Data, estimators: Estimators, k: Whole, confidence_level: float | None, log_k: bool
) -> Panel:
    """See `jtail.plot.paths`."""
    values = _descending(x)
    positives = int((values > 0).sum())
    k = _ranks((positives if positives > 2 else len(values)) - 1) if k is None else np.sort(k, None)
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
            path = single(values, k)
            label = ", ".join([name, *(f"{p} = {value:g}" for p, value in params.items())])
            band = None
            if confidence_level is not None:
                reach = ndtri((1 + confidence_level) / 2) * _stderr(single, values, path, k)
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
    values = _descending(x)
    i = _ranks(int((values > 0).sum()))
    dots = Mark(np.log((len(values) + 1) / i), np.log(values[i - 1]), dots=True)
    return Panel("ln((n + 1)/rank)", "ln value", {}, "Pareto quantile plot", marks=[dots])


def mean_excess(x: Data) -> Panel:
    """See `jtail.plot.mean_excess`."""
    values = _descending(x)
    k = _ranks(len(values) - 1)
    k = k[(k >= min(3, k.max())) & (values[k - 1] > values[k])]
    totals = np.cumsum(np.arange(1, len(values)) * -np.diff(values))
    dots = Mark(values[k], totals[k - 1] / k, dots=True)
    return Panel("threshold", "mean excess", {}, "Mean excess", marks=[dots])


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
    values, sign = fit._data, -1 if fit.tail == "lower" else 1
    i, s = _ranks(int((values > 0).sum())), np.geomspace(fit.k / fit.n, 0.1 / fit.n, 64)
    low, high = sign * np.array(fit.isf_interval(s, confidence_level))
    label = f"fit, γ = {fit.gamma:.3g}"
    marks = [
        Mark(values[i - 1], i / fit.n, "data", dots=True),
        Mark(sign * fit.isf(s), s, label, "C3", band=(low, high), sideways=True),
    ]
    xlabel = {"upper": "value", "lower": "−value", "absolute": "|value|"}[fit.tail]
    left = 0.9 * values[max(i[-1] * 9 // 10 - 1, 0)]
    panel = Panel(xlabel, "probability of exceeding", {}, "Fitted tail", log_y=True)
    return panel._replace(marks=marks, left=left, log_x=bool(values[0] > 10 * left))


def return_levels(fit: Fit, per: float, longest: float | None, confidence_level: float) -> Panel:
    """See `jtail.plot.return_levels`."""
    fit = _one(fit)
    checks.positive("per", per)
    values, sign = fit._data, -1 if fit.tail == "lower" else 1
    i = _ranks(min(max(3 * int(fit.k), 10), len(values) - 1))
    shortest = fit.n / i[-1] / per
    checks.between(shortest)("longest", longest := 20 * fit.n / per if longest is None else longest)
    periods = np.geomspace(shortest, longest, 64)
    band = fit.return_level_interval(periods, per, confidence_level)
    marks = [
        Mark(fit.n / i / per, sign * values[i - 1], "data", dots=True),
        Mark(periods, fit.return_level(periods, per), "fit", "C3", band=band),
    ]
    unit = "observations" if per == 1 else f"units of {per:g} observations"
    panel = Panel(f"return period, in {unit}", "return level", {}, "Return levels", log_x=True)
    return panel._replace(marks=marks, log_y=bool(fit.gamma > 0 and sign > 0 and values[i[-1]] > 0))


def fit_chart(fit: Fit, label: str = "") -> Chart:
    """See `Fit.plot`."""
    fit = _one(fit)
    values, (low, high) = fit._data, fit.confidence_interval()
    title = (
        f"γ = {fit.gamma:.3g} (95%: {low:.3g} to {high:.3g}),   tail exponent α = {fit.alpha:.3g},"
        f"   density exponent {fit.density_exponent:.3g}\n{verdict(fit)}"
    )
    path, quantile = paths(values, hill, None, 0.95, True), pareto_quantile(values)
    line = Mark(np.take(path.marks[0].x, [0, -1]), [fit.gamma] * 2, "fit", "C3", band=(low, high))
    path = path._replace(title="Hill's path", marks=[*path.marks, *[line] * int(fit.gamma > 0)])
    if values[fit.k] > 0:
        i = np.geomspace(fit.k, 1, 64)
        line = Mark(np.log((len(values) + 1) / i), np.log(np.abs(fit.isf(i / fit.n))), color="C3")
        quantile = quantile._replace(marks=[*quantile.marks, line])
    panels = [path, quantile, mean_excess(values[values > 0]), fitted_tail(fit, 0.95)]
    return Chart("fit", f"{label}\n{title}" if label else title, panels)
