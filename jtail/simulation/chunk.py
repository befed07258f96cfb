"""One chunk of runs, on a device."""

import jax.numpy as jnp
from jax import Array

from jtail.backend.kernels import kernel
from jtail.backend.reductions import Sums
from jtail.backend.types import Real, Whole
from jtail.data.empirical.censored import CensoredTail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.grid import map_grid
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.scan import sums_over_runs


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
    return EmpiricalTail.of(values, jnp.where(is_valid, count, 0), size)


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
    sample = as_sample(values, wanted, n)
    if censored is not None:
        sample = CensoredTail(**vars(sample), censored=censored)

    def sums(pair: tuple[Estimator, Array]) -> Sums:
        estimator, target = pair
        return sums_over_runs(estimator, target, sample, levels, shortcuts)

    return [map_grid(sums, pair) for pair in estimators_and_targets]
