"""A recurrence and what is made of its totals, in one pass down the levels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend import running
from jtail.backend.reductions import Sums, first_run, in_one_kernel, over_runs
from jtail.backend.routes import by_platform
from jtail.backend.running import GPU_TILES, Recurrence, take
from jtail.backend.types import Tree


class Walk(NamedTuple):
    """Values at every level. A CPU's loops here have no reverse-mode derivative."""

    recurrence: Recurrence
    steps: Tree
    emit: Callable[[Tree, Tree], Array]
    """From a level's total and its step to the values of the runs; NaN for a run with none."""
    shortcut: tuple[Recurrence, Array] | None = None
    """A quicker form of the recurrence, and the levels at which a CPU may take it."""

    @property
    def _first(self) -> Array:
        return jax.tree.leaves(self.steps)[0]

    def _from_paths(self) -> Array:
        return self.emit(running.accumulate(self.recurrence, self.steps), self.steps)

    def _in_turn(self, finish: Callable[[Array], Tree]) -> Tree:
        """Keep `finish` of each level's values."""
        length = len(self._first)
        if not running.is_sequential(length, self._first.dtype):
            return finish(self._from_paths())

        def step(recurrence: Recurrence, total: Tree, level: Array) -> tuple[Tree, Tree]:
            total = recurrence.advance(total, take(self.steps, level))
            return total, finish(self.emit(total, take(self.steps, level)))

        empty = running.empty_total(self.recurrence, take(self.steps, 0))
        levels, usual = (
            jnp.arange(length, dtype=jnp.int32),
            functools.partial(step, self.recurrence),
        )
        if self.shortcut is None:
            return lax.scan(usual, empty, levels)[1]

        def stretch(recurrence: Recurrence, ends: Array, state: Tree) -> Tree:
            def store(level: Array, state: Tree) -> Tree:
                total, found = step(recurrence, state[0], level)
                put = functools.partial(
                    lax.dynamic_update_index_in_dim, allow_negative_indices=False
                )
                return total, jax.tree.map(lambda a, b: put(a, b, level, 0), state[1], found)

            end = ends[state[0]]
            return end, lax.fori_loop(state[0], end, store, state[1])

        # For each level, and one more, the next at which the shortcut holds, and the next not.
        quick, exact = self.shortcut
        holds, fails = (
            lax.cummin(jnp.append(jnp.where(a, levels, length), length), reverse=True)
            for a in (exact, ~exact)
        )
        shapes = jax.eval_shape(usual, empty, levels[0])[1]
        kept = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), shapes)
        return lax.while_loop(
            lambda state: state[0] < length,
            lambda state: stretch(quick, fails, stretch(self.recurrence, holds, state)),
            (levels[0], (empty, kept)),
        )[1][1]

    def _sums_in_tiles(self, typical: Array) -> Sums:
        """Keep the positions in a tile apart, so that the values go straight into their sums."""
        if self.recurrence.additive:
            return over_runs(self._from_paths(), typical)
        tiles = GPU_TILES.cut(self.steps)
        each, within = running.positions(tiles), GPU_TILES.through(self.recurrence, tiles)
        above = running.above_tiles(self.recurrence, within, GPU_TILES)
        emit = jax.jit(lambda total, step: self.emit(self.recurrence.merge(above, total), step))
        values = list(map(emit, within, each))
        # The centre is the value just above each tile, which no other kernel has to store.
        last = jax.tree.map(lambda a: jnp.roll(a, 1, 0), each[-1])
        centre = first_run(self.emit(above, last), typical)
        centre = centre.at[0].set(centre[1] if len(centre) > 1 else typical)
        # A kernel takes only so many operands.
        sums = [
            a for j in range(0, len(values), 4) for a in in_one_kernel(values[j : j + 4], centre)
        ]
        return jax.tree.map(lambda *a: jnp.concatenate(a, 1).ravel()[: len(self._first)], *sums)

    def sums(self, typical: Array) -> Sums:
        """`over_runs` of the values."""
        return by_platform(
            cpu=lambda: self._in_turn(lambda values: over_runs(values, typical)),
            default=lambda: self._sums_in_tiles(typical),
        )

    def values(self) -> Array:
        """The finite values, and NaN for the rest."""

        def finite(values: Array) -> Array:
            return jnp.where(jnp.isfinite(values), values, jnp.nan)

        return by_platform(
            cpu=lambda: self._in_turn(finite), default=lambda: finite(self._from_paths())
        )
