"""Traced data, and data on a device: sorted there, in one program that keeps their sharding."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.data.design import SamplingDesign
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import map_per_sample
from jtail.data.rows import Rows
from jtail.data.top import least_positive
from jtail.numerics.portable import is_traced
from jtail.numerics.types import Tree, Whole
from jtail.runtime.jobs import host_job
from jtail.runtime.runner import cast, run, sharded_like


def _sorted(
    x: Array, size: Whole | None, design: SamplingDesign, omit: bool, n_top: int
) -> EmpiricalTail:
    """Sort the rows of x. An infinity makes its row invalid, and so does a NaN unless omitted."""
    counts, invalid = design.multiplicities(x)
    given = counts > 0
    kept = given & design.has_a_place(x)
    invalid |= (given & (jnp.isinf(x) if omit else ~jnp.isfinite(x))).any(-1)

    missing = (counts * (given & jnp.isnan(x))).sum(-1)
    positives = (counts * (x >= least_positive(x.dtype))).sum(-1)
    observed = counts.sum(-1) - missing  # For plain data, this needs no pass of its own.
    n = observed if size is None else jnp.broadcast_to(size, observed.shape)
    entries = observed if design.counts is None else kept.sum(-1)
    entries = jnp.minimum(entries, n_top).astype(jnp.int32)
    return design.sort(
        jnp.where(kept, x, -jnp.inf).T,
        (counts * kept).T,
        n_top,
        n_entries=jnp.where(invalid | (n < observed), 0, entries),
        size=n,
        positives=jnp.where(positives == observed, n, positives),
        missing=missing,
    )


def on_unsorted(
    x: Array, size: Whole, design: SamplingDesign, args: Tree, *, function: Callable, **how: Any
) -> Tree:
    """Apply a function to the sorted rows of x. Its results lead with their axes."""
    batch = x.shape[:-1]
    total = math.prod(x.shape[:-1])

    def compute(x: Array, size: Whole, design: SamplingDesign, args: Tree) -> Tree:
        x, design = jax.tree.map(lambda a: a.reshape(total, a.shape[-1]), (x, design))
        result = function(_sorted(x, size, design, **how), *map_per_sample(jnp.ravel, args))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0).reshape(batch + a.shape[:-1]), result)

    return sharded_like(x, len(batch), compute)(x, size, design, args)


def _first_faults(x: Array) -> tuple[Array, Array]:
    """The flat places of the first infinity and of the first NaN; the size of x if it has none."""
    strides = (math.prod(x.shape[axis + 1 :]) for axis in range(x.ndim))
    places = sum(s * lax.broadcasted_iota(int, x.shape, axis) for axis, s in enumerate(strides))
    return jnp.where(jnp.isinf(x), places, x.size).min(), jnp.where(x != x, places, x.size).min()


def _require_finite(rows: Rows) -> None:
    """Raise for a value that `Rows.inspect` refuses, with no fetch from another process."""
    x = rows.array
    if is_traced(x) or not x.size:
        return
    with host_job(x64=rows.dtype == jnp.float64 or x.size >= 2**31):
        infinite, missing = map(int, run(_first_faults, x))
    first = min(infinite, missing) if rows.nan_policy == "raise" else infinite
    if first < x.size:
        rows.refuse(*divmod(first, x.shape[-1]), is_missing=first == missing)


def map_rows(
    function: Callable,
    rows: Rows,
    size: Whole,
    design: SamplingDesign,
    args: Tree,
    n_top: int | None,
) -> Tree:
    """See `Batch.map`."""
    _require_finite(rows)
    dtype = jax.dtypes.canonicalize_dtype(rows.dtype)
    x = rows.changed(rows.array.astype(dtype))
    return run(
        on_unsorted,
        x,
        size,
        *cast((design, args), dtype),
        host_dtype=dtype,
        function=function,
        omit=rows.nan_policy == "omit",
        n_top=min(n_top or x.shape[-1], x.shape[-1]),
    )
