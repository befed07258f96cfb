"""The local index of a sample: the slope of its Pareto quantile plot, bin by bin."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jtail.data.empirical.tail import EmpiricalTail
from jtail.numerics.portable import log, log_ratio, namespace
from jtail.numerics.types import BySample, Float, Real

BINS = 26
_VARIANCE_IF_EMPTY = 1e8
_SHORTEST_LOG_PERIOD = 1e-3
_FEWEST_FOR_A_DESIGN_EFFECT = 50

ByBin = Float[Array, "bins *samples"]
ByEdge = Float[Array, "edges *samples"]


class BinnedSlopes(NamedTuple):
    """Bins of the positive values, from the body up the first axis, and their edges."""

    log_index: ByBin
    """An unbiased estimate of the logarithm of the local index."""
    variance: ByBin
    """Its variance. It is vast for a bin with no data."""
    value: ByEdge
    above: ByEdge
    """How many values exceed each edge, without those in a bucket that starts at it."""
    level: ByEdge
    """The same with those."""
    mass: ByEdge
    """n times the probability of exceeding it. That is `level`, for plain data."""
    log_period: ByEdge
    """Its expected −ln s, where s is the share of the positive values above it."""

    @property
    def filled(self) -> Array:
        return self.variance < _VARIANCE_IF_EMPTY


class _Polygammas(NamedTuple):
    digamma_less_log: Array
    """ψ(x) − ln x."""
    trigamma: Array


def _polygammas(x: Array) -> _Polygammas:
    """For x ≥ 1, to seven digits: three steps of the recurrences, then the asymptotic series."""
    first, second, third, y = (1 / (x + j) for j in range(4))
    # Abramowitz and Stegun, 6.3.18 and 6.4.12, at x + 3 = 1/y.
    digamma = -y / 2 - y**2 / 12 + y**4 / 120 - y**6 / 252
    trigamma = y + y**2 / 2 + y**3 / 6 - y**5 / 30 + y**7 / 42
    return _Polygammas(
        digamma_less_log=log_ratio(x + 3, x) - first - second - third + digamma,
        trigamma=first**2 + second**2 + third**2 + trigamma,
    )


def _sum_of_reciprocals(low: Array, high: Array) -> Array:
    """Σ 1/i over low ≤ i < high."""
    corrections = _polygammas(high).digamma_less_log - _polygammas(low).digamma_less_log
    return log_ratio(high, low) + corrections


def _sum_of_squared_reciprocals(low: Array, high: Array) -> Array:
    """Σ 1/i² over low ≤ i < high."""
    return _polygammas(low).trigamma - _polygammas(high).trigamma


def _log_mean_weight(sample: EmpiricalTail, rank: Array) -> Real:
    """That of the values down to a rank. It is 0 unless the rows are weighted."""
    if not sample.is_weighted:
        return 0.0
    rank = sample.xp.minimum(rank, sample.xp.maximum(sample.size, 1))
    weight = sample.weight_of(rank)
    return log(sample.xp.where(weight > 0, weight / rank, 1))


def _design_effects(sample: EmpiricalTail, rank: ByEdge) -> Real:
    """What unequal weights multiply the variance of each bin's log index by."""
    if not sample.is_weighted:
        return 1.0
    xp = sample.xp

    def relative_variance(weight: ByEdge, square: ByEdge) -> ByBin:
        """Of the weight in a bin over the weight above it, by the delta method."""
        is_filled = (weight[:-1] > weight[1:]) & (weight[1:] > 0)
        within = xp.where(is_filled, weight[:-1] - weight[1:], 1)
        above = xp.where(is_filled, weight[1:], 1)
        of_within = (square[:-1] - square[1:]) / within**2
        of_ratio = xp.where(is_filled, of_within + square[1:] / above**2, 1)
        # The bin's length in log period is ln(1 + that ratio).
        return of_ratio * (within / (within + above) / xp.log1p(within / above)) ** 2

    weighted = relative_variance(sample.weight_of(rank), sample.squared_weight_of(rank))
    own = weighted / relative_variance(rank, rank)
    # The few rows of a top bin may have like weights by chance.
    pooled_ranks = xp.minimum(xp.maximum(rank[:-1], _FEWEST_FOR_A_DESIGN_EFFECT), rank[:1])
    return xp.maximum(own, sample.design_effect(pooled_ranks))


def edge_ranks(count: BySample) -> ByEdge:
    """Even steps of a logit: geometric in the tail, and closer again in the body."""
    xp = namespace(count)
    start = 6
    end = 1.25 * count + 6

    def logit(rank: Array) -> Array:
        return log((rank + start) / (end - rank))

    top = logit(xp.ones_like(count))
    bottom = logit(0.97 * count)
    steps = xp.linspace(1, 0, BINS + 1, dtype=count.dtype).reshape((-1,) + (1,) * count.ndim)
    odds = xp.exp(top + steps * (bottom - top))
    return xp.maximum(xp.round((odds * end - start) / (1 + odds)), 1)


def binned_slopes(sample: EmpiricalTail, variance_inflation: Real = 1.0) -> BinnedSlopes:
    """The bins of each sample. Tied values all take their middle rank.

    By Rényi's (1953) representation, a bin's fall in ln X is the local index times Σ E_i/i over
    its events, with standard exponentials E_i. That sum is very nearly a gamma variable. Its
    shape, divided by the inflation that clusters bring, gives the bias and variance of its
    logarithm.
    """
    xp = sample.xp
    value = sample.event_at(edge_ranks(xp.maximum(sample.n_events, 1).astype(sample.dtype)))
    entries_through = sample.entries_above(value, strictly=False)
    above = sample.values_in(sample.entries_before_event(value)).astype(sample.dtype)
    through = sample.values_in(entries_through).astype(sample.dtype)
    rank = xp.maximum(sample.rank_among_ties(above, through), 1)
    level = sample.level_among_ties(above, through)
    value = xp.where((value > 0) & (sample.n_entries > 0), value, 1)

    def over_bounds_below(total: Callable[[Array, Array], Array]) -> ByEdge:
        """What the values below each edge that are no events would have added to a sum."""

        def by_entry() -> Array:
            first, last = sample.rank_range
            return total(first + 1, last + 1)

        return sample.sum_over_bounds(by_entry, entries_through)

    def log_period_between(low: Array, high: Array) -> Array:
        of_weights = _log_mean_weight(sample, high) - _log_mean_weight(sample, low)
        return _sum_of_reciprocals(low, high) + of_weights

    lost = over_bounds_below(log_period_between)
    lost_rows = over_bounds_below(_sum_of_reciprocals)
    lost_squares = over_bounds_below(_sum_of_squared_reciprocals)
    filled = rank[:-1] > rank[1:]
    mean = log_period_between(rank[1:], rank[:-1]) - xp.diff(lost, axis=0)
    filled &= mean > 0
    mean = xp.where(filled, mean, 1)
    variance = _sum_of_squared_reciprocals(rank[1:], rank[:-1]) - xp.diff(lost_squares, axis=0)
    variance = xp.where(filled, variance, 1)

    # The logarithm of a gamma variable of this shape has bias ψ − ln and variance ψ′.
    by_rows = xp.where(
        filled, _sum_of_reciprocals(rank[1:], rank[:-1]) - xp.diff(lost_rows, axis=0), 1
    )
    of_shape = _polygammas(xp.maximum(by_rows**2 / variance / variance_inflation, 1))
    fall = xp.where(filled, log_ratio(value[1:], value[:-1]), 1)
    log_index = log(fall / mean) - of_shape.digamma_less_log

    # The i-th largest of n standard exponentials has mean ψ(n + 1) − ψ(i).
    positives = xp.maximum(sample.positives, 1).astype(sample.dtype)
    log_period = log_ratio(positives + 0.5, rank) - _polygammas(rank).digamma_less_log - lost
    log_period += _log_mean_weight(sample, positives[None]) - _log_mean_weight(sample, rank)
    return BinnedSlopes(
        log_index=xp.where(filled, log_index, 0),
        variance=xp.where(
            filled, of_shape.trigamma * _design_effects(sample, rank), _VARIANCE_IF_EMPTY
        ),
        value=value,
        above=above,
        level=level,
        mass=sample.mass(level.clip(1)),
        log_period=xp.maximum(log_period, _SHORTEST_LOG_PERIOD),
    )
