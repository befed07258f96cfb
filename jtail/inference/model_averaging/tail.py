"""The default fit's tail: the posterior, kept as a table over the depth past the threshold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import box_cox
from jtail.backend.records import record
from jtail.backend.types import Float, Scalar, WithBounds
from jtail.inference.model_averaging.belief import Belief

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
        last_rise = self._lines(jnp.zeros_like(self.threshold)).rise[0, -1]
        return jnp.where(self._ends, self.origin + self.threshold * jnp.exp(last_rise), jnp.inf)

    @property
    def scale_of_excesses(self) -> Array:
        return self.threshold * self.slope

    def _rises(self, z: Scalar) -> ByLineAndKnot:
        signs = jnp.array([[-1], [1]], self.rise.dtype)
        half_widths = self.rise * jnp.expm1((signs * z * self.log_sds).clip(max=20))
        # The threshold errs too, by the local index over √k.
        of_threshold = z * self.slope * lax.rsqrt(self.k)
        shared = jnp.abs(half_widths) + _THRESHOLD_CORRELATION * of_threshold
        half_widths = jnp.hypot(shared, (1 - _THRESHOLD_CORRELATION**2) ** 0.5 * of_threshold)
        rise = self.rise + self.correction
        low, high = rise + signs * half_widths
        estimate = jnp.maximum(rise, self.least_rise)
        return jnp.stack([estimate, jnp.maximum(low, self.least_rise), jnp.maximum(high, estimate)])

    def _final_slopes(self, last_in_table: WithBounds, z: Scalar) -> WithBounds:
        """Past the table the slope is γ if that is positive, 0 if the tail ends, or as it was."""
        gammas = jnp.append(self.belief.gamma, self.gamma_interval(z))
        slopes = jnp.where(gammas == 0, last_in_table, jnp.maximum(gammas, 0))
        slope, low, high = slopes.at[0].multiply(~self._ends)
        return jnp.stack([slope, jnp.minimum(slope, low), jnp.maximum(slope, high)])

    def _lines(self, z: Scalar) -> _Lines:
        # One more knot in front lets a bound reach below the threshold.
        depth = jnp.append(-1, self.depth)
        rise = self._rises(z)
        rise = jnp.hstack([rise[:, :1] - self.slope, rise])
        # A running maximum keeps each line from falling.
        rise = jnp.where(depth[:, None] <= depth, rise[:, :, None], -jnp.inf).max(1)
        lengths = jnp.diff(depth)
        slopes = jnp.diff(rise) / jnp.where(lengths > 0, lengths, 1)
        final = self._final_slopes(slopes[:, -1], z)
        return _Lines(depth, rise, jnp.hstack([slopes, final[:, None]]))

    def value(self, t: Array, z: Array) -> Array:
        lines = self._lines(z)
        is_piece = jnp.arange(len(lines.depth)) == (lines.depth[1:] <= t).sum()
        rises = lines.rise + lines.slope * (t - lines.depth)
        return self.origin + self.threshold * jnp.exp(jnp.where(is_piece, rises, 0).sum(1))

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
