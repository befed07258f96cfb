"""What an experiment is given, and what it gives back."""

import dataclasses
import importlib
from typing import Any

import pandas as pd

from jtail.core import checks
from jtail.simulation.engine import simulate
from jtail.simulation.study import Study
from jtail.studies import STUDIES
from jtail.studies.charts import Chart


@dataclasses.dataclass(frozen=True)
class Lab:
    """How to run an experiment."""

    full: bool = False
    seed: int = 0
    executor: Any = None
    progress: bool | None = None

    def choose(self, quick: Any, full: Any) -> Any:
        """One of two settings, by the size asked for."""
        return full if self.full else quick

    def simulate(self, model: Any, estimators: Any, **options: Any) -> Study:
        shared = {"seed": self.seed, "executor": self.executor, "progress": self.progress}
        return simulate(model, estimators, **shared, **options)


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


@dataclasses.dataclass(frozen=True)
class Report:
    """The outcome of an experiment."""

    tables: list[Table]
    charts: list[Chart]
    notes: list[str]

    def __str__(self) -> str:
        return "\n\n".join([*map(str, self.tables), "\n".join(self.notes)])


def run(name: str, lab: Lab) -> Report:
    """Run the experiment of a paper."""
    checks.one_of(STUDIES)("the study", name)
    return importlib.import_module(f"jtail.studies.{name.replace('-', '_')}").run(lab)
