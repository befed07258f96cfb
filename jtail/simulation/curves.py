"""A study's figures against k, as charts."""

from collections.abc import Iterator, Mapping

import numpy as np

from jtail.backend.types import Real
from jtail.drawing.charts import Panel
from jtail.simulation.outcome import Outcome


def _curves(name: str, outcome: Outcome, figure: str) -> Iterator[tuple[str, tuple[Real, Real]]]:
    """One for each point of the grid, left out where most runs are undefined."""
    values = np.where(2 * outcome.undefined <= outcome.runs, getattr(outcome, figure), np.nan)
    k = np.ravel(outcome.k)  # type: ignore[arg-type]
    order = np.argsort(k)
    for label, point in zip(outcome.labels(name), np.ndindex(outcome.target.shape), strict=True):
        yield label, (k[order], values[point].ravel()[order])


def mean_and_error(
    outcomes: Mapping[str, Outcome], squared: bool = False, log_k: bool = False
) -> list[Panel]:
    """The papers' two panels, scaled to show each estimator near its best."""
    means, errors = (
        dict(curve for name, o in outcomes.items() for curve in _curves(name, o, figure))
        for figure in ("mean", "rmse")
    )
    least = [np.nanmin(y) for _, y in errors.values() if np.isfinite(y).any()] or [1.0]
    half_width = max(2.5 * np.median(least), 1.4 * np.max(least)) or 1.0
    targets = np.unique(np.concatenate([o.target.ravel() for o in outcomes.values()]))
    power = 2 if squared else 1
    errors = {label: (k, y**power) for label, (k, y) in errors.items()}
    span = targets[0] - 1.5 * half_width, targets[-1] + 1.5 * half_width
    return [
        Panel("k", "mean", means, ylim=span, references=list(targets), log_x=log_k),
        Panel("k", "MSE" if squared else "RMSE", errors, ylim=(0, half_width**power), log_x=log_k),
    ]
