"""The double bootstrap: the optimal level of an auxiliary statistic, at two sizes of resample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.contract.declaration import declaration_of
from jtail.contract.properties import layers_of, with_true_second_order
from jtail.contract.tail import Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import SecondOrder, is_per_sample
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import MIN_DEFINED, estimate
from jtail.inference.threshold.on_paths import best_level
from jtail.inference.threshold.plug_in import Pilot, heavy_pilot
from jtail.numerics import random
from jtail.numerics.elementary import expm1
from jtail.numerics.loops import scan
from jtail.numerics.routes import with_width
from jtail.numerics.running import cumsum
from jtail.numerics.types import ByLevel, BySample, DType, Key, Real, Scalar, Tree
from jtail.theory import audit
from jtail.theory.error import is_unbiased
from jtail.theory.law import limit_law


class Resampling(NamedTuple):
    """What a bootstrap draws."""

    key: Key
    resamples: int


_EXPONENT = 0.955  # n₁ = n^0.955, as in Gomes, Figueiredo and Neves (2012)

Auxiliary = Callable[[EmpiricalTail, Tree], ByLevel]
"""A function of some resamples, and of what is known of the sample that they come from."""


def sorted_uniforms(size: Array, n_top: int, key: Array, runs: Array) -> Array:
    """Draw the n_top least of `size` uniform variables in order, as a column for each run."""
    # Rényi (1953): these sums are sorted exponentials, so 1 − e^{−sum} are sorted uniforms.
    remaining = jnp.maximum(size - jnp.arange(n_top, dtype=size.dtype)[:, None], 1)
    return -expm1(-cumsum(random.exponentials(key, runs, n_top, size.dtype) * (1 / remaining)))


def resample(
    values: Array, n: Array, size: Array, n_top: int, key: Array, runs: Array
) -> EmpiricalTail:
    """Sorted resamples of this size from the first n values, with no sort."""
    index = jnp.minimum(
        sorted_uniforms(jnp.asarray(size, values.dtype), n_top, key, runs) * n, n - 1
    ).astype(jnp.int32)
    count = jnp.full(runs.shape, size, jnp.int32)
    return EmpiricalTail(jnp.take(values, index, mode="clip"), count, count, count)


class _Squares(NamedTuple):
    """At each level, over the resamples so far."""

    squares: Array
    defined: Array


def _least_mean_square(
    of_runs: Callable[[Array], ByLevel], n_top: int, resamples: int, dtype: DType
) -> Scalar:
    """The level at which a statistic's mean square over resamples is least."""

    def in_chunks_of(width: int) -> _Squares:
        def add_chunk(sums: _Squares, first: Array) -> tuple[_Squares, None]:
            runs = first + jnp.arange(width, dtype=jnp.uint32)
            statistic = of_runs(runs)
            is_defined = jnp.isfinite(statistic) & (runs < np.uint32(resamples))[None]
            squares = (jnp.where(is_defined, statistic, 0) ** 2).sum(1)
            return _Squares(sums.squares + squares, sums.defined + is_defined.sum(1, dtype)), None

        zeros = jnp.zeros(n_top - 1, dtype)
        firsts = jnp.arange(0, resamples, width, dtype=jnp.uint32)
        return scan(add_chunk, _Squares(zeros, zeros), firsts)[0]

    fitting = max(min(resamples, 2**24 // n_top), 1)
    sums = with_width(in_chunks_of, fitting, narrow=128, wide=1024)
    # Ties can make the statistic 0 in every resample, which says nothing.
    eligible = (sums.defined >= MIN_DEFINED * resamples) & (sums.squares > 0)
    return best_level(sums.squares / sums.defined, eligible).astype(dtype)


class _TwoLevels(NamedTuple):
    """The best levels for resamples of n₁ values, and of n₂ = n₁²/n."""

    k1: BySample
    k2: BySample
    n1: BySample


def _two_levels(
    statistic: Auxiliary, sample: EmpiricalTail, known: Tree, resampling: Resampling
) -> _TwoLevels:
    """Find the best levels at both sizes. `statistic` is given each sample's part of `known`."""
    n = jnp.maximum(sample.held_positives, 2).astype(sample.dtype)

    def best_levels(sizes: BySample, power: float, stream: int) -> BySample:
        n_top = math.ceil(len(sample.values) ** power) + 1
        key = random.substream(resampling.key, stream)

        def of_sample(parts: Tree) -> Scalar:
            values, n, size, known = parts

            def of_runs(runs: Array) -> ByLevel:
                return statistic(resample(values, n, size, n_top, key, runs), known)

            return _least_mean_square(of_runs, n_top, resampling.resamples, sample.dtype)

        return lax.map(of_sample, (sample.values.T, n, sizes, known))

    n1 = jnp.floor(n**_EXPONENT)
    n2 = jnp.floor(n1**2 / n)
    return _TwoLevels(
        k1=best_levels(n1, _EXPONENT, stream=0),
        k2=best_levels(n2, 2 * _EXPONENT - 1, stream=1),
        n1=n1,
    )


def moment_gap(tail: Tail) -> Array:
    """M_2 − 2M_1², which tends to 0 whatever γ is."""
    m1, m2 = tail.log_moments(2)
    return m2 - 2 * m1**2


def danielsson_factor(rho: Real) -> Real:
    """Hill's optimal level over that of M_2 − 2M_1².

    The latter has variance 4γ⁴/k and bias 2γρA/(1 − ρ)², and an optimal level goes as
    (variance/bias²)^{1/(1−2ρ)}.
    """
    return (rho / (rho - 1)) ** (2 / (1 - 2 * rho))


def danielsson_level(sample: EmpiricalTail, _: Estimator, resampling: Resampling) -> BySample:
    """Danielsson et al. (2001), for Hill's estimator."""
    k1, k2, n1 = _two_levels(lambda drawn, _: estimate(moment_gap, drawn), sample, None, resampling)
    rho = jnp.log(k1) / (2 * jnp.log(k1 / n1))  # since k₁ grows as n₁^{−2ρ/(1−2ρ)}
    return k1**2 / k2 * danielsson_factor(rho)


def _second_order_used(sample: EmpiricalTail, estimator: Estimator, pilot: Pilot) -> SecondOrder:
    """The values that the estimator has, or those of its rule, or else the pilot's."""
    own = estimator.params.get("second_order")
    if own is None:
        return SecondOrder(pilot.rho, pilot.beta)
    return own if is_per_sample(own) else own.on_sample(sample)


def gomes_level(sample: EmpiricalTail, estimator: Estimator, resampling: Resampling) -> BySample:
    """Gomes, Figueiredo and Neves (2012), from e(⌊k/2⌋) − e(k), for any estimator e."""

    def halving_difference(drawn: EmpiricalTail, second_order: SecondOrder) -> ByLevel:
        # Resamples keep the second-order values of the sample that they come from.
        takes_them = any(
            "second_order" in declaration_of(e).parameters for e in layers_of(estimator)
        )
        path = estimate(
            estimator.bind(second_order=second_order) if takes_them else estimator, drawn
        )
        half = drawn.levels // 2
        return jnp.where(half >= 1, path[jnp.maximum(half[:, 0] - 1, 0)] - path, jnp.nan)

    def bias_at(gamma: Scalar, rho: Scalar) -> Scalar:
        return audit.expand(with_true_second_order(estimator), limit_law(gamma, rho)).bias

    pilot = heavy_pilot(sample)
    used = _second_order_used(sample, estimator, pilot)
    by_sample = SecondOrder(*(jnp.broadcast_to(field, pilot.rho.shape) for field in used))
    k1, k2, _ = _two_levels(halving_difference, sample, by_sample, resampling)

    # The bias goes as (n/k)^order. That is ρ, or 2ρ once the first term has been removed.
    is_given = is_per_sample(estimator.params.get("second_order"))
    rho = pilot.rho if is_given else used.rho
    order = jnp.where(is_unbiased(jax.vmap(bias_at)(pilot.gamma, pilot.rho)), 2, 1) * rho
    return k1**2 / k2 * (1 - 2**order) ** (2 / (1 - 2 * order))
