"""The level whose values lie closest to a Pareto law (Clauset, Shalizi and Newman 2009)."""

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.sorting import rows
from jtail.backend.types import BySample, Levels
from jtail.data.empirical.tail import EmpiricalTail
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import estimate
from jtail.inference.threshold.rule import Resampling, best_level

_CANDIDATES = 128
_LEAST_LEVEL = 10


def _candidates(sample: EmpiricalTail) -> Levels:
    """A geometric grid of levels."""
    last = jnp.maximum(sample.held_positives - 1, 1).astype(sample.dtype)[None]
    first = jnp.minimum(_LEAST_LEVEL, last)
    powers = jnp.linspace(0, 1, _CANDIDATES, dtype=sample.dtype)[:, None]
    return jnp.round(first * (last / first) ** powers).astype(jnp.int32)


def ks_level(sample: EmpiricalTail, estimator: Estimator, _: Resampling) -> BySample:
    """The candidate with the least Kolmogorov–Smirnov distance."""
    logs = sample.logs
    rank = sample.levels.astype(sample.dtype)

    def distance(candidate: tuple[Array, Array]) -> BySample:
        level, gamma = candidate
        k = level.astype(sample.dtype)[None]
        fitted = jnp.exp((rows(logs, level[None]) - logs[:-1]) * (1 / gamma[None]))
        # The empirical survival steps from (i − 1)/k to i/k, so the farther end counts.
        gaps = jnp.abs(fitted - (rank - 0.5) * (1 / k)) + 0.5 / k
        return jnp.where(gamma > 0, jnp.where(rank <= k, gaps, 0).max(0), jnp.nan)

    levels = _candidates(sample)
    place = best_level(lax.map(distance, (levels, estimate(estimator, sample, levels))))
    level = rows(levels, jnp.nan_to_num(place).astype(jnp.int32)[None] - 1)[0]
    return jnp.where(jnp.isnan(place), jnp.nan, level)
