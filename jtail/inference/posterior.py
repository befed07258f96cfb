"""Bayes' rule over the catalogue, for one sample.

Under each law, the logarithm of the local index is the law's own, plus a level, a smooth bend and a
random walk in depth. A Kalman filter from the body to the top gives the law's likelihood, and a
smoother the index at every depth. Blocks run down the first axis, and laws along the last.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend.elementary import log
from jtail.backend.loops import repeat, scan
from jtail.backend.running import cumsum
from jtail.backend.types import DType, Tree
from jtail.inference.blocks import Blocks
from jtail.inference.prior import DEPTHS, Catalogue

BEYOND = np.array([0.5, 1, 1.5, 2, 2.6, 3.3, 4.2, 5.5, 7, 9, 12, 16, 22, 30])
"""The depths beyond the largest value at which the tail is worked out."""
Z95 = 1.959963984540054
_VAGUE = 30.0
_TOP_FEW, _CLEAR_END = 2.0, 2.5
_SHIFTED_DOUBT = 0.3
_CORRELATION = 0.7  # of the index's errors at different depths, on average
_OPEN_LEVEL, _OPEN_SHARE = 1.5, 0.1


class Belief(NamedTuple):
    """What is believed of γ: it is positive, zero or negative, with a spread within each sign."""

    heavy: Array
    bounded: Array
    """The probabilities of γ > 0 and of γ < 0."""
    log_gamma: Array
    """If γ > 0: the mean of its logarithm, and the spreads below and above."""
    log_minus_gamma: Array
    """If γ < 0: the same for −γ."""


class Posterior(NamedTuple):
    belief: Belief
    depth: Array
    """Of the blocks' edges from the body up, and of the points `BEYOND`."""
    log_rise: Array
    """At each, the logarithm of ln(x/threshold): its mean, and its spreads below and above."""


def _at_depths(laws: Catalogue, t: Array) -> Array:
    place = log(t / float(DEPTHS[0])) * (1 / math.log(DEPTHS[1] / DEPTHS[0]))
    place = place.clip(0, len(DEPTHS) - 1.001)
    below = place.astype(jnp.int32)
    lower, upper = (jnp.take(laws.log_index, j, 0, mode="clip") for j in (below, below + 1))
    return lower + (place - below)[:, None] * (upper - lower)


def _faded(laws: Catalogue, rate: Array, t: Array) -> Array:
    """e^{−rate·t}, made to reach 0 at the splice."""
    return jnp.exp(-rate * jnp.minimum(t, laws.splice)) - jnp.exp(-rate * laws.splice)


def _filter(series: Array, noise: Array, steps: Array) -> tuple[Array, Array, Array, Array]:
    """Follow the walk through two series at once: (blocks, 2, laws).

    It gives the walk's means and variance after each block, the sums of the series' squared and
    crossed surprises, and the logarithm of their covariance's determinant.
    """

    def observe(state: Tree, observation: Tree) -> tuple[Tree, Tree]:
        (means, variance, sums, volume), (both, noise, step) = state, observation
        total = variance + step + noise
        (y, bend), gain = both - means, (variance + step) / total
        found = means + gain * (both - means), gain * noise
        return (
            *found,
            sums + jnp.stack([y * y, y * bend, bend * bend]) / total,
            volume + log(total),
        ), found

    zero = jnp.zeros_like(series[0, 0])
    start = jnp.zeros_like(series[0]), zero + _VAGUE, jnp.stack([zero] * 3), zero
    (*_, sums, volume), found = scan(observe, start, (series, noise, steps))
    return *found, sums, volume


def _with_level_prior(mean: Array, variance: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Update the level by its prior, and give the log likelihood of doing so.

    That prior is mostly narrow about 0, and in part so wide that no γ is out of reach.
    """
    flat = jnp.isinf(spread)
    priors = (
        jnp.stack([jnp.where(flat, 1, spread), jnp.full_like(spread, _OPEN_LEVEL)])[:, None] ** 2
    )
    total, shares = priors + variance, np.log([[1 - _OPEN_SHARE], [_OPEN_SHARE]]).astype(mean.dtype)
    likelihoods = shares - (mean**2 / total + log(total)) / 2
    weights, kept = jax.nn.softmax(likelihoods, 0), priors / total
    level = (weights * kept * mean).sum(0)
    doubt = (weights * (kept * variance + (kept * mean - level) ** 2)).sum(0)
    found = level, doubt, jax.nn.logsumexp(likelihoods, 0)
    return jax.tree.map(lambda a, b: jnp.where(flat, a, b), (mean, variance, 0 * mean), found)


def _smooth(means: Array, variances: Array, steps: Array) -> tuple[Array, Array]:
    """The walk's mean and variance in each block, given every block."""

    def back(later: Tree, here: Tree) -> tuple[Tree, Tree]:
        mean, variance, step = here
        pull = variance / (variance + step)
        found = mean + pull * (later[0] - mean), pull * step + pull**2 * later[1]
        return found, found

    earlier = means[:-1], variances[:-1], steps[1:]
    last = means[-1], variances[-1]
    found = scan(back, last, earlier, reverse=True)[1]
    return jnp.vstack([found[0], last[0]]), jnp.vstack([found[1], last[1]])


def _spreads(weights: Array, means: Array, variances: Array) -> Array:
    """A mixture's mean, and the standard deviation of its lower and of its upper half."""
    mean = (weights * means).sum(-1)
    miss, within = means - mean[..., None], (weights * variances).sum(-1)
    halves = [2 * (weights * jnp.maximum(sign * miss, 0) ** 2).sum(-1) for sign in (-1, 1)]
    return jnp.stack([mean, *(jnp.sqrt(within + half + 1e-12) for half in halves)], -1)


def _central(weights: Array, means: Array, variances: Array, centre: Array) -> Array:
    """A centre, with the spreads about it that match the mixture's 95% interval.

    Rare laws with a wide spread would swell its variance, but hardly move those two quantiles.
    """
    rough, scale = _spreads(weights, means, variances), lax.rsqrt(variances)
    sides = jnp.array([-Z95, Z95], means.dtype)

    def miss(ends: Array, dtype: DType = means.dtype) -> Array:
        below = lax.erf(((ends[:, None] - means) * scale * 0.5**0.5).astype(dtype))
        return (weights * below).sum(-1) - 0.95 * jnp.sign(sides)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, step = state
        return ends - jnp.sign(miss(ends, jnp.float32)) * step, step / 2  # which is far quicker

    start = rough[0] + sides * rough[1:], 2 * rough[1:].max()
    ends = lax.stop_gradient(repeat(halve, start, 20)[0])
    for _ in range(2):  # Each step of Newton's method gives one more derivative, at least.
        error, density = jax.jvp(miss, (ends,), (jnp.ones_like(ends),))
        ends -= error / (density + 1e-9)
    return jnp.append(centre, jnp.maximum((ends - centre) / sides, jnp.diff(ends) / 20))


def _belief(laws: Catalogue, log_weights: Array, end: Array, level: Array, doubt: Array) -> Belief:
    """From the walk's mean and variance at the depth where the data end."""
    # An ending that touches only the top few values is as often chance, and counts as heavy.
    heavy = laws.heavy_until > jnp.maximum(end - _TOP_FEW, 0)
    bounded = (laws.heavy_until + _CLEAR_END < end) & (laws.final_gamma < 0)
    # Where a shift still holds the index down, γ shows in its slope and not in its level.
    share = jnp.exp(jnp.minimum(_at_depths(laws, end[None])[0] - log(laws.gamma), 0))
    share = jnp.where(jnp.isinf(laws.level), 1, jnp.minimum(2 * share, 1))
    log_gamma = log(laws.gamma) + share * level
    variance = share**2 * doubt + ((1 - share) * _SHIFTED_DOUBT) ** 2

    def given(kind: Array, favour: Array | float = 0) -> Array:
        return jax.nn.softmax(jnp.where(kind, log_weights + favour, -1e30))

    estimate = (given(heavy, -laws.sharpen * log(variance)) * log_gamma).sum()
    weights, rate = jax.nn.softmax(log_weights), jnp.where(bounded, -laws.final_gamma, 1)
    return Belief(
        jnp.minimum((weights * heavy).sum(), 1),
        (weights * bounded).sum(),
        _central(given(heavy), log_gamma, variance, estimate),
        _spreads(given(bounded), log(rate), 0.01 + (laws.wander / (1 + rate)) ** 2),
    )


def posterior(blocks: Blocks, laws: Catalogue, in_tail: Array) -> Posterior:
    """Weigh the laws on one sample. `in_tail` marks the blocks above the threshold."""
    count, end = len(in_tail), blocks.depth[-1]
    depth = jnp.append(blocks.depth, end + BEYOND.astype(end.dtype))
    t = (depth[1:] + depth[:-1])[:, None] / 2
    own, bend = _at_depths(laws, t[:, 0]), laws.bend * _faded(laws, laws.rate, t)
    to_come = laws.body**2 * _faded(laws, 2 * laws.fading, t)
    walked = laws.wander**2 * t - to_come
    # A splice that the data do not reach is no part of the model.
    steps = jnp.diff(walked[:count] + laws.jump**2 * (t[:count] > laws.splice), axis=0)
    steps = jnp.pad(steps.clip(0), ((1, 0), (0, 0)))

    # Measuring from the data's own level keeps the start vague, and lets x^c give exactly c·γ.
    centre = (blocks.log_index / blocks.variance).sum() / (1 / blocks.variance).sum()
    y = jnp.where(blocks.filled, blocks.log_index - centre, 0)[:, None] - own[:count]
    series = jnp.stack([y, bend[:count]], 1)
    means, variances, (yy, yb, bb), volume = _filter(series, blocks.variance[:, None], steps)
    # The filter is linear, so the bend's standard normal size is fitted afterwards.
    size = yb / (1 + bb)
    walk = centre + means[:, 0] - size * means[:, 1]
    doubt = variances[-1] + means[-1, 1] ** 2 / (1 + bb)
    level, doubt, of_level = _with_level_prior(walk[-1], doubt, laws.level)
    likelihood = of_level - (yy - size * yb + log(1 + bb) + volume) / 2
    log_weights = laws.log_weight + laws.trust * likelihood

    inside, unsure = _smooth(walk.at[-1].set(level), variances.at[-1].set(doubt), steps)
    further = (walked[count:] - walked[count - 1]).clip(0)
    index = jnp.exp(own + size * bend + jnp.vstack([inside, level + 0 * further]))
    error = jnp.sqrt(jnp.vstack([unsure, doubt + further]))
    gains = index * (jnp.diff(depth) * jnp.append(in_tail, jnp.ones(len(BEYOND), bool)))[:, None]
    rise = cumsum(gains) + 1e-15
    variance = _CORRELATION * (cumsum(gains * error) / rise) ** 2
    log_rise = _spreads(jax.nn.softmax(log_weights), log(rise), variance)
    belief = _belief(laws, log_weights, end, level, doubt + to_come[count - 1])
    return Posterior(
        belief, depth, jnp.vstack([log_rise[:1].at[:, 0].set(math.log(1e-15)), log_rise])
    )
