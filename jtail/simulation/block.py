"""One block of runs, on a device."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jtail.backend.kernels import kernel
from jtail.backend.reductions import Sums
from jtail.backend.types import Real, Whole
from jtail.contract.estimator import Estimator
from jtail.contract.streaming import sums_over_runs
from jtail.data.grid import map_grid
from jtail.data.sample import Sample


def as_sample(values: Array, wanted: Whole, n: Real) -> Sample:
    """Drawn values, of which the first `wanted` runs count, and at most n ranks.

    A run that overflowed is spoiled.
    """
    depth, width = values.shape
    size = jnp.asarray(n, values.dtype)
    count = jnp.where(size < depth, size.astype(jnp.int32), depth)
    good = (jnp.arange(width) < wanted) & jnp.isfinite(values[0]) & jnp.isfinite(values[count - 1])
    return Sample.of(values, jnp.where(good, count, 0), size)


@kernel()
def block_sums(
    values: Array,
    wanted: Whole,
    contestants: list[tuple[Estimator, Array]],
    levels: Array | None,
    n: Real,
    censored: Array | None = None,
) -> list[Sums]:
    """The `Sums` of each (estimator, target), shaped (*grid, levels); None is every level."""
    sample = dataclasses.replace(as_sample(values, wanted, n), censored=censored)

    def sums(contestant: tuple[Estimator, Array]) -> Sums:
        return sums_over_runs(contestant[0], contestant[1], sample, levels)

    return [map_grid(sums, contestant) for contestant in contestants]
