"""A block of sorted samples."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import log_ratio
from jtail.backend.records import record
from jtail.backend.running import cumsum
from jtail.backend.sorting import count_above, count_positive, first_to_reach, rows
from jtail.backend.types import Real


class Series(NamedTuple):
    """The samples in time order, down the first axis. A missing value is NaN, in its place."""

    values: Array
    censored: Array | None


@record
class EmpiricalTail:
    """The largest values of several samples.

    Order statistics run down the first axis and samples along the last, where a CPU's
    vector lanes and a GPU's threads can share them.
    """

    values: Real
    """(depth, width): X_1 ≥ X_2 ≥ …. Entries from `count` on are padding."""
    n_entries: Real
    """(width,): how many entries are data. It is 0 for a spoiled sample."""
    size: Real
    """(width,): n, the size of the whole sample."""
    positives: Real
    """(width,): how many values of the whole sample are positive."""
    missing: Real = None
    """(width,): how many missing values were left out, if the data are a caller's."""
    lift: Real = None
    """Added to ln X_1, to stand for a largest value beyond the range of floats."""
    ranks: Real = None
    """(depth, width): in a frequency table, how many values lie in each row or above it."""
    censored: Real = None
    """(depth, width): which entries are only lower bounds. Among ties, they come first."""
    series: Series | None = None
    """The same values in time order, if they are dependent."""

    @classmethod
    def of(cls, values: Array, count: Real, size: Real) -> "EmpiricalTail":
        """From all the values at hand. If those are positive, so are any left out."""
        count, size = (jnp.broadcast_to(a, values.shape[1:]) for a in (count, size))
        held = jnp.minimum(count_positive(values), count)
        return cls(values, count, size, jnp.where(held == count, size, held).astype(size.dtype))

    @property
    def dtype(self) -> Any:
        """The precision of the values."""
        return self.values.dtype

    @property
    def levels(self) -> Array:
        """(depth − 1, 1): every level k."""
        return jnp.arange(1, len(self.values), dtype=jnp.int32)[:, None]

    @property
    def present(self) -> Array:
        """Which entries are data."""
        return jnp.arange(len(self.values), dtype=jnp.int32)[:, None] < self.n_entries[None]

    @property
    def positive(self) -> Array:
        """Which entries are data that have a logarithm."""
        return jnp.arange(len(self.values), dtype=jnp.int32)[:, None] < self.held_positives[None]

    @property
    def held_positives(self) -> Array:
        """How many of the entries at hand are positive."""
        if self.ranks is not None:
            return jnp.minimum(count_positive(self.values), self.n_entries)
        return jnp.where(self.positives < self.n_entries, self.positives, self.n_entries).astype(
            jnp.int32
        )

    @property
    def log_spacings(self) -> Array:
        """d_k = ln(X_k/X_{k+1}) at every level, and 0 where it is undefined."""
        usable = self.positive[1:]
        upper, lower = self.values[:-1], self.values[1:]
        spacings = log_ratio(jnp.where(usable, upper, 1), jnp.where(usable, lower, 1))
        return spacings if self.lift is None else spacings.at[0].add(self.lift)

    @property
    def logs(self) -> Array:
        """ln(X_i/X_2) wherever X_i is positive."""
        positive = jnp.where(self.positive, self.values, 1)
        logs = log_ratio(positive, jnp.where(self.held_positives > 1, self.values[1:2], 1))
        return logs if self.lift is None else logs.at[0].add(self.lift)

    @property
    def unit(self) -> Array:
        """(1, width): a unit in which no excess overflows when squared."""
        top = jnp.abs(jnp.where(self.present[:2], self.values[:2], 0)).max(0, keepdims=True)
        return lax.stop_gradient(jnp.where(top > 0, top, 1))

    @property
    def scaled(self) -> Array:
        """The values in that unit, and 0 for padding."""
        return jnp.where(self.present, self.values, 0) / self.unit

    @property
    def spacings(self) -> Array:
        """X_k − X_{k+1} at every level in that unit, and 0 where it is undefined."""
        return jnp.where(self.present[1:], self.values[:-1] - self.values[1:], 0) / self.unit

    def as_level(self, k: Array) -> Array:
        """A level in the type that holds it. A table's can outgrow 32-bit integers."""
        return k.astype(jnp.int32 if self.ranks is None else self.dtype)

    def values_in(self, entries: Array) -> Array:
        """How many values the first so many entries stand for: (some, width)."""
        if self.ranks is None:
            return entries
        return jnp.where(entries > 0, rows(self.ranks, entries - 1), 0)

    def entry_of(self, rank: Array) -> Array:
        """The entry that holds the value of each rank, from 1: (some, width or 1)."""
        return (
            rank.astype(jnp.int32) - 1 if self.ranks is None else first_to_reach(self.ranks, rank)
        )

    def value_at(self, rank: Array) -> Array:
        """X_rank."""
        return rows(self.values, self.entry_of(rank))

    def entries_above(self, limits: Array, strictly: bool = True) -> Array:
        values = jnp.where(self.present, lax.stop_gradient(self.values), -jnp.inf)
        return count_above(values, limits, strictly)

    @property
    def rank_range(self) -> tuple[Array, Array]:
        """How many values lie above each entry, and how many in it or above."""
        entries = jnp.arange(len(self.values), dtype=jnp.int32)[:, None]
        before, through = (self.values_in(entries + j).astype(self.dtype) for j in (0, 1))
        return before, through

    @property
    def events(self) -> Array:
        """How many values that are not censored lie in each entry or above it."""
        before, through = self.rank_range
        return cumsum(jnp.where(self.present & ~self.censored, through - before, 0))

    def mass(self, k: Array) -> Array:
        """n times the probability of the k largest values' range: k, or Kaplan and Meier's."""
        if self.censored is None:
            return k.astype(self.dtype)
        before, through = self.rank_range
        lost = self.present & self.censored & (before > 0)
        gains = cumsum(jnp.where(lost, log_ratio(through, jnp.maximum(before, 1)), 0))
        entry = self.entry_of(k)
        # The level may split a censored row, whose lower part then counts too.
        end = jnp.where(rows(self.censored, entry), self.values_in(entry + 1), k).astype(self.dtype)
        return end * jnp.exp(gains[-1:] - rows(gains, entry))
