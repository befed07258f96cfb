"""The default fit's tail: the posterior, kept as a table over the depth past the threshold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.inference.model_averaging.belief import Belief
from jtail.numerics.elementary import box_cox
from jtail.numerics.portable import namespace
from jtail.numerics.types import Float, Scalar, WithBounds, record

ByLineAndKnot = Float[Array, "3 knots"]

_THRESHOLD_CORRELATION = 0.5
"""With the rise's error, since the values below the threshold set both. It is a Pareto law's."""


class _Lines(NamedTuple):
    """ln(x/threshold) as a broken line in depth: for the estimate, and for its two bounds."""

    depth: Array
    rise: ByLineAndKnot
    slope: ByLineAndKnot
    """From each knot onwards."""


@record
class AveragedTail:
    """A `TailModel` whose ln x is linear in depth between the rows of a table."""

    belief: Belief
    n_modelled: Array
    has_valley: Array
    """How many values the laws describe, and whether those are a group above a valley."""
    origin: Array
    threshold: Array
    """Measured from the origin, as x is below."""
    depth: Array
    rise: Array
    """At each depth, the posterior's ln(x/threshold)."""
    log_sds: Array
    """The spreads of its logarithm, below and above."""
    correction: Array
    """What is added to the rise, to keep it close to the data."""
    least_rise: Array
    slope: Array
    """The local index at the threshold."""
    k: Array
    """How many independent values would fix the threshold as well."""

    @property
    def heavy_probability(self) -> Array:
        return self.belief.heavy

    @property
    def bounded_probability(self) -> Array:
        return self.belief.bounded

    def gamma_interval(self, z: Array) -> Array:
        return self.belief.interval(z)

    @property
    def _ends(self) -> Array:
        return (self.belief.gamma < 0) | self.belief.is_truncated

    @property
    def endpoint(self) -> Array:
        xp = namespace(self)
        last_rise = self._lines(xp.zeros_like(self.threshold)).rise[0, -1]
        return xp.where(self._ends, self.origin + self.threshold * xp.exp(last_rise), xp.inf)

    @property
    def scale_of_excesses(self) -> Array:
        return self.threshold * self.slope

    def _rises(self, z: Scalar) -> ByLineAndKnot:
        xp = namespace(self, z)
        signs = xp.array([[-1], [1]], self.rise.dtype)
        half_widths = self.rise * xp.expm1((signs * z * self.log_sds).clip(max=20))
        # The threshold errs too, by the local index over √k.
        of_threshold = z * self.slope / xp.sqrt(self.k)
        shared = xp.abs(half_widths) + _THRESHOLD_CORRELATION * of_threshold
        half_widths = xp.hypot(shared, (1 - _THRESHOLD_CORRELATION**2) ** 0.5 * of_threshold)
        rise = self.rise + self.correction
        low, high = rise + signs * half_widths
        estimate = xp.maximum(rise, self.least_rise)
        return xp.stack([estimate, xp.maximum(low, self.least_rise), xp.maximum(high, estimate)])

    def _final_slopes(self, last_in_table: WithBounds, z: Scalar) -> WithBounds:
        """Past the table the slope is γ if that is positive, 0 if the tail ends, or as it was."""
        xp = namespace(self, z)
        gammas = xp.append(self.belief.gamma, self.gamma_interval(z))
        slopes = xp.where(gammas == 0, last_in_table, xp.maximum(gammas, 0))
        slope, low, high = slopes
        slope = slope * ~self._ends
        return xp.stack([slope, xp.minimum(slope, low), xp.maximum(slope, high)])

    def _lines(self, z: Scalar) -> _Lines:
        xp = namespace(self, z)
        # One more knot in front lets a bound reach below the threshold.
        depth = xp.append(-1, self.depth)
        rise = self._rises(z)
        rise = xp.hstack([rise[:, :1] - self.slope, rise])
        # A running maximum keeps each line from falling.
        rise = xp.where(depth[:, None] <= depth, rise[:, :, None], -xp.inf).max(1)
        lengths = xp.diff(depth)
        slopes = xp.diff(rise) / xp.where(lengths > 0, lengths, 1)
        final = self._final_slopes(slopes[:, -1], z)
        return _Lines(depth, rise, xp.hstack([slopes, final[:, None]]))

    def value(self, t: Array, z: Array) -> Array:
        """Unlike other models' it takes an array of depths too, whose axes then come last."""
        xp = namespace(self, t, z)
        lines = self._lines(z)
        t = t[..., None, None]
        passed = (lines.depth[1:] <= t).sum(-1, keepdims=True)
        is_piece = xp.arange(len(lines.depth)) == passed
        rises = xp.where(is_piece, lines.rise + lines.slope * (t - lines.depth), 0).sum(-1)
        return self.origin + self.threshold * xp.exp(xp.moveaxis(rises, -1, 0))

    def depth_of(self, x: Array, z: Array) -> Array:
        lines = self._lines(z)
        rise = jnp.log((x - self.origin) / self.threshold)
        # Tied values make a flat piece, which rounding must not hide from their own value.
        rounding = 8 * jnp.finfo(rise.dtype).eps * (1 + jnp.abs(rise))
        passed = (lines.rise[:, 1:] <= rise + rounding).sum(1, keepdims=True)
        is_piece = jnp.arange(len(lines.depth)) == passed
        piece = _Lines(*(jnp.where(is_piece, field, 0).sum(1) for field in lines))
        is_rising = piece.slope > 0
        further = (rise - piece.rise) / jnp.where(is_rising, piece.slope, 1)
        return jnp.where(is_rising, piece.depth + further, jnp.inf)

    def mean_beyond(self, t: Array, z: Array) -> Array:
        # The mean is ∫ x(d) e^{−(d − t)} dd over the depths d > t: an exponential on each piece.
        lines = self._lines(z)
        start = jnp.maximum(lines.depth, t)
        integrand = jnp.exp(lines.rise + lines.slope * (start - lines.depth) - (start - t))
        lengths = jnp.diff(start)
        pieces = integrand[:, :-1] * box_cox(lines.slope[:, :-1] - 1, lengths)
        in_table = jnp.where(lengths > 0, pieces, 0).sum(1)
        is_finite = lines.slope[:, -1] < 1
        past_table = integrand[:, -1] / jnp.where(is_finite, 1 - lines.slope[:, -1], 1)
        mean = self.origin + self.threshold * (in_table + past_table)
        return jnp.where(is_finite, mean, jnp.inf)
