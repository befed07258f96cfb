"""Plots of data and of fits. Each takes an optional matplotlib `Axes`, and returns it."""

from jtail.plot.tails import (
    extremal_index,
    fitted_tail,
    mean_excess,
    pareto_quantile,
    paths,
    return_levels,
)

__all__ = [
    "extremal_index",
    "fitted_tail",
    "mean_excess",
    "pareto_quantile",
    "paths",
    "return_levels",
]
