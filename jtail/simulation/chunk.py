"""One chunk of runs, on a device."""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jtail.backend.kernels import kernel
from jtail.backend.reductions import Sums
from jtail.backend.routes import stored_on_cpu
from jtail.backend.types import Real, Whole
from jtail.data.empirical.censored import CensoredTail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.grid import map_grid
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.scan import path, sums_over_runs
from jtail.evaluation.sources import estimate

_SMALLEST_GRID = 6
"""With fewer points, what saves work on a grid does not pay for itself."""


def as_sample(values: Array, wanted: Whole, n: Real) -> EmpiricalTail:
    """Drawn values, of which the first `wanted` runs count, and at most n ranks.

    A run that overflowed is invalid.
    """
    n_top, width = values.shape
    size = jnp.asarray(n, values.dtype)
    count = jnp.where(size < n_top, size.astype(jnp.int32), n_top)
    is_valid = (
        (jnp.arange(width) < wanted) & jnp.isfinite(values[0]) & jnp.isfinite(values[count - 1])
    )
    sample = EmpiricalTail.of(values, jnp.where(is_valid, count, 0), size)
    n_entries, positives = stored_on_cpu((sample.n_entries, sample.positives))
    return replace(sample, n_entries=n_entries, positives=positives)


def _of_chunk(values: Array, wanted: Whole, n: Real, censored: Array | None) -> EmpiricalTail:
    sample = as_sample(values, wanted, n)
    return sample if censored is None else CensoredTail(**vars(sample), censored=censored)


@kernel
def chunk_sums(
    values: Array,
    wanted: Whole,
    estimators_and_targets: list[tuple[Estimator, Array]],
    levels: Array | None,
    n: Real,
    censored: Array | None = None,
    *,
    shortcuts: bool = True,
) -> list[Sums]:
    """The `Sums` of each (estimator, target), shaped (*grid, levels); None is every level."""
    sample = _of_chunk(values, wanted, n, censored)

    def sums(estimator: Estimator, target: Array) -> Sums:
        on_a_grid = math.prod(estimator.shape) >= _SMALLEST_GRID

        def at_point(point: tuple[Estimator, Array]) -> Sums:
            return sums_over_runs(*point, sample, levels, shortcuts, on_a_grid)

        return map_grid(at_point, (estimator, target))

    return [sums(*pair) for pair in estimators_and_targets]


@kernel
def chunk_estimates(
    values: Array,
    wanted: Whole,
    estimator: Estimator,
    levels: Array,
    n: Real,
    censored: Array | None,
    *,
    at_every_level: bool,
) -> Array:
    """(*grid, levels, runs): the estimates themselves."""
    sample = _of_chunk(values, wanted, n, censored)

    def at_point(point: Estimator) -> Array:
        if at_every_level:
            return path(point, sample)[levels - 1]
        return estimate(point, sample, levels[:, None])

    return map_grid(at_point, estimator)
