"""The default fit's tail: the posterior over a catalogue of laws, kept as a table over depth."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import box_cox, log
from jtail.backend.normal import normal_cdf, normal_quantile
from jtail.backend.records import record
from jtail.backend.sorting import rows
from jtail.data.empirical.tail import EmpiricalTail
from jtail.inference.blocks import BLOCKS, Blocks, blocks
from jtail.inference.clusters import Inflation, inflation, usual_level
from jtail.inference.curve import Estimate
from jtail.inference.posterior import BEYOND, Z95, Belief, posterior
from jtail.inference.prior import Catalogue
from jtail.inference.selection import FEWEST_POSITIVES

_TAIL_BLOCKS = 9
_CLUSTER_POWER = 0.75
_PAST_THE_LARGEST = 7
"""From this far beyond the depth of the largest value, no quantile lies below it."""


def _within(spreads: Array, share: Array) -> Array:
    """A quantile of the exponential of a normal law with two different halves."""
    z = normal_quantile(share.clip(1e-6, 1 - 1e-6))
    return jnp.exp(spreads[0] + z * jnp.where(z < 0, spreads[1], spreads[2]))


@record
class AveragedTail:
    """A `TailModel` whose ln x is linear in depth between the rows of a table."""

    belief: Belief
    threshold: Array
    depth: Array
    """Beyond the threshold."""
    log_rise: Array
    """As in `Posterior`."""
    floor: Array
    """The least that ln(x/threshold) can be, at each depth."""
    slope: Array
    """The local index at the threshold."""
    k: Array

    @property
    def heavy_probability(self) -> Array:
        return self.belief.heavy

    @property
    def bounded_probability(self) -> Array:
        return self.belief.bounded

    @property
    def gamma(self) -> Array:
        """The estimate given the sign that is more likely than not, and 0 if neither is."""
        heavy, bounded, log_gamma, log_minus_gamma = self.belief
        light = jnp.where(bounded > 0.5, -jnp.exp(log_minus_gamma[0]), 0)
        return jnp.where(heavy > 0.5, jnp.exp(log_gamma[0]), light)

    def gamma_interval(self, z: Array) -> Array:
        heavy, bounded, log_gamma, log_minus_gamma = self.belief
        below = normal_cdf(jnp.stack([-z, z]))
        positive = _within(log_gamma, 1 - (1 - below) / jnp.maximum(heavy, 1e-6))
        negative = -_within(log_minus_gamma, 1 - below / jnp.maximum(bounded, 1e-6))
        low, high = jnp.where(below > 1 - heavy, positive, jnp.where(below < bounded, negative, 0))
        return jnp.stack([jnp.minimum(low, self.gamma), jnp.maximum(high, self.gamma)])

    @property
    def endpoint(self) -> Array:
        last = self.threshold * jnp.exp(jnp.maximum(jnp.exp(self.log_rise[-1, 0]), self.floor[-1]))
        return jnp.where(self.gamma < 0, last, jnp.inf)

    @property
    def scale_of_excesses(self) -> Array:
        return self.threshold * self.slope

    def _lines(self, z: Array) -> tuple[Array, Array, Array]:
        """For the estimate and its bounds: ln(x/threshold) at each depth, and the slope onwards."""
        mean, below, above = self.log_rise.T
        rise = jnp.where(self.depth > 0, jnp.exp(mean), 0)
        signs = jnp.array([[-1], [1]], rise.dtype)
        reach = rise * jnp.expm1((signs * z * jnp.stack([below, above])).clip(max=20))
        reach = jnp.hypot(reach, z * self.slope * lax.rsqrt(self.k))  # The threshold errs too.
        logs = jnp.vstack([jnp.maximum(rise, self.floor), rise + signs * reach])
        logs = logs.at[1:].max(jnp.stack([self.floor, logs[0]]))
        # One more point in front lets a bound reach below the threshold.
        depth = jnp.append(-1, self.depth)
        logs = jnp.hstack([logs[:, :1] - self.slope, logs])
        logs = jnp.where(depth[:, None] <= depth, logs[:, :, None], -jnp.inf).max(1)  # rising
        lengths = jnp.diff(depth)
        slopes = jnp.diff(logs) / jnp.where(lengths > 0, lengths, 1)
        gammas = jnp.append(self.gamma, self.gamma_interval(z))
        last = jnp.where(gammas == 0, slopes[:, -1], jnp.maximum(gammas, 0))
        last = jnp.stack([last[0], jnp.minimum(last[0], last[1]), jnp.maximum(last[0], last[2])])
        return depth, logs, jnp.hstack([slopes, last[:, None]])

    def value(self, t: Array, z: Array) -> Array:
        depth, logs, slopes = self._lines(z)
        here = jnp.arange(len(depth)) == (depth[1:] <= t).sum()
        return self.threshold * jnp.exp(jnp.where(here, logs + slopes * (t - depth), 0).sum(1))

    def depth_of(self, x: Array, z: Array) -> Array:
        (depth, logs, slopes), rise = self._lines(z), jnp.log(x / self.threshold)
        here = jnp.arange(len(depth)) == (logs[:, 1:] <= rise).sum(1, keepdims=True)
        start, base, slope = (jnp.where(here, a, 0).sum(1) for a in (depth, logs, slopes))
        return jnp.where(slope > 0, start + (rise - base) / jnp.where(slope > 0, slope, 1), jnp.inf)

    def mean_beyond(self, t: Array, z: Array) -> Array:
        depth, logs, slopes = self._lines(z)
        start = jnp.maximum(depth, t)
        first = jnp.exp(logs + slopes * (start - depth) - (start - t))
        lengths, finite = jnp.diff(start), slopes[:, -1] < 1
        pieces = jnp.where(lengths > 0, first[:, :-1] * box_cox(slopes[:, :-1] - 1, lengths), 0)
        rest = first[:, -1] / jnp.where(finite, 1 - slopes[:, -1], 1)
        return jnp.where(finite, self.threshold * (pieces.sum(1) + rest), jnp.inf)


def _one(found: Blocks, positives: Array, slack: Array, laws: Catalogue) -> Estimate:
    # The threshold is an edge with some value above it, so that it ends a run of ties.
    anchor = jnp.minimum(BLOCKS - _TAIL_BLOCKS, (found.above > 0).sum() - 1).clip(0)
    belief, depth, log_rise = posterior(found, laws, jnp.arange(BLOCKS) >= anchor)
    at_anchor = jnp.arange(BLOCKS + 1) == anchor
    k, mass, threshold = (
        jnp.where(at_anchor, a, 0).sum() for a in (found.above, found.mass, found.value)
    )
    k = jnp.maximum(k, 1)
    further = jnp.append(found.value > threshold, jnp.ones(len(BEYOND), bool))
    depth = jnp.where(further, depth - log(positives / mass), 0).clip(0)
    slope = jnp.interp(0.5, depth, jnp.where(further, jnp.exp(log_rise[:, 0]), 0)) / 0.5
    far = jnp.append(jnp.zeros(BLOCKS + 1, bool), BEYOND >= _PAST_THE_LARGEST)
    floor = jnp.where(far, log(found.value[-1] / threshold) + 8 * jnp.finfo(k.dtype).eps, -1e3)
    model = AveragedTail(belief, threshold, depth, log_rise, floor, slope, k / slack)
    low, high = model.gamma_interval(jnp.asarray(Z95, k.dtype))
    return Estimate(model.gamma, (high - low) / (2 * Z95), k, mass, threshold, model)


def by_averaging(sample: EmpiricalTail, laws: Catalogue) -> Estimate:
    """The default fit of each sample."""
    slack = Inflation(*[jnp.ones(sample.n_entries.shape, sample.dtype)] * 2)
    if sample.series is not None:
        slack = inflation(sample, usual_level(sample, _CLUSTER_POWER))
    found, held = blocks(sample, slack.estimate), sample.values_in(sample.held_positives[None])[0]
    positives = jnp.maximum(sample.positives, 1).astype(sample.dtype)
    fit = jax.vmap(_one, (-1, 0, 0, None), -1)(found, positives, slack.threshold, laws)
    if sample.censored is not None:
        held = rows(sample.events, sample.held_positives[None] - 1)[0]
    usable = (held >= FEWEST_POSITIVES) & (found.filled.sum(0) > 1) & (sample.n_entries > 0)
    return fit._replace(gamma=jnp.where(usable, fit.gamma, jnp.nan), k=jnp.where(usable, fit.k, 0))
