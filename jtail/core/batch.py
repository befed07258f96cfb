"""A caller's samples: checked, sorted, and passed to a kernel a block at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtail.core import arrays, checks, compiled, memory
from jtail.core.compiled import kernel
from jtail.core.records import is_per_sample
from jtail.core.sample import Sample, sort_on_device
from jtail.core.selection import Top, pieces, sift, sort_rows

_BLOCK_VALUES = 2**17  # a block of this many stays in the cache
_LONG_ROW = 2**16


def padded(length: int, rows: int = 1) -> int:
    """A length to pad to, from so few that a loop over many lengths seldom compiles."""
    bits = max(length - 1, 1).bit_length()
    if length * rows > 2**20:  # padding would now cost more than compiling
        step = 2 ** max(bits - 4, 0)
        return -(-length // step) * step
    return 2**bits if bits > 12 else 4 ** math.ceil(max(bits, 5) / 2)


@kernel("function")
def _on_sorted(sample: Sample, args: Any, *, function: Any) -> Any:
    return function(sample, *args)


@kernel("function", "omit", "depth")
def _on_unsorted(x: jax.Array, size: Any, args: Any, *, function: Any, **options: Any) -> Any:
    result = function(sort_on_device(x, size=size, **options), *args)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), result)


def _block_width(rows: int, length: int, weight: int) -> int:
    """How many rows to work on at once."""
    values = _BLOCK_VALUES if compiled.on_cpu() else 2**24
    fitting = max(values // (length * math.isqrt(weight)), 1)
    if length * weight <= 2**16:  # enough to fill the vector lanes
        fitting = max(fitting, 32 if length * weight <= 2**14 else 16)
    width = 2 ** (fitting.bit_length() - 1)
    if rows <= width:
        return 2 ** max(rows - 1, 0).bit_length()
    return width + 8 * (width >= 32)  # With a power of two, a transpose thrashes the cache.


def _copy_transposed(source: np.ndarray, target: np.ndarray) -> None:
    """Move the samples from last to first, a plane at a time so that it stays in the cache.

    XLA would fuse this into its loops, which then no longer vectorise.
    """
    if source.ndim > 2 and source[0].size >= 2**13:
        for j, plane in enumerate(source):
            _copy_transposed(plane, target[:, j])
    else:
        target[...] = np.moveaxis(source, -1, 0)


class Batch:
    """Samples along one axis of an array, or one sample as a stream of chunks."""

    def __init__(
        self, x: Any, axis: int, nan_policy: str, n: Any = None, change: Any = None
    ) -> None:
        """`change` is applied to the values first, a block at a time."""
        self._change = change
        checks.one_of(("propagate", "raise", "omit"))("nan_policy", nan_policy)
        self._policy, self._stream = nan_policy, x if isinstance(x, Iterator) else None
        array, self.dtype, self.restore = arrays.read(np.ones(2) if self._stream else x)
        if array.ndim == 0:
            raise ValueError("x must be an array of observations, not a single number")
        self._axis = np.lib.array_utils.normalize_axis_index(axis, array.ndim)
        library: Any = np if isinstance(array, np.ndarray) else jnp
        array = library.moveaxis(array, self._axis, -1)
        if array.shape[-1] < 2:
            raise ValueError(
                f"a sample needs at least 2 values, but x has {array.shape[-1]} along axis {axis}"
            )
        self.shape: tuple[int, ...] = array.shape[:-1]
        self.length: int | None = None if self._stream else array.shape[-1]
        self._rows = array.reshape(-1, array.shape[-1])
        self._size = n if n is None or checks.is_traced(n) else checks.count("n", n, 2)

    def prefer_float64(self, *args: Any) -> None:
        """Work in float64 if the work is on the host, whatever the precision of the data."""
        if not self.is_traced(args):
            self.dtype = np.dtype(np.float64)

    def _changed(self, data: Any) -> Any:
        return data if self._change is None else self._change(data.astype(self.dtype, copy=False))

    def _inspect(self, data: np.ndarray, offset: int, row: int = 0) -> None:
        """Raise for an infinity, or for a missing value that the policy forbids."""
        bad = ~np.isfinite(data) if self._policy == "raise" else np.isinf(data)
        if bad.any():
            i, j = np.argwhere(np.atleast_2d(bad))[0]
            index = list(np.unravel_index(row + i, self.shape))
            index.insert(self._axis, offset + j)
            place = f"x[{', '.join(map(str, index))}]"
            if np.isnan(np.atleast_2d(data)[i, j]):
                raise ValueError(f"{place} is missing (NaN); pass nan_policy='omit' to skip it")
            raise ValueError(f"{place} is infinite; remove it, or set it to NaN and omit it")

    def _per_sample(self, args: Any, change: Callable[[Any], Any]) -> Any:
        return jax.tree.map(
            lambda node: jax.tree.map(change, node) if is_per_sample(node) else node,
            args,
            is_leaf=is_per_sample,
        )

    def _spread(self, value: Any) -> Any:
        library: Any = jnp if isinstance(value, jax.Array) else np
        try:
            return library.broadcast_to(value, self.shape).reshape(-1)
        except ValueError:
            raise ValueError(
                f"an argument with one value for each sample has shape {np.shape(value)}, "
                f"but the batch has shape {self.shape}"
            ) from None

    def is_traced(self, *args: Any) -> bool:
        """Whether work on these samples, with these arguments, stays with JAX throughout."""
        return isinstance(self._rows, jax.Array) or checks.is_traced(args, self._size)

    def map(
        self,
        function: Callable[..., Any],
        *args: Any,
        depth: int | None = None,
        weight: int = 1,
        passes: int = 1,
        trim: int | None = None,
    ) -> Any:
        """Apply `function(sample, *args)`, whose results have the samples on their last axis.

        They come back with the batch's axes first, as NumPy or JAX arrays; `restore` gives
        them the caller's type. `depth` is how many order statistics are needed, `weight` how
        many numbers are worked on for each at once, and `passes` how many times over. `trim` is
        the unpadded length of the axis before the samples'.
        """
        if self._stream and (depth is None or self.is_traced(args)):
            raise ValueError(
                "a stream is read once and only its top is kept, so it needs a concrete k and "
                "an estimator that does not read the whole sample. Give k= and fixed "
                "second-order values, or load the data as an array"
            )
        depth = min(depth or 2**62, self.length or 2**62)
        args = self._per_sample(args, self._spread)
        if self.is_traced(args):
            result = self._map_on_device(function, args, depth)
        else:
            args = arrays.cast(jax.tree.map(np.asarray, args), self.dtype)
            result = self._map_on_host(function, args, depth, weight, passes, trim)
        return jax.tree.map(lambda a: a.reshape(self.shape + a.shape[1:]), result)

    def _map_on_device(self, function: Any, args: Any, depth: int) -> Any:
        rows = self._rows
        if not checks.is_traced(rows):
            with compiled.host_job(self.dtype == np.float64):
                clean = isinstance(rows, jax.Array) and bool(jnp.isfinite(rows).all())
            if not clean:
                self._inspect(np.asarray(rows), 0)
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        rows = rows.astype(dtype) if self._change is None else self._change(rows.astype(dtype))
        options = {"function": function, "omit": self._policy == "omit", "depth": depth}
        return _on_unsorted(rows, self._size, arrays.cast(args, dtype), **options)

    def _select(self, start: int, out: np.ndarray, depth: int) -> Top:
        """Fill `out` with the top of the rows from `start` on."""
        if self._stream:
            chunks = (np.ravel(arrays.read(chunk).array) for chunk in self._stream)
            return sift(map(self._changed, pieces(chunks)), out, self._inspect)
        block = self._rows[start : start + len(out)]
        if block.shape[1] < max(_LONG_ROW, 16 * depth):
            return sort_rows(self._changed(block), out, partial(self._inspect, row=start))
        tops = [
            sift(map(self._changed, pieces([row])), out[j], partial(self._inspect, row=start + j))[
                1:
            ]
            for j, row in enumerate(block)
        ]
        return Top(out, *np.concatenate(tops, axis=1))

    def _counts(self, top: Top, width: int) -> tuple[np.ndarray, ...]:
        """The fields of a `Sample` after its values."""
        size, positives = top.observed, top.positives
        if self._size is not None:
            if self._size < size.max():
                raise ValueError(f"n = {self._size} is less than the {size.max()} values given")
            size = np.full_like(size, self._size)
            positives = np.where(positives == top.observed, size, positives)
        spoiled = (top.missing > 0) & (self._policy == "propagate")
        count = np.where(spoiled, 0, np.minimum(top.observed, top.negated.shape[1]))
        if self._stream:
            self.length = int(top.observed[0] + top.missing[0])
        return tuple(np.resize(a, width) for a in (count, size, positives, top.missing))

    def _map_on_host(
        self, function: Any, args: Any, depth: int, weight: int, passes: int, trim: Any
    ) -> Any:
        total = len(self._rows)
        length = padded(depth, total * passes)
        width = _block_width(total, length, weight)
        memory.require(
            48 * length * width * weight,
            f"working on {depth:,} order statistics",
            "Give the largest k that you need, so that only the top of each sample is kept",
        )

        def block_args(start: int) -> Any:
            return self._per_sample(args, lambda a: np.resize(a[start : start + width], width))

        def run(start: int) -> Any:
            out = np.empty((width, length), self.dtype)
            out[:, min(depth, length) :] = out[max(total - start, 0) :] = np.nan
            counts: Any = (np.zeros(width, int),) * 4
            if total:
                counts = self._counts(self._select(start, out, depth), width)
            sample = Sample(np.negative(out.T, order="C"), *counts)
            result = _on_sorted.run(sample, block_args(start), function=function)
            kept = (slice(trim),) * (trim is not None) + (slice(total - start),)
            return jax.tree.map(lambda a: np.asarray(a)[..., *kept], result)

        x64 = self.dtype == np.float64
        with compiled.host_job(x64):
            first = run(0)
        results = jax.tree.map(lambda a: np.empty((total, *a.shape[:-1]), a.dtype), first)

        def store(start: int) -> None:
            block = run(start) if start else first
            for whole, part in zip(*map(jax.tree.leaves, (results, block)), strict=True):
                _copy_transposed(part, whole[start : start + width])

        compiled.side_by_side(store, range(0, total, width), x64)
        return results
