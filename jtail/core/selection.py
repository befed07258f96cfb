"""The largest values of host data, found with NumPy."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

_CHUNK = 2**16  # stays in a core's cache over the few passes made


class Top(NamedTuple):
    """Sorted rows of data, and what was seen in them."""

    negated: np.ndarray
    """(rows, depth): −X_1 ≤ −X_2 ≤ …, then NaN. NumPy sorts upwards, with NaN last."""
    observed: np.ndarray
    """How many values of each row are not missing."""
    positives: np.ndarray
    missing: np.ndarray


Inspect = Callable[[np.ndarray, int], None]
"""Given suspect data and their offset (rows of a block, or values of a row), raises if need be."""


def sort_rows(block: np.ndarray, out: np.ndarray, inspect: Inspect) -> Top:
    """Sort a block of rows into `out`, which may be narrower or wider than they are."""
    (rows, n), depth = block.shape, out.shape[1]
    work = out[:rows, :n] if depth >= n else np.empty(block.shape, out.dtype)
    np.negative(block, out=work, dtype=out.dtype, casting="same_kind")
    work.sort(axis=1)
    missing = np.zeros(rows, int)
    if not np.isfinite(work[:, [0, -1]]).all():
        inspect(block, 0)
        missing = np.isnan(work).sum(1)
    positives = np.full(rows, n) if (work[:, -1] < 0).all() else (work < 0).sum(1)
    if depth < n:
        out[:rows] = work[:, :depth]
    return Top(out, n - missing, positives, missing)


def pieces(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The same values, in pieces of a size that suits `sift`."""
    for piece in arrays:
        for start in range(0, len(piece), _CHUNK):
            yield piece[start : start + _CHUNK]


def sift(chunks: Iterable[np.ndarray], out: np.ndarray, inspect: Inspect) -> Top:
    """Keep the largest values of one long sample in the row `out`, in a single pass."""
    depth = out.shape[-1]
    kept, held, floor = [np.empty(0)], 0, -np.inf
    seen = positives = missing = 0
    for chunk in chunks:
        lowest = chunk.min()
        candidates = chunk[chunk > floor]
        if not (np.isfinite(lowest) and np.isfinite(candidates).all()):
            inspect(chunk, seen)
            missing += int(np.isnan(chunk).sum())
        positives += len(chunk) if lowest > 0 else int(np.count_nonzero(chunk > 0))
        seen += len(chunk)
        kept.append(candidates)
        held += len(candidates)
        if held >= 2 * depth:
            top = np.partition(np.concatenate(kept), held - depth)[-depth:]
            kept, held, floor = [top], depth, top[0]
    top = np.sort(-np.concatenate(kept).astype(out.dtype))[:depth]
    out[..., : len(top)] = top
    return Top(out, np.array([seen - missing]), np.array([positives]), np.array([missing]))
