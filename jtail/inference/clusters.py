"""What clusters of extremes do to a variance, from sums over sliding windows of time."""

import contextlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import log_ratio
from jtail.backend.running import cumsum
from jtail.backend.sorting import rows
from jtail.backend.types import Real
from jtail.contract.tail import as_formula
from jtail.data.empirical.tail import EmpiricalTail
from jtail.evaluation.estimator import Estimator, with_true_second_order
from jtail.theory.law import limit_law
from jtail.theory.limit import LimitSource, NoLimit

_NODES = 48
_MARGIN = 0.15


class Inflation(NamedTuple):
    """The variance under dependence over that under independence. It is at least 1."""

    estimate: Array
    threshold: Array


def usual_level(sample: EmpiricalTail, power: float) -> Array:
    """(1, width): a power of the number of positive values, within those at hand."""
    held = sample.held_positives.astype(sample.dtype)[None]
    return jnp.minimum(jnp.floor(held**power), held - 1).clip(1).astype(jnp.int32)


def _factor(influences: Array, n: Array) -> Array:
    """Σ (window sum)²/(L (1 − L/n) Σ I²), over every window of L = ⌈√n⌉ that touches the series."""
    window, length = jnp.ceil(jnp.sqrt(n)), len(influences)
    totals = jnp.pad(cumsum(influences), ((1, 0), (0, 0)))
    ends = jnp.arange(1, length + math.isqrt(length) + 2, dtype=jnp.int32)[:, None]
    starts = (ends - window.astype(jnp.int32)).clip(0)
    sums = rows(totals, ends) - rows(totals, starts)
    factor = (sums**2).sum(0) / (window * (1 - window / n) * (influences**2).sum(0))
    # Windows cut clusters short, and few hold the largest, so the excess over 1 runs low.
    return jnp.where(factor > 1, factor + _MARGIN * (factor - 1), 1)


def _influence_by_rank(estimator: Estimator, gamma: Array, k: Array, ranks: Array) -> Array:
    """The estimator's influence function at ln(k/rank), for one sample."""
    law = limit_law(gamma, -1, heavy=False).but(a=None, spread=1e-3 + 0 * gamma)
    formula = as_formula(with_true_second_order(estimator))
    t = jnp.linspace(1e-3, 1, _NODES, dtype=gamma.dtype) * jnp.log(k + 1)
    influences = jax.vmap(lambda t: LimitSource(law, law.zero).influence(formula, t))(t)
    return jnp.interp(jnp.log(k / ranks), t, influences)


def inflation(
    sample: EmpiricalTail, k: Array, estimator: Estimator | None = None, gamma: Real = None
) -> Inflation:
    """At levels k of shape (1, width): for Hill's estimator, or another if that gives more."""
    assert sample.series is not None
    (x, censored), n = sample.series, sample.size.astype(sample.dtype)
    threshold = sample.value_at(k + 1)
    top = x > threshold
    events = top if censored is None else top & ~censored
    logs = jnp.where(
        top, log_ratio(jnp.where(top, x, 1), jnp.where(threshold > 0, threshold, 1)), 0
    )
    found = _factor(logs - events * logs.sum(0) / jnp.maximum(events.sum(0), 1), n)
    if estimator is not None and censored is None:
        above, through = (sample.entries_above(x, strictly) for strictly in (True, False))
        ranks = (above + 1 + through).astype(x.dtype) / 2
        each = jax.vmap(_influence_by_rank, (None, 0, 0, 1), 1)
        with contextlib.suppress(NoLimit):
            own = each(estimator, lax.stop_gradient(gamma), k[0].astype(x.dtype), ranks)
            own = jnp.where(top, lax.stop_gradient(own), 0)
            found = jnp.maximum(found, _factor(own - top * own.sum(0) / top.sum(0), n))
    return Inflation(found, _factor(jnp.where(jnp.isnan(x), 0, top - top.sum(0) / n), n))
