"""Where 0 is put, so that methods on logarithms serve data wherever they lie."""

from jax import Array

from jtail.backend.portable import stop_gradient
from jtail.backend.types import BySample, Real
from jtail.data.empirical.tail import EmpiricalTail

FEWEST_POSITIVES = 20
"""With fewer values above its origin, no method chooses its own threshold."""

_LEAST_SHARE = 0.4
"""Of the values that are used. Data that are symmetric about 0 keep that origin."""

_FARTHEST = 2
"""The origin lies at most so many of the values' spreads below them."""
_BULK = 0.05, 0.97
"""The shares of the values above the two ends of that spread."""


def lowest_used(sample: EmpiricalTail) -> BySample:
    """The value above which a sample is fitted: 0, unless too few values are positive."""
    xp = sample.xp
    wanted = xp.maximum(xp.floor(_LEAST_SHARE * sample.size), FEWEST_POSITIVES)
    count = xp.minimum(wanted, sample.n_held - 1).clip(1)
    floor = sample.value_at(count[None] + 1)[0]
    least_used = sample.value_at(sample.n_above(floor[None]).clip(1))[0]
    return xp.where(least_used > 0, 0, floor)


def measured_from(sample: EmpiricalTail, origin: Real, floor: Real) -> EmpiricalTail:
    """The sample less an origin, with 0 for every value that is not above the floor."""
    return sample.mapped(lambda x: sample.xp.where(x <= floor, 0, x - origin).clip(0))


def origin_near(sample: EmpiricalTail, floor: BySample) -> BySample:
    """For the values above a floor: 0, unless they reach below that or lie far above it."""
    xp = sample.xp
    count = sample.n_above(floor[None]).astype(sample.dtype)
    ranks: Array = xp.concatenate([xp.ceil(share * count) for share in _BULK]).clip(1)
    high, low = sample.value_at(stop_gradient(ranks))
    nearest = xp.where(high > low, low - _FARTHEST * (high - low), -xp.inf)
    return xp.maximum(xp.minimum(floor, 0), nearest)
