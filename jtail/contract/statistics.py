"""Tail statistics: each a mean over the k largest values, and a way to update it in O(1).

`terms` is the definition, and the delta method integrates it. `leaf` and `merge` give the
same means at every level in O(n). They add terms of one sign only, so no digits cancel.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtail.numerics import running
from jtail.numerics.elementary import (
    NEAR_ZERO,
    box_cox,
    box_cox_near_zero,
    expm1,
    largest_exponent,
    polynomial,
)
from jtail.numerics.fused_scan import Shortcut
from jtail.numerics.reductions import over_batches
from jtail.numerics.running import add
from jtail.numerics.types import Real, Tree

Arrays = tuple[Array, ...]


class Point(NamedTuple):
    """One of the k largest values, seen from the threshold."""

    i: Array
    k: Array
    log_excess: Array
    """V = ln(X_i/X_{k+1})."""
    excess: Array
    """X_i − X_{k+1}."""
    scaled_log_spacing: Array
    """U = i ln(X_i/X_{i+1})."""
    scaled_spacing: Array
    """i (X_i − X_{i+1})."""
    log_rank: Array
    """ln(k/i)."""


class Step(NamedTuple):
    """The move from level k − 1 to level k."""

    k: Array
    log_spacing: Array
    """ln(X_k/X_{k+1})."""
    spacing: Array
    """X_k − X_{k+1}."""
    weight: Array | None = None
    """That of X_k, if the rows are weighted. Then k is the total weight so far."""

    @property
    def n_values(self) -> Array:
        """How many values X_k stands for."""
        return jnp.ones_like(self.k) if self.weight is None else self.weight

    def weighted(self, term: Array) -> Array:
        return term if self.weight is None else self.weight * term


class Statistic:
    """A function of means over the k largest values."""

    logarithmic = True
    """Whether it needs a positive threshold. If not, it is in the units of the data."""
    ranked = False
    """Whether its terms depend on the rank i as well as on the value."""
    linear_in_rank = False
    """Whether they do so linearly, so that tied values may all take their middle rank."""

    random_spacings = False
    """Whether its terms may be nonlinear in a spacing, whose whole law then counts in theory."""
    in_data_units = False
    """Whether its terms need the excesses as they are, since no unit can be put back afterwards."""

    def terms(self, point: Point) -> Arrays:
        """What is averaged."""
        raise NotImplementedError

    def finish(self, means: Arrays) -> Arrays:
        """The statistic, from the means of the terms."""
        return means

    def in_units(self, values: Arrays, unit: Array) -> Arrays:
        """The statistic of the data, from that of the data over `unit`; NaN if it underflows."""
        if self.logarithmic:
            return values
        return tuple(jnp.where((v != 0) & (v * unit == 0), jnp.nan, v * unit) for v in values)


class Running(Statistic):
    """A statistic with a recurrence; see `Recurrence` for `leaf`, `merge` and `advance`."""

    parameter: Any = 0.0
    """The recurrence holds only if this is the same at every level."""
    additive = True
    """Whether each part of a total only gains a term, made of the step and earlier parts."""
    bounded_terms = True
    """Whether the terms cannot overflow, so that they may stand in for the recurrence."""

    def leaf(self, step: Step) -> Tree:
        raise NotImplementedError

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        return add(upper, lower)

    def advance(self, total: Tree, step: Step) -> Tree:
        return self.merge(total, self.leaf(step))

    @property
    def arrays_on_a_gpu(self) -> int:
        """Roughly how many arrays over the levels a study of it stores, for sizing the chunks."""
        return 2 if self.additive else 5

    def in_parallel(self, steps: Step) -> Tree:
        return (running.by_sums if self.additive else running.by_tiles)(self, steps)

    def shortcut(self, steps: Step, falls: Array) -> "Shortcut | None":
        """Quicker forms of itself for a fused scan, if it has any. `falls` is ln(X_1/X_k)."""
        return None

    def read(self, total: Tree, k: Array) -> Arrays:
        """The statistic at level k, from the total of steps 1 … k."""
        raise NotImplementedError


class Mean(Statistic):
    """The mean of any term. It has no recurrence, so each level costs O(k)."""

    def __init__(self, term: Callable[[Point], Array], ranked: bool) -> None:
        self._term = term
        self.ranked = ranked

    def terms(self, point: Point) -> Arrays:
        return (self._term(point),)


class At:
    """One of the k largest values, as `Tail.mean_of` shows it.

    Attributes
    ----------
    rank
        i, a whole number from 1 at the largest value to k.
    log_excess
        ln(X_i/X_{k+1}).
    excess
        X_i − X_{k+1}.
    scaled_log_spacing
        i ln(X_i/X_{i+1}).
    """

    def __init__(self, point: Point, level: Array) -> None:
        self._point = point
        self._level = level
        self._read: set[str] = set()

    @property
    def rank(self) -> Array:
        self._read.add("rank")
        # On the limit law, a point's own k only stands in for the level.
        return jnp.where(self._level == self._point.k, self._point.i, self._share * self._level)

    @property
    def _share(self) -> Array:
        return self._point.i / self._point.k

    @property
    def log_excess(self) -> Array:
        self._read.add("log_excess")
        return self._point.log_excess

    @property
    def excess(self) -> Array:
        self._read.add("excess")
        return self._point.excess

    @property
    def scaled_log_spacing(self) -> Array:
        self._read.add("scaled_log_spacing")
        return self._point.scaled_log_spacing


class MeanOf(Statistic):
    """The mean of a function of an `At`. A trial call shows what that function reads."""

    def __init__(self, function: Callable[[At], Array], level: Array, is_scalar: bool) -> None:
        self._function = function
        self._level = level
        self._is_scalar = is_scalar
        trial = At(Point(*[jnp.ones_like(level)] * len(Point._fields)), level)
        function(trial)
        self.random_spacings = "scaled_log_spacing" in trial._read
        self.logarithmic = self.random_spacings or "log_excess" in trial._read
        self.ranked = self.random_spacings or "rank" in trial._read
        self.in_data_units = "excess" in trial._read

    def terms(self, point: Point) -> Arrays:
        def term(*fields: Array) -> Array:
            return jnp.asarray(self._function(At(Point(*fields), self._level)), point.k.dtype)

        return ((jnp.vectorize(term) if self._is_scalar else term)(*point),)

    def in_units(self, values: Arrays, unit: Array) -> Arrays:
        return values


class SpacingMean(Statistic):
    """The mean of the scaled spacings, each with a weight that depends on i/k."""

    ranked = True

    def __init__(self, weight: Callable[[Array], Array], logarithmic: bool) -> None:
        self._weight = weight
        self.logarithmic = logarithmic

    def terms(self, point: Point) -> Arrays:
        spacing = point.scaled_log_spacing if self.logarithmic else point.scaled_spacing
        return (self._weight(point.i / point.k) * spacing,)


class LogMoments(Running):
    """M_1 … M_order, the means of the powers of V."""

    def __init__(self, order: int) -> None:
        self.powers = range(1, order + 1)

    def terms(self, point: Point) -> Arrays:
        return tuple(point.log_excess**j for j in self.powers)

    def leaf(self, step: Step) -> Tree:
        return self._leaf(step.k, step.log_spacing)

    def _leaf(self, k: Array, gap: Array) -> Tree:
        return gap, tuple(k * gap**j for j in self.powers)

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        # The threshold falls by `gap`, so each upper V becomes V + gap: expand its powers. The
        # leaves hold the terms in gap alone, since each counts all k values above it.
        (upper_gap, sums) = upper
        (gap, lower_sums) = lower
        shifted = [
            sum((math.comb(j, m) * gap ** (j - m) * sums[m - 1] for m in range(1, j)), sums[j - 1])
            for j in self.powers
        ]
        return upper_gap + gap, add(tuple(shifted), lower_sums)

    def total(self, means: Arrays, k: Array) -> Tree:
        """The total of steps 1 … k, from the means of the terms there."""
        return jnp.zeros_like(means[0]), tuple(k * mean for mean in means)

    def read(self, total: Tree, k: Array) -> Arrays:
        return self.finish(tuple(power_sum / k for power_sum in total[1]))


class ExcessNorms(LogMoments):
    """The j-th root of the mean j-th power of X_i − X_{k+1}, for j = 1 … order."""

    logarithmic = False

    def terms(self, point: Point) -> Arrays:
        return tuple(point.excess**j for j in self.powers)

    def leaf(self, step: Step) -> Tree:
        return self._leaf(step.k, step.spacing)

    def finish(self, means: Arrays) -> Arrays:
        def root(mean: Array, j: int) -> Array:
            safe = jnp.where(mean == 0, 1, mean)
            return jnp.where(mean == 0, 0, jnp.sqrt(safe) if j == 2 else safe ** (1 / j))

        return means[0], *(root(mean, j) for j, mean in enumerate(means[1:], start=2))


class WeightedExcesses(Running):
    """The means of X_i − X_{k+1}, plain and with weights (i − 1)/(k − 1)."""

    logarithmic = False
    ranked = True
    linear_in_rank = True

    def terms(self, point: Point) -> Arrays:
        return point.excess, (point.i - 1) / jnp.maximum(point.k - 1, 1) * point.excess

    def leaf(self, step: Step) -> Tree:
        # A spacing is part of the k excesses above it, whose weights i − 1 add up to
        # k(k − 1)/2.
        return step.k * step.spacing, step.k * (step.k - 1) / 2 * step.spacing

    def read(self, total: Tree, k: Array) -> Arrays:
        return total[0] / k, total[1] / (k * jnp.maximum(k - 1, 1))


class _OrderTotal(NamedTuple):
    """The total of `MeanOfOrder` over some consecutive values."""

    n_values: Tree
    gap: Tree
    """How far ln X falls over them."""
    h: Array


class MeanOfOrder(Running):
    """(1 − 1/T)/p, where T is the mean of e^{pV}.

    The total is that very quantity, H, with 1/T = 1 − pH. Unlike the sum of e^{pV} it does
    not cancel near p = 0, does not overflow for large p, and is a single array to carry.
    """

    additive = bounded_terms = False
    arrays_on_a_gpu = 1

    def __init__(self, p: Array) -> None:
        self.parameter = p

    def shortcut(self, steps: Step, falls: Array) -> Shortcut:
        largest = over_batches(jnp.abs(self.parameter).max())
        too_far = (largest * steps.log_spacing >= NEAR_ZERO).any(1)
        by_weights = _ByWeights(self.parameter, falls)
        return Shortcut(
            usual=_FromTheTop(self.parameter, box_cox),
            quick=_FromTheTop(self.parameter, box_cox_near_zero),
            exact=~too_far,
            parallel=by_weights,
            parallel_holds=by_weights.holds(steps).all(),
        )

    def terms(self, point: Point) -> Arrays:
        p = self.parameter
        v = point.log_excess
        # `box_cox`, but from the one exponential, which the delta method differentiates thrice.
        power = jnp.exp(p * v)
        near = jnp.abs(p * v) < 0.1
        series = polynomial(
            jnp.where(near, p * v, 0), [1 / math.factorial(j) for j in range(1, 10)]
        )
        return jnp.where(near, v * series, power - 1) / jnp.where(near, 1, p), power

    def finish(self, means: Arrays) -> Arrays:
        return (means[0] / means[1],)

    def _box_cox(self, gap: Array) -> Array:
        return box_cox(-self.parameter, gap)

    def _lower_threshold(self, h: Array, gap: Array) -> Array:
        # Every V grows by the gap, which multiplies T by e^{p·gap}.
        # With h used once, XLA keeps the division that gives it in the same loop.
        rise = self._box_cox(gap)
        return rise + (1 - self.parameter * rise) * h

    def _next(self, h: Array, count: Array, gap: Array) -> Array:
        """H after one more value, at the threshold, and then a fall of the threshold."""
        return self._lower_threshold(count * h / (count + 1 - self.parameter * h), gap)

    def leaf(self, step: Step) -> _OrderTotal:
        return _OrderTotal(step.n_values, step.log_spacing, self._box_cox(step.log_spacing))

    def advance(self, total: _OrderTotal, step: Step) -> _OrderTotal:
        return _OrderTotal(
            n_values=total.n_values + step.n_values,
            gap=total.gap + step.log_spacing,
            h=self._next(total.h, total.n_values / step.n_values, step.log_spacing),
        )

    def merge(self, upper: _OrderTotal, lower: _OrderTotal) -> _OrderTotal:
        info = jnp.finfo(lower.h.dtype)
        upper_h = jnp.minimum(self._lower_threshold(upper.h, lower.gap), info.max * info.eps)
        # Each stretch weighs as its sum of e^{pV}, which is its count over 1 − pH.
        upper_weight = upper.n_values * jnp.maximum(1 - self.parameter * lower.h, info.eps)
        lower_weight = lower.n_values * jnp.maximum(1 - self.parameter * upper_h, info.eps)
        return _OrderTotal(
            n_values=upper.n_values + lower.n_values,
            gap=upper.gap + lower.gap,
            h=lower.h + (upper_h - lower.h) * (upper_weight / (upper_weight + lower_weight)),
        )

    def read(self, total: Tree, k: Array) -> Arrays:
        h = total.h
        # Once 1/T nears the point where `expm1` saturates, H has overflowed.
        overflow = self.parameter * h < -math.exp(0.95 * largest_exponent(h.dtype))
        return (jnp.where(overflow, jnp.inf, h),)


class _FromTheTop(MeanOfOrder):
    """The same where nothing is merged, so that H alone is carried."""

    def __init__(self, p: Array, transform: Callable[[Array, Array], Array]) -> None:
        self.parameter = p
        self._transform = transform

    def _box_cox(self, gap: Array) -> Array:
        return self._transform(-self.parameter, gap)

    def leaf(self, step: Step) -> Tree:
        return _OrderTotal(None, None, self._box_cox(step.log_spacing))

    def advance(self, total: Tree, step: Step) -> Tree:
        return _OrderTotal(None, None, self._next(total.h, step.k - 1, step.log_spacing))

    def read(self, total: Tree, k: Array) -> Arrays:
        return (total.h,)


class _ByWeights(MeanOfOrder):
    """The same from one cumulative sum, which a GPU compiles several times sooner than tiles.

    With weights w_i = (X_i/X_1)^p, H = S_k/W_k, where S_k = Σ_{j≤k} j w_j (1 − e^{−p d_j})/p
    and W_k = Σ_{j≤k} w_j = k w_k + p S_{k−1}. For p < 0 that last sum loses a factor of up to
    1 − pH in precision. So this form serves studies alone, whose noise is far larger.
    """

    def __init__(self, p: Array, falls: Array) -> None:
        self.parameter = p
        self._falls = falls

    def holds(self, steps: Step) -> Array:
        """Whether no weight overflows. Those that underflow, for p > 0, do no harm."""
        span = (self._falls + jnp.where(steps.log_spacing > 0, steps.log_spacing, 0)).max()
        return -self.parameter * span < 0.8 * largest_exponent(span.dtype)

    def in_parallel(self, steps: Step) -> _OrderTotal:
        p = self.parameter
        k, gaps, falls = running.in_wide_tiles((steps.k, steps.log_spacing, self._falls))
        weighted_rank = k * jnp.exp(-p * falls)
        terms = weighted_rank * self._box_cox(gaps)
        earlier = running.sums_before(terms)
        h = (earlier + terms) / (weighted_rank + p * earlier)
        return _OrderTotal(None, None, lax.collapse(h, 0, 2)[: len(steps.k)])


class Shortfalls(Running):
    """The means of l(V) = 1 − e^{−V} and of q(V) = V − l(V), which is nearly V²/2."""

    additive = False

    @staticmethod
    def _both(v: Array) -> Arrays:
        near = v < 0.3
        shortfall = -expm1(-v)
        series = polynomial(-jnp.where(near, v, 0), [1 / math.factorial(j) for j in range(2, 14)])
        return shortfall, jnp.where(near, v * v * series, v - shortfall)

    def terms(self, point: Point) -> Arrays:
        return self._both(point.log_excess)

    def leaf(self, step: Step) -> Tree:
        both = self._both(step.log_spacing)
        return step.n_values, both, tuple(map(step.weighted, both))

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        (count, upper_fall, sums) = upper
        (more, (shortfall, rest), lower_sums) = lower

        def lowered(both: Arrays, count: Real) -> Arrays:
            """l and q of V + d, summed over values, from those of V and of the fall d."""
            cross = both[0] * shortfall
            return both[0] - cross + count * shortfall, both[1] + cross + count * rest

        return count + more, lowered(upper_fall, 1), add(lowered(sums, count), lower_sums)

    def read(self, total: Tree, k: Array) -> Arrays:
        return tuple(part / k for part in total[2])


class QuantilePlot(Running):
    """The means of V, L, VL and L², where L = ln((k + 1)/i) is V's Pareto plotting position."""

    ranked = True

    def terms(self, point: Point) -> Arrays:
        v = point.log_excess
        position = jnp.log((point.k + 1) / point.i)
        return v, position, v * position, position**2

    def leaf(self, step: Step) -> Tree:
        d = step.log_spacing
        e = jnp.log1p(1 / step.k)
        return jnp.ones_like(step.k), d, e, (d, e, d * e, e * e)

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        # Over the lower stretch every upper V grows by d, and every L by e: expand the products.
        count, upper_d, upper_e, (v, position, product, square) = upper
        more, d, e, sums = lower
        shifted = (
            v + count * d,
            position + count * e,
            product + e * v + d * position + count * d * e,
            square + 2 * e * position + count * e * e,
        )
        return count + more, upper_d + d, upper_e + e, add(shifted, sums)

    def read(self, total: Tree, k: Array) -> Arrays:
        return tuple(part / k for part in total[3])


class WeightedSpacings(Running):
    """The means of (i/k)^{−a} U_i and of the weights (i/k)^{−a}, for a < 1."""

    ranked = True
    additive = False

    def __init__(self, a: Array) -> None:
        self.parameter = a

    def terms(self, point: Point) -> Arrays:
        weight = jnp.exp(self.parameter * point.log_rank)
        return weight * point.scaled_log_spacing, weight

    def leaf(self, step: Step) -> Tree:
        # From level k − 1 to k, every weight is multiplied by e^decay.
        decay = self.parameter * jnp.log1p(1 / jnp.maximum(step.k - 1, 1))
        spacing = step.k * step.log_spacing
        return decay, jnp.broadcast_arrays(spacing, decay)[0], jnp.ones_like(decay)

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        change = expm1(lower[0])
        sums = (old + (old * change + new) for old, new in zip(upper[1:], lower[1:], strict=True))
        return upper[0] + lower[0], *sums

    def read(self, total: Tree, k: Array) -> Arrays:
        return total[1] / k, total[2] / k
