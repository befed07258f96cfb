"""A study's figures against k, as charts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jtail.drawing.charts import Map, Mark, Panel, styles
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import best_place
from jtail.models.base import Model
from jtail.simulation.outcome import Outcome
from jtail.theory.asymptotics import asymptotics

_LEVELS_OF_THEORY = 16
_SHADES = 1, 1.02, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3


class Curves(NamedTuple):
    """At rising levels, with a row for each point of a grid."""

    k: np.ndarray
    mean: np.ndarray
    rmse: np.ndarray


def _simulated(outcome: Outcome) -> Curves:
    """An outcome's curves, left out where most runs are undefined."""
    k = np.ravel(outcome.k)  # type: ignore[arg-type]
    order = np.argsort(k)
    is_shown = 2 * outcome.undefined <= outcome.runs
    mean, rmse = (
        np.where(is_shown, figure, np.nan).reshape(outcome.target.size, -1)[:, order]
        for figure in (outcome.mean, outcome.rmse)
    )
    return Curves(k[order], mean, rmse)


def predicted(estimator: Estimator, model: Model, n: int, outcome: Outcome, log_k: bool) -> Curves:
    """What theory gives on the model's own tail, at a few levels across the study's."""
    levels = np.ravel(outcome.k)  # type: ignore[arg-type]
    spaced: Any = np.geomspace if log_k else np.linspace
    low = min(max(levels.min(), 10), levels.max())
    k = np.unique(spaced(low, max(min(levels.max(), 0.9 * n), low), _LEVELS_OF_THEORY).round())
    by_level = k.reshape(-1, *[1] * len(estimator.shape))
    theory = asymptotics(estimator, model=model, n=n, k=by_level)
    mean = np.asarray(theory.limit + theory.bias)
    rmse = np.sqrt(theory.variance / by_level + (mean - outcome.target) ** 2)
    return Curves(k, mean.reshape(len(k), -1).T, rmse.reshape(len(k), -1).T)


def mean_and_error(
    outcomes: Mapping[str, Outcome],
    squared: bool = False,
    log_k: bool = False,
    theory: Mapping[str, Curves] | None = None,
) -> list[Panel]:
    """The papers' two panels, scaled to show each estimator near its best."""
    power = 2 if squared else 1
    by_name, bar = styles({name: outcome.params for name, outcome in outcomes.items()})
    means: list[Mark] = []
    errors: list[Mark] = []
    least = []
    for name, outcome in outcomes.items():
        curves = _simulated(outcome)
        least += [np.nanmin(rmse) for rmse in curves.rmse if np.isfinite(rmse).any()]
        for point, style in enumerate(by_name[name]):
            drawn = [(curves, style._replace(dots=len(curves.k) == 1))]
            # On a colour bar, circles on every curve would hide the curves.
            is_shown = style.shade is None or style.label or point in (0, len(curves.rmse) - 1)
            if theory is not None and is_shown:
                drawn.append((theory[name], style._replace(label="", rings=True)))
            for (k, mean, rmse), mark in drawn:
                means.append(mark._replace(x=k, y=mean[point]))
                errors.append(mark._replace(x=k, y=rmse[point] ** power))
    if theory is not None:
        errors.append(Mark((), (), "theory", "0.3", rings=True))

    half_width = max(2.5 * np.median(least or [1.0]), 1.4 * np.max(least or [1.0])) or 1.0
    targets = np.unique(np.concatenate([o.target.ravel() for o in outcomes.values()]))
    span = targets[0] - 1.5 * half_width, targets[-1] + 1.5 * half_width
    shared: dict[str, Any] = {"curves": {}, "log_x": log_k, "colour_bar": bar}
    return [
        Panel("k", "mean", ylim=span, references=list(targets), marks=means, **shared),
        Panel(
            "k", "MSE" if squared else "RMSE", ylim=(0, half_width**power), marks=errors, **shared
        ),
    ]


def error_map(name: str, outcome: Outcome, log_k: bool) -> Map:
    """The RMSE over a parameter and k, as a multiple of the least, whose place is marked."""
    if (
        outcome.k is None
        or len(outcome.params) != 1
        or min(outcome.target.size, outcome.k.size) < 2
    ):
        raise ValueError(
            f"a heat map needs a grid of one parameter and several levels; {name!r} has not"
        )
    ((parameter, values),) = outcome.params.items()
    order = np.argsort(values, None)
    values = values.ravel()[order]
    k, _, rmse = _simulated(outcome)
    rmse = np.where(outcome.eligible()[:, np.argsort(outcome.k, None)], rmse, np.nan)[order]
    best = best_place(rmse.ravel(), True, 0)
    if best < 0:
        raise ValueError(f"{name!r} is undefined in most runs, at every level")
    row, column = np.unravel_index(best, rmse.shape)
    least = rmse[row, column]
    label = f"least RMSE, {least:.3g}: {parameter} = {values[row]:.3g}, k = {k[column]}"
    near = np.flatnonzero((rmse < _SHADES[-1] * least).any(0) | (k == k[column]))
    shown = slice(max(near[0] - 1, 0), near[-1] + 2)
    return Map(
        "k",
        parameter,
        k[shown],
        values,
        rmse[:, shown] / (least or 1),
        bounds=_SHADES,
        key="RMSE over the least",
        log_x=log_k,
        optimum=Mark(k[column], values[row], label),
    )
