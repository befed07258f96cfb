"""The double bootstrap: the optimal level of an auxiliary statistic, at two resample sizes."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend import random
from jtail.backend.elementary import expm1
from jtail.backend.loops import scan
from jtail.backend.running import cumsum
from jtail.backend.sizing import in_chunks
from jtail.backend.types import Real, Tree
from jtail.contract.tail import Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import SecondOrder, is_per_sample
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import estimate
from jtail.inference.plug_in import pilot_expansion
from jtail.theory.error import is_unbiased

_EXPONENT = 0.955  # n₁ = n^0.955, as in Gomes, Figueiredo and Neves (2012)

Statistic = Callable[[EmpiricalTail], Array]


def resample(
    values: Array, n: Array, size: Array, n_top: int, key: Array, runs: Array
) -> EmpiricalTail:
    """Sorted resamples of this size from the first n values, with no sort."""
    left = jnp.maximum(size - jnp.arange(n_top, dtype=values.dtype)[:, None], 1)
    c = cumsum(random.exponentials(key, runs, n_top, values.dtype) * (1 / left))
    index = jnp.minimum(-expm1(-c) * n, n - 1).astype(jnp.int32)
    count = jnp.full(runs.shape, size, jnp.int32)
    return EmpiricalTail(jnp.take(values, index, mode="clip"), count, count, count)


def _best_level(
    statistic: Statistic, values: Array, n: Array, size: Array, n_top: int, key: Array, total: int
) -> Array:
    """The level at which the statistic's mean square over resamples is least."""

    def in_blocks_of(width: int) -> Array:
        def add_block(sums: Array, first: Array) -> tuple[Array, None]:
            runs = first + jnp.arange(width, dtype=jnp.uint32)
            found = statistic(resample(values, n, size, n_top, key, runs))
            defined = jnp.isfinite(found) & (runs < total)[None]
            squares = (jnp.where(defined, found, 0) ** 2).sum(1)
            return sums + jnp.stack([squares, defined.astype(sums.dtype).sum(1)]), None

        firsts = jnp.arange(0, total, width, dtype=jnp.uint32)
        return scan(add_block, jnp.zeros((2, n_top - 1), values.dtype), firsts)[0]

    squares, defined = in_chunks(in_blocks_of, max(min(total, 2**24 // n_top), 1), 128, 1024)
    # Ties can make the statistic 0 in every resample, which says nothing.
    risk = jnp.where((defined >= 0.99 * total) & (squares > 0), squares / defined, jnp.inf)
    return jnp.where(jnp.isfinite(risk.min()), risk.argmin() + 1, jnp.nan).astype(values.dtype)


def _two_levels(
    statistic: Callable[[Any], Statistic],
    sample: EmpiricalTail,
    extra: Tree,
    key: Array,
    total: int,
) -> tuple[Array, Array, Array]:
    """k₁, k₂ and n₁ for each sample. `statistic` is given that sample's part of `extra`."""
    length = len(sample.values)
    n = jnp.maximum(sample.held_positives, 2).astype(sample.dtype)
    first = jnp.floor(n**_EXPONENT)
    depths = (math.ceil(length**power) + 1 for power in (_EXPONENT, 2 * _EXPONENT - 1))

    def levels(size: Array, n_top: int, stream: int) -> Array:
        def one(part: Tree) -> Array:
            values, n, size, extra = part
            own_key = random.substream(key, stream)
            return _best_level(statistic(extra), values, n, size, n_top, own_key, total)

        return lax.map(one, (sample.values.T, n, size, extra))

    k1, k2 = map(levels, (first, jnp.floor(first**2 / n)), depths, (0, 1))
    return k1, k2, first


def moment_gap(tail: Tail) -> Array:
    """M_2 − 2M_1², which tends to 0 whatever γ is."""
    m1, m2 = tail.log_moments(2)
    return m2 - 2 * m1**2


def danielsson_factor(rho: Real) -> Any:
    """Hill's optimal level over that of M_2 − 2M_1².

    The latter has variance 4γ⁴/k and bias 2γρA/(1 − ρ)², and an optimal level goes as
    (variance/bias²)^{1/(1−2ρ)}.
    """
    return (rho / (rho - 1)) ** (2 / (1 - 2 * rho))


def danielsson_level(sample: EmpiricalTail, _: Estimator, key: Array, resamples: int) -> Array:
    """Danielsson et al. (2001), for Hill's estimator."""
    k1, k2, n1 = _two_levels(
        lambda _: lambda drawn: estimate(moment_gap, drawn), sample, None, key, resamples
    )
    rho = jnp.log(k1) / (2 * jnp.log(k1 / n1))  # since k₁ grows as n₁^{−2ρ/(1−2ρ)}
    return k1**2 / k2 * danielsson_factor(rho)


def gomes_level(sample: EmpiricalTail, estimator: Estimator, key: Array, resamples: int) -> Array:
    """Gomes, Figueiredo and Neves (2012), from e(⌊k/2⌋) − e(k), for any estimator e."""
    given, found = pilot_expansion(sample, estimator)
    own = estimator.params.get("second_order")
    if own is not None and not is_per_sample(own):
        given = own.on_sample(sample)
    values: Real = own if is_per_sample(own) else given
    fixed = SecondOrder(*(jnp.broadcast_to(field, sample.n_entries.shape) for field in values))

    def halving(second_order: SecondOrder) -> Statistic:
        # Resamples keep the second-order values of the sample that they come from.
        takes_them = requirements(estimator).second_order
        bound = estimator.bind(second_order=second_order) if takes_them else estimator

        def difference(drawn: EmpiricalTail) -> Array:
            path = estimate(bound, drawn)
            half = drawn.levels // 2
            return jnp.where(half >= 1, path[jnp.maximum(half[:, 0] - 1, 0)] - path, jnp.nan)

        return difference

    k1, k2, _ = _two_levels(halving, sample, fixed, key, resamples)
    order = jnp.where(is_unbiased(found.bias), 2, 1) * given.rho
    return k1**2 / k2 * (1 - 2**order) ** (2 / (1 - 2 * order))
