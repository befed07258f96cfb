"""Means and medians of a path over windows of levels low < j ≤ high."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.numerics.loops import scan
from jtail.numerics.running import Sum, accumulate, cumsum
from jtail.numerics.sorting import rows
from jtail.numerics.types import Tree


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


class _Wavelet(NamedTuple):
    """The search of a wavelet matrix, after some of the bits."""

    ranks: Array
    """Partitioned by those bits."""
    low: Array
    high: Array
    place: Array
    """Which of the ranks in the window low < j ≤ high is sought."""
    prefix: Array
    """Those bits of the answer."""


def _select(ranks: Array, low: Array, high: Array, place: Array) -> Array:
    """The `place`-th smallest rank of each window, a bit at a time: a wavelet matrix."""
    position = jnp.arange(len(ranks), dtype=jnp.int32)[:, None]

    def narrow(state: _Wavelet, bit: Array) -> tuple[_Wavelet, None]:
        is_set = (state.ranks >> bit) & 1
        clear = _from_zero(cumsum(1 - is_set))
        clear_low = rows(clear, state.low)
        clear_high = rows(clear, state.high)
        all_clear = clear[-1:]
        # The answer has this bit if the window holds too few ranks without it.
        upper = state.place >= clear_high - clear_low
        # A stable partition puts the ranks without the bit first.
        moved = jnp.where(is_set, all_clear + position - clear[:-1], clear[:-1])
        narrowed = _Wavelet(
            ranks=_placed(state.ranks, moved),
            low=jnp.where(upper, all_clear + state.low - clear_low, clear_low),
            high=jnp.where(upper, all_clear + state.high - clear_high, clear_high),
            place=jnp.where(upper, state.place - (clear_high - clear_low), state.place),
            prefix=2 * state.prefix + upper.astype(jnp.int32),
        )
        return narrowed, None

    shape = (len(place), ranks.shape[1])
    windows = [jnp.broadcast_to(a, shape) for a in (low, high, place, jnp.int32(0))]
    bits = jnp.arange(max(len(ranks) - 1, 1).bit_length(), dtype=jnp.int32)[::-1]
    last, _ = scan(narrow, _Wavelet(ranks, *windows), bits)
    return last.prefix


def _median(path: Array, low: Array, high: Array) -> Array:
    low, high = jnp.broadcast_arrays(low, high)
    order = jnp.argsort(path, axis=0).astype(jnp.int32)
    position = jnp.arange(len(path), dtype=jnp.int32)[:, None]
    ranks = _placed(jnp.broadcast_to(position, order.shape), order)
    middle = jnp.concatenate([(high - low - 1) // 2, (high - low) // 2])
    middle_ranks = _select(ranks, jnp.tile(low, (2, 1)), jnp.tile(high, (2, 1)), middle)
    below, above = jnp.split(rows(path, rows(order, middle_ranks)), 2)
    return (below + above) / 2


def window(path: Array, low: Array, high: Array, statistic: str) -> Array:
    """The mean or median; NaN for an empty window, or one that holds an undefined value."""
    defined = jnp.isfinite(path)
    gaps = _from_zero(cumsum((~defined).astype(jnp.int32)))
    average = {"mean": _mean, "median": _median}[statistic]
    value = average(jnp.where(defined, path, 0), low, high)
    return jnp.where((low < high) & (rows(gaps, low) == rows(gaps, high)), value, jnp.nan)
