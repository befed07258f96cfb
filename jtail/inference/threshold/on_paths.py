"""The rules that choose k from an estimator's path, with no resampling and no theory."""

import jax.numpy as jnp
from jax import Array, lax

from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.classical import moment_ratio
from jtail.estimators.power_means import hill
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import best_place, estimate
from jtail.numerics.running import Sum, accumulate, cumsum
from jtail.numerics.sorting import rows, sort_descending
from jtail.numerics.types import ByLevel, BySample, Levels, Real


def best_level(losses: ByLevel, eligible: Real = True) -> BySample:
    """The level at which a loss is least; NaN if none is eligible."""
    place = best_place(losses, eligible, 0)
    return jnp.where(place < 0, jnp.nan, place + 1)


_CANDIDATES = 128
_LEAST_LEVEL = 10


def _candidates(sample: EmpiricalTail) -> Levels:
    """A geometric grid of levels."""
    last = jnp.maximum(sample.held_positives - 1, 1).astype(sample.dtype)[None]
    first = jnp.minimum(_LEAST_LEVEL, last)
    powers = jnp.linspace(0, 1, _CANDIDATES, dtype=sample.dtype)[:, None]
    return jnp.round(first * (last / first) ** powers).astype(jnp.int32)


def ks_level(sample: EmpiricalTail, estimator: Estimator, _: object) -> BySample:
    """The level of least Kolmogorov–Smirnov distance to a Pareto law (Clauset et al. 2009)."""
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


_MOST_DECIMALS = 5


def _run_lengths(values: ByLevel, k: Levels) -> Levels:
    """The length of the constant run that ends at each level; 0 for NaN."""
    starts = jnp.where(values != jnp.roll(values, 1, 0), k, 1)
    return jnp.where(jnp.isnan(values), 0, k - accumulate(Sum(jnp.maximum), starts) + 1)


def _coarsest_scale(path: ByLevel) -> ByLevel:
    """The least power of ten at which the rounded path is not constant."""
    scales = 10.0 ** jnp.arange(_MOST_DECIMALS + 1, dtype=path.dtype)[:, None]
    low = jnp.round(jnp.nanmin(path, 0, keepdims=True) * scales)
    high = jnp.round(jnp.nanmax(path, 0, keepdims=True) * scales)
    return scales[jnp.argmax(low < high, 0), 0][None]


def stability_level(sample: EmpiricalTail, estimator: Estimator, _: object) -> BySample:
    """The largest level that has the commonest value of the path's longest flat stretch."""
    k = sample.levels
    path = estimate(estimator, sample)
    scale = _coarsest_scale(path)
    run_lengths = _run_lengths(jnp.round(path * scale), k)
    end = run_lengths.argmax(0)[None] + 1
    in_longest_run = (k <= end) & (k > end - run_lengths.max(0, keepdims=True))

    # Within that run, take the mode of the values to two more decimals.
    finer = jnp.where(in_longest_run, jnp.round(path * scale * 100), jnp.nan)
    ordered = sort_descending(finer)
    mode = rows(ordered, _run_lengths(ordered, k).argmax(0)[None])
    return best_level(-k.astype(path.dtype), finer == mode)


def _convolved(values: ByLevel, weights: ByLevel) -> ByLevel:
    """Σ_{k ≤ K} values(k) weights(K − k + 1) for every K, by the FFT."""
    length = 2 * len(values)
    spectrum = jnp.fft.rfft(values, length, axis=0) * jnp.fft.rfft(weights, length, axis=0)
    return jnp.fft.irfft(spectrum, length, axis=0)[: len(values)]


def samsee_errors(hills: ByLevel, ratios: ByLevel) -> ByLevel:
    """E(K), the mean over k ≤ K of (R(k) + B(k, K) − H(k))², for every K in O(n log n).

    H is Hill's path and R the moment ratio's. The bias B(k, K) is W(k, K) − W(1, K), where W is
    the mean of H over the window from k to K. That is a difference of cumulative sums over
    K − k + 1, so the sums over k are convolutions.
    """
    k = jnp.arange(1, len(hills) + 1, dtype=hills.dtype)[:, None]
    gap = ratios - hills
    centred = hills - hills.mean(0, keepdims=True)  # This leaves B alone, and keeps its digits.
    total = cumsum(centred)
    before = total - centred
    mean = total / k

    # The sums over k of W, of gap · W and of W².
    windows = total * cumsum(1 / k) - _convolved(before, 1 / k)
    products = total * _convolved(gap, 1 / k) - _convolved(gap * before, 1 / k)
    squares = total**2 * cumsum(k**-2) - 2 * total * _convolved(before, k**-2)
    squares += _convolved(before**2, k**-2)

    cross = products - mean * (windows + cumsum(gap))
    return (cumsum(gap**2) + squares + 2 * cross) / k + mean**2


def samsee_level(sample: EmpiricalTail, *_: object) -> BySample:
    """The level with the least estimated AMSE, below the K at which E(K) is flattest.

    It is the rule of Schneider, Krajina and Krivobokova (2021).
    """
    if sample.dtype != jnp.float64:
        raise TypeError(
            "samsee compares differences that float32 cannot resolve; call it outside jit, or "
            "on float64 arrays with jax_enable_x64"
        )
    k = sample.levels
    hills = jnp.nan_to_num(estimate(hill, sample))
    ratios = jnp.nan_to_num(estimate(moment_ratio, sample))
    errors = samsee_errors(hills, ratios)

    slopes = [jnp.abs(jnp.roll(errors, j, 0) - errors) / abs(j) for j in (-2, -1, 1, 2)]
    has_neighbours = (k > 2) & (k <= sample.held_positives[None] - 3) & (jnp.roll(hills, 2, 0) > 0)
    flattest = best_level(jnp.asarray(sum(slopes)), has_neighbours)
    flattest = jnp.nan_to_num(flattest).astype(jnp.int32)[None]

    gamma = rows(2 * ratios - hills, flattest - 1)  # the generalized jackknife
    total = cumsum(hills)
    whole = rows(total, flattest - 1)
    bias = (whole - total + hills) / (flattest - k + 1) - whole / flattest
    # At ρ = −1, B(k, K) is half of Hill's bias.
    return best_level(gamma**2 / k + 4 * bias**2, (k > 1) & (k < flattest))
