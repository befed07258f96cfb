"""What an experiment is given, and what it gives back."""

import dataclasses
import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from jtail.data import checks
from jtail.drawing.charts import Chart
from jtail.models.base import Model
from jtail.models.quasi import SAMPLINGS, Sampling
from jtail.simulation.plan import Entries
from jtail.simulation.simulate import simulate, sweep
from jtail.simulation.study import Study
from jtail.simulation.sweeps import Sweep
from jtail.simulation.workers import Submitter
from jtail.studies import STUDIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure


T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Lab:
    """How to run an experiment."""

    full: bool = False
    seed: int = 0
    executor: Submitter | None = None
    progress: bool | None = None
    max_runs: int | None = None
    sampling: Sampling = "plain"

    def choose(self, quick: T, full: T) -> T:
        """One of two settings, by the size asked for."""
        return full if self.full else quick

    def _options(self, runs: int) -> dict[str, Any]:
        return {
            "runs": min(runs, self.max_runs or runs),
            "sampling": self.sampling,
            "seed": self.seed,
            "executor": self.executor,
            "progress": self.progress,
        }

    def simulate(self, model: Model, estimators: Entries, runs: int, **options: Any) -> Study:
        return simulate(model, estimators, **self._options(runs), **options)

    def sweep(self, laws: Sequence[Model], estimators: Entries, runs: int, **options: Any) -> Sweep:
        # All cells share their random numbers, which sharpens comparisons across a table.
        common: dict[str, Any] = self._options(runs) | {"seed": lambda law, n: self.seed}
        return sweep(laws, estimators, **common, **options)


@dataclasses.dataclass(frozen=True)
class Table:
    """Figures to save, and the same laid out for reading."""

    name: str
    title: str
    data: pd.DataFrame
    layout: pd.DataFrame | None = None

    def __str__(self) -> str:
        if self.layout is not None:
            return f"{self.title}\n{self.layout.to_string()}"
        return f"{self.title}\n{self.data.to_string(index=False, float_format='{:.3f}'.format)}"


class Report:
    """The outcome of a paper's experiments. Printing it shows every table.

    Attributes
    ----------
    tables
        By name. Each prints readably, and has its figures as a DataFrame in `.data`.
    figures
        The names that `figure` takes.
    notes
        How far the tables reproduce, and what to keep in mind.
    """

    def __init__(self, tables: list[Table], charts: list[Chart], notes: list[str]) -> None:
        self.tables = {table.name: table for table in tables}
        self.notes = notes
        self._charts = {chart.name: chart for chart in charts}
        self.figures = list(self._charts)

    def figure(self, name: str) -> "Figure":
        """Draw one of the figures."""
        from jtail.drawing.figures import draw

        checks.one_of(self.figures)("the figure", name)
        return draw(self._charts[name])

    def __repr__(self) -> str:
        return "\n\n".join([*map(str, self.tables.values()), "\n".join(self.notes)])


def reproduce(
    name: str,
    *,
    full: bool = False,
    sampling: Sampling = "plain",
    seed: int = 0,
    max_runs: int | None = None,
    executor: Submitter | None = None,
    progress: bool | None = None,
) -> Report:
    """Rerun the experiments of a paper, as `jtail study` does.

    Parameters
    ----------
    name
        One of the names that `jtail study` lists, such as `"gomes-caeiro-2014"`.
    full
        Use the paper's own sizes, and not the quick ones.
    max_runs
        A cap on the runs of a replicate, for a trial.
    sampling, seed, executor, progress
        As in `simulate`.
    """
    checks.one_of(STUDIES)("the study", name)
    checks.one_of(SAMPLINGS)("sampling", sampling)
    cap = None if max_runs is None else checks.count("max_runs", max_runs)
    module = importlib.import_module(f"jtail.studies.{name.replace('-', '_')}")
    return module.run(Lab(full, seed, executor, progress, cap, sampling))
