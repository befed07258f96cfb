"""A recurrence and what is made of its totals, in one pass down the levels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.numerics import running
from jtail.numerics.reductions import Sums, over_runs, stacked_over_runs
from jtail.numerics.routes import by_platform
from jtail.numerics.running import Recurrence, take
from jtail.numerics.types import Tree

_STRETCH = 24


class Shortcut(NamedTuple):
    """Quicker forms of a recurrence."""

    usual: Recurrence
    quick: Recurrence
    """These two are for a CPU to take from the top, a step at a time."""
    exact: Array
    """The levels at which the quick one holds."""
    parallel: Recurrence
    """For a GPU's sums over runs."""
    parallel_holds: Array


class FusedScan(NamedTuple):
    """Values at every level. An undefined one may make NaN of the derivatives of the rest."""

    recurrence: Recurrence
    steps: Tree
    emit: Callable[[Tree, Tree], Array]
    """From a level's total and its step to the values of the runs; NaN for a run with none."""
    shortcut: Shortcut | None = None

    @property
    def _first(self) -> Array:
        return jax.tree.leaves(self.steps)[0]

    def _from_paths(self) -> Array:
        return self.emit(running.accumulate(self.recurrence, self.steps), self.steps)

    def _in_turn(self, finish: Callable[[Callable[[], Array]], Tree]) -> Tree:
        """Keep what `finish` makes of the function that gives each level's values."""
        length = len(self._first)
        if not running.is_sequential(length, self._first.dtype):
            return finish(self._from_paths)

        def through(recurrence: Recurrence, total: Tree, first: Array, count: int) -> Tree:
            def step(total: Tree, place: Array) -> tuple[Tree, Tree]:
                here = take(self.steps, first + place)  # Past the end, it repeats the last.
                total = recurrence.advance(total, here)
                return total, finish(functools.partial(self.emit, total, here))

            return lax.scan(step, total, jnp.arange(count, dtype=jnp.int32))

        usual = self.recurrence if self.shortcut is None else self.shortcut.usual
        empty = running.empty_total(usual, take(self.steps, 0))
        if self.shortcut is None:
            return through(usual, empty, jnp.int32(0), length)[1]
        # Choosing at every level would cost as much as it saves.
        exact = jnp.pad(self.shortcut.exact, (0, -length % _STRETCH)).reshape(-1, _STRETCH).all(1)
        forms = [
            functools.partial(through, form, count=_STRETCH)
            for form in (usual, self.shortcut.quick)
        ]
        starts = jnp.arange(0, length, _STRETCH, dtype=jnp.int32)

        def through_stretch(total: Tree, stretch: tuple[Array, Array]) -> tuple[Tree, Tree]:
            form, start = stretch
            return lax.switch(form, forms, total, start)

        _, by_stretch = lax.scan(through_stretch, empty, (exact.astype(jnp.int32), starts))
        return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:length], by_stretch)

    def _sums_in_parallel(self, typical: Array) -> Sums:
        if self.shortcut is None:
            return over_runs(self._from_paths(), typical)
        totals = self.shortcut.parallel.in_parallel(self.steps)
        sums = over_runs(self.emit(totals, self.steps), typical)
        return sums._replace(defined=jnp.where(self.shortcut.parallel_holds, sums.defined, jnp.nan))

    def sums(self, typical: Array, on_a_grid: bool) -> Sums:
        """`over_runs` of the values. If the shortcut does not hold, the counts are NaN.

        The caller then asks again without it. A branch here would have both ways compiled.
        """

        def in_turn() -> Sums:
            if not on_a_grid:  # A step then has too little work to pay for a branch.
                return self._in_turn(lambda values: over_runs(values(), typical))
            stacked = self._in_turn(lambda values: stacked_over_runs(values, typical))
            return Sums(*jnp.unstack(stacked, axis=-1))

        return by_platform(cpu=in_turn, default=lambda: self._sums_in_parallel(typical))

    def values(self) -> Array:
        """The finite values, and NaN for the rest."""

        def finite(emit: Callable[[], Array]) -> Array:
            values = emit()
            return jnp.where(jnp.isfinite(values), values, jnp.nan)

        return by_platform(
            cpu=lambda: self._in_turn(finite), default=lambda: finite(self._from_paths)
        )
