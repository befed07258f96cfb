"""The largest values of host data, found with NumPy."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from jtail.data.rows import LONG_ROW, Rows
from jtail.numerics.types import DType, Whole

_CHUNK = 2**16  # stays in a core's cache over the few passes made


class Counts(NamedTuple):
    """What was seen in each row, or in all alike."""

    observed: Whole
    """How many values are not missing."""
    positives: Whole
    missing: Whole


Inspect = Callable[[np.ndarray, int], None]
"""Given suspect data and the offset of their values in a row, raises if need be."""


def least_positive(dtype: DType) -> float:
    """The least value that counts as positive. XLA reads smaller ones, the subnormals, as 0."""
    return float(np.finfo(dtype).tiny)


def sort_rows(chunk: np.ndarray, out: np.ndarray, n_top: int, inspect: Inspect) -> Counts:
    """Sort the top `n_top` of a chunk of rows into `out`.

    It gets −X_1 ≤ −X_2 ≤ …, since NumPy sorts upwards, with NaN last.
    """
    rows, n = chunk.shape
    negated = out[:rows, :n] if n_top >= n else np.empty(chunk.shape, out.dtype)
    np.negative(chunk, out=negated, dtype=out.dtype, casting="same_kind")
    if 2 * n_top < n:
        negated.partition(n_top, axis=1)
        lowest = negated.min()
        highest = negated.max()
        negated[:, :n_top].sort(axis=1)
    else:
        negated.sort(axis=1)
        lowest = negated[:, 0].min()
        highest = negated[:, -1].max()
    if n_top < n:
        out[:rows, :n_top] = negated[:, :n_top]

    # The two ends show whether any value needs a closer look.
    missing: Whole = 0
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        inspect(chunk, 0)
        missing = np.isnan(negated).sum(1)
    least = least_positive(out.dtype)
    positives = n if highest <= -least else (negated <= -least).sum(1)
    return Counts(n - missing, positives, missing)


class Sieve:
    """Keeps the largest values of one long sample, in a single pass over its parts."""

    def __init__(self, rows: Rows, row: int, n_top: int) -> None:
        self._rows = rows
        self._row = row
        self._n_top = n_top
        self._kept = [np.empty(0)]
        self._n_kept = 0
        self._floor = -np.inf  # Nothing up to this can be among the largest.
        self._seen = 0
        self._positives = 0
        self._missing = 0

    def add(self, part: np.ndarray) -> None:
        for start in range(0, len(part), _CHUNK):
            self._sift(self._rows.changed(part[start : start + _CHUNK]))

    def _sift(self, chunk: np.ndarray) -> None:
        lowest = chunk.min()
        candidates = chunk[chunk > self._floor]
        if not (np.isfinite(lowest) and np.isfinite(candidates).all()):
            self._rows.inspect(chunk, self._seen, self._row)
            self._missing += int(np.isnan(chunk).sum())
        least = np.float64(least_positive(self._rows.dtype))
        self._positives += len(chunk) if lowest >= least else int(np.count_nonzero(chunk >= least))
        self._seen += len(chunk)
        self._kept.append(candidates)
        self._n_kept += len(candidates)
        if self._n_kept >= 2 * self._n_top:
            top = np.partition(np.concatenate(self._kept), -self._n_top)[-self._n_top :]
            self._kept = [top]
            self._n_kept = self._n_top
            self._floor = top[0]

    def finish(self, out: np.ndarray) -> Counts:
        """Fill a row as `sort_rows` does."""
        top = np.sort(-np.concatenate(self._kept).astype(out.dtype))[: self._n_top]
        out[: len(top)] = top
        return Counts(self._seen - self._missing, self._positives, self._missing)


def _sifted(rows: Rows, parts: Iterable[np.ndarray], which: range, n_top: int) -> list[Sieve]:
    sieves = [Sieve(rows, row, n_top) for row in which]
    for part in parts:
        for sieve, values in zip(sieves, part, strict=True):
            sieve.add(values)
    return sieves


def _finished(sieves: list[Sieve], out: np.ndarray) -> Counts:
    out[:] = np.nan
    each = [sieve.finish(row) for sieve, row in zip(sieves, out, strict=False)]
    return Counts(*np.array(each).T)


def selector(rows: Rows, n_top: int) -> Callable[[int, np.ndarray], Counts]:
    """A function that fills an array with the top `n_top` of the rows from some start on."""
    if not rows.is_loaded and (rows.length is None or n_top < rows.length):
        sieves = _sifted(rows, rows.parts(), range(math.prod(rows.shape)), n_top)
        return lambda start, out: _finished(sieves[start : start + len(out)], out)

    array = np.asarray(rows.array).reshape(-1, rows.length or 0)

    def select(start: int, out: np.ndarray) -> Counts:
        chunk = array[start : start + len(out)]
        if chunk.shape[1] < max(LONG_ROW, 16 * n_top):
            return sort_rows(rows.changed(chunk), out, n_top, partial(rows.inspect, row=start))
        return _finished(_sifted(rows, [chunk], range(start, start + len(chunk)), n_top), out)

    return select
