"""Host data: sorted by NumPy, and passed to a kernel in chunks that run side by side."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jtail.backend import limits, threads
from jtail.backend.kernels import kernel
from jtail.backend.settings import host_job
from jtail.backend.types import Tree, Whole
from jtail.data.arrays import with_numpy
from jtail.data.chunking import ChunkPlan, Work, plan_chunks
from jtail.data.design import SamplingDesign
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.on_device import on_unsorted
from jtail.data.rows import Rows
from jtail.data.top import Counts, selector

ChunkArguments = Callable[[slice, int], Tree]
"""Gives the arguments of some rows, padded to a width."""
_LONGEST_FOR_NUMPY = 2**16  # Compiling would take a thousand times as long as it saves.
_SMALL_CHUNK = 2**12  # numbers
_BYTES_FOR_A_NUMBER = 48  # with the copies that a formula makes of it


@kernel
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


def _count_fields(seen: Counts, rows: Rows, size: int | None, n_top: int) -> list[Whole]:
    """The fields of an `EmpiricalTail` after its values."""
    observed, positives, missing = seen
    if size is not None:
        if size < np.max(observed):
            raise ValueError(f"n = {size} is less than the {np.max(observed)} values given")
        # If all the values at hand are positive, so are those left out.
        positives = np.where(positives == observed, size, positives)
    is_valid = (missing == 0) | (rows.nan_policy != "propagate")
    n_entries = np.minimum(observed, n_top) * is_valid
    return [n_entries, observed if size is None else size, positives, missing]


def _plain_chunks(
    function: Callable, rows: Rows, size: int | None, plan: ChunkPlan, work: Work
) -> Callable[[int, Tree], Tree]:
    """The function on the chunk that starts at some row, which NumPy sorts."""
    select = selector(rows, plan.n_top)
    is_small = work.is_light and plan.length * plan.width * work.weight <= _SMALL_CHUNK
    is_lone = not rows.shape and rows.dtype == np.float64
    by_numpy = work.is_portable and is_lone and plan.length <= _LONGEST_FOR_NUMPY
    run_kernel = _on_sorted.run_small if is_small else _on_sorted.run

    def run(start: int, args: Tree) -> Tree:
        remaining = plan.samples - start
        # With rows a power of two apart, the transpose would thrash the cache.
        negated = np.empty((plan.width, plan.length + 8), rows.dtype)
        negated[:, plan.n_top :] = np.nan
        negated[remaining:] = np.nan
        counts = np.zeros((4, plan.width), int)
        if plan.samples:
            fields = _count_fields(select(start, negated), rows, size, plan.n_top)
            for row, field in zip(counts, fields, strict=True):
                row[:remaining] = field
        values: Any = np.negative(negated.T[: plan.length], order="C")
        if by_numpy:
            result = with_numpy(function, EmpiricalTail(values[:, 0], *counts[:, 0]), *args)
            return jax.tree.map(lambda a: a[..., None], result)
        if work.host_function is None:
            return run_kernel(values, counts, args, function=function)
        result = run_kernel(values, counts, args, function=work.host_function)
        return _levels_back(np.asarray(result))

    return run


def _designed_chunks(
    function: Callable, rows: Rows, size: int | None, design: SamplingDesign, plan: ChunkPlan
) -> Callable[[int, Tree], Tree]:
    """The same for data that are not plain, which JAX sorts together with their design."""

    def run(start: int, args: Tree) -> Tree:
        x, own_design = design.chunk(rows, slice(start, start + plan.width), plan.width, plan.held)
        result = on_unsorted.run(
            x,
            size,
            own_design,
            args,
            function=function,
            omit=rows.nan_policy == "omit",
            n_top=min(plan.length, plan.held),
        )
        return jax.tree.map(lambda a: np.moveaxis(np.asarray(a), 0, -1), result)

    return run


def _gathered(run: Callable[[int], Tree], rows: Rows, plan: ChunkPlan, trim: int | None) -> Tree:
    """The results of every chunk, without their padding and with the batch's axes first."""
    x64 = rows.dtype == np.float64

    def unpadded(start: int) -> tuple[list[np.ndarray], Tree]:
        parts, structure = jax.tree.flatten(run(start))
        parts = [np.asarray(part)[..., : plan.samples - start] for part in parts]
        if trim is not None:
            parts = [part[..., :trim, :] for part in parts]
        return parts, structure

    # The first chunk compiles the kernel, and shows the shapes of the results.
    with host_job(x64):
        first, structure = unpadded(0)
    results = [np.empty((plan.samples, *part.shape[:-1]), part.dtype) for part in first]

    def store(start: int) -> None:
        parts = unpadded(start)[0] if start else first
        for whole, part in zip(results, parts, strict=True):
            _copy_transposed(part, whole[start : start + plan.width])

    if plan.samples <= plan.width:
        store(0)
    else:
        threads.thread_map(store, range(0, plan.samples, plan.width), x64)
    return structure.unflatten([a.reshape(rows.shape + a.shape[1:]) for a in results])


def map_rows(
    function: Callable,
    rows: Rows,
    size: int | None,
    design: SamplingDesign,
    args: ChunkArguments,
    work: Work,
) -> Tree:
    """See `Batch.map`."""
    plan = plan_chunks(math.prod(rows.shape), design.entries(rows), work, design.is_plain)
    limits.require_memory(
        _BYTES_FOR_A_NUMBER * plan.held * plan.width * work.weight,
        f"working on {plan.n_top:,} order statistics",
        "Give the largest k that you need, so that only the top of each sample is kept",
    )
    if design.is_plain:
        of_chunk = _plain_chunks(function, rows, size, plan, work)
    else:
        of_chunk = _designed_chunks(function, rows, size, design, plan)

    def run(start: int) -> Tree:
        return of_chunk(start, args(slice(start, start + plan.width), plan.width))

    return _gathered(run, rows, plan, work.trim)
