"""Host data: sorted by NumPy, and passed to a kernel in blocks that run side by side."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jtail.backend import limits, sizing, threads
from jtail.backend.kernels import host_job, kernel
from jtail.backend.types import Tree
from jtail.data.per_sample import map_per_sample
from jtail.data.rows import Rows
from jtail.data.sample import Sample
from jtail.data.top import Counts


class Work(NamedTuple):
    """What a function does with each sample, for sizing its blocks."""

    depth: int | None = None
    """How many order statistics it needs; None for all."""
    weight: int = 1
    """How many numbers it works on at once, for each of them."""
    passes: int = 1
    """How many times over."""
    trim: int | None = None
    """The unpadded length of the results' axis before the samples'."""


@kernel("function")
def _on_sorted(values: jax.Array, counts: jax.Array, args: Tree, *, function: Callable) -> Tree:
    return function(Sample(values, *counts), *args)


def _copy_transposed(source: np.ndarray, target: np.ndarray) -> None:
    """Move the samples from last to first, a plane at a time so that it stays in the cache.

    XLA would fuse this into its loops, which then no longer vectorise.
    """
    if source.ndim > 2 and source[0].size >= 2**13:
        for j, plane in enumerate(source):
            _copy_transposed(plane, target[:, j])
    else:
        target[...] = np.moveaxis(source, -1, 0)


def _fields(seen: Counts, rows: Rows, size: int | None, depth: int) -> list[np.ndarray]:
    """The fields of a `Sample` after its values."""
    observed, positives, missing = seen
    count = np.minimum(observed, depth)
    if rows.policy == "propagate":
        count[missing > 0] = 0
    if size is None:
        return [count, observed, positives, missing]
    if size < observed.max():
        raise ValueError(f"n = {size} is less than the {observed.max()} values given")
    whole = np.full_like(observed, size)
    return [count, whole, np.where(positives == observed, whole, positives), missing]


def map_rows(function: Callable, rows: Rows, size: int | None, args: Tree, work: Work) -> Tree:
    """See `Batch.map`."""
    total, depth = math.prod(rows.shape), min(work.depth or 2**62, rows.length or 2**62)
    length = sizing.padded(depth, total * work.passes)
    width = sizing.host_rows(total, length, work.weight)
    limits.require_memory(
        48 * length * width * work.weight,
        f"working on {depth:,} order statistics",
        "Give the largest k that you need, so that only the top of each sample is kept",
    )
    select = rows.selector(depth)

    def run(start: int) -> Tree:
        out, counts = np.empty((width, length), rows.dtype), np.zeros((4, width), int)
        out[:, depth:] = out[total - start :] = np.nan
        if total:
            counts[:, : total - start] = _fields(select(start, out), rows, size, depth)
        part = map_per_sample(lambda a: np.resize(np.ravel(a)[start : start + width], width), args)
        result = _on_sorted.run(np.negative(out.T, order="C"), counts, part, function=function)
        kept = (slice(work.trim),) * (work.trim is not None) + (slice(total - start),)
        return jax.tree.map(lambda a: np.asarray(a)[..., *kept], result)

    x64 = rows.dtype == np.float64
    with host_job(x64):
        first = run(0)
    results = jax.tree.map(lambda a: np.empty((total, *a.shape[:-1]), a.dtype), first)

    def store(start: int) -> None:
        block = run(start) if start else first
        for whole, part in zip(*map(jax.tree.leaves, (results, block)), strict=True):
            _copy_transposed(part, whole[start : start + width])

    threads.side_by_side(store, range(0, total, width), x64)
    return jax.tree.map(lambda a: a.reshape(rows.shape + a.shape[1:]), results)
