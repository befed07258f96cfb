"""The default fit's tail: the posterior, kept as a table over the depth past the threshold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import box_cox
from jtail.backend.records import record
from jtail.backend.types import Float, Scalar, WithBounds
from jtail.inference.model_averaging.belief import Belief
from jtail.inference.model_averaging.mixtures import SplitNormal

ByLineAndKnot = Float[Array, "3 knots"]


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
    threshold: Array
    depth: Array
    log_rise: SplitNormal
    """At each depth, the logarithm of the rise ln(x/threshold)."""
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
    def endpoint(self) -> Array:
        last_rise = jnp.maximum(jnp.exp(self.log_rise.centre[-1]), self.least_rise[-1])
        return jnp.where(self.belief.gamma < 0, self.threshold * jnp.exp(last_rise), jnp.inf)

    @property
    def scale_of_excesses(self) -> Array:
        return self.threshold * self.slope

    def _rises(self, z: Scalar) -> ByLineAndKnot:
        rise = jnp.where(self.depth > 0, jnp.exp(self.log_rise.centre), 0)
        signs = jnp.array([[-1], [1]], rise.dtype)
        sds = jnp.stack([self.log_rise.sd_below, self.log_rise.sd_above])
        half_widths = rise * jnp.expm1((signs * z * sds).clip(max=20))
        # The threshold errs too, by the local index over √k.
        half_widths = jnp.hypot(half_widths, z * self.slope * lax.rsqrt(self.k))
        low, high = rise + signs * half_widths
        estimate = jnp.maximum(rise, self.least_rise)
        return jnp.stack([estimate, jnp.maximum(low, self.least_rise), jnp.maximum(high, estimate)])

    def _final_slopes(self, last_in_table: WithBounds, z: Scalar) -> WithBounds:
        """Past the table the slope is max(γ, 0), or as it last was if γ = 0."""
        gammas = jnp.append(self.belief.gamma, self.gamma_interval(z))
        slope, low, high = jnp.where(gammas == 0, last_in_table, jnp.maximum(gammas, 0))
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
        return self.threshold * jnp.exp(jnp.where(is_piece, rises, 0).sum(1))

    def depth_of(self, x: Array, z: Array) -> Array:
        lines = self._lines(z)
        rise = jnp.log(x / self.threshold)
        is_piece = jnp.arange(len(lines.depth)) == (lines.rise[:, 1:] <= rise).sum(1, keepdims=True)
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
        return jnp.where(is_finite, self.threshold * (in_table + past_table), jnp.inf)
