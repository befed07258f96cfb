"""Plots of data and of fits. Each takes an optional matplotlib `Axes`, and returns it."""

from matplotlib.axes import Axes

from jtail.drawing.figures import draw_panel
from jtail.estimators.power_means import hill
from jtail.inference.diagnostics import fit_panels, sample_panels
from jtail.inference.diagnostics.sample_panels import one_sample
from jtail.inference.result import Fit, fitted_tail_of, labels_of
from jtail.numerics.types import Data, Numbers

__all__ = [
    "extremal_index",
    "fitted_tail",
    "mean_excess",
    "pareto_quantile",
    "paths",
    "return_levels",
]


def paths(
    x: Data,
    estimators: sample_panels.Estimators = hill,
    *,
    k: Numbers | None = None,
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
        each of its points. With more than four it has a colour bar, and one band.
    k
        The levels; by default up to a thousand across the positive values.
    confidence_level
        Of the bands; None draws none.
    log_k
        Put k on a logarithmic axis, which gives the far tail more room.
    ax
        Where to draw; by default a new figure.
    """
    panel = sample_panels.paths(one_sample(x), estimators, k, confidence_level, log_k)
    return draw_panel(panel, ax)


def pareto_quantile(x: Data, *, ax: Axes | None = None) -> Axes:
    """ln X_i against ln((n + 1)/i). A Pareto tail ends in a straight line of slope γ."""
    return draw_panel(sample_panels.pareto_quantile(one_sample(x)), ax)


def mean_excess(x: Data, *, ax: Axes | None = None) -> Axes:
    """The mean excess over each threshold. For γ < 1 it rises with slope γ/(1 − γ).

    Thresholds with fewer than three values above them are left out. The band is a normal 95%
    interval, which is too narrow for γ ≥ 1/2, where the excesses have no variance.
    """
    sample = one_sample(x)
    return draw_panel(sample_panels.mean_excess(sample, sample.n_entries), ax)


def fitted_tail(fit: Fit, *, confidence_level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The share of the data beyond each value, with the fitted tail and its band."""
    return draw_panel(fit_panels.fitted_tail(fitted_tail_of(fit), confidence_level), ax)


def return_levels(
    fit: Fit,
    *,
    per: float | None = None,
    unit: str | None = None,
    label: str | None = None,
    longest: float | None = None,
    confidence_level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Return levels against their period, with the data and a band.

    `per` or `unit` gives the unit of the period, as in `Fit.return_level`. `label` names the
    variable; by default that is the name of the Series that was fitted. The `longest` period is by
    default twenty times the record.
    """
    fitted = fitted_tail_of(fit)
    name = labels_of(fit).variable if label is None else label
    given = fit_panels.Periods(per, unit)
    panel = fit_panels.return_levels(fitted, given, longest, confidence_level, name)
    return draw_panel(panel, ax)


def extremal_index(x: Data, *, k: Numbers | None = None, ax: Axes | None = None) -> Axes:
    """The estimates of θ against k, for one series in time order. Look for where they agree."""
    return draw_panel(sample_panels.extremal_indices(x, k), ax)
