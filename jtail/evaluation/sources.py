"""An estimator's values on samples of each form, at each kind of level."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jtail.contract.statistics import Arrays, Running, Statistic, Step
from jtail.contract.tail import Formula, as_formula
from jtail.data.empirical.counted import CountedTail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.empirical.weighted import WeightedTail
from jtail.data.per_sample import Fraction, PerSample, SecondOrder
from jtail.evaluation.paths import SampleSource, Standing
from jtail.numerics.elementary import log, moderate_exp, nudge
from jtail.numerics.portable import namespace
from jtail.numerics.running import accumulate
from jtail.numerics.sorting import count_positive, rows
from jtail.numerics.types import AnyArray, Real


class TableSource(SampleSource):
    """A `Source` on a frequency table, at a cost of its rows for each level."""

    def __init__(self, sample: EmpiricalTail, k: Array) -> None:
        self.sample = sample
        self._every_level = False
        k = k.astype(sample.dtype)
        held = sample.n_held[None]
        self.exists = (k >= 1) & (k < held)
        self.k = jnp.where(self.exists, k, 1)
        # One more may be lost in rounding, and half is enough.
        self._entry = sample.entry_of(jnp.maximum(self.k + 0.5, jnp.nextafter(self.k, jnp.inf)))

    @classmethod
    def for_one(cls) -> type[SampleSource]:
        return cls

    def _at(self, k: Array) -> SampleSource:
        return TableSource(self.sample, k)

    def _usable(self, statistic: Statistic) -> Array:
        positive = self._entry < self.sample.held_positives
        return self.exists & positive if statistic.logarithmic else self.exists

    def _at_threshold(self, by_entry: Array) -> Array:
        return rows(by_entry, self._entry)

    def excess(self, i: Array) -> Array:
        i = jnp.atleast_2d(i)
        value = self.sample.value_at(i) - self.threshold()
        return jnp.where((i >= 1) & (i <= self.k + 1), value, jnp.nan)

    def excesses(self) -> Array:
        inside = self.exists & (self.sample.levels <= self._entry)
        return jnp.where(inside, self.sample.values[:-1] - self.threshold(), 0)

    def _run(self, statistic: Running) -> Arrays:
        return statistic.finish(self._means(statistic))

    def _entries(self) -> tuple[Arrays, Array]:
        return self.sample.rank_range, jnp.array(jnp.nan, self.sample.dtype)  # It has no spacings.

    def _standing(self, entry: Arrays) -> Standing:
        before, through = entry
        count = jnp.minimum(through, self.k) - before
        middle_rank = (before + (count + 1) / 2).clip(1, self.k)
        return Standing(count > 0, count, middle_rank, log(self.k / middle_rank))

    def shifted(self, formula: Partial, q: Array) -> Array:
        sample = self.sample
        assert isinstance(sample, CountedTail)
        above = sample.size - jnp.floor(q * (1 + nudge(q.dtype)) * self.size()) - 1
        has_origin = (q >= 0) & (above < sample.n_held)
        values = sample.values - sample.value_at(above[None] + 1)
        excesses = replace(
            sample,
            values=values,
            n_entries=jnp.where(has_origin, sample.n_entries, 0),
            size=above,
            positives=sample.values_in(count_positive(values)[None])[0],
            ranks=jnp.minimum(sample.ranks, above),
        )
        return TableSource(excesses, self.k).evaluate(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        return self._at(self._pilot_level(k).reshape(1, -1)).evaluate(formula)[0]


class WeightedSource(SampleSource):
    """A `Source` on weighted rows, which the level k counts.

    A mean weighs each row by its weight, and the rank i becomes k times the share of the top k's
    weight that lies at or above it.
    """

    sample: WeightedTail

    def __init__(self, sample: EmpiricalTail, k: Array | None = None) -> None:
        super().__init__(sample, k)
        # Padding and invalid samples have no weight. A weight of 1 keeps their terms finite.
        self._weights = jnp.where(sample.present, self.sample.weights, 1)[:-1]
        self._totals = jnp.where(sample.present, self.sample.totals, 1)[:-1]
        self._total = self._at_level(self._totals)

    @classmethod
    def for_one(cls) -> type[SampleSource]:
        return cls

    def _at(self, k: Array) -> SampleSource:
        return WeightedSource(self.sample, k)

    def _level_with(self, weight: Array) -> Array:
        """The real level that holds this weight. It is whole if only rounding says otherwise."""
        k = self.sample.level_of_weight(weight)
        rounding = jnp.finfo(k.dtype).eps ** 0.75 * k
        return jnp.where(jnp.abs(k - jnp.round(k)) <= rounding, jnp.round(k), k)

    def excess(self, i: Array) -> Array:
        k = self.level()
        i = jnp.atleast_2d(i)
        row = jnp.ceil(self._level_with(i / k * self._total)).clip(1, k)
        return super().excess(jnp.where((i >= 1) & (i <= k), row, i))

    def excess_counts(self) -> Arrays:
        # The weights of the values that exceed the threshold add up to the number of their rows.
        sample = self.sample
        exceeds = (sample.levels <= self.k) & (sample.values[:-1] > self.threshold())
        weights = jnp.where(exceeds, self._weights, 0)
        counts = weights * exceeds.sum(0) / jnp.where(exceeds.any(0), weights.sum(0), 1)
        return counts, jnp.where(sample.is_event[:-1], counts, 0)

    def _run(self, statistic: Running) -> Arrays:
        if statistic.ranked:  # Its recurrence counts on ranks that are whole.
            return statistic.finish(self._means(statistic))
        sample = self.sample
        steps = Step(self._totals, sample.log_spacings, sample.spacings, self._weights)
        totals = accumulate(statistic, steps)
        return statistic.read(jax.tree.map(self._at_level, totals), self._total)

    def _entries(self) -> tuple[Arrays, Array]:
        by_row = self.sample.levels.astype(self.sample.dtype), self._weights, self._totals
        return by_row, self._totals / self._weights  # the weight above, in units of its own

    def _standing(self, entry: Arrays) -> Standing:
        row, weight, total = entry
        is_among = (row > 0) & (row <= self.level())
        share = jnp.where(is_among, total / self._total, 1)
        return Standing(is_among, weight, share * self.level(), -log(share))

    def _total_weight(self) -> Array:
        return self._total

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        k = self.k if scale == 1 else jnp.floor(self._level_with(scale * self._total))
        return self._at(k + offset).evaluate(formula)

    def shifted(self, formula: Partial, q: Array) -> Array:
        sample = self.sample
        origin_rank = jnp.ceil(self._level_with((1 - q) * self.size()[None])).astype(jnp.int32)
        above = jnp.where(q >= 0, jnp.minimum(origin_rank[0], sample.n_entries) - 1, 0)
        values = sample.values - sample.value_at(above[None] + 1)
        positives = jnp.minimum(count_positive(values), above)
        excesses = replace(sample, values=values, n_entries=above, positives=positives)
        return WeightedSource(excesses, None if self._every_level else self.k).evaluate(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        k = jnp.where(jnp.isfinite(self._pilot_level(k)), k, 0)
        return self._at(k.reshape(1, -1)).evaluate(formula)[0]

    def drift(self, second_order: SecondOrder) -> Array:
        of_positives = rows(self.sample.totals, self.sample.positives[None].astype(jnp.int32) - 1)
        log_period = jnp.log(jnp.where(of_positives > 0, of_positives, 1) / self._total)
        return second_order.beta * moderate_exp(second_order.rho * log_period)


def source(sample: EmpiricalTail, k: Any = None) -> SampleSource:
    """The source at levels k of shape (levels, width or 1). A table needs them given."""
    if sample.is_table:
        return TableSource(sample, k)
    return WeightedSource(sample, k) if sample.is_weighted else SampleSource(sample, k)


def estimate(estimator: Formula, sample: EmpiricalTail, k: AnyArray | None = None) -> Array:
    """An estimator's values at those levels, (levels, width)."""
    return source(sample, k).evaluate(as_formula(estimator))


AskedLevels = Array | PerSample | Fraction | None


def _between_levels(estimator: Formula, sample: EmpiricalTail, shares: Array) -> Array:
    k = shares[:, None] * sample.size.astype(sample.dtype)
    lower = jnp.floor(lax.stop_gradient(k) * (1 + nudge(sample.dtype)))
    both = estimate(estimator, sample, sample.as_level(jnp.concatenate([lower, lower + 1])))
    below, above = jnp.split(both, 2)
    weight = k - lower
    # A whole level does not need the next one, which may be undefined.
    is_whole = weight <= k * nudge(sample.dtype)
    has_slope = jnp.isfinite(below) & jnp.isfinite(above)
    slope = jnp.where(has_slope, above - below, 0)
    return jnp.where(has_slope | is_whole, below + weight * slope, jnp.nan)


def at_levels(estimator: Formula, sample: EmpiricalTail, levels: AskedLevels) -> Array:
    """Estimate at some levels, as (levels, samples). None is every level; an array is a row."""
    if isinstance(levels, Fraction):
        return _between_levels(estimator, sample, levels.share)
    if isinstance(levels, PerSample):
        return estimate(estimator, sample, levels.value[None])
    return estimate(estimator, sample, None if levels is None else levels[:, None])


MIN_DEFINED = 0.99
"""A level competes for the optimum if it has so many estimates, beside the best-defined level."""


def best_place(losses: AnyArray, eligible: Real, axis: int) -> AnyArray:
    """The index of the least loss that is finite and eligible, or −1 if none is."""
    xp = namespace(losses, eligible)
    losses = xp.where(eligible & xp.isfinite(losses), losses, xp.inf)
    return xp.where(xp.isfinite(losses.min(axis)), losses.argmin(axis), -1)
