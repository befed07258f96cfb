"""Figures as data. `figures` draws them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Mark(NamedTuple):
    """A line, or dots, in a colour of its own choice."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    color: str = "C0"
    dots: bool = False
    band: tuple[ArrayLike, ArrayLike] | None = None
    """The two ends of an interval around y, or around x if `sideways`."""
    sideways: bool = False
    line: str = "-"
    rings: bool = False
    """Whether it is drawn as open circles, which leave a line beneath them visible."""
    shade: float | None = None
    """In place of `color`, a value on the panel's colour bar."""


class ColourBar(NamedTuple):
    """A parameter, and its range."""

    label: str
    low: float
    high: float


class Panel(NamedTuple):
    """Curves on one pair of axes."""

    xlabel: str
    ylabel: str
    curves: Mapping[str, tuple[ArrayLike, ArrayLike]]
    title: str = ""
    ylim: tuple[float, float] | None = None
    references: Sequence[float] = ()
    """Heights at which to draw a guide line."""
    log_x: bool = False
    log_y: bool = False
    steps: bool = False
    marks: Sequence[Mark] = ()
    left: float | None = None
    ticks: Sequence[int] = ()
    """Where to label the x axis, if not where matplotlib would."""
    colour_bar: ColourBar | None = None
    threshold: float | None = None
    """Where on the x axis to mark one."""
    plain_numbers: bool = False
    """Whether logarithmic axes are labelled 1, 10, 100, and not in powers of ten."""


class Map(NamedTuple):
    """Values over a plane: contours between `bounds`, or else indices into `classes`."""

    xlabel: str
    ylabel: str
    x: ArrayLike
    y: ArrayLike
    values: ArrayLike
    title: str = ""
    bounds: Sequence[float] = ()
    classes: Sequence[str] = ()
    key: str = ""
    """The label of the colour bar."""
    log_x: bool = False
    optimum: Mark | None = None


class Chart(NamedTuple):
    """A figure."""

    name: str
    title: str
    panels: Sequence[Panel | Map]
    columns: int = 2
    last_is_wide: bool = False
    """Whether the last panel takes the rest of its row."""


def family(
    symbol: str, values: Iterable[float], x: ArrayLike, ys: Iterable[ArrayLike]
) -> dict[str, tuple[ArrayLike, ArrayLike]]:
    """One curve for each value of a parameter."""
    return {f"{symbol} = {value:g}": (x, y) for value, y in zip(values, ys, strict=True)}


_MOST_IN_A_LEGEND = 4
"""A grid with more points gets a colour bar."""
_BESIDE_A_BAR = "k", "C3", "C1", "C6", "C5", "C7"  # None of these is in the bar.
LINE_STYLES = "-", "--", ":", "-."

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
    """A colour bar for the first large grid that has only one parameter."""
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
    own_styles = itertools.cycle(itertools.product(LINE_STYLES, colours))
    lines_on_the_bar = itertools.cycle(LINE_STYLES)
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
