"""What an estimator's formula may ask about the tail."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.contract import statistics
from jtail.contract.statistics import Arrays, Statistic
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import SecondOrder
from jtail.numerics.portable import known
from jtail.numerics.roots import root_between, root_near
from jtail.numerics.types import DType, Numbers, Real, Tree, Whole


class Requirements(NamedTuple):
    """How much of a sample a formula reads. A dry run finds it out, so no author declares it."""

    scale: float = 1.0
    offset: int = 0
    """At level k it looks no further down than level scale·k + offset, unless `whole`."""
    whole: bool = False
    positives: bool = False
    """Whether it must know how many values are positive."""

    size: bool = False
    """Whether it asks for n."""
    exceedance: bool = False
    """Whether it asks for the probability of exceeding the threshold."""

    second_order: bool = False
    estimates_second_order: bool = False
    single_spacings: bool = False
    """Whether it may be nonlinear in a spacing."""
    median: bool = False
    paths: bool = False
    """Whether it holds an array over all levels, for each point of its grid."""
    passes: int = 0
    """Roughly how many times it goes over the top values at each level, for want of recurrences."""
    totals: int = 0
    """Roughly how many running totals over the levels it keeps, for each point of its grid."""
    averages: bool = False
    """Whether one level's estimate needs those of all the levels above."""
    shifts: bool = False
    """Whether it moves the origin."""
    by_rank: bool = False
    """Whether it sums over single ranks, in a way that the rows of a table cannot stand for."""
    arrays: int = 0
    """1 if it reads the excesses as an array, and 2 if it reads their counts too."""
    vmap_scalar: bool = False
    """Whether it must be given single numbers, since its arithmetic does not broadcast."""

    @property
    def every_value(self) -> bool:
        """Whether a frequency table must be written out for it."""
        return self.by_rank or self.averages or self.arrays == 1

    def n_top_for(self, k: Whole) -> int | None:
        """How many order statistics serve these levels; None for all, as when k is traced."""
        levels = known(k)
        if self.whole or not levels.size:
            return None
        return math.ceil(self.scale * int(levels.max())) + self.offset + 1


@runtime_checkable
class HasFormula(Protocol):
    """An `Estimator`, as a formula sees another."""

    def on(self, tail: "Tail") -> Array: ...


@runtime_checkable
class SecondOrderSource(Protocol):
    """A rule that estimates ρ and β₂, such as `jtail.second_order`."""

    def on_sample(self, sample: EmpiricalTail) -> SecondOrder: ...


Formula = HasFormula | Callable[["Tail"], Array]
"""An estimator, or a plain function of a `Tail`."""
SecondOrderGiven = SecondOrder | SecondOrderSource


class Source(Protocol):
    """Whatever answers a `Tail`: samples, the limit law, or a recording of answers."""

    def level(self) -> Array: ...
    def size(self) -> Array: ...
    def threshold(self) -> Array: ...
    def excess(self, i: Array) -> Array: ...
    def excesses(self) -> Array: ...
    def excess_counts(self) -> Arrays: ...
    def exceeding(self) -> Array: ...
    def event_share(self) -> tuple[Array, Array]: ...
    def statistic(self, statistic: Statistic) -> Arrays: ...
    def vmap_scalar(self, formula: Partial, needs: Requirements) -> Array: ...
    def at(self, formula: Partial, scale: float, offset: int) -> Array: ...
    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array: ...
    def shifted(self, formula: Partial, q: Array) -> Array: ...
    def pilot(self, formula: Partial, k: Array) -> Array: ...
    def positives(self) -> Array: ...
    def second_order(self, given: SecondOrderGiven) -> SecondOrder: ...
    def drift(self, second_order: SecondOrder) -> Array: ...

    def for_each_sample(self, function: Callable[..., Tree], *values: Array) -> Tree: ...


def _on(estimator: HasFormula, tail: "Tail") -> Array:
    return estimator.on(tail)


def as_formula(estimator: Formula) -> Partial:
    """An estimator, or a plain function of a `Tail`, as a callable pytree."""
    return Partial(_on, estimator) if isinstance(estimator, HasFormula) else Partial(estimator)


class Tail:
    """The k largest values X_1 ≥ … ≥ X_k of a sample, over the threshold X_{k+1}.

    A formula asks its `Tail` for statistics and combines them with `jax.numpy`, as if each were
    one number. jtail supplies the batch, the grid and the levels, or the limit law. Below,
    V_i = ln(X_i/X_{k+1}). Every answer costs O(1) a level unless it says otherwise, and is NaN
    where it is undefined.
    """

    def __init__(
        self, source: Source, dtype: DType, scalar: bool = False, limit: "Tail | None" = None
    ) -> None:
        self._source = source
        self._dtype = dtype
        self._scalar = scalar
        self._limit = limit  # On the limit law, the tail for a declared `limit=`.

    def _term(self, f: Callable[..., Array]) -> Callable[..., Array]:
        return jnp.vectorize(f) if self._scalar else f

    def _real(self, value: Numbers | Sequence[Real]) -> Array:
        return jnp.asarray(value, self._dtype)

    @property
    def k(self) -> Array:
        """The level, as a float."""
        return self._source.level()

    @property
    def n(self) -> Array:
        """The size of the sample, as a float."""
        return self._source.size()

    @property
    def positives(self) -> Array:
        """How many of the n values are positive."""
        return self._source.positives()

    @property
    def exceedance(self) -> Array:
        """The probability of exceeding the threshold: k/n, or Kaplan and Meier's if censored."""
        return self._source.exceeding() / self.n

    def uncensored(self) -> tuple[Array, Array]:
        """The share of the k values that are not censored, and whether it is alike among them."""
        return self._source.event_share()

    @property
    def threshold(self) -> Array:
        """X_{k+1}."""
        return self._source.threshold()

    def excess(self, i: Whole) -> Array:
        """X_i − X_{k+1}, for a whole number i from 1 to k + 1 that grows in step with k."""
        return self._source.excess(self._real(i))

    def excesses(self) -> Array:
        """Every X_i − X_{k+1} in one descending array, which zeros fill up, at a cost of O(k).

        The limit law has no such array, so theory needs the estimator's `limit=`.
        """
        return self._source.excesses()

    def excess_counts(self) -> Arrays:
        """How many values each entry of `excesses` stands for, and how many uncensored ones.

        A formula that asks this reads a frequency table row by row.
        """
        return self._source.excess_counts()

    def log_moment(self, order: int) -> Array:
        """M_order, the mean of V_i^order."""
        return self.log_moments(order)[-1]

    def log_moments(self, order: int) -> Arrays:
        """M_1, …, M_order, at the cost of the last alone."""
        return self._source.statistic(statistics.LogMoments(_order(order)))

    def excess_norms(self, order: int) -> Arrays:
        """(mean of (X_i − X_{k+1})^j)^{1/j}, for j = 1, …, order."""
        return self._source.statistic(statistics.ExcessNorms(_order(order)))

    def weighted_excesses(self) -> Arrays:
        """The means of X_i − X_{k+1}, plain and with weights (i − 1)/(k − 1)."""
        return self._source.statistic(statistics.WeightedExcesses())

    def mean_of_order(self, p: Real) -> Array:
        """(1 − 1/T)/p, where T is the mean of exp(p V_i). A p that depends on k costs O(k)."""
        return self._source.statistic(statistics.MeanOfOrder(self._real(p)))[0]

    def shortfalls(self) -> Arrays:
        """The mean L of 1 − X_{k+1}/X_i, and M_1 − L without its cancellation."""
        return self._source.statistic(statistics.Shortfalls())

    def quantile_plot_means(self) -> Arrays:
        """The means of V_i, L_i, V_i L_i and L_i², where L_i = ln((k + 1)/i)."""
        return self._source.statistic(statistics.QuantilePlot())

    def weighted_spacings(self, a: Real) -> Arrays:
        """The means of w_i i ln(X_i/X_{i+1}) and of w_i = (i/k)^{−a}, for a < 1.

        An a that depends on k costs O(k).
        """
        return self._source.statistic(statistics.WeightedSpacings(self._real(a)))

    def mean(self, f: Callable[[Array], Array]) -> Array:
        """The mean of f(V_i), at a cost of O(k)."""
        term = self._term(f)
        return self._source.statistic(statistics.Mean(lambda at: term(at.log_excess), False))[0]

    def rank_mean(self, f: Callable[[Array, Array], Array]) -> Array:
        """The mean of f(V_i, i/k), at a cost of O(k)."""
        term = self._term(f)
        mean = statistics.Mean(lambda at: term(at.log_excess, at.i / at.k), True)
        return self._source.statistic(mean)[0]

    def mean_of(self, f: Callable[[statistics.At], Array]) -> Array:
        """The mean of f(at) over the k values, at a cost of O(k).

        `at.rank` is the whole number i, `at.log_excess` is V_i, `at.excess` is X_i − X_{k+1}, and
        `at.scaled_log_spacing` is i ln(X_i/X_{i+1}).
        """
        return self._source.statistic(statistics.MeanOf(f, self.k, self._scalar))[0]

    def spacing_mean(self, weight: Callable[[Array], Array], logarithmic: bool = True) -> Array:
        """The mean of weight(i/k) i ln(X_i/X_{i+1}), at a cost of O(k).

        If not `logarithmic`, the spacings are X_i − X_{i+1}.
        """
        return self._source.statistic(statistics.SpacingMean(self._term(weight), logarithmic))[0]

    def root(
        self,
        equation: Callable[[Array], Array],
        low: Real | None = None,
        high: Real | None = None,
        *,
        start: Numbers | Sequence[Real] | None = None,
    ) -> Array:
        """The x where `equation(x)`, which may ask about the tail, is zero.

        With `low` and `high`, x is one number between them, and NaN unless the equation differs
        in sign there. With `start`, x is a vector of unknowns, and there are as many equations.
        Newton's method then solves them, and gives NaN if it does not converge. Either root is
        differentiated implicitly.
        """
        if start is None and low is not None and high is not None:
            root = root_between(
                lambda x: self._real(equation(x)), self._real(low), self._real(high)
            )
        elif start is not None and low is None and high is None:
            root = self._root_near(equation, self._real(start))
        else:
            raise TypeError("give root both low and high, or else start")
        if self._limit is not None:
            equation(root)  # Outside the search's loop, the limit law can note where it breaks.
        return root

    def _root_near(self, equation: Callable[[Array], Array], start: Array) -> Array:
        def equations(x: Array) -> Array:
            values = self._real(equation(x.reshape(start.shape)))
            if values.size != start.size:
                raise TypeError(f"root has {start.size} unknowns, but {values.size} equations")
            return values.ravel()

        return root_near(equations, start.ravel()).reshape(start.shape)

    def apart(self, formula: Partial, needs: Requirements) -> Array:
        """A formula that does not broadcast. `Estimator.on` asks this when it must."""
        return self._source.vmap_scalar(formula, needs)

    def at(self, estimator: Formula, scale: float = 1.0, offset: int = 0) -> Array:
        """An estimator, or a function of a `Tail`, at level ⌊scale·k⌋ + offset."""
        return self._source.at(as_formula(estimator), float(scale), offset)

    def average(self, estimator: Formula, u: Real | None = None, statistic: str = "mean") -> Array:
        """Its mean, or its median in O(log n), over the levels ⌈uk⌉ < j ≤ k; by default all."""
        start = None if u is None else self._real(u)
        return self._source.average(as_formula(estimator), start, statistic)

    def shifted(self, estimator: Formula, q: Real) -> Array:
        """Its value on the excesses over the (⌊nq⌋ + 1)-th smallest value."""
        return self._source.shifted(as_formula(estimator), self._real(q))

    def pilot(self, estimator: Formula, k: Whole) -> Array:
        """Its value at one level k for each sample. Theory treats that as known."""
        return self._source.pilot(as_formula(estimator), self._real(k))

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        """ρ and β₂, from a `SecondOrder` or a rule such as `jtail.second_order`."""
        return self._source.second_order(given)

    def drift(self, second_order: SecondOrder) -> Array:
        """c(k) = β₂ (n/k)^ρ, where n counts the positive values."""
        return self._source.drift(second_order)


def _order(order: int) -> int:
    if not isinstance(order, int) or order < 1:
        raise TypeError(
            f"the order of a moment must be a positive Python int, not {order!r}. Declare such a "
            "parameter in estimator(static=...), or use tail.mean for a real power"
        )
    return order


def is_on_a_model(tail: Tail) -> bool:
    """Whether it is a model's own tail, which can pass for a frequency table of excesses."""
    return getattr(tail._source, "has_excesses", False) is True


def tail_for_limit(tail: Tail, needed: Requirements) -> Tail | None:
    """The tail to give a declared `limit=`, or None if this one can answer the formula itself."""
    if needed.arrays == 2 and is_on_a_model(tail):
        return None
    return tail._limit


def for_each_sample(tail: Tail, function: Callable[..., Tree], *values: Array) -> Tree:
    """A dear function of single numbers that do not vary with the level, such as pilots.

    It is worked out once for each sample, and the formula around it still broadcasts.
    """
    return tail._source.for_each_sample(function, *values)
