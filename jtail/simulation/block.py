"""One block of runs, on a device."""

import jax.numpy as jnp
from jax import Array

from jtail.backend.kernels import kernel
from jtail.backend.reductions import Sums
from jtail.backend.types import Whole
from jtail.contract.estimator import Estimator
from jtail.contract.streaming import sums_over_runs
from jtail.data.grid import map_grid
from jtail.data.sample import Sample


def as_sample(values: Array, wanted: Whole, n: int) -> Sample:
    """Drawn values, of which the first `wanted` runs count. One that overflowed is spoiled."""
    depth, width = values.shape
    good = (jnp.arange(width) < wanted) & jnp.isfinite(values[0]) & jnp.isfinite(values[-1])
    return Sample.of(values, jnp.where(good, depth, 0).astype(jnp.int32), jnp.array(float(n)))


@kernel("n")
def block_sums(
    values: Array,
    wanted: Whole,
    contestants: list[tuple[Estimator, Array]],
    levels: Array | None,
    *,
    n: int,
) -> list[Sums]:
    """The `Sums` of each (estimator, target), shaped (*grid, levels); None is every level."""
    sample = as_sample(values, wanted, n)
    return [map_grid(lambda c: sums_over_runs(*c, sample, levels), each) for each in contestants]
