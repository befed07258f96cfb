"""The empirical tails of frequency tables and histograms, whose entries stand for many values."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import ClassVar, Self

import numpy as np
from jax import Array

from jtail.data.empirical.tail import EmpiricalTail
from jtail.numerics.portable import count_positive, first_to_reach, log_ratio, rows
from jtail.numerics.types import ByEntry, BySample, CountBySample, Levels, Tree, Whole, record


@record
class CountedTail(EmpiricalTail):
    """An `EmpiricalTail` with a count for each entry."""

    ranks: ByEntry = field(kw_only=True)
    """How many values lie in each entry or above it."""

    is_table: ClassVar[bool] = True

    @property
    def held_positives(self) -> CountBySample:
        return self.xp.minimum(count_positive(self.values), self.n_entries)

    def with_one_more(self, wherever: Array) -> Self:
        longer = super().with_one_more(wherever)
        return replace(longer, ranks=longer.ranks + (wherever & (longer.entries >= self.n_entries)))

    def as_level(self, k: Array) -> Levels:
        return k.astype(self.dtype)  # It can outgrow 32-bit integers.

    def as_count(self, count: Array) -> Array:
        # It stays a float only where no integer type is wide enough.
        return count.astype(np.int64 if self.dtype == np.float64 else float)

    def values_in(self, entries: Whole) -> Array:
        return self.xp.where(entries > 0, rows(self.ranks, entries - 1), 0)

    def entry_of(self, rank: Whole) -> Array:
        return first_to_reach(self.ranks, rank)

    def entry_of_place(self, place: Array) -> Array:
        return first_to_reach(self.masses, place + 0.5)

    def as_arguments(self) -> dict[str, Array]:
        return super().as_arguments() | {"counts": self.counts}


@record
class BinnedTail(CountedTail):
    """An entry is a bucket that is not empty, and its value is the bucket's lower edge.

    A bucket with no lower edge is not held, and counts in the size alone.
    """

    upper_edges: ByEntry = field(kw_only=True)
    """The first may be infinite."""

    is_binned: ClassVar[bool] = True

    @staticmethod
    def of_buckets(lower_edges: ByEntry, **fields: Tree) -> "BinnedTail":
        return BinnedTail(lower_edges, **fields)._recounted()

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        return replace(
            super().mapped(function), upper_edges=function(self.upper_edges)
        )._recounted()

    def _recounted(self) -> Self:
        """Count the values of a bucket that starts at 0 as positive."""
        xp = self.xp
        buckets = xp.minimum(count_positive(self.upper_edges), self.n_entries)
        are_all = self.held_positives == self.n_entries
        return replace(
            self, positives=xp.where(are_all, self.size, self.values_in(buckets[None])[0])
        )

    def most_at(self, rank: Whole) -> Array:
        return rows(self.upper_edges, self.entry_of(rank))

    def threshold_at(self, k: Whole) -> Array:
        return self.value_at(k)

    def rank_among_ties(self, above: Array, through: Array) -> Array:
        return through  # The edge lies just below the last of them.

    def level_among_ties(self, above: Array, through: Array) -> Array:
        return through

    def ranks_to_show(self, ranks: np.ndarray) -> np.ndarray:
        return np.unique(self.values_in(self.entry_of(ranks) + 1)).astype(int)

    def event_at(self, rank: Whole) -> Array:
        """The lower edge, except that the top bucket's upper edge may stand for the maximum."""
        is_at_the_end = (self.xp.asarray(rank) <= 1) & self._ends_abruptly
        return self.xp.where(is_at_the_end, self.upper_edges[0], self.value_at(rank))

    @property
    def _ends_abruptly(self) -> BySample:
        """Whether the slope below the top bucket would have put a value beyond it."""
        xp = self.xp
        can_tell = (self.held_positives > 1) & xp.isfinite(self.upper_edges[0])
        end = xp.where(can_tell, self.upper_edges[0], 4)
        top, below = xp.where(can_tell, self.values[:2], 1)
        above_top, above_below = xp.where(can_tell, self.ranks[:2], 1)
        # ln(count) would fall by this much, times the log width of the bucket below.
        fall = log_ratio(above_below, above_top) * log_ratio(end, top)
        return can_tell & (xp.log(above_top) * log_ratio(top, below) > fall)
