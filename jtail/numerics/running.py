"""Running totals down the first axis: a step at a time on a CPU, and in parallel on a GPU.

Each step of a loop costs a GPU a launch. So an additive recurrence becomes a few cumulative sums
there, and any other is cut into tiles. One kernel walks through all tiles at once, the same method
on their totals gives the total above each, and the kernel that uses the results merges the two.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.numerics.loops import scan
from jtail.numerics.routes import by_platform
from jtail.numerics.types import DType, Tree

Advance = Callable[[Tree, Tree], Tree]
_WIDE_TILE = 32
_LONGEST_FLOAT32_RUN = 4096  # rounding errors grow with the length of a sequential sum


class Recurrence(Protocol):
    """How steps make up a total."""

    def leaf(self, step: Tree) -> Tree:
        """The total of one step."""

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        """The total of two adjacent stretches. It is associative, and zeros change nothing."""

    def advance(self, total: Tree, step: Tree) -> Tree:
        """`merge(total, leaf(step))`, perhaps by a shorter way."""

    def in_parallel(self, steps: Tree) -> Tree:
        """The totals at every step, for a GPU: `by_sums`, `by_tiles` or a way of its own."""


def add(left: Tree, right: Tree) -> Tree:
    """Add two pytrees."""
    return jax.tree.map(jnp.add, left, right)


@dataclasses.dataclass(frozen=True)
class Sum:
    """The recurrence whose steps are totals already."""

    combine: Advance = add

    def leaf(self, step: Tree) -> Tree:
        return step

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        return self.combine(upper, lower)

    advance = merge

    def in_parallel(self, steps: Tree) -> Tree:
        return by_sums(self, steps) if self.combine is add else by_tiles(self, steps)


class Tiling(NamedTuple):
    """How many steps make a tile, and whether they are unrolled into one kernel."""

    steps: int
    unroll: bool

    def cut(self, steps: Tree, fill: int = 1) -> Tree:
        """Cut (length, width) into (tiles, steps, width). The last tile is filled up."""

        def fold(a: Array) -> Array:
            a = jnp.pad(a, ((0, -len(a) % self.steps), (0, 0)), constant_values=fill)
            return a.reshape(len(a) // self.steps, self.steps, a.shape[1])

        return jax.tree.map(fold, steps)

    def through(self, recurrence: Recurrence, tiles: Tree) -> list[Tree]:
        """The totals within each tile, in parts of shape (tiles, some steps, width)."""
        if not self.unroll:
            each = _in_turn(recurrence, jax.tree.map(lambda a: a.swapaxes(0, 1), tiles))
            return [jax.tree.map(lambda a: a.swapaxes(0, 1), each)]
        first, *rest = _positions(tiles)
        traced_once = jax.jit(lambda total, step: recurrence.advance(total, step))
        return list(itertools.accumulate(rest, traced_once, initial=recurrence.leaf(first)))


CPU_TILES = Tiling(32, False)
GPU_TILES = Tiling(16, True)


def is_sequential(length: int, dtype: DType) -> bool:
    """Whether a CPU may take one step at a time."""
    return dtype != jnp.float32 or length <= _LONGEST_FLOAT32_RUN


def take(steps: Tree, place: Array | int, axis: int = 0) -> Tree:
    """One step, or one from each tile."""
    pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda a: pick(a, place, axis, False), steps)


def _length(steps: Tree) -> int:
    return max(map(len, jax.tree.leaves(steps)), default=0)


def _positions(tiles: Tree) -> list[Tree]:
    """Each step of all tiles, as (tiles, 1, width)."""
    count = jax.tree.leaves(tiles)[0].shape[1]
    return [jax.tree.map(operator.itemgetter(np.s_[:, j : j + 1]), tiles) for j in range(count)]


def empty_total(recurrence: Recurrence, step: Tree) -> Tree:
    """The total of no steps: zeros, shaped as the total of this one."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(recurrence.leaf, step))


def _in_turn(recurrence: Recurrence, steps: Tree) -> Tree:
    start = empty_total(recurrence, take(steps, 0))
    return scan(lambda *a: (recurrence.advance(*a),) * 2, start, steps)[1]


def _above_tiles(recurrence: Recurrence, parts: list[Tree], tiling: Tiling) -> Tree:
    """The total of all steps above each tile, as (tiles, 1, width), from the totals within."""
    ends = jax.tree.map(lambda a: a[:, -1], parts[-1])
    if _length(ends) > 1:
        ends = _in_tiles(Sum(recurrence.merge), ends, tiling)
    return jax.tree.map(lambda a: jnp.pad(a[:-1], ((1, 0), (0, 0)))[:, None], ends)


def _in_tiles(recurrence: Recurrence, steps: Tree, tiling: Tiling) -> Tree:
    length = _length(steps)
    fitted = tiling._replace(steps=min(tiling.steps, length))
    tiles = fitted.cut(steps)
    parts = fitted.through(recurrence, tiles)
    # Memory is dearer than a step, so a long scan stores every other total, and steps on from it.
    halved = tiling.unroll and not isinstance(recurrence, Sum) and length > tiling.steps
    stored = [parts[j - j % 2] for j in range(len(parts))] if halved else parts
    totals = jax.tree.map(lambda *a: jnp.concatenate(jnp.broadcast_arrays(*a), 1), *stored)
    if halved:
        odd = jnp.arange(tiling.steps)[None, :, None] % 2 == 1
        totals = jax.tree.map(
            functools.partial(jnp.where, odd), recurrence.advance(totals, tiles), totals
        )
    if length > tiling.steps:
        totals = recurrence.merge(_above_tiles(recurrence, parts, tiling), totals)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:length], totals)


def _stepwise(recurrence: Recurrence, steps: Tree) -> Tree:
    """The totals at every step, by loops."""
    if is_sequential(_length(steps), jax.tree.leaves(steps)[0].dtype):
        return _in_turn(recurrence, steps)
    return _in_tiles(recurrence, steps, CPU_TILES)


def by_sums(recurrence: Recurrence, steps: Tree) -> Tree:
    """Run a recurrence by cumulative sums. Each part may only gain a term made of earlier parts."""
    before, structure = jax.tree.flatten(empty_total(recurrence, steps))
    totals = []
    for j in range(len(before)):
        gains = jax.tree.leaves(recurrence.advance(jax.tree.unflatten(structure, before), steps))[j]
        totals.append(lax.cumsum(gains))
        before[j] = jnp.pad(totals[j][:-1], ((1, 0), (0, 0)))
    return jax.tree.unflatten(structure, totals)


def in_wide_tiles(steps: Tree) -> Tree:
    """Cut into even tiles, so wide that XLA adds each up in the kernel that makes its terms."""
    length = _length(steps)
    tiles = max(length // _WIDE_TILE, 1)
    # With no step to spare, XLA would store the results before it sums them over the runs.
    return Tiling(length // tiles + 1, unroll=False).cut(steps)


def sums_before(tiles: Array) -> Array:
    """For terms `in_wide_tiles`, the sum of all that come before each."""
    size = tiles.shape[1]
    above = jnp.pad(lax.cumsum(tiles.sum(1))[:-1], ((1, 0), (0, 0)))
    window = (1, size - 1, 1)
    padding = (0, 0), (size - 1, -1), (0, 0)
    zero = np.zeros((), tiles.dtype)
    return above[:, None] + lax.reduce_window(tiles, zero, lax.add, window, (1, 1, 1), padding)


def by_tiles(recurrence: Recurrence, steps: Tree) -> Tree:
    """Run any recurrence in tiles, with no loop. It is slow to compile."""
    return _in_tiles(recurrence, steps, GPU_TILES)


def accumulate(recurrence: Recurrence, steps: Tree) -> Tree:
    """The totals of steps 1 … k, for every k. `steps` holds (length, width or 1) arrays."""
    return by_platform(
        cpu=lambda: _stepwise(recurrence, steps),
        default=lambda: recurrence.in_parallel(steps),
    )


def cumsum(steps: Array) -> Array:
    """Cumulative sums down the first axis. `jnp.cumsum` is several times slower on a CPU."""
    return accumulate(Sum(), steps)
