"""Answering a formula from samples, at many levels at once."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jtail.contract.statistics import Arrays, LogMoments, Point, Running, Statistic, Step
from jtail.contract.tail import Requirements, SecondOrderGiven, Source, Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.grid import has_whole_parameters, is_whole_parameter
from jtail.data.per_sample import SecondOrder
from jtail.evaluation.deep_levels import log_moments_at
from jtail.evaluation.scalars import on_each
from jtail.numerics.elementary import log, moderate_exp, nudge
from jtail.numerics.loops import over_batch
from jtail.numerics.reductions import down_ranks
from jtail.numerics.routes import nominal, zero_nan_cotangent
from jtail.numerics.running import accumulate, cumsum
from jtail.numerics.sorting import rows
from jtail.numerics.types import Real, Tree
from jtail.numerics.windows import window


class _Asked(NamedTuple):
    """One question to a source, and its answer."""

    arguments: tuple[Tree, ...]
    answer: Tree


class Recorder:
    """A source that passes each question on and notes the answer."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.tape: list[_Asked] = []

    def __getattr__(self, question: str) -> Callable[..., Tree]:
        def ask(*arguments: Tree) -> Tree:
            self.tape.append(_Asked(arguments, getattr(self._source, question)(*arguments)))
            return self.tape[-1].answer

        return ask


class Replay:
    """A source that gives prepared answers in turn, whatever it is asked."""

    def __init__(self, answers: Iterable[Tree]) -> None:
        self._answers = iter(answers)

    def __getattr__(self, question: str) -> Callable[..., Tree]:
        return lambda *arguments: next(self._answers)


def has_recurrence(statistic: object) -> TypeGuard[Running]:
    """Whether this is a statistic that can be updated from one level to the next."""
    return isinstance(statistic, Running) and jnp.ndim(statistic.parameter) < 2


def steps(sample: EmpiricalTail) -> Step:
    """The move to each level from the one before."""
    return Step(sample.levels.astype(sample.dtype), sample.log_spacings, sample.spacings)


class Standing(NamedTuple):
    """Where an entry stands among the k largest values."""

    is_among: Array
    weight: Real
    rank: Array
    log_rank: Array
    """ln(k/rank)."""


class SampleSource:
    """A `Source` on samples. Answers that vary with the level have two axes, others one."""

    def __init__(self, sample: EmpiricalTail, k: Array | None = None) -> None:
        self.sample = sample
        self._every_level = k is None
        k = sample.levels if k is None else k.astype(jnp.int32)
        self.exists = (k >= 1) & (k < sample.n_entries[None])
        self.k = jnp.clip(k, 1, len(sample.values) - 1)

    def evaluate(self, formula: Partial) -> Array:
        """Run a formula, so that an undefined value makes no gradient NaN but its own."""
        recorder: Any = Recorder(self)
        defined = self.exists & jnp.isfinite(formula(Tail(recorder, self.sample.dtype)))
        # Backwards, 0 × NaN would leak into the sums that all levels share. Replaying the
        # formula behind a `where` drops it; forwards, XLA merges the two passes.
        formula, answers = jax.tree.map(
            lambda a: a if is_whole_parameter(a) else jnp.where(defined, a, lax.stop_gradient(a)),
            (formula, [entry.answer for entry in recorder.tape]),
            is_leaf=is_whole_parameter,
        )
        replay: Any = Replay(answers)
        value = formula(Tail(replay, self.sample.dtype))
        return jnp.where(defined, value, jnp.nan).astype(self.sample.dtype)

    def _at(self, k: Array) -> "SampleSource":
        return SampleSource(self.sample, k)

    def _at_level(self, path: Array) -> Array:
        return path if self._every_level else rows(path, self.k - 1)

    def _usable(self, statistic: Statistic) -> Array:
        """Mark the levels whose threshold exists and, if need be, has a logarithm."""
        return (
            self.exists & (self.k < self.sample.held_positives)
            if statistic.logarithmic
            else self.exists
        )

    def level(self) -> Array:
        return self.k.astype(self.sample.dtype)

    def size(self) -> Array:
        return jnp.maximum(self.sample.size, 1).astype(self.sample.dtype)

    def positives(self) -> Array:
        return jnp.maximum(self.sample.positives, 1).astype(self.sample.dtype)

    def threshold(self) -> Array:
        return self._at_threshold(self.sample.values)

    def _over_threshold(self, values: Array) -> Array:
        """The excesses, or NaN where XLA has read a tiny difference or a tiny threshold as 0."""
        threshold = self.threshold()
        excess = values - threshold
        floats = jnp.finfo(self.sample.dtype)
        largest = self.sample.values[:1]
        is_all_tiny = (largest > 0) & (largest < floats.tiny / floats.eps)
        is_lost = ((excess == 0) & (values != threshold)) | (is_all_tiny & (threshold == 0))
        return jnp.where(is_lost, jnp.nan, excess)

    def excess(self, i: Array) -> Array:
        index = jnp.atleast_2d(i).astype(jnp.int32) - 1
        value = self._over_threshold(rows(self.sample.values, index))
        return jnp.where((index >= 0) & (index <= self.k), value, jnp.nan)

    def excesses(self) -> Array:
        inside = self.exists & (self.sample.levels <= self.k)
        return jnp.where(inside, self._over_threshold(self.sample.values[:-1]), 0)

    @classmethod
    def for_one(cls) -> "type[SampleSource]":
        """The kind of source for one level of one sample."""
        return OneSampleSource

    def vmap_scalar(self, formula: Partial, needs: Requirements) -> Array:
        values = on_each(self.for_one(), self.sample, self.k, formula, needs)
        if has_whole_parameters(formula):
            # The levels share such a parameter, so an undefined one would make all of its gradient
            # NaN. A defined level stands in for it, in a second pass.
            defined = self.exists & jnp.isfinite(lax.stop_gradient(values))
            k = jnp.where(defined, self.k, jnp.where(defined, self.k, 1).max(0, keepdims=True))
            again = on_each(self.for_one(), self.sample, k, formula, needs)
            values = jnp.where(defined, again, jnp.nan)
        return jnp.where(self.exists, values, jnp.nan).astype(self.sample.dtype)

    def excess_counts(self) -> Arrays:
        before, through = self.sample.rank_range
        counts = (jnp.minimum(through, self.level()) - before).clip(0)[:-1]
        return counts, jnp.where(self.sample.is_event[:-1], counts, 0)

    def exceeding(self) -> Array:
        return self.sample.mass(self.k)

    def event_share(self) -> tuple[Array, Array]:
        return self.sample.event_share(self.k)

    def statistic(self, statistic: Statistic) -> Arrays:
        usable = self._usable(statistic)
        unit = self.sample.unit
        if isinstance(statistic, Running) and jnp.ndim(statistic.parameter):
            # A parameter estimated from the data may be undefined; keep that out of the sums.
            known = jnp.isfinite(statistic.parameter)
            statistic = copy.copy(statistic)
            usable = usable & known
            statistic.parameter = jnp.where(known, statistic.parameter, 0)
        values = (
            self._run(statistic)
            if has_recurrence(statistic)
            else statistic.finish(self._means(statistic))
        )
        return tuple(jnp.where(usable, v, jnp.nan) for v in statistic.in_units(values, unit))

    def _run(self, statistic: Running) -> Arrays:
        totals = accumulate(statistic, steps(self.sample))
        return statistic.read(jax.tree.map(self._at_level, totals), self.level())

    def _entries(self) -> tuple[Arrays, Array]:
        """What `_standing` needs to know of each entry, and what its spacing is scaled by."""
        ranks = self.sample.levels.astype(self.sample.dtype)
        return (ranks, log(ranks)), ranks

    def _standing(self, entry: Arrays) -> Standing:
        i, log_i = entry
        k = self.level()
        return Standing((i > 0) & (i <= k), 1.0, jnp.clip(i, 1, k), log(k) - log_i)

    def _total_weight(self) -> Array:
        return self.level()

    def _at_threshold(self, by_entry: Array) -> Array:
        return self._at_level(by_entry[1:])

    def _means(self, statistic: Statistic) -> Arrays:
        """The means from their definition, a few entries at a time."""
        sample = self.sample
        usable = self._usable(statistic)
        logs = sample.logs
        values = jnp.where(sample.present, sample.values, 0)
        values = values if statistic.in_data_units else sample.scaled
        log_threshold = self._at_threshold(logs)
        threshold = self._at_threshold(values)

        def terms(piece: Tree) -> Arrays:
            entry, log_value, value, *spacings = piece
            is_among, weight, rank, log_rank = self._standing(entry)
            inside = is_among & usable
            # Outside the tail a length of 1 keeps every term, and its derivative, finite.
            log_excess, excess, log_spacing, spacing = (
                zero_nan_cotangent(jnp.where(inside, length, 1))
                for length in (log_value - log_threshold, value - threshold, *spacings)
            )
            log_rank = jnp.where(inside, log_rank, 0)
            point = Point(rank, self.level(), log_excess, excess, log_spacing, spacing, log_rank)
            return tuple(jnp.where(inside, weight * term, 0) for term in statistic.terms(point))

        entries, scaling = self._entries()
        count = len(entries[0])
        spacings = [scaling * gaps for gaps in (sample.log_spacings, sample.spacings)]
        spacings = [jnp.pad(gaps, ((0, count - len(gaps)), (0, 0))) for gaps in spacings]
        sums = self._add_up(terms, (entries, logs[:count], values[:count], *spacings))
        return tuple(jnp.where(usable, total / self._total_weight(), 1) for total in sums)

    def _add_up(self, terms: Callable[[Tree], Arrays], inputs: Tree) -> Arrays:
        return down_ranks(terms, inputs, len(self.exists) * nominal(self.exists.shape[1]))

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        if scale == 1 and self._every_level and 0 <= offset < len(self.k):
            path = self.evaluate(formula)[offset:]
            return jnp.pad(path, ((0, offset), (0, 0)), constant_values=jnp.nan)
        k = (
            self.k
            if scale == 1
            else jnp.floor(scale * (1 + nudge(self.sample.dtype)) * self.level())
        )
        return self._at(k + offset).evaluate(formula)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        path = SampleSource(self.sample).evaluate(formula)
        if u is None and statistic == "mean":
            return self._at_level(cumsum(path)) / self.level()
        u = jnp.zeros((), path.dtype) if u is None else u
        low = jnp.ceil(u * (1 - nudge(u.dtype)) * self.level()).astype(jnp.int32)
        return jnp.where(u >= 0, window(path, low, self.k, statistic), jnp.nan)

    def shifted(self, formula: Partial, q: Array) -> Array:
        sample = self.sample
        # Peaks over a random threshold: Araújo Santos, Fraga Alves and Gomes (2006).
        below = jnp.floor(q * (1 + nudge(q.dtype)) * self.size()).astype(sample.size.dtype)
        above = sample.size - below - 1
        origin = rows(sample.values, above[None].astype(jnp.int32))
        count = jnp.where((q >= 0) & (above < sample.n_entries), above, 0).astype(jnp.int32)
        excesses = replace(EmpiricalTail.of(sample.values - origin, count, above), lift=sample.lift)
        return SampleSource(excesses, None if self._every_level else self.k).evaluate(formula)

    def _pilot_level(self, k: Array) -> Array:
        if k.ndim > 1:
            raise ValueError("a pilot's level must not depend on k; use tail.at for that")
        return k

    def pilot(self, formula: Partial, k: Array) -> Array:
        return PilotSource(self.sample, self._pilot_level(k)).evaluate(formula)[0]

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        rho, beta = given if isinstance(given, SecondOrder) else given.on_sample(self.sample)
        return SecondOrder(jnp.where(rho < 0, rho, jnp.nan), beta)

    def drift(self, second_order: SecondOrder) -> Array:
        log_period = jnp.log(self.positives()) - jnp.log(self.level())
        return second_order.beta * moderate_exp(second_order.rho * log_period)

    def for_each_sample(self, function: Callable[..., Tree], *values: Array) -> Tree:
        values = tuple(jnp.broadcast_arrays(*values))
        return over_batch(lambda each: function(*each), values)


class OneSampleSource(SampleSource):
    """The same at one level of one sample, where a mean needs no pieces."""

    def _add_up(self, terms: Callable[[Tree], Arrays], inputs: Tree) -> Arrays:
        return tuple(term.sum(0, keepdims=True) for term in terms(inputs))


class PilotSource(SampleSource):
    """The same at one level of each sample, with no path down to it if that can be avoided."""

    def __init__(self, sample: EmpiricalTail, k: Array) -> None:
        super().__init__(sample, jnp.where(jnp.isfinite(k), k, 0).astype(jnp.int32).reshape(1, -1))

    def _run(self, statistic: Running) -> Arrays:
        if type(statistic) is LogMoments:
            return log_moments_at(self.sample, self.k, len(statistic.powers))
        if statistic.bounded_terms:
            return statistic.finish(self._means(statistic))
        return super()._run(statistic)
