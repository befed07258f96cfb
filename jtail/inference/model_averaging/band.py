"""The band about the empirical tail, within which the fitted curve is kept.

The square root of a count of exceedances has a standard error of ½, whatever its size. So the band
and its knots are laid out evenly in √rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.data.empirical.tail import EmpiricalTail
from jtail.numerics import loops
from jtail.numerics.portable import cummax, log_ratio
from jtail.numerics.types import BySample, Float

FEWEST_BEYOND = 10
"""Wherever so many values lie beyond x, a fit must agree with their share."""
MOST_BEYOND_THE_THRESHOLD = 200
"""Up to this level, the knots lie within one standard error of each other."""
_KNOTS = 25
_HALF_WIDTH = 0.75  # 1.5 standard errors

ByKnot = Float[Array, "knots *samples"]


class Band(NamedTuple):
    """The least and the most that ln(x/threshold) may be, at some depths."""

    depth: ByKnot
    least: ByKnot
    most: ByKnot


def band_beyond(sample: EmpiricalTail, k: BySample, threshold: BySample) -> Band:
    """From the threshold, which k values exceed, to where the data are too few to bind a curve."""
    xp = sample.xp
    first = xp.sqrt(k)
    last = xp.minimum(math.sqrt(FEWEST_BEYOND) - _HALF_WIDTH, first)
    steps = xp.linspace(0, 1, _KNOTS, dtype=k.dtype).reshape((-1,) + (1,) * k.ndim)
    roots = first + steps * (last - first)

    def rise_at(roots: ByKnot, value_at: Callable[[Array], Array], otherwise: float) -> ByKnot:
        rank = xp.round(roots**2).clip(1)
        binds = (rank <= k) & (sample.events_among(rank) >= FEWEST_BEYOND)
        binds &= xp.isfinite(value_at(rank))  # An open bucket has no upper edge.
        value = xp.where(binds, value_at(rank), threshold)
        return xp.where(binds, log_ratio(value, threshold), otherwise)

    # The mass is that of the nearest whole rank, in proportion.
    whole = xp.round(roots**2).clip(1)
    mass = sample.mass(whole) * roots**2 / whole

    half_width = _HALF_WIDTH * xp.sqrt(sample.design_effect(whole))
    return Band(
        depth=cummax(log_ratio(mass[:1], mass)),
        least=rise_at(roots + half_width, sample.value_at, -xp.inf),
        most=rise_at((roots - half_width).clip(0), sample.most_at, xp.inf),
    )


def corrections(rise: ByKnot, band: Band) -> ByKnot:
    """What must be added to a curve. Where it meets the band's edge, it goes on from there."""

    def follow(correction: Array, room: tuple[Array, Array]) -> tuple[Array, Array]:
        correction = jnp.clip(correction, *room)
        return correction, correction

    return loops.scan(follow, jnp.zeros_like(rise[0]), (band.least - rise, band.most - rise))[1]
