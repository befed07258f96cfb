"""Answering a formula from a frequency table, at a cost of its rows for each level."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.backend.elementary import log
from jtail.backend.routes import zero_nan_cotangent
from jtail.backend.sorting import count_positive, rows
from jtail.contract.statistics import Arrays, Point, Running, Statistic
from jtail.data.empirical.counted import CountedTail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.evaluation.paths import SampleSource, nudge


class TableSource(SampleSource):
    """A `Source` on a `CountedTail`. Every mean comes from its definition."""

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

    def threshold(self) -> Array:
        return rows(self.sample.values, self._entry)

    def excess(self, i: Array) -> Array:
        i = jnp.atleast_2d(i)
        value = self.sample.value_at(i) - self.threshold()
        return jnp.where((i >= 1) & (i <= self.k + 1), value, jnp.nan)

    def excesses(self) -> Array:
        inside = self.exists & (self.sample.levels <= self._entry)
        return jnp.where(inside, self.sample.values[:-1] - self.threshold(), 0)

    def _run(self, statistic: Running) -> Arrays:
        return statistic.finish(self._means(statistic))

    def _means(self, statistic: Statistic) -> Arrays:
        sample = self.sample
        k = self.k
        usable = self._usable(statistic)
        logs = sample.logs
        values = self._values_for(statistic)
        log_threshold = rows(logs, self._entry)
        threshold = rows(values, self._entry)

        def terms(piece: Arrays) -> Arrays:
            before, through, log_value, value = piece
            count = jnp.where(usable, jnp.minimum(through, k) - before, 0)
            inside = count > 0
            i = (before + (count + 1) / 2).clip(1, k)
            lengths = log_value - log_threshold, value - threshold
            log_excess, excess = (
                zero_nan_cotangent(jnp.where(inside, length, 1)) for length in lengths
            )
            point = Point(i, k, log_excess, excess, jnp.nan * i, jnp.nan * i, log(k / i))
            return tuple(jnp.where(inside, count * term, 0) for term in statistic.terms(point))

        sums = self._add_up(terms, (*sample.rank_range, logs, values))
        return tuple(jnp.where(usable, total / k, 1) for total in sums)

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
