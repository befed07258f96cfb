"""A statistic's means under the limit law, and how they respond to A and to one more observation.

Each integral is cut wherever a term has a step or a kink. The cuts move with what is
differentiated, so a step has its true derivative.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend import jaxprs
from jtail.backend.elementary import largest_exponent
from jtail.backend.loops import scan
from jtail.backend.types import Tree
from jtail.contract.statistics import Arrays, Point, Running, Statistic
from jtail.theory.law import LIMIT_LEVEL, LimitLaw

_SEARCHED = np.geomspace(1e-7, 36, 256)
_CUTS_FOR_A_SWITCH = 2
_IDLE_CUT = 0.75

Points = Callable[[Array], Point]
"""The point at each distance r above the threshold."""


def slope(function: Callable[[Array], Tree], at: Array) -> Tree:
    """The derivative of a function of one number."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


@jax.jit
def point(
    law: LimitLaw, start: Array, r: Array, lift: Array | None = None, drop: Array | None = None
) -> Point:
    """The point r above a threshold at `start`.

    An observation added further up moves its value `lift`·e^r further, and the threshold by `drop`.
    """
    moved = 0 if lift is None else lift * jnp.exp(r)
    upper = law.rise(start, r + moved)
    lower = 0.0 if drop is None else law.rise(start, drop)
    unit = law.quantile(start)
    k = jnp.asarray(LIMIT_LEVEL, r.dtype)
    far = jnp.minimum(upper, 0.45 * largest_exponent(r.dtype))  # so that a weight can undo it
    excess = unit * (jnp.expm1(upper) - jnp.expm1(lower))
    spacing = law.local_index(start + r + moved) * (1 + moved)
    return Point(
        k * jnp.exp(-r), k, upper - lower, excess, spacing, spacing * unit * jnp.exp(far), r
    )


class _Brackets(NamedTuple):
    """Distances between which a switch changes sign."""

    low: Array
    high: Array
    is_real: Array


class Means:
    """A statistic at one threshold, under a law with no second order."""

    def __init__(self, statistic: Statistic, law: LimitLaw, start: Array) -> None:
        self.statistic = statistic
        self.law = law
        self.start = start
        self._switches = jax.jit(jax.vmap(lambda at: jaxprs.switches(self._terms, at)))
        self._crossings = None if isinstance(statistic, Running) else self._search()

    def _terms(self, at: Point) -> Arrays:
        terms = self.statistic.terms(at)
        like = at.log_rank
        return tuple(jnp.broadcast_to(term, like.shape).astype(like.dtype) for term in terms)

    def _plain(self, r: Array) -> Point:
        return point(self.law, self.start, r)

    def _own_switches(self, points: Points, r: Array) -> Array:
        """The j-th switch of the terms at each distance in the j-th column of r."""
        each = self._switches(jax.vmap(points)(r.ravel()))
        return jnp.diagonal(each.reshape(*r.shape, -1), axis1=1, axis2=2)

    def _search(self) -> tuple[Array, Array] | None:
        """The first few distances at which each switch changes sign, and which of them are real."""
        one = Point(*[self.start[None]] * len(Point._fields))
        if not (count := jax.eval_shape(self._switches, one).size):
            return None
        grid = jnp.asarray(_SEARCHED, self.start.dtype)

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
        graded = not isinstance(self.statistic, Running)
        r, weights = self.law.rule.pieces(jnp.append(0, ends), graded)
        weights = weights * jnp.exp(-r)
        return tuple((weights * term).sum() for term in self._terms(points(r)))

    def _integral(self, points: Points) -> Arrays:
        cuts = self.cuts(points)
        rule = self.law.rule
        nodes = rule.half_line(cuts.dtype)
        if not len(cuts):
            return tuple(map(rule.mean, self._terms(points(nodes))))
        far = (jnp.exp(-cuts[-1]) * rule.mean(t) for t in self._terms(points(cuts[-1] + nodes)))
        return tuple(map(jnp.add, self._over_pieces(points, cuts), far))

    def values(self) -> Arrays:
        return self._integral(self._plain)

    def with_bias(self) -> tuple[Arrays, Arrays]:
        """The means, and their derivatives in A."""

        def at(a: Array) -> Arrays:
            return self._integral(lambda r: point(self.law.but(a=a), self.start, r))

        return jax.jvp(at, (self.law.zero,), (self.law.zero + 1,))

    def influence(self, means: Arrays, height: Array) -> Arrays:
        """Their derivatives in the mass of an observation this far above the threshold."""
        law = self.law
        start = self.start
        zero = self.law.zero
        if not self.statistic.ranked:  # It joins the mean, and the threshold moves up.
            trends = slope(lambda s: self._integral(lambda r: point(law, start + s, r)), zero)
            added = self._terms(self._plain(height))
            return tuple(
                new - mean + trend for new, mean, trend in zip(added, means, trends, strict=True)
            )

        # Each value below it moves up a place while its rank stays, and one spacing is split.
        def below(lift: Array) -> Arrays:
            def points(r: Array) -> Point:
                return point(law, start, r, lift=lift)

            return self._over_pieces(
                points, jnp.append(jnp.minimum(self.cuts(points), height), height)
            )

        def split(share: Array) -> Arrays:
            at = self._plain(height)
            spacings = {
                f: (1 - share) * getattr(at, f) for f in ("scaled_log_spacing", "scaled_spacing")
            }
            return self._terms(at._replace(**spacings))

        def threshold(drop: Array) -> Arrays:
            return self._integral(lambda r: point(law, start, r, drop=drop))

        parts = (slope(part, zero) for part in (below, split, threshold))
        return tuple(a + b + c for a, b, c in zip(*parts, strict=True))
