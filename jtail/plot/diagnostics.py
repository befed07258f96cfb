"""Plots for judging the tail of one sample."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from jtail.core import arrays, checks
from jtail.core.estimator import Estimator, estimates_gamma, require_estimator
from jtail.core.survey import needs
from jtail.estimators.power_means import hill
from jtail.estimators.second_order import second_order
from jtail.inference.result import Fit
from jtail.plot.charts import legend
from jtail.theory.asymptotics import asymptotics

_POINTS = 512
_DOTS: dict[str, Any] = {"marker": ".", "markersize": 4, "linestyle": "none", "color": "C0"}


def _descending(x: Any) -> np.ndarray:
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


def _axes(ax: Axes | None, **labels: Any) -> Axes:
    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    ax.set(**labels)
    ax.grid(alpha=0.2)
    return ax


def _stderr(estimator: Estimator, values: np.ndarray, path: np.ndarray, k: np.ndarray) -> Any:
    if not estimates_gamma(estimator):
        return np.nan
    rho = second_order(values).rho if needs(estimator).second_order else -1.0
    if np.isnan(rho):
        return np.nan
    return np.sqrt(asymptotics(estimator, np.nan_to_num(path), rho).variance / k)


def paths(
    x: Any,
    estimators: Any = hill,
    *,
    k: Any = None,
    confidence_level: float | None = 0.95,
    log_k: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Estimates against k, with pointwise bands that ignore the bias.

    Parameters
    ----------
    x
        One sample.
    estimators
        An estimator, a list of them, or a dict of label: estimator. A grid gives a curve for
        each of its points.
    k
        The levels; by default up to a thousand across the positive values.
    confidence_level
        Of the bands; None draws none.
    log_k
        Put k on a logarithmic axis, which gives the far tail more room.
    ax
        Where to draw; by default a new figure.
    """
    values = _descending(x)
    positives = int((values > 0).sum())
    k = _ranks((positives if positives > 2 else len(values)) - 1) if k is None else np.sort(k, None)
    if not isinstance(estimators, Mapping):
        listed = estimators if isinstance(estimators, list | tuple) else [estimators]
        estimators = {repr(e) if not require_estimator(e).shape else e.name: e for e in listed}
    if confidence_level is not None:
        checks.probability("confidence_level", confidence_level)
    ax = _axes(ax, xlabel="k", ylabel="estimate", xscale="log" if log_k else "linear")
    settled = []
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
            (line,) = ax.plot(k, path, label=label, linewidth=1.3)
            if confidence_level is not None:
                reach = ndtri((1 + confidence_level) / 2) * _stderr(single, values, path, k)
                ax.fill_between(
                    k, path - reach, path + reach, color=line.get_color(), alpha=0.15, lw=0
                )
            settled += list(path[np.isfinite(path) & (k <= 0.6 * k.max()) & (k >= 5)])
    if len(settled) > 20 and np.ptp(settled) > 0:  # The two ends of a path are wild.
        low, high = np.quantile(settled, [0.02, 0.98])
        margin = 0.5 * (high - low) + 0.2 * abs(np.median(settled))
        ax.set_ylim(low - margin, high + margin)
    legend(ax)
    return ax


def pareto_quantile(x: Any, *, ax: Axes | None = None) -> Axes:
    """ln X_i against ln((n + 1)/i). A Pareto tail ends in a straight line of slope γ."""
    values = _descending(x)
    i = _ranks(int((values > 0).sum()))
    ax = _axes(ax, xlabel="ln((n + 1)/rank)", ylabel="ln value")
    ax.plot(np.log((len(values) + 1) / i), np.log(values[i - 1]), **_DOTS)
    return ax


def mean_excess(x: Any, *, ax: Axes | None = None) -> Axes:
    """The mean excess over each threshold. For γ < 1 it rises with slope γ/(1 − γ).

    Thresholds with fewer than three values above them are left out.
    """
    values = _descending(x)
    k = _ranks(len(values) - 1)
    k = k[(k >= min(3, k.max())) & (values[k - 1] > values[k])]
    totals = np.cumsum(np.arange(1, len(values)) * -np.diff(values))
    ax = _axes(ax, xlabel="threshold", ylabel="mean excess")
    ax.plot(values[k], totals[k - 1] / k, **_DOTS)
    return ax


def _one(fit: Fit) -> Fit:
    fit = fit._on_host()
    if np.ndim(fit.gamma):
        raise ValueError("a plot shows one sample, but this fit is of a batch; plot fit[i]")
    if np.isnan(fit.gamma):
        raise ValueError(f"there is no fit to plot: {fit._failure()}")
    return fit


def fitted_tail(fit: Fit, *, confidence_level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The share of the data beyond each value, with the fitted tail and its band."""
    fit = _one(fit)
    values, sign = fit._data, -1 if fit.tail == "lower" else 1
    i = _ranks(int((values > 0).sum()))
    xlabel = {"upper": "value", "lower": "−value", "absolute": "|value|"}[fit.tail]
    ax = _axes(ax, xlabel=xlabel, ylabel="probability of exceeding", xscale="log", yscale="log")
    ax.plot(values[i - 1], i / fit.n, label="data", **_DOTS)
    s = np.geomspace(fit.k / fit.n, 0.1 / fit.n, 64)
    low, high = fit.isf_interval(s, confidence_level)
    ax.plot(sign * fit.isf(s), s, color="C3", label=f"fit, γ = {fit.gamma:.3g}")
    ax.fill_betweenx(s, sign * low, sign * high, color="C3", alpha=0.15, lw=0)
    ax.set_xlim(left=values[i[-1] * 9 // 10 - 1 if i[-1] > 9 else i[-1] - 1] * 0.9)
    legend(ax)
    return ax


def fit_figure(fit: Fit, label: str = "") -> Figure:
    """See `Fit.plot`."""
    fit = _one(fit)
    values, (low, high) = fit._data, fit.confidence_interval()
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    title = (
        f"γ = {fit.gamma:.3g} (95%: {low:.3g} to {high:.3g}),   tail exponent α = {fit.alpha:.3g},"
        f"   density exponent {fit.density_exponent:.3g}"
    )
    figure.suptitle(f"{label}\n{title}" if label else title, parse_math=False)

    path = paths(values, log_k=True, ax=axes[0, 0])
    path.axhline(fit.gamma, color="C3", linewidth=1, label="fit")
    path.plot([fit.k] * 2, [low, high], color="C3", marker="_")
    bottom, top = path.get_ylim()
    margin = 0.1 * (top - bottom)
    path.set_ylim(np.nanmin([bottom, low - margin]), min(np.nanmax([top, high + margin]), 3 * top))
    legend(path)

    quantile = pareto_quantile(values, ax=axes[0, 1])
    if fit.threshold and fit.gamma >= 0 and values[fit.k] > 0:
        i = np.geomspace(fit.k, 1, 64)
        quantile.plot(np.log((len(values) + 1) / i), np.log(np.abs(fit.isf(i / fit.n))), color="C3")
    mean_excess(values[values > 0], ax=axes[1, 0])
    fitted_tail(fit, ax=axes[1, 1])
    titles = "Hill's path", "Pareto quantile plot", "Mean excess", "Fitted tail"
    for ax, heading in zip(axes.flat, titles, strict=True):
        ax.set_title(heading)
    return figure
