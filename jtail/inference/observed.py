"""One fit's data on the host, for its notes and its plots."""

import bisect
import operator
from typing import NamedTuple

import numpy as np

from jtail.backend.types import Data, Real, Whole


class Observed(NamedTuple):
    """Values in descending order, each of which may be censored, and may stand for several."""

    values: np.ndarray
    counts: np.ndarray | None = None
    censored: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.values)) if self.counts is None else self.counts

    @property
    def options(self) -> dict[str, Data]:
        """What an estimator must be told of them."""
        return {"counts": self.counts, "censored": self.censored}

    @property
    def size(self) -> int:
        return len(self.values) if self.counts is None else int(self.counts.sum())

    def where(self, kept: np.ndarray | slice) -> "Observed":
        return Observed(self.values[kept], *(None if a is None else a[kept] for a in self[1:]))

    def above(self, limit: float) -> "Observed":
        return self.where(slice(bisect.bisect_left(self.values, -limit, key=operator.neg)))

    def entry_of(self, rank: Whole) -> Whole:
        """Of a rank from 1."""
        return rank - 1 if self.counts is None else self.counts.cumsum().searchsorted(rank)

    def at(self, rank: Whole) -> Real:
        return self.values[self.entry_of(rank)]

    def mass(self, rank: Whole) -> Real:
        """n times the probability of at least the value of each rank, by Kaplan and Meier."""
        if self.censored is None:
            return rank
        through = self.weights.cumsum()
        gains = np.cumsum(self.censored * np.log(through / np.maximum(through - self.weights, 1)))
        return rank * np.exp(gains[-1] - gains[self.entry_of(rank)])

    def mean(self, terms: np.ndarray) -> float:
        return float(np.average(terms, weights=self.weights))
