"""Plots of data and of fits. Each takes an optional matplotlib `Axes`, and returns it."""

from jtail.plot.tails import fitted_tail, mean_excess, pareto_quantile, paths, return_levels

__all__ = ["fitted_tail", "mean_excess", "pareto_quantile", "paths", "return_levels"]
