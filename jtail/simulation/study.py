"""The result of a simulation."""

import copy
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail.data import checks
from jtail.drawing.charts import Chart
from jtail.models.base import Model
from jtail.simulation import specs, storage
from jtail.simulation.arguments import Entries, make_plan
from jtail.simulation.curves import mean_and_error
from jtail.simulation.outcome import Outcome
from jtail.simulation.plan import Plan
from jtail.simulation.runner import Job, prepare, run_jobs
from jtail.simulation.safe_files import locked
from jtail.simulation.state import State
from jtail.simulation.workers import Submitter, Workers

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Study(Mapping[str, Outcome]):
    """What `simulate` returns: an `Outcome` for each estimator's name."""

    def __init__(self, state: State, plan: Plan | None = None) -> None:
        self._state = state
        self._plan = plan
        grids = state.header["grids"]
        levels = state.settings["k"]
        k = np.arange(1, self.n) if levels is None else np.array(levels)
        self._outcomes = {
            name: Outcome(
                k=k if name in grids else None,
                params={
                    parameter: np.array(grid) for parameter, grid in grids.get(name, {}).items()
                },
                target=np.array(target),
                runs=self.runs * self.replicates,
                _tallies=tuple(replicate[name] for replicate in state.replicates),
            )
            for name, target in state.settings["targets"].items()
        }

    def __getitem__(self, name: str) -> Outcome:
        if name not in self._outcomes:
            raise KeyError(f"the study has no estimator {name!r}; it has {list(self)}")
        return self._outcomes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        return (
            f"Study({self.info['model']}, estimators={list(self)}, n={self.n}, "
            f"runs={self.runs}, replicates={self.replicates})"
        )

    @property
    def n(self) -> int:
        """The size of a sample."""
        return self._state.settings["n"]

    @property
    def runs(self) -> int:
        """The number of runs in a replicate."""
        return self._state.settings["runs"]

    @property
    def replicates(self) -> int:
        """The number of replicates."""
        return len(self._state.replicates)

    @property
    def seed(self) -> int:
        """The seed with which `simulate` gives this study."""
        return self._state.settings["seed"]

    @property
    def info(self) -> dict[str, Any]:
        """Its model, settings, device and library versions, as plain data."""
        return copy.deepcopy(self._state.header | {"settings": self._state.settings})

    def _baseline(self, name: str) -> Outcome:
        if self[name].target.size > 1:
            raise ValueError(f"the baseline must be one estimator, but {name!r} has a grid")
        return self[name]

    def summary(self, baseline: str | None = None, *, min_defined: float = 0.99) -> "pd.DataFrame":
        """Each estimator's figures at its optimal level, with one row for each parameter.

        The level of least RMSE is found in each replicate, and the figures are averaged over
        the replicates. A column ending in `_ci` is the half-width of a 95% interval. `reff`
        is the baseline's RMSE over the estimator's, and `undefined` the share of runs with
        no estimate at that level. Procedures add `coverage` and `width`.

        Parameters
        ----------
        baseline
            The name of the estimator to compare with; by default `"hill"`, if there is one.
        min_defined
            A level competes only if it is defined in at least this share of as many runs as
            the best-defined level. If that one fails in half of the runs, none competes.
        """
        from jtail.simulation import tables

        checks.between(0, 1, "(]")("min_defined", min_defined)
        if baseline is None and "hill" in self._outcomes and self["hill"].target.size == 1:
            baseline = "hill"
        base = None if baseline is None else self._baseline(baseline)
        return tables.summary(self, base, min_defined)

    def indicators(self, baseline: str = "hill", *, min_defined: float = 0.99) -> "pd.DataFrame":
        """The four indicators of Caeiro, Gomes and Pestana (2005); above 1 beats the baseline.

        `reff` is the ratio of RMSEs and `bri` that of absolute biases, with each estimator at
        its own optimal level. `reff_at_baseline` and `bri_at_baseline` take both at the
        baseline's. The rest is as in `summary`.
        """
        from jtail.simulation import tables

        checks.between(0, 1, "(]")("min_defined", min_defined)
        if self._baseline(baseline).k is None:
            raise ValueError(
                f"the baseline needs an optimal level, but {baseline!r} is a procedure"
            )
        return tables.indicators(self, self[baseline], min_defined)

    def plot(self, *names: str, log_k: bool = False) -> "Figure":
        """The mean and the RMSE against k, for the estimators named or for all."""
        from jtail.drawing.figures import draw

        outcomes = {name: self[name] for name in names or self if self[name].k is not None}
        if not outcomes:
            raise ValueError("a procedure has no path over k to plot; see study.summary()")
        title = f"{self.info['model']}, n = {self.n}"
        return draw(Chart("study", title, mean_and_error(outcomes, log_k=log_k)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it atomically to a file that `jtail.load` reads."""
        with locked(path):
            storage.write(self._state, path)

    def extend(
        self,
        replicates: int,
        *,
        model: Model | None = None,
        estimators: Entries | None = None,
        threads: int | None = None,
        executor: Submitter | None = None,
        progress: bool | None = None,
    ) -> "Study":
        """A study with this many more replicates, equal to one that had them from the start.

        A file holds no code, so a loaded study needs `model` or `estimators` again if they
        are your own. The other options are those of `simulate`.
        """
        workers = Workers(threads, executor)
        job = extension(self, replicates, model, estimators, workers)
        (state,) = run_jobs([job], workers, None, progress)
        return Study(state, job.plan)


def state_of(study: Study) -> State:
    """What a file holds of a study."""
    return study._state


def extension(
    study: Study, replicates: int, model: Model | None, estimators: Entries | None, workers: Workers
) -> Job:
    """The job of adding replicates. What is not given comes from the study's plan or its header."""
    settings = study._state.settings
    if study._plan is not None:
        model = study._plan.model if model is None else model
        estimators = study._plan.estimators if estimators is None else estimators
    if model is None:
        model = specs.decode(settings["model"])
    if estimators is None:
        estimators = {name: specs.decode(spec) for name, spec in settings["estimators"].items()}
    total = study.replicates + checks.count("replicates", replicates)
    plan = make_plan(
        model,
        estimators,
        n=settings["n"],
        runs=settings["runs"],
        k=settings["k"],
        seed=settings["seed"],
        dtype=settings["dtype"],
        target=settings["targets"],
        sampling=settings["sampling"],
    )
    return prepare(plan, total, study._state, "the study", workers)
