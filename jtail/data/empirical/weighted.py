"""The empirical tail of weighted rows, each of which stands for a share of a population.

Ranks and levels count rows. Probabilities come from the weights, and precision from the rows.
"""

from dataclasses import field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.data.empirical.censored import CensoredTail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.numerics.portable import cumsum, first_to_reach, rows
from jtail.numerics.types import (
    ByEntry,
    ByLevel,
    LevelMask,
    Levels,
    Real,
    Tree,
    Whole,
    record,
)


def _shared_among_ties(terms: ByEntry, differs: LevelMask) -> ByEntry:
    """Give tied values the mean of their terms, so that the order of the rows does not matter."""
    entries = jnp.arange(len(terms), dtype=jnp.int32)[:, None]
    starts = jnp.pad(differs, ((1, 0), (0, 0)), constant_values=True)
    ends = jnp.pad(differs, ((0, 1), (0, 0)), constant_values=True)
    first = lax.cummax(jnp.where(starts, entries, 0), 0)
    last = lax.cummin(jnp.where(ends, entries, len(terms)), 0, reverse=True)

    totals = cumsum(terms)
    of_group = rows(totals, last) - rows(totals - terms, first)
    return jnp.where(last > first, of_group / (last - first + 1), terms)


@record
class WeightedTail(EmpiricalTail):
    """An `EmpiricalTail` whose probabilities are shares of the total weight."""

    weights: ByEntry = field(kw_only=True)
    """Their mean over a sample is 1. They are 0 for padding."""
    totals: ByEntry = field(kw_only=True)
    """The weight in each entry or above it."""
    square_totals: ByEntry = field(kw_only=True)
    """The same for the squares of the weights."""

    is_weighted: ClassVar[bool] = True

    @classmethod
    def weighing(cls, values: ByEntry, weights: ByEntry, **fields: Tree) -> Self:
        """Make the tail of sorted values with these weights, which may be in any unit."""
        largest = lax.stop_gradient(weights.max(0))
        weights = weights / jnp.where(largest > 0, largest, 1)  # Their sum might overflow.
        weights *= (weights > 0).sum(0) / jnp.where(largest > 0, weights.sum(0), 1)
        differs = values[1:] != values[:-1]
        if "censored" in fields:
            differs |= fields["censored"][1:] != fields["censored"][:-1]
        shared = _shared_among_ties(weights, differs)
        square_totals = cumsum(_shared_among_ties(weights**2, differs))
        return cls(
            values, **fields, weights=shared, totals=cumsum(shared), square_totals=square_totals
        )

    def _up_to(self, totals: ByEntry, k: Real | Whole) -> Array:
        """A running total at a real level, by linear interpolation."""
        xp = self.xp
        k = xp.asarray(k).astype(self.dtype)
        whole = xp.floor(k).astype(np.int32)
        above = xp.where(whole > 0, rows(totals, whole - 1), 0)
        return above + (k - whole) * (rows(totals, whole) - above)

    def weight_of(self, k: Real | Whole) -> Array:
        return self._up_to(self.totals, k)

    def squared_weight_of(self, k: Real | Whole) -> Array:
        return self._up_to(self.square_totals, k)

    def _level_at(self, totals: ByEntry, amount: Array) -> Array:
        """The inverse of `_up_to`. Past the last row it goes on at that row's rate."""
        xp = self.xp
        entry = xp.minimum(first_to_reach(totals, amount), self.n_entries - 1)
        above = xp.where(entry > 0, rows(totals, entry - 1), 0)
        return entry + (amount - above) / self._nonzero(rows(totals, entry) - above)

    def level_of_weight(self, weight: Array) -> Array:
        """The inverse of `weight_of`."""
        return self._level_at(self.totals, weight)

    def place_of_mass(self, mass: Array) -> Array:
        return self._level_at(self.masses, mass)

    def mass_of_place(self, place: Array) -> Array:
        return self._up_to(self.masses, place)

    def design_effect(self, k: Real | Whole) -> Array:
        k = self.xp.asarray(k).astype(self.dtype).clip(1)
        return k * self.squared_weight_of(k) / self._nonzero(self.weight_of(k)) ** 2

    def design_effect_of_share(self, k: Real | Whole) -> Array:
        # The share s is a ratio of totals, so a row's influence is 1 − s above and −s below.
        n = self.xp.maximum(self.size, 2).astype(self.dtype)
        share = self._nonzero(self.weight_of(self.xp.clip(k, 1, n - 1))) / n
        above = self.squared_weight_of(self.xp.clip(k, 1, n - 1))
        below = self.square_totals[-1] - above
        variance = (1 - share) ** 2 * above + share**2 * below
        return variance / self._nonzero(n * share * (1 - share))

    def _nonzero(self, amount: Array) -> Array:
        """An invalid sample has no weight, and must not make the others' gradients NaN."""
        return self.xp.where(amount > 0, amount, 1)

    @property
    def scaled_log_spacings(self) -> ByLevel:
        # The i-th log spacing has a mean of γw/W, with W the weight above it and w the usual
        # weight near it.
        rank = self.levels.astype(self.dtype)
        first = rank / 2
        last = jnp.minimum(1.5 * rank, self.n_entries)
        usual = (self.weight_of(last) - self.weight_of(first)) / self._nonzero(last - first)
        return self.log_spacings * self.totals[:-1] / self._nonzero(usual)

    def of_events(self) -> EmpiricalTail:
        return EmpiricalTail.with_scaled_log_spacings(self.scaled_log_spacings, self.held_positives)

    def as_arguments(self) -> dict[str, Array]:
        return super().as_arguments() | {"weights": self.weights}


@record
class CensoredWeighted(CensoredTail, WeightedTail):
    """Weighted rows, some of which are censored, as in a survey with top-coded incomes."""

    def event_share(self, k: Levels) -> tuple[ByLevel, LevelMask]:
        of_events = cumsum(self.xp.where(self.censored, 0, self.weights))
        share = self._up_to(of_events, k) / self._nonzero(self.weight_of(k))
        return share, super().event_share(k)[1]

    def entry_of_place(self, place: Array) -> Array:
        return place.astype(np.int32)
