"""Styles for the curves of several estimators, some of which have a grid of a parameter."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jtail.drawing.charts import ColourBar, Mark

_MOST_IN_A_LEGEND = 4
"""A grid with more points gets a colour bar."""
_BESIDE_A_BAR = "k", "C3", "C1", "C6", "C5", "C7"  # None of these is in the bar.
_LINE_STYLES = "-", "--", ":", "-."

Grid = Mapping[str, np.ndarray]
"""The parameters that vary, each with the grid's shape."""


class Styles(NamedTuple):
    by_name: dict[str, list[Mark]]
    """For each point of each grid, a mark that has no data yet."""
    colour_bar: ColourBar | None


def _labels(name: str, grid: Grid) -> list[str]:
    points = zip(*(values.ravel() for values in grid.values()), strict=True)
    settings = [[f"{p} = {value:.3g}" for p, value in zip(grid, at, strict=True)] for at in points]
    return [", ".join([name, *each]) for each in settings] or [name]


def _colour_bar(grids: Mapping[str, Grid]) -> ColourBar | None:
    """For the parameter of the first large grid that has only one."""
    for grid in grids.values():
        if len(grid) == 1:
            ((parameter, values),) = grid.items()
            if values.size > _MOST_IN_A_LEGEND and np.ptp(values) > 0:
                alike = [other[parameter] for other in grids.values() if list(other) == [parameter]]
                return ColourBar(parameter, min(map(np.min, alike)), max(map(np.max, alike)))
    return None


def styles(grids: Mapping[str, Grid]) -> Styles:
    """Grids on the colour bar differ by their lines, and other curves by their colours."""
    bar = _colour_bar(grids)
    colours = _BESIDE_A_BAR if bar else [f"C{j}" for j in range(10)]
    own_styles = itertools.cycle(itertools.product(_LINE_STYLES, colours))
    lines_on_the_bar = itertools.cycle(_LINE_STYLES)
    by_name = {}
    for name, grid in grids.items():
        if bar is not None and list(grid) == [bar.label]:
            line = next(lines_on_the_bar)
            shades = grid[bar.label].ravel()
            marks = [Mark((), (), line=line, shade=shade) for shade in shades]
            marks[len(marks) // 2] = marks[len(marks) // 2]._replace(label=name)
        else:
            pairs = zip(_labels(name, grid), own_styles, strict=False)
            marks = [Mark((), (), label, colour, line=line) for label, (line, colour) in pairs]
        by_name[name] = marks
    return Styles(by_name, bar)
