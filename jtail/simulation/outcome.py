"""What a simulation found about one estimator."""

import dataclasses
import functools
import operator
import warnings

import numpy as np

from jtail.data import checks
from jtail.evaluation.sources import MIN_DEFINED
from jtail.numerics.types import Numbers, Real, Result
from jtail.simulation.state import State
from jtail.simulation.tally import Extra, Kept, Tally

_FIGURES = "mean", "bias", "std", "rmse", "mae", "coverage", "width"


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """One estimator's figures over all runs, each of shape `(*grid, *k.shape)`.

    They describe the runs in which the estimate is defined, and are NaN if there is none.

    Attributes
    ----------
    k
        The levels; None for a procedure, which chooses its own.
    params
        The parameters that vary over the grid, each with the grid's shape.
    target
        The true value, with the grid's shape.
    runs
        The number of runs, over all replicates.
    """

    k: np.ndarray | None
    params: dict[str, np.ndarray]
    target: np.ndarray
    runs: int
    _tallies: tuple[Tally, ...]
    """One for each replicate, as are the three below if the study has them."""
    _intervals: tuple[Tally, ...] = ()
    _estimates: tuple[Kept, ...] = ()
    _chosen_k: tuple[Kept, ...] = ()
    _runs_are_independent: bool = True

    @functools.cached_property
    def _pooled(self) -> Tally:
        return functools.reduce(operator.add, self._tallies)

    def _shaped(self, values: np.ndarray, part: int = 0) -> Result:
        values = np.where(self._pooled.defined > 0, values, np.nan)
        return values[part] if self.k is None else values.reshape(self._shape)[()]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.target.shape + (() if self.k is None else self.k.shape)

    @functools.cached_property
    def replicates(self) -> tuple["Outcome", ...]:
        """The same figures for each replicate alone."""
        runs = self.runs // len(self._tallies)
        return tuple(
            dataclasses.replace(
                self,
                runs=runs,
                _tallies=(tally,),
                _intervals=self._intervals[j : j + 1],
                _estimates=self._estimates[j : j + 1],
                _chosen_k=self._chosen_k[j : j + 1],
            )
            for j, tally in enumerate(self._tallies)
        )

    @property
    def undefined(self) -> Result:
        """How many runs gave no estimate."""
        defined = np.nan_to_num(self._shaped(self._pooled.defined))
        return self.runs - defined.astype(np.int64)

    @property
    def mean(self) -> Result:
        """The mean estimate."""
        return self._shaped(self._pooled.mean)

    @property
    def bias(self) -> Result:
        """The mean less the target."""
        return self.mean - self._target_at_each_level

    @property
    def _target_at_each_level(self) -> np.ndarray:
        levels = len(self._shape) - self.target.ndim
        return self.target.reshape(self.target.shape + (1,) * levels)

    @property
    def std(self) -> Result:
        """The standard deviation, with the count as divisor, so rmse² = bias² + std²."""
        return self._shaped(np.sqrt(self._pooled.squares / np.maximum(self._pooled.defined, 1)))

    @property
    def rmse(self) -> Result:
        """The root mean square error."""
        return np.hypot(self.bias, self.std)

    def _of_intervals(self, part: int) -> Real:
        if self.k is None:
            return self._shaped(self._pooled.mean, 1 + part)
        if not self._intervals:
            return np.nan
        pooled = functools.reduce(operator.add, self._intervals)
        return self._shaped(np.where(pooled.defined > 0, pooled.mean, np.nan)[..., part])

    @property
    def coverage(self) -> Real:
        """The share of its 95% intervals that hold the target. An estimate with none is a miss.

        For a declared estimator it needs `intervals=True`, and is otherwise NaN.
        """
        return self._of_intervals(0)

    @property
    def width(self) -> Real:
        """The mean width of those intervals that are finite."""
        return self._of_intervals(1)

    def _joined(self, parts: tuple[Kept, ...]) -> np.ndarray:
        if not parts:
            raise ValueError("this needs the estimates themselves; give simulate keep=True")
        joined = sum(parts, Kept()).joined().reshape(self.runs, *self._shape)
        joined.flags.writeable = False
        return joined

    @functools.cached_property
    def estimates(self) -> np.ndarray:
        """With `keep=True`: `(runs, *grid, *k.shape)`, and NaN where there is no estimate."""
        return self._joined(self._estimates)

    @property
    def chosen_k(self) -> np.ndarray:
        """With `keep=True`: the level of each run, for a procedure that returns a `Fit`."""
        if self.k is not None:
            raise ValueError("only a procedure chooses its k; this estimator was given its levels")
        return self._joined(self._chosen_k)

    def quantile(self, q: Numbers) -> Result:
        """With `keep=True`: quantiles of the estimates, of shape `(*q.shape, *grid, *k.shape)`."""
        checks.between(0, 1, "[]")("q", q)
        q = np.asarray(q, np.float64)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all undefined
            return np.nanquantile(self.estimates, q, axis=0)

    @property
    def mae(self) -> Result:
        """With `keep=True`: the mean absolute error."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.nanmean(np.abs(self.estimates - self._target_at_each_level), axis=0)

    def mc_error(self, figure: str = "rmse") -> Result:
        """The Monte Carlo standard error of a figure, at every level and point of the grid.

        It comes from the spread of the replicates. With only one, it is NaN, except for the mean
        and the bias of plain sampling.

        Parameters
        ----------
        figure
            `"mean"`, `"bias"`, `"std"`, `"rmse"`, `"mae"`, `"coverage"` or `"width"`.
        """
        checks.one_of(_FIGURES)("the figure", figure)
        if len(self._tallies) == 1 and figure in ("mean", "bias") and self._runs_are_independent:
            defined = self.runs - self.undefined
            return self.std / np.sqrt(np.where(defined > 1, defined - 1, np.nan))
        values = np.array([getattr(replicate, figure) for replicate in self.replicates])
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            if figure not in ("std", "rmse"):
                return _standard_error(values)
            # What the replicates pool is the square. The delta method leads back to its root.
            pooled = getattr(self, figure)
            return _standard_error(values**2) / np.where(pooled == 0, 1, 2 * pooled)

    def eligible(self, min_defined: float = MIN_DEFINED) -> np.ndarray:
        """Mark the levels that compete to be best, as (points, levels); see `Study.summary`."""
        share = 1 - np.reshape(self.undefined, (self.target.size, -1)) / self.runs
        best = share.max(-1, keepdims=True)
        return (share >= min_defined * best) & (best >= min(min_defined, 0.5))

    def labels(self, name: str) -> list[str]:
        """A name for each point of the grid, in order."""
        return [
            ", ".join([name, *(f"{p} = {grid[point]:g}" for p, grid in self.params.items())])
            for point in np.ndindex(self.target.shape)
        ]

    def __repr__(self) -> str:
        return f"Outcome(shape={self._shape}, runs={self.runs}, params={list(self.params)})"


def _standard_error(by_replicate: np.ndarray) -> Result:
    """The standard error of the mean over those replicates that have a value."""
    count = (~np.isnan(by_replicate)).sum(0)
    return np.nanstd(by_replicate, axis=0, ddof=1) / np.sqrt(count)


def outcomes_of(state: State) -> dict[str, Outcome]:
    """The `Outcome` of each estimator of a study whose replicates are whole."""
    settings = state.settings
    grids = state.header["grids"]
    k = np.arange(1, settings["n"]) if settings["k"] is None else np.array(settings["k"])

    def by_replicate(key: str | Extra) -> tuple:
        return tuple(replicate[key] for replicate in state.replicates if key in replicate)

    return {
        name: Outcome(
            k=k if name in grids else None,
            params={parameter: np.array(grid) for parameter, grid in grids.get(name, {}).items()},
            target=np.array(target),
            runs=settings["runs"] * len(state.replicates),
            _tallies=by_replicate(name),
            _intervals=by_replicate(Extra(name, "intervals")),
            _estimates=by_replicate(Extra(name, "estimates")),
            _chosen_k=by_replicate(Extra(name, "chosen_k")),
            _runs_are_independent=settings["sampling"] == "plain",
        )
        for name, target in settings["targets"].items()
    }
