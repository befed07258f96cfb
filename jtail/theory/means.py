"""A statistic's means under a law, and how they respond to A and to one more observation.

Each integral is cut wherever a term has a step or a kink. The cuts move with what is
differentiated, so a step has its true derivative.
"""

import copy
import functools
from collections.abc import Callable, Iterable
from functools import partial
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.contract.statistics import Arrays, Point, Running, Statistic
from jtail.numerics import jaxprs
from jtail.numerics.loops import scan
from jtail.numerics.running import add
from jtail.numerics.types import Real, Tree
from jtail.theory.law import LimitLaw
from jtail.theory.quadrature import Quadrature

_CUTS_FOR_A_SWITCH = 2
_IDLE_CUT = 0.75

Points = Callable[[Array], Point]
"""The point at each distance r above the threshold."""


class TailLaw(Protocol):
    """The limit law, or a model's own."""

    is_singular: ClassVar[bool]

    @property
    def rule(self) -> Quadrature: ...

    def point(
        self, start: Array, r: Array, lift: Array | None = None, drop: Array | None = None
    ) -> Point: ...


def slope(function: Callable[[Array], Tree], at: Array) -> Tree:
    """The derivative of a function of one number."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


class _Brackets(NamedTuple):
    """Distances between which a switch changes sign."""

    low: Array
    high: Array
    is_real: Array


class Means:
    """A statistic at one threshold."""

    def __init__(self, statistic: Statistic, law: TailLaw, start: Array) -> None:
        self.statistic = statistic
        self.law = law
        self.start = start
        self._switches = jax.jit(jax.vmap(lambda at: jaxprs.switches(self._terms, at)))
        self._crossings = None if isinstance(statistic, Running) else self._search()

    def at(self, start: Array) -> "Means":
        """Move to a threshold so near that the terms break in about the same places."""
        moved = copy.copy(self)
        moved.start = start
        return moved

    @property
    def has_breaks(self) -> bool:
        return self._crossings is not None

    def _terms_given(self, at: Point, exponential: Real = 1.0) -> Arrays:
        """A scaled spacing is its mean times a standard exponential variable."""
        terms = self.statistic.terms(
            at._replace(scaled_log_spacing=at.scaled_log_spacing * exponential)
        )
        like = at.log_rank
        return tuple(jnp.broadcast_to(term, like.shape).astype(like.dtype) for term in terms)

    def _over_spacings(self, at: Point, factor: Callable[[Array], Real]) -> Arrays:
        """The mean of each term times a factor, over that variable."""
        nodes, weights = self.law.rule.exponential(self.start.dtype)
        terms = jax.vmap(partial(self._terms_given, at), out_axes=-1)(nodes)
        return tuple((term * (weights * factor(nodes))).sum(-1) for term in terms)

    def _terms(self, at: Point) -> Arrays:
        if self.statistic.random_spacings:
            return self._over_spacings(at, jnp.ones_like)
        return self._terms_given(at)

    def spacing_residuals(self, height: Array, exponential: Array) -> Arrays:
        """What one spacing adds to the terms, beyond their regression on it.

        The regression's part moves the values too, and `influence` holds it. The rest is noise
        that is uncorrelated with every value.
        """
        at = self._plain(height)
        means = self._terms(at)
        slopes = self._over_spacings(at, lambda e: e - 1)
        eps = float(jnp.finfo(self.start.dtype).eps)
        residuals = []
        for term, mean, rate in zip(self._terms_given(at, exponential), means, slopes, strict=True):
            residual = term - mean - rate * (exponential - 1)
            rounding = eps**0.6 * (jnp.abs(mean) + jnp.abs(rate) * (1 + exponential))
            residuals.append(jnp.where(jnp.abs(residual) > rounding, residual, 0))
        return tuple(residuals)

    def _plain(self, r: Array) -> Point:
        return self.law.point(self.start, r)

    def _own_switches(self, points: Points, r: Array) -> Array:
        """The j-th switch of the terms at each distance in the j-th column of r."""
        each = self._switches(jax.vmap(points)(r.ravel()))
        return jnp.diagonal(each.reshape(*r.shape, -1), axis1=1, axis2=2)

    def _search(self) -> tuple[Array, Array] | None:
        """The first few distances at which each switch changes sign, and which of them are real."""
        one = Point(*[self.start[None]] * len(Point._fields))
        if not (count := jax.eval_shape(self._switches, one).size):
            return None
        grid = jnp.asarray(np.geomspace(1e-7, 36, self.law.rule.searched), self.start.dtype)

        def narrow(brackets: _Brackets, is_first: Array) -> tuple[_Brackets, None]:
            steps = jnp.linspace(0, 1, len(grid), dtype=grid.dtype)[:, None, None]
            within = brackets.low + (brackets.high - brackets.low) * steps
            r = jnp.where(is_first, grid[:, None, None], within)
            switches = self._own_switches(self._plain, r.reshape(-1, count)).reshape(r.shape)
            is_positive = lax.stop_gradient(switches) > 0
            # At first, bracket j takes the j-th change of sign. Later each holds just one.
            skipped = jnp.where(is_first, jnp.arange(_CUTS_FOR_A_SWITCH)[:, None], 0)
            cell = (jnp.cumsum(is_positive[1:] != is_positive[:-1], 0) <= skipped).sum(0)[None]
            narrowed = _Brackets(
                low=jnp.take_along_axis(r, cell, 0, mode="clip")[0],
                high=jnp.take_along_axis(r, cell + 1, 0, mode="clip")[0],
                is_real=jnp.where(is_first, cell[0] < len(grid) - 1, brackets.is_real),
            )
            return narrowed, None

        zeros = jnp.zeros((_CUTS_FOR_A_SWITCH, count), grid.dtype)
        brackets, _ = scan(narrow, _Brackets(zeros, zeros, zeros > 0), jnp.arange(4) == 0)
        return jnp.where(brackets.is_real, brackets.low, _IDLE_CUT), brackets.is_real

    def cuts(self, points: Points | None = None) -> Array:
        """The distances at which the terms break, in order. The usual statistics have none."""
        if self._crossings is None:
            return self.start[None][:0]

        def newton(r: Array) -> Array:
            switches = functools.partial(self._own_switches, points or self._plain)
            miss, rate = jax.jvp(switches, (r,), (jnp.ones_like(r),))
            moves = real & (rate != 0)
            return r - jnp.where(moves, miss, 0) / jnp.where(moves, rate, 1)

        r, real = self._crossings
        return jnp.sort(newton(newton(r)).ravel())  # Two steps make the second derivative right.

    def _over_pieces(self, points: Points, ends: Array) -> Arrays:
        graded = self.law.is_singular or not isinstance(self.statistic, Running)
        r, weights = self.law.rule.pieces(jnp.append(0, ends), graded)
        weights = weights * jnp.exp(-r)
        return tuple((weights * term).sum() for term in self._terms(points(r)))

    def _integral(self, points: Points, further_cut: Array | None = None) -> Arrays:
        cuts = self.cuts(points)
        if further_cut is not None:
            cuts = jnp.sort(jnp.append(cuts, further_cut))
        rule = self.law.rule
        nodes = rule.half_line(cuts.dtype)
        if not len(cuts):
            return tuple(map(rule.mean, self._terms(points(nodes))))
        far = (jnp.exp(-cuts[-1]) * rule.mean(t) for t in self._terms(points(cuts[-1] + nodes)))
        return tuple(map(jnp.add, self._over_pieces(points, cuts), far))

    def values(self) -> Arrays:
        return self._integral(self._plain)

    def over_ranks(self, ranks: Callable[[Point], Iterable[tuple[Array, Point]]]) -> Arrays:
        """The means if each value may have several ranks, which come with their probabilities."""
        rule = self.law.rule
        at = self._plain(rule.half_line(self.start.dtype))
        weighted = [[chance * t for t in self._terms(point)] for chance, point in ranks(at)]
        return tuple(rule.mean(jnp.stack(terms).sum(0)) for terms in zip(*weighted, strict=True))

    def with_bias(self, law: LimitLaw) -> tuple[Arrays, Arrays]:
        """The means, and their derivatives in the limit law's A."""

        def at(a: Array) -> Arrays:
            return self._integral(partial(law.but(a=a).point, self.start))

        return jax.jvp(at, (law.zero,), (law.zero + 1,))

    def _split_spacing(self, height: Array) -> Arrays:
        """An added observation takes its share of the spacing that it falls in."""

        def split(share: Array) -> Arrays:
            at = self._plain(height)
            return self._terms(
                at._replace(
                    scaled_log_spacing=(1 - share) * at.scaled_log_spacing,
                    scaled_spacing=(1 - share) * at.scaled_spacing,
                )
            )

        return slope(split, jnp.zeros_like(self.start))

    def _joining(self, means: Arrays, height: Array) -> Arrays:
        added = self._terms(self._plain(height))
        return tuple(new - mean for new, mean in zip(added, means, strict=True))

    def influence(self, means: Arrays, height: Array) -> Arrays:
        """The means' derivatives in the mass of an observation this far above the threshold."""
        point = self.law.point
        start = self.start
        zero = jnp.zeros_like(start)
        if not self.statistic.ranked:  # It joins the mean, and the threshold moves up.
            trends = slope(lambda s: self._integral(partial(point, start + s)), zero)
            return add(self._joining(means, height), trends)

        # Each value below it moves up a place while its rank stays.
        def below(lift: Array) -> Arrays:
            points = partial(point, start, lift=lift)
            ends = jnp.append(jnp.minimum(self.cuts(points), height), height)
            return self._over_pieces(points, ends)

        def threshold(drop: Array) -> Arrays:
            return self._integral(partial(point, start, drop=drop))

        return add(add(slope(below, zero), self._split_spacing(height)), slope(threshold, zero))

    def influence_given_threshold(self, means: Arrays, height: Array) -> Arrays:
        """As `influence`, if it takes its mass from the others, so that the threshold stays."""
        if not self.statistic.ranked:
            return self._joining(means, height)

        # Every value moves down by the mass, and those below the observation move up a place.
        def moved(mass: Array) -> Arrays:
            def points(r: Array) -> Point:
                return self.law.point(self.start - mass, r, jnp.where(r < height, mass, 0), mass)

            return self._integral(points, further_cut=height)

        return add(slope(moved, jnp.zeros_like(self.start)), self._split_spacing(height))
