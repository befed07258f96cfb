"""What a simulation found about one estimator."""

import dataclasses
import functools
import operator

import numpy as np

from jtail.backend.types import Real, Result
from jtail.simulation.tally import Tally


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

    @functools.cached_property
    def _pooled(self) -> Tally:
        return functools.reduce(operator.add, self._tallies)

    def _shaped(self, values: np.ndarray, part: int = 0) -> Result:
        values = np.where(self._pooled.defined > 0, values, np.nan)
        return values[part] if self.k is None else values.reshape(self._shape)[()]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.target.shape + (() if self.k is None else self.k.shape)

    @property
    def replicates(self) -> tuple["Outcome", ...]:
        """The same figures for each replicate alone."""
        runs = self.runs // len(self._tallies)
        return tuple(dataclasses.replace(self, runs=runs, _tallies=(t,)) for t in self._tallies)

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
        levels = len(self._shape) - self.target.ndim
        return self.mean - self.target.reshape(self.target.shape + (1,) * levels)

    @property
    def std(self) -> Result:
        """The standard deviation, with the count as divisor, so rmse² = bias² + std²."""
        return self._shaped(np.sqrt(self._pooled.squares / np.maximum(self._pooled.defined, 1)))

    @property
    def rmse(self) -> Result:
        """The root mean square error."""
        return np.hypot(self.bias, self.std)

    @property
    def coverage(self) -> Real:
        """For a procedure, the share of its 95% intervals that hold the target; else NaN."""
        return self._shaped(self._pooled.mean, 1) if self.k is None else np.nan

    @property
    def width(self) -> Real:
        """For a procedure, the mean width of its 95% intervals; else NaN."""
        return self._shaped(self._pooled.mean, 2) if self.k is None else np.nan

    def labels(self, name: str) -> list[str]:
        """A name for each point of the grid, in order."""
        return [
            ", ".join([name, *(f"{p} = {grid[point]:g}" for p, grid in self.params.items())])
            for point in np.ndindex(self.target.shape)
        ]

    def __repr__(self) -> str:
        return f"Outcome(shape={self._shape}, runs={self.runs}, params={list(self.params)})"
