"""Host data: sorted by NumPy, and passed to a kernel in blocks that run side by side."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jtail.backend import limits, sizing, threads
from jtail.backend.kernels import host_job, kernel
from jtail.backend.types import Tree
from jtail.data.design import Marks
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.on_device import on_unsorted
from jtail.data.rows import Rows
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
    extra: int = 0
    """How many more it holds for each sample, whatever its length."""
    quicker: Callable | None = None
    """A form of the function for host data. It leaves the levels first, as a loop gives them."""


@kernel("function")
def _on_sorted(values: jax.Array, counts: jax.Array, args: Tree, *, function: Callable) -> Tree:
    return function(EmpiricalTail(values, *counts), *args)


def _copy_transposed(source: np.ndarray, target: np.ndarray) -> None:
    """Move the samples from last to first, a plane at a time so that it stays in the cache.

    XLA would fuse this into its loops, which then no longer vectorise.
    """
    if source.ndim > 2 and source[0].size >= 2**13:
        for j, plane in enumerate(source):
            _copy_transposed(plane, target[:, j])
    else:
        target[...] = source.transpose(-1, *range(source.ndim - 1))


def _levels_back(result: np.ndarray) -> np.ndarray:
    return result.transpose(*range(1, result.ndim - 1), 0, -1)


def _fill(fields: np.ndarray, seen: Counts, rows: Rows, size: int | None, depth: int) -> None:
    """Set the fields of a `EmpiricalTail` after its values."""
    observed, positives, missing = seen
    if size is not None:
        if size < np.max(observed):
            raise ValueError(f"n = {size} is less than the {np.max(observed)} values given")
        positives = np.where(positives == observed, size, positives)
    fields[0] = np.minimum(observed, depth) * ((missing == 0) | (rows.policy != "propagate"))
    fields[1], fields[2], fields[3] = observed if size is None else size, positives, missing


def map_rows(
    function: Callable,
    rows: Rows,
    size: int | None,
    marks: Marks,
    args: Callable[[slice, int], Tree],
    work: Work,
) -> Tree:
    """See `Batch.map`. `args` gives the arguments of some rows, padded to a width."""
    total, entries = math.prod(rows.shape), marks.entries(rows) or 2**62
    depth = min(work.depth or entries, entries)
    length = sizing.padded(depth, total * work.passes)
    held = sizing.padded(entries, total * work.passes) if marks else length  # They sort in JAX.
    width = sizing.host_rows(total, held + work.extra, work.weight)
    if held * width * work.weight > 2**19:
        limits.require_memory(
            48 * held * width * work.weight,
            f"working on {depth:,} order statistics",
            "Give the largest k that you need, so that only the top of each sample is kept",
        )
    select, x64 = rows.selector(entries if marks else depth), rows.dtype == np.float64

    def of_sorted(start: int, own: Tree) -> Tree:
        # With rows a power of two apart, the transpose would thrash the cache.
        out, fields = np.empty((width, length + 8), rows.dtype), np.zeros((4, width), int)
        out[:, depth:] = out[total - start :] = np.nan
        if total:
            _fill(fields[:, : total - start], select(start, out), rows, size, depth)
        values = np.negative(out.T[:length], order="C")
        found = _on_sorted.run(values, fields, own, function=work.quicker or function)
        return _levels_back(np.asarray(found)) if work.quicker else found

    def of_marked(start: int, own: Tree) -> Tree:
        x, own_marks = marks.block(rows, slice(start, start + width), width, held)
        how = {"function": function, "omit": rows.policy == "omit", "depth": min(length, held)}
        found = on_unsorted.run(x, size, own_marks, own, **how)
        return jax.tree.map(lambda a: np.moveaxis(np.asarray(a), 0, -1), found)

    def run(start: int) -> tuple[list[np.ndarray], Tree]:
        own = args(slice(start, start + width), width)
        parts, structure = jax.tree.flatten((of_marked if marks else of_sorted)(start, own))
        kept = (slice(work.trim),) * (work.trim is not None) + (slice(total - start),)
        return [np.asarray(part)[..., *kept] for part in parts], structure

    def store(start: int) -> None:
        for whole, part in zip(results, run(start)[0] if start else first, strict=True):
            _copy_transposed(part, whole[start : start + width])

    with host_job(x64):
        first, structure = run(0)
    results = [np.empty((total, *part.shape[:-1]), part.dtype) for part in first]
    if total <= width:
        store(0)
    else:
        threads.thread_map(store, range(0, total, width), x64)
    return structure.unflatten([a.reshape(rows.shape + a.shape[1:]) for a in results])
