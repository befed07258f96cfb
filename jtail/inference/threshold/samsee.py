"""The smooth estimate of Hill's AMSE, by Schneider, Krajina and Krivobokova (2021)."""

import jax.numpy as jnp

from jtail.backend.running import cumsum
from jtail.backend.sorting import rows
from jtail.backend.types import ByLevel, BySample
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.classical import moment_ratio
from jtail.estimators.power_means import hill
from jtail.evaluation.sources import estimate
from jtail.inference.threshold.rule import best_level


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
    """The level with the least estimated AMSE, below the K at which E(K) is flattest."""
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
