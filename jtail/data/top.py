"""The largest values of host data, found with NumPy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jtail.backend.types import Whole

_CHUNK = 2**16  # stays in a core's cache over the few passes made


class Counts(NamedTuple):
    """What was seen in each row, or in all alike."""

    observed: Whole
    """How many values are not missing."""
    positives: Whole
    missing: Whole


Inspect = Callable[[np.ndarray, int], None]
"""Given suspect data and the offset of their values in a row, raises if need be."""


def sort_rows(chunk: np.ndarray, out: np.ndarray, n_top: int, inspect: Inspect) -> Counts:
    """Sort the top `n_top` of a chunk of rows into `out`.

    It gets −X_1 ≤ −X_2 ≤ …, since NumPy sorts upwards, with NaN last.
    """
    rows, n = chunk.shape
    work = out[:rows, :n] if n_top >= n else np.empty(chunk.shape, out.dtype)
    np.negative(chunk, out=work, dtype=out.dtype, casting="same_kind")
    if 2 * n_top < n:
        work.partition(n_top, axis=1)
        lowest, highest = work.min(), work.max()
        work[:, :n_top].sort(axis=1)
    else:
        work.sort(axis=1)
        lowest, highest = work[:, 0].min(), work[:, -1].max()
    if n_top < n:
        out[:rows, :n_top] = work[:, :n_top]
    missing: Whole = 0
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        inspect(chunk, 0)
        missing = np.isnan(work).sum(1)
    return Counts(n - missing, n if highest < 0 else (work < 0).sum(1), missing)


class Sieve:
    """Keeps the largest values of one long sample, in a single pass over its parts."""

    def __init__(self, n_top: int, inspect: Inspect, change: Callable[..., np.ndarray]) -> None:
        self._depth, self._inspect, self._change = n_top, inspect, change
        self._kept, self._held, self._floor = [np.empty(0)], 0, -np.inf
        self._seen = self._positives = self._missing = 0

    def add(self, part: np.ndarray) -> None:
        for start in range(0, len(part), _CHUNK):
            self._sift(self._change(part[start : start + _CHUNK]))

    def _sift(self, chunk: np.ndarray) -> None:
        lowest, candidates = chunk.min(), chunk[chunk > self._floor]
        if not (np.isfinite(lowest) and np.isfinite(candidates).all()):
            self._inspect(chunk, self._seen)
            self._missing += int(np.isnan(chunk).sum())
        self._positives += len(chunk) if lowest > 0 else int(np.count_nonzero(chunk > 0))
        self._seen += len(chunk)
        self._kept.append(candidates)
        self._held += len(candidates)
        if self._held >= 2 * self._depth:
            top = np.partition(np.concatenate(self._kept), -self._depth)[-self._depth :]
            self._kept, self._held, self._floor = [top], self._depth, top[0]

    def finish(self, out: np.ndarray) -> tuple[int, int, int]:
        """Fill a row as `sort_rows` does, and return its `Counts`."""
        top = np.sort(-np.concatenate(self._kept).astype(out.dtype))[: self._depth]
        out[: len(top)] = top
        return self._seen - self._missing, self._positives, self._missing
