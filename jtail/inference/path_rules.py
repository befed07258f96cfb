"""Rules that choose k from the shape of an estimator's path."""

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.running import Sum, accumulate, cumsum
from jtail.backend.sorting import rows, sort_descending
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.classical import moment_ratio
from jtail.estimators.power_means import hill
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import estimate

_MOST_DECIMALS = 5
_KS_LEVELS, _KS_FIRST = 128, 10


def _least(values: Array, eligible: Array) -> Array:
    """The level at which the values are least; NaN if none is eligible."""
    values = jnp.where(eligible & jnp.isfinite(values), values, jnp.inf)
    return jnp.where(jnp.isfinite(values.min(0)), values.argmin(0) + 1, jnp.nan)


def samsee_errors(h: Array, r: Array) -> Array:
    """E(K), the mean over k ≤ K of (R(k) + B(k, K) − H(k))², for every K in O(n log n).

    B(k, K) is a difference of cumulative sums over K − k + 1, so the sums over k are
    convolutions.
    """
    k = jnp.arange(1, len(h) + 1, dtype=h.dtype)[:, None]
    gap, centred = r - h, h - h.mean(0, keepdims=True)
    total = cumsum(centred)
    before, mean = total - centred, total / k

    def convolved(values: Array, weights: Array) -> Array:
        spectra = (jnp.fft.rfft(a, 2 * len(h), axis=0) for a in (values, weights))
        return jnp.fft.irfft(jnp.multiply(*spectra), 2 * len(h), axis=0)[: len(h)]

    windows = total * cumsum(1 / k) - convolved(before, 1 / k)
    products = total * convolved(gap, 1 / k) - convolved(gap * before, 1 / k)
    squares = total**2 * cumsum(k**-2) - 2 * total * convolved(before, k**-2)
    squares += convolved(before**2, k**-2)
    cross = products - mean * (windows + cumsum(gap))
    return (cumsum(gap**2) + squares + 2 * cross) / k + mean**2


def samsee_level(sample: EmpiricalTail, *_: object) -> Array:
    """Schneider, Krajina and Krivobokova (2021), for Hill's estimator."""
    if sample.dtype != jnp.float64:
        raise TypeError(
            "samsee compares differences that float32 cannot resolve; call it outside jit, or "
            "on float64 arrays with jax_enable_x64"
        )
    k, last = sample.levels, sample.held_positives[None] - 1
    h, r = (jnp.nan_to_num(estimate(e, sample)) for e in (hill, moment_ratio))
    errors = samsee_errors(h, r)
    change = sum(jnp.abs(jnp.roll(errors, j, 0) - errors) / abs(j) for j in (-2, -1, 1, 2))
    flattest = _least(jnp.asarray(change), (k > 2) & (k <= last - 2) & (jnp.roll(h, 2, 0) > 0))
    big = jnp.nan_to_num(flattest).astype(jnp.int32)[None]
    total = cumsum(h)
    end, gamma = rows(total, big - 1), rows(2 * r - h, big - 1)
    bias = (end - total + h) / (big - k + 1) - end / big
    return _least(gamma**2 / k + 4 * bias**2, (k > 1) & (k < big))


def _runs(values: Array, k: Array) -> Array:
    """The length of the constant run that ends at each level; 0 for NaN."""
    starts = jnp.where(values != jnp.roll(values, 1, 0), k, 1)
    return jnp.where(jnp.isnan(values), 0, k - accumulate(Sum(jnp.maximum), starts) + 1)


def stability_level(sample: EmpiricalTail, estimator: Estimator, *_: object) -> Array:
    """The largest level that has the commonest value of the path's longest flat stretch."""
    k, path = sample.levels, estimate(estimator, sample)
    scales = 10.0 ** jnp.arange(_MOST_DECIMALS + 1, dtype=path.dtype)[:, None]
    low, high = (
        jnp.round(end(path, 0, keepdims=True) * scales) for end in (jnp.nanmin, jnp.nanmax)
    )
    scale = scales[jnp.argmax(low < high, 0), 0][None]
    runs = _runs(jnp.round(path * scale), k)
    end, length = runs.argmax(0)[None] + 1, runs.max(0, keepdims=True)
    finer = jnp.where((k <= end) & (k > end - length), jnp.round(path * scale * 100), jnp.nan)
    ordered = sort_descending(finer)
    mode = rows(ordered, _runs(ordered, k).argmax(0)[None])
    return _least(-k.astype(path.dtype), finer == mode)


def ks_level(sample: EmpiricalTail, estimator: Estimator, *_: object) -> Array:
    """Clauset, Shalizi and Newman (2009), over a geometric grid of levels from 10 up."""
    last = jnp.maximum(sample.held_positives - 1, 1).astype(sample.dtype)
    first = jnp.minimum(_KS_FIRST, last)
    shares = jnp.linspace(0, 1, _KS_LEVELS, dtype=sample.dtype)[:, None]
    levels = jnp.round(first[None] * (last / first)[None] ** shares).astype(jnp.int32)
    logs, i = sample.logs, sample.levels.astype(sample.dtype)

    def distance(candidate: tuple[Array, Array]) -> Array:
        k, gamma = (field[None] for field in candidate)
        survival = jnp.exp((rows(logs, k) - logs[:-1]) * (1 / gamma))
        gaps = jnp.abs(survival - (i - 0.5) * (1 / k.astype(i.dtype))) + 0.5 / k.astype(i.dtype)
        return jnp.where(gamma[0] > 0, jnp.where(i <= k, gaps, 0).max(0), jnp.nan)

    best = _least(lax.map(distance, (levels, estimate(estimator, sample, levels))), jnp.array(True))
    found = rows(levels, jnp.nan_to_num(best).astype(jnp.int32)[None] - 1)[0]
    return jnp.where(jnp.isnan(best), jnp.nan, found)
