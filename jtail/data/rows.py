"""A caller's samples as rows: held in an array, or read once from chunks."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn, Protocol, cast, runtime_checkable

import jax
import numpy as np

from jtail.data import arrays, checks
from jtail.numerics.portable import namespace
from jtail.numerics.types import AnyArray, Data, Result, Tree

Axes = int | tuple[int, ...] | None

LONG_ROW = 2**16
"""From this length on, finding the top of a row in one pass beats sorting it."""


@runtime_checkable
class Chunked(Protocol):
    """An array that is computed a chunk at a time, as Dask's is."""

    shape: tuple[int, ...]
    numblocks: tuple[int, ...]
    blocks: Any


class Stream:
    """One sample, as chunks that can be read once."""

    def __init__(self, chunks: Iterator[Data]) -> None:
        self._chunks = chunks
        self.length: int | None = None
        """How many values it held, once it has been read."""

    def __iter__(self) -> Iterator[np.ndarray]:
        length = 0
        for chunk in self._chunks:
            values = np.asarray(arrays.read(chunk).array)
            if sum(size > 1 for size in values.shape) > 1:
                raise ValueError(
                    f"a stream is one sample, but a chunk has shape {values.shape}; stream one "
                    "column at a time, or flatten the chunks if all their values belong together"
                )
            length += values.size
            yield values.reshape(1, -1)
        self.length = length


class _Merging(NamedTuple):
    """How several axes of the caller's array became its last one."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    def applied(self, array: AnyArray) -> AnyArray:
        count = len(self.axes)
        moved = namespace(array).moveaxis(array, self.axes, tuple(range(-count, 0)))
        size = math.prod(self.shape[axis] for axis in self.axes)
        return moved.reshape(*moved.shape[: moved.ndim - count], size)


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """The samples along one axis of an array, or one sample as a stream of chunks."""

    given: AnyArray | Chunked | Stream
    axis: int
    shape: tuple[int, ...]
    """Of the batch."""
    dtype: np.dtype
    """The precision to compute in."""
    restore: Callable[[Tree], Result]
    """Gives a result the caller's array type."""
    nan_policy: str
    change: Callable[..., AnyArray] | None
    """Applied to the values first, a chunk at a time."""
    is_read_in_parts: bool
    """Whether the values may be too many to hold in memory."""
    merging: "_Merging | None" = None

    @property
    def stream(self) -> Stream | None:
        return self.given if isinstance(self.given, Stream) else None

    @property
    def length(self) -> int | None:
        """How many entries a row has. A stream's is unknown until it has been read."""
        return self.given.length if isinstance(self.given, Stream) else self.given.shape[self.axis]

    @property
    def is_loaded(self) -> bool:
        return isinstance(self.given, np.ndarray | jax.Array)

    def loaded(self) -> "Rows":
        """The same rows, with a chunked array computed."""
        if self.is_loaded or self.stream is not None:
            return self
        return dataclasses.replace(self, given=arrays.read(self.given).array)

    @property
    def _as_given(self) -> AnyArray:
        return cast(AnyArray, self.loaded().given)

    @property
    def array(self) -> AnyArray:
        """All values, with the samples along the last axis."""
        array = self._as_given
        if self.axis == array.ndim - 1:
            return array
        return namespace(array).moveaxis(array, self.axis, -1)

    def parts(self) -> Iterator[np.ndarray]:
        """The values of a stream or of a chunked array, as (rows, some values) at a time."""
        if isinstance(self.given, Stream):
            yield from self.given
            return
        chunked = cast(Chunked, self.given)
        earlier_axes = (slice(None),) * self.axis
        for j in range(chunked.numblocks[self.axis]):
            part = arrays.read(chunked.blocks[*earlier_axes, j]).array
            yield np.moveaxis(part, self.axis, -1).reshape(math.prod(self.shape), -1)

    def aligned(self, name: str, values: AnyArray) -> AnyArray:
        """An array with an entry for each value, arranged as `array` is."""
        if self.merging is not None and values.shape == self.merging.shape:
            return self.merging.applied(values)
        if values.shape == self._as_given.shape:
            return namespace(values).moveaxis(values, self.axis, -1)
        if values.shape != (self.length,):
            raise ValueError(
                f"{name} must have an entry for each value: its shape is {values.shape}, and that "
                f"of x is {self._as_given.shape}"
            )
        return namespace(values).broadcast_to(values, self.array.shape)

    def changed(self, data: Tree) -> Tree:
        return data if self.change is None else self.change(data.astype(self.dtype, copy=False))

    def inspect(self, data: np.ndarray, offset: int, row: int = 0) -> None:
        """Raise for an infinity, or for a missing value that the nan_policy forbids."""
        data = data.reshape(-1, data.shape[-1])
        bad = ~np.isfinite(data) if self.nan_policy == "raise" else np.isinf(data)
        if bad.any():
            i, j = np.argwhere(bad)[0]
            self.refuse(row + i, offset + j, is_missing=np.isnan(data[i, j]))

    def refuse(self, row: int, entry: int, is_missing: bool) -> NoReturn:
        """Raise for the value at this entry of this row, by its place in the caller's array."""
        index = list(map(int, np.unravel_index(row, self.shape)))
        index.insert(self.axis, entry)
        place = f"x[{', '.join(map(str, index))}]"
        if is_missing:
            raise ValueError(f"{place} is missing (NaN); pass nan_policy='omit' to skip it")
        raise ValueError(f"{place} is infinite; remove it, or set it to NaN and omit it")


def _is_long(x: Data, axis: int) -> bool:
    if isinstance(x, np.ndarray) or not isinstance(x, Chunked):
        return False
    return -len(x.shape) <= axis < len(x.shape) and x.shape[axis] >= LONG_ROW


def _over_several_axes(
    x: Data, axes: tuple[int, ...] | None, nan_policy: str, change: Callable[..., AnyArray] | None
) -> Rows:
    if isinstance(x, Iterator):  # It is one sample already.
        return read_rows(x, -1, nan_policy, change)
    array, dtype, restore = arrays.read(x)
    axes = tuple(range(array.ndim)) if axes is None else axes
    places = np.lib.array_utils.normalize_axis_tuple(axes, array.ndim, "axis")
    merging = _Merging(array.shape, tuple(sorted(places)))
    rows = read_rows(merging.applied(array), -1, nan_policy, change)
    return dataclasses.replace(rows, dtype=dtype, restore=restore, merging=merging)


def read_rows(x: Data, axis: Axes, nan_policy: str, change: Callable[..., AnyArray] | None) -> Rows:
    """Check a caller's samples. A stream or a long chunked array is not read yet."""
    checks.one_of(("propagate", "raise", "omit"))("nan_policy", nan_policy)
    if isinstance(x, Mapping):
        raise TypeError(
            "x is a dict of arrays. To estimate each, map over it: "
            "jax.tree.map(lambda w: jtail.hill(abs(w), k, axis=None), x)"
        )
    if axis is None or isinstance(axis, tuple):
        return _over_several_axes(x, axis, nan_policy, change)
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"axis must be an int, a tuple of them, or None for all; got {axis!r}")
    is_unread = isinstance(x, Iterator) or _is_long(x, axis)
    array, dtype, restore = arrays.read(np.ones(2) if is_unread else x)
    given: Any = array
    shape = array.shape
    if isinstance(x, Iterator):
        given = Stream(x)
    elif is_unread:
        given = x
        shape = given.shape

    if not shape:
        raise ValueError("x must be an array of observations, not a single number")
    place = np.lib.array_utils.normalize_axis_index(axis, len(shape))
    if shape[place] < 2:
        may_be_columns = len(shape) > 1 and shape[0] > 1
        hint = "; if a sample is a column, pass axis=0" if may_be_columns else ""
        raise ValueError(
            f"a sample needs at least 2 values, but x has shape {shape}, with "
            f"{shape[place]} along axis {axis}{hint}"
        )
    return Rows(
        given=given,
        axis=place,
        shape=shape[:place] + shape[place + 1 :],
        dtype=dtype,
        restore=restore,
        nan_policy=nan_policy,
        change=change,
        is_read_in_parts=is_unread or isinstance(x, np.memmap),
    )
