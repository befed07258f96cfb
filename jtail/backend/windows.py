"""Means and medians of a path over windows of levels low < j ≤ high."""

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.loops import scan
from jtail.backend.running import Sum, accumulate, cumsum
from jtail.backend.sorting import rows
from jtail.backend.types import Tree


def _from_zero(totals: Array) -> Array:
    return jnp.pad(totals, ((1, 0), (0, 0)))


def _add_exactly(left: Tree, right: Tree) -> Tree:
    """Add (value, rounding error) pairs by Knuth's two-sum."""
    total = left[0] + right[0]
    part = total - left[0]
    return total, left[1] + right[1] + ((left[0] - (total - part)) + (right[0] - part))


def _mean(path: Array, low: Array, high: Array) -> Array:
    # A wild estimate at a small level must not cost the later windows their digits.
    totals = accumulate(Sum(_add_exactly), (path, jnp.zeros_like(path)))
    parts = [rows(total, high) - rows(total, low) for total in map(_from_zero, totals)]
    return (parts[0] + parts[1]) / jnp.maximum(high - low, 1).astype(path.dtype)


def _placed(values: Array, places: Array) -> Array:
    """Each column's values, moved to the rows that a permutation gives."""

    def place(column: Array, rows: Array) -> Array:
        return column.at[rows].set(column, mode="promise_in_bounds", unique_indices=True)

    return jax.vmap(place, 1, 1)(values, places)  # As a batch, the columns stay sharded.


def _select(ranks: Array, low: Array, high: Array, place: Array) -> Array:
    """The `place`-th smallest rank of each window, a bit at a time: a wavelet matrix."""
    position = jnp.arange(len(ranks), dtype=jnp.int32)[:, None]

    def narrow(state: Tree, bit: Array) -> tuple[Tree, None]:
        ranks, low, high, place, found = state
        is_set = (ranks >> bit) & 1
        clear = _from_zero(cumsum(1 - is_set))
        clear_low, clear_high, all_clear = rows(clear, low), rows(clear, high), clear[-1:]
        upper = place >= clear_high - clear_low
        moved = jnp.where(is_set, all_clear + position - clear[:-1], clear[:-1])
        return (
            _placed(ranks, moved),
            jnp.where(upper, all_clear + low - clear_low, clear_low),
            jnp.where(upper, all_clear + high - clear_high, clear_high),
            jnp.where(upper, place - (clear_high - clear_low), place),
            2 * found + upper.astype(jnp.int32),
        ), None

    shape = (len(place), ranks.shape[1])
    windows = [jnp.broadcast_to(a, shape) for a in (low, high, place, jnp.int32(0))]
    bits = jnp.arange(max(len(ranks) - 1, 1).bit_length(), dtype=jnp.int32)[::-1]
    return scan(narrow, (ranks, *windows), bits)[0][-1]


def _median(path: Array, low: Array, high: Array) -> Array:
    low, high = jnp.broadcast_arrays(low, high)
    order = jnp.argsort(path, axis=0).astype(jnp.int32)
    position = jnp.arange(len(path), dtype=jnp.int32)[:, None]
    ranks = _placed(jnp.broadcast_to(position, order.shape), order)
    middle = jnp.concatenate([(high - low - 1) // 2, (high - low) // 2])
    found = _select(ranks, jnp.tile(low, (2, 1)), jnp.tile(high, (2, 1)), middle)
    below, above = jnp.split(rows(path, rows(order, found)), 2)
    return (below + above) / 2


def window(path: Array, low: Array, high: Array, statistic: str) -> Array:
    """The mean or median; NaN for an empty window, or one that holds an undefined value."""
    defined = jnp.isfinite(path)
    gaps = _from_zero(cumsum((~defined).astype(jnp.int32)))
    average = {"mean": _mean, "median": _median}[statistic]
    value = average(jnp.where(defined, path, 0), low, high)
    return jnp.where((low < high) & (rows(gaps, low) == rows(gaps, high)), value, jnp.nan)
