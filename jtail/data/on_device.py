"""Traced data, and data on a device: sorted there, in one program that keeps their sharding."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.kernels import host_job, kernel
from jtail.backend.types import Tree, Whole
from jtail.data import arrays
from jtail.data.design import Marks
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import map_per_sample
from jtail.data.rows import Rows
from jtail.data.tracing import is_traced, on_host


def _sorted(x: Array, size: Whole, marks: Marks, omit: bool, depth: int) -> EmpiricalTail:
    """Sort the rows of x. An infinity spoils its row, and so does a NaN unless omitted."""
    weights, spoiled = marks.weights(x)
    given = weights > 0
    missing, kept = given & jnp.isnan(x), given & ~jnp.isnan(x)
    spoiled |= (given & (jnp.isinf(x) if omit else ~jnp.isfinite(x))).any(-1)
    absent, positives = ((weights * a).sum(-1) for a in (missing, x > 0))
    observed = weights.sum(-1) - absent  # For plain data, this needs no pass of its own.
    size = observed if size is None else jnp.broadcast_to(size, observed.shape)
    entries = observed if marks.counts is None else kept.sum(-1)
    count = jnp.where(spoiled | (size < observed), 0, jnp.minimum(entries, depth).astype(jnp.int32))
    fields = count, size, jnp.where(positives == observed, size, positives), absent
    values, further = marks.sort(jnp.where(kept, x, -jnp.inf).T, (weights * kept).T, depth)
    return EmpiricalTail(values, *fields, **further)


@kernel("function", "omit", "depth")
def on_unsorted(
    x: Array, size: Whole, marks: Marks, args: Tree, *, function: Callable, **how: Any
) -> Tree:
    """Apply a function to the sorted rows of x. Its results lead with their axes."""
    batch, total = x.shape[:-1], math.prod(x.shape[:-1])

    def compute(x: Array, size: Whole, marks: Marks, args: Tree) -> Tree:
        x, marks = jax.tree.map(lambda a: a.reshape(total, a.shape[-1]), (x, marks))
        result = function(_sorted(x, size, marks, **how), *map_per_sample(jnp.ravel, args))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0).reshape(batch + a.shape[:-1]), result)

    return arrays.sharded_like(x, len(batch), compute)(x, size, marks, args)


def map_rows(
    function: Callable, rows: Rows, size: Whole, marks: Marks, args: Tree, depth: int | None
) -> Tree:
    """See `Batch.map`."""
    x = rows.array
    if not is_traced(x):
        with host_job(rows.dtype == jnp.float64):
            clean = rows.on_device and bool(jnp.isfinite(x).all())
        if not clean:
            rows.inspect(on_host(x), 0)
    dtype = jax.dtypes.canonicalize_dtype(rows.dtype)
    call = functools.partial(on_unsorted, function=function, omit=rows.policy == "omit")
    x, depth = rows.changed(x.astype(dtype)), min(depth or x.shape[-1], x.shape[-1])
    return call(x, size, *arrays.cast((marks, args), dtype), depth=depth)
