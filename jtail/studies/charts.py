"""Figures as data. `jtail.plot` draws them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jtail.simulation.outcome import Outcome


class Panel(NamedTuple):
    """Curves on one pair of axes."""

    xlabel: str
    ylabel: str
    curves: Mapping[str, tuple[Any, Any]]
    title: str = ""
    ylim: tuple[float, float] | None = None
    references: Sequence[float] = ()
    """Heights at which to draw a guide line."""
    log_x: bool = False
    log_y: bool = False
    steps: bool = False


class Map(NamedTuple):
    """Values over a plane: contours between `bounds`, or else indices into `classes`."""

    xlabel: str
    ylabel: str
    x: Any
    y: Any
    values: Any
    title: str = ""
    bounds: Sequence[float] = ()
    classes: Sequence[str] = ()


class Chart(NamedTuple):
    """A figure."""

    name: str
    title: str
    panels: Sequence[Panel | Map]
    columns: int = 2


def family(symbol: str, values: Any, x: Any, ys: Any) -> dict[str, tuple[Any, Any]]:
    """One curve for each value of a parameter."""
    return {f"{symbol} = {value:g}": (x, y) for value, y in zip(values, ys, strict=True)}


def _curves(name: str, outcome: Outcome, figure: str) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """One for each point of the grid, left out where most runs are undefined."""
    values = np.where(2 * outcome.undefined <= outcome.runs, getattr(outcome, figure), np.nan)
    k = np.ravel(outcome.k)  # type: ignore[arg-type]
    order = np.argsort(k)
    for point in np.ndindex(outcome.target.shape):
        label = ", ".join([name, *(f"{p} = {grid[point]:g}" for p, grid in outcome.params.items())])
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
    reach = max(2.5 * np.median(least), 1.4 * np.max(least)) or 1.0
    targets = np.unique(np.concatenate([o.target.ravel() for o in outcomes.values()]))
    power = 2 if squared else 1
    errors = {label: (k, y**power) for label, (k, y) in errors.items()}
    span = targets[0] - 1.5 * reach, targets[-1] + 1.5 * reach
    return [
        Panel("k", "mean", means, ylim=span, references=list(targets), log_x=log_k),
        Panel("k", "MSE" if squared else "RMSE", errors, ylim=(0, reach**power), log_x=log_k),
    ]
