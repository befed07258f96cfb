"""A caller's samples as rows: held in an array, or read once from chunks."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from jtail.backend.types import AnyArray, Data
from jtail.data import arrays, checks
from jtail.data.top import Counts, Sieve, sort_rows

_LONG_ROW = 2**16


@runtime_checkable
class Chunked(Protocol):
    """An array that is computed a block at a time, as Dask's is."""

    shape: tuple[int, ...]
    numblocks: tuple[int, ...]
    blocks: Data


def _is_long(x: Data, axis: int) -> bool:
    if isinstance(x, np.ndarray) or not isinstance(x, Chunked):
        return False
    return -len(x.shape) <= axis < len(x.shape) and x.shape[axis] >= _LONG_ROW


class Rows:
    """The samples along one axis of an array, or one sample as a stream of chunks."""

    def __init__(
        self, x: Data, axis: int, nan_policy: str, change: Callable[..., AnyArray] | None
    ) -> None:
        """`change` is applied to the values first, a block at a time."""
        checks.one_of(("propagate", "raise", "omit"))("nan_policy", nan_policy)
        self.policy, self._change = nan_policy, change
        self.stream = x if isinstance(x, Iterator) else None
        self._chunked = x if _is_long(x, axis) else None
        unread = self.stream is not None or self._chunked is not None
        array, self.dtype, self.restore = arrays.read(np.ones(2) if unread else x)
        shape = array.shape if self._chunked is None else x.shape
        if not shape:
            raise ValueError("x must be an array of observations, not a single number")
        self._axis = np.lib.array_utils.normalize_axis_index(axis, len(shape))
        self.shape: tuple[int, ...] = shape[: self._axis] + shape[self._axis + 1 :]
        self.length: int | None = None if self.stream else shape[self._axis]
        if shape[self._axis] < 2:
            raise ValueError(
                f"a sample needs at least 2 values, but x has shape {shape}, with "
                f"{shape[self._axis]} along axis {axis}"
                + "; if a sample is a column, pass axis=0"
                * (len(shape) > 1 and shape[0] > 1)
            )
        self._given = array
        self.is_read_in_parts = unread or isinstance(x, np.memmap)

    @property
    def on_device(self) -> bool:
        """Whether JAX holds the values, in a tracer or on a device that NumPy cannot see."""
        return not isinstance(self._given, np.ndarray)

    @property
    def array(self) -> AnyArray:
        """All values, with the samples along the last axis."""
        if self._chunked is not None:
            self._given, self._chunked = arrays.read(self._chunked).array, None
        if self._axis == self._given.ndim - 1:
            return self._given
        return (jnp if self.on_device else np).moveaxis(self._given, self._axis, -1)

    def aligned(self, name: str, marks: AnyArray) -> AnyArray:
        """An array with an entry for each value, arranged as `array` is."""
        library, shape = np if isinstance(marks, np.ndarray) else jnp, self.array.shape
        if marks.shape == self._given.shape:
            return library.moveaxis(marks, self._axis, -1)
        if marks.shape != shape[-1:]:
            raise ValueError(
                f"{name} must have an entry for each value: its shape is {marks.shape}, and that "
                f"of x is {self._given.shape}"
            )
        return library.broadcast_to(marks, shape)

    def changed(self, data: Data) -> Data:
        return data if self._change is None else self._change(data.astype(self.dtype, copy=False))

    def inspect(self, data: np.ndarray, offset: int, row: int = 0) -> None:
        """Raise for an infinity, or for a missing value that the policy forbids."""
        data = data.reshape(-1, data.shape[-1])
        bad = ~np.isfinite(data) if self.policy == "raise" else np.isinf(data)
        if bad.any():
            i, j = np.argwhere(bad)[0]
            index = list(np.unravel_index(row + i, self.shape))
            index.insert(self._axis, offset + j)
            place = f"x[{', '.join(map(str, index))}]"
            if np.isnan(data[i, j]):
                raise ValueError(f"{place} is missing (NaN); pass nan_policy='omit' to skip it")
            raise ValueError(f"{place} is infinite; remove it, or set it to NaN and omit it")

    def _sieve(self, row: int, depth: int) -> Sieve:
        return Sieve(depth, partial(self.inspect, row=row), self.changed)

    def _read_once(self, depth: int) -> list[Sieve]:
        sieves = [self._sieve(row, depth) for row in range(math.prod(self.shape))]
        parts: Iterable[np.ndarray]
        if self._chunked is None:
            parts = map(_flat, self.stream or ())
        else:
            whole = (slice(None),) * self._axis
            blocks = range(self._chunked.numblocks[self._axis])
            read = (arrays.read(self._chunked.blocks[*whole, j]).array for j in blocks)
            parts = (np.moveaxis(a, self._axis, -1).reshape(len(sieves), -1) for a in read)
        for part in parts:
            for sieve, values in zip(sieves, part, strict=True):
                sieve.add(values)
        return sieves

    def selector(self, depth: int) -> Callable[[int, np.ndarray], Counts]:
        """A function that fills an array with the top `depth` of the rows from some start on."""
        once = self.stream or (self._chunked is not None and depth < (self.length or 0))
        sifted = self._read_once(depth) if once else None
        rows = np.empty((0, 0)) if once else np.asarray(self.array).reshape(-1, self.length or 0)

        def select(start: int, out: np.ndarray) -> Counts:
            block = rows[start : start + len(out)]
            if sifted is not None:
                sieves = sifted[start : start + len(out)]
            elif block.shape[1] < max(_LONG_ROW, 16 * depth):
                return sort_rows(self.changed(block), out, depth, partial(self.inspect, row=start))
            else:
                sieves = [self._sieve(start + j, depth) for j in range(len(block))]
                for sieve, values in zip(sieves, block, strict=True):
                    sieve.add(values)
            out[:] = np.nan
            counts = Counts(*np.transpose([s.finish(row) for s, row in zip(sieves, out)]))  # noqa: B905
            self.length = int(counts.observed[0] + counts.missing[0])
            return counts

        return select


def _flat(chunk: Data) -> np.ndarray:
    values = np.asarray(arrays.read(chunk).array)
    if sum(size > 1 for size in values.shape) > 1:
        raise ValueError(
            f"a stream is one sample, but a chunk has shape {values.shape}; stream one column at "
            "a time, or flatten the chunks if all their values belong together"
        )
    return values.reshape(1, -1)
