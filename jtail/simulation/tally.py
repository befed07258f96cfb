"""What is kept of some runs: tallies that pool without cancellation, or the estimates."""

from typing import Any, Literal, NamedTuple

import numpy as np

from jtail.numerics.reductions import Sums
from jtail.numerics.types import Tree


class Tally(NamedTuple):
    """The defined estimates of some runs. It is always float64, and on the host."""

    defined: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    """The sum of squared deviations from the mean."""

    def __add__(self, other: Tree) -> "Tally":
        # The pairwise update of Chan, Golub and LeVeque (1983).
        defined = self.defined + other.defined
        share = other.defined / np.maximum(defined, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.mean - self.mean
            squares = self.squares + other.squares + self.defined * share * gap * gap
            return Tally(defined, self.mean + share * gap, squares)

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        """Tally the values along the last axis."""
        defined = np.isfinite(values)
        count = np.asarray(defined.sum(-1), np.float64)
        mean = np.where(defined, values, 0).sum(-1) / np.maximum(count, 1)
        with np.errstate(over="ignore"):
            return cls(count, mean, (np.where(defined, values - mean[..., None], 0) ** 2).sum(-1))

    @classmethod
    def from_sums(cls, sums: Sums) -> "Tally":
        """The tally of the sums that a device made."""
        centre, count, first, second = (np.asarray(part, np.float64) for part in sums)
        shift = first / np.maximum(count, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.where(np.isfinite(second), np.maximum(second - first * shift, 0), np.inf)
        return cls(count, np.where(count > 0, centre + shift, 0), squares)


Tallies = dict[Any, Any]
"""A `Tally` for each name, and whatever else the study holds, under an `Extra`.

A procedure's tally has a last axis of three: estimate, coverage and width.
"""


def pool(left: Tallies, right: Tallies) -> Tallies:
    """The tallies of both sets of runs."""
    return {name: left[name] + right[name] for name in left}


class Extra(NamedTuple):
    """The key under which a replicate holds such a thing, for the estimator of that name."""

    name: str
    kind: Literal["estimates", "chosen_k", "intervals"]


class Kept:
    """A number or an array for each run. Chunks are joined only when they are read."""

    def __init__(self, *chunks: np.ndarray) -> None:
        self.chunks = chunks

    def __add__(self, other: "Kept") -> "Kept":
        return Kept(*self.chunks, *other.chunks)

    def joined(self) -> np.ndarray:
        """Join the chunks, with the runs along the first axis."""
        return np.concatenate(self.chunks)
