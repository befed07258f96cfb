"""Answering a formula from a model's own tail, at a finite n and k.

The value of rank i has on average the probability i/(n + 1) of being exceeded. Given the threshold,
the k values above it are independent draws from the model, so every mean is an integral.

One observation of the sample can be singled out, and put at a chosen log period. As its `mass` goes
from 0 to 1, every answer goes from its centre to what that observation would make of it.

The centre is a typical sample, and not an average one: it lacks the values so large that most
samples have none of them. Those weigh heavily in a high moment, so this matters at a small k.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jtail.contract.statistics import Arrays, Statistic
from jtail.contract.tail import Formula, Requirements, SecondOrderGiven, Tail, as_formula
from jtail.data.per_sample import SecondOrder
from jtail.numerics import jaxprs
from jtail.numerics.elementary import nudge
from jtail.numerics.running import add
from jtail.numerics.types import Real, Tree
from jtail.theory.limit import NoLimit
from jtail.theory.means import Means
from jtail.theory.model_law import ModelLaw

_LEVELS_IN_A_PIECE = 8
_EXCESSES = 24

_ABSENT = 1 / 3
"""The expected number of the values that the centre lacks. It was set on Pareto samples, where it
brings the spreads of H_p and of the moment estimators within 4% at k = 100."""
_ABSENT_HEIGHTS, _ABSENT_WEIGHTS = np.polynomial.laguerre.laggauss(2)


def _log_period(n: Array, k: Array) -> Array:
    """ln((n + 1)/(k + 1)), that of the threshold X_{k+1}."""
    return jnp.log1p((n - k) / (k + 1))


@runtime_checkable
class RuleOnModel(Protocol):
    """A rule for ρ and β₂ that can run on a model, as `jtail.second_order` can."""

    @property
    def has_branches(self) -> bool: ...
    def on_model(self, at: Callable[..., Array], branch: Real) -> SecondOrder: ...
    def on_branches(self, at: Callable[..., Array], place: Array) -> Array: ...


@dataclasses.dataclass
class ModelOutline:
    """What integrating over the sample's observations must allow for."""

    log_periods: list[Array]
    """Where the effect of one may jump or bend."""
    random_spacings: bool = False

    choice: "tuple[ModelSource, RuleOnModel] | None" = None
    """A rule that takes one of two branches in each sample, and the source that met it."""

    trace: object = dataclasses.field(default_factory=jaxprs.current_trace)


@dataclasses.dataclass(frozen=True)
class ModelSource:
    """A `Source` on a model."""

    law: ModelLaw
    n: Array
    k: Array
    boundary: Array
    """The log period beyond which an observation is among the top k."""

    zero: Array
    """That of the value 0, or 0 if every value is positive."""

    added: Array | None = None
    """The log period of the observation that is singled out, if one is."""
    mass: Array | float = 0.0
    absence: Array | float = 1.0
    """How far those large values are taken out: from 0 for an average sample to 1."""
    exponential: Array | None = None
    """If given, no observation moves. The spacing at `added` takes this multiple of its mean."""
    branch: Array | float = 0.0
    """Which of its two branches a rule for ρ takes."""
    above_origin: Array | None = None
    """How many values are left, once an origin has been subtracted."""
    noting: ModelOutline | None = None

    has_excesses: ClassVar[bool] = True

    @staticmethod
    def of(law: ModelLaw, n: Array, k: Array) -> "ModelSource":
        return ModelSource(law, n, k, _log_period(n, k), law.log_period_of_zero(k.dtype))

    def but(self, **fields: Tree) -> "ModelSource":
        return dataclasses.replace(self, **fields)

    def evaluate(self, formula: Partial) -> Array:
        dtype = self.k.dtype
        plain = Tail(self, dtype, scalar=True)
        value = formula(Tail(self, dtype, scalar=True, limit=plain))
        exists = (self.k >= 1) & (self.k < self.size())
        return jnp.where(exists, jnp.asarray(value, dtype), jnp.nan)

    @property
    def _outline(self) -> ModelOutline | None:
        """The one being drawn up, unless a loop or a transformation lies between."""
        at_hand = self.noting is not None and self.noting.trace == jaxprs.current_trace()
        return self.noting if at_hand else None

    def _note(self, log_period: Array) -> None:
        outline = self._outline
        if outline is not None and not any(log_period is seen for seen in outline.log_periods):
            outline.log_periods.append(log_period)

    def _at_level(self, k: Array, centre: Array | None = None) -> "ModelSource":
        """The source at level k. `centre` is the level at mass 0, if the observation moves it."""
        boundary = _log_period(self.n, k if centre is None else centre)
        self._note(boundary)
        return self.but(k=k, boundary=boundary)

    def _mass_above(self, log_period: Array) -> Array | float:
        if self.added is None:
            return 0.0
        return jnp.where(self.added > log_period, self.mass, 0)

    @property
    def _moves_values(self) -> bool:
        return self.added is not None and self.exponential is None

    @property
    def _start(self) -> Array:
        """The threshold's log period. The other observations make room for the one singled out."""
        if not self._moves_values:
            return self.boundary
        above = self._mass_above(self.boundary)
        below = jnp.maximum(self.n - self.k - (self.mass - above), 0.25)
        return jnp.log1p(below / (self.k + 1 - above))

    @property
    def _share(self) -> Array:
        """The observation's weight in a mean. On average k + 1 lie past the boundary."""
        return self._mass_above(self.boundary) * lax.rsqrt(self.k * (self.k + 1))

    @property
    def _height(self) -> Array:
        if self.added is None:
            return jnp.ones_like(self.k)
        return jnp.where(self.added > self.boundary, self.added - self.boundary, 1)

    @property
    def _typical_top(self) -> Array:
        """The height above the threshold past which the centre lacks its values."""
        return jnp.log((self.k + 1) / _ABSENT)

    def level(self) -> Array:
        return self.k

    exceeding = level

    def size(self) -> Array:
        return self.n if self.above_origin is None else self.above_origin

    def positives(self) -> Array:
        if self.above_origin is not None:
            return self.above_origin
        zero = self.zero
        self._note(zero)
        share = jnp.exp(-zero)
        centre = (self.n + 1) * share - 1
        if not self._moves_values:
            return centre
        return centre + jnp.where(zero > 0, self._mass_above(zero) - self.mass * share, 0)

    def threshold(self) -> Array:
        return self.law.quantile(self._start)

    def excess(self, i: Array) -> Array:
        value = self._at_level(i - 1).threshold() - self.threshold()
        return jnp.where((i >= 1) & (i <= self.k + 1), value, jnp.nan)

    def _as_a_table(self) -> tuple[Array, Array]:
        """The heights of a quadrature, from the top down, and the counts that they stand for."""
        # It ends not far above the sample's largest value, as a search in its units expects.
        top = jnp.log(self.k) + 4
        x, widths = np.polynomial.legendre.leggauss(_EXCESSES)
        heights = top * jnp.asarray((1 + x) / 2, top.dtype)
        is_absent = jax.nn.sigmoid(4 * (heights - self._typical_top))
        weights = (
            jnp.asarray(widths, top.dtype) * jnp.exp(-heights) * (1 - self.absence * is_absent)
        )
        share = self._share if self._moves_values else 0 * top
        heights = jnp.append(heights, jnp.minimum(self._height, top + 2))
        counts = self.k * jnp.append((1 - share) * weights / weights.sum(), share)
        order = jnp.argsort(-heights)
        return heights[order], counts[order]

    def excesses(self) -> Array:
        return self.law.quantile(self._start + self._as_a_table()[0]) - self.threshold()

    def excess_counts(self) -> Arrays:
        counts = self._as_a_table()[1]
        return counts, counts

    def event_share(self) -> tuple[Array, Array]:
        return jnp.ones_like(self.k), jnp.array(True)

    def vmap_scalar(self, formula: Partial, needs: Requirements) -> Array:
        if needs.arrays == 1:
            raise NoLimit("the formula reads tail.excesses(), so theory needs its limit= declared")
        return self.evaluate(formula)

    def for_each_sample(self, function: Callable[..., Tree], *values: Array) -> Tree:
        return function(*values)

    def statistic(self, statistic: Statistic) -> Arrays:
        if self.noting is not None:
            self.noting.random_spacings |= statistic.random_spacings
        law = self.law.but(k=self.k)
        means = Means(statistic, law, self.boundary).at(self._start)
        # Two ranks would smear a step, which the quadrature could then not place.
        is_smooth_in_rank = statistic.ranked and not means.has_breaks
        values = means.over_ranks(law.binomial_ranks) if is_smooth_in_rank else means.values()
        # Take the large values out, and put the observation in.
        dtype = self.k.dtype
        heights = self._typical_top + jnp.asarray(_ABSENT_HEIGHTS, dtype)
        shares = -self.absence * jnp.asarray(_ABSENT * _ABSENT_WEIGHTS, dtype) / (self.k + 1)
        if self._moves_values:
            heights = jnp.append(heights, self._height)
            # The others make room for it, so that the result is still a mean, even at k = 1.
            shares = jnp.append((1 - self._share) * shares, self._share)
        influences = jax.vmap(partial(means.influence_given_threshold, values))(heights)
        values = add(values, tuple((shares * influence).sum() for influence in influences))

        if self.exponential is not None and statistic.random_spacings:
            residuals = means.spacing_residuals(self._height, self.exponential)
            values = add(values, tuple(self._share * residual for residual in residuals))
        return statistic.finish(values)

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        k = scale * self.k
        if scale != 1:  # The level is whole, yet it keeps its slope in k, for an optimiser.
            k += lax.stop_gradient(jnp.floor(k * (1 + nudge(k.dtype))) - k)
        return self._at_level(k + offset).evaluate(formula)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        if statistic != "mean":
            return jnp.nan * self.k
        # The sum over whole levels is an integral between half levels, here in ln(level).
        first = 0 * self.k if u is None else jnp.ceil(u * (1 - nudge(u.dtype)) * self.k)
        low = first + 0.5
        high = self.k + 0.5
        self._at_level(first + 1)
        # The observation counts only at the levels below its own rank, so cut there.
        rank = high if self.added is None else (self.n + 1) * jnp.exp(-self.added) - 1
        ends = jnp.log(jnp.stack([low, jnp.clip(rank, low, high), high]))
        logs, weights = self.law.rule._replace(order=_LEVELS_IN_A_PIECE).pieces(ends)
        weights *= jnp.exp(logs)
        levels = jnp.maximum(jnp.exp(logs), 1)
        values = jax.vmap(lambda k: self._at_level(k).evaluate(formula))(levels)
        return (weights * values).sum() / weights.sum()

    def shifted(self, formula: Partial, q: Array) -> Array:
        size = self.size()
        above = size - jnp.floor(q * (1 + nudge(q.dtype)) * size) - 1
        origin = self.law.origin + self._at_level(above).threshold()
        return self.but(law=self.law.but(origin=origin), above_origin=above).evaluate(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        return self._at_level(jnp.floor(k)).evaluate(formula)

    def at_level_of_positives(self, formula: Formula, level_of: Callable[[Array], Array]) -> Array:
        """A formula's value at a level that moves smoothly with the number of positive values."""
        usual_positives = self.but(added=None).positives()
        real = level_of(usual_positives)
        # If that number is random, the floor takes off a half on average.
        centre = jnp.where(usual_positives < self.size() - 0.5, real - 0.5, jnp.floor(real))
        moved = centre + (level_of(self.positives()) - real)
        return self._at_level(moved, centre).evaluate(as_formula(formula))

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        if isinstance(given, SecondOrder):
            return given
        if not isinstance(given, RuleOnModel):
            raise NoLimit(f"theory cannot run the rule {given} on a model")
        if given.has_branches and (outline := self._outline):
            outline.choice = self, given
        return given.on_model(self.at_level_of_positives, self.branch)

    def drift(self, second_order: SecondOrder) -> Array:
        return second_order.beta * (self.positives() / self.k) ** second_order.rho
