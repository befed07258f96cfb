"""The door: a caller's samples go to the host's route or to the device's, and results come back."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jtail.backend import limits, sizing
from jtail.backend.kernels import debug_checks_off
from jtail.backend.types import AnyArray, Data, Real, Tree, Whole
from jtail.data import checks, on_device, on_host, tracing
from jtail.data.design import read_marks
from jtail.data.on_host import Work
from jtail.data.per_sample import is_per_sample, map_per_sample
from jtail.data.rows import Rows


class Batch(Rows):
    """Samples, ready for a function of their sorted values."""

    def __init__(
        self,
        x: Data,
        axis: int,
        nan_policy: str,
        n: Whole = None,
        change: Callable[..., AnyArray] | None = None,
        **marks: Data,
    ) -> None:
        """`marks` are `censored`, `counts` and `dependent`; see `read_marks`."""
        super().__init__(x, axis, nan_policy, change)
        self._size = n if n is None or tracing.is_traced(n) else checks.count("n", n, 2)
        self.marks = read_marks(self, self._size, **marks)

    @property
    def most_values(self) -> int | None:
        """How many values the largest sample holds, if that is known."""
        return self.length if self.marks.counts is None else self.marks.largest_total

    def expand_table(self, reason: str) -> None:
        """Write out every value of a frequency table, for work that needs each rank."""
        if self.marks.counts is not None:
            self.marks.require_writable(reason, traced=self._stays_with_jax())
            self.marks = dataclasses.replace(self.marks, expands=True)

    def _stays_with_jax(self, *args: Tree) -> bool:
        return self.on_device or tracing.is_traced(args, self._size, self.marks)

    def prefer_float64(self, *args: Tree) -> None:
        """Work in float64 if the work is on the host, whatever the precision of the data."""
        if not self._stays_with_jax(args):
            self.dtype = np.dtype(np.float64)

    def _spread(self, library: ModuleType, value: Real) -> AnyArray:
        try:
            return library.broadcast_to(value, self.shape)
        except ValueError:
            raise ValueError(
                f"an argument with one value for each sample has shape {np.shape(value)}, "
                f"but the batch has shape {self.shape}"
            ) from None

    def map(self, function: Callable[..., Tree], *args: Tree, work: Work | None = None) -> Tree:
        """Apply `function(sample, *args)`, whose results have the samples on their last axis.

        They come back with the batch's axes first, as NumPy or JAX arrays; `restore` gives
        them the caller's type.
        """
        work, with_jax = work or Work(), self._stays_with_jax(args)
        if self.marks.is_table or self.marks.censored is not None:
            work = work._replace(depth=None)
        if self.stream and (work.depth is None or with_jax):
            raise ValueError(
                "a stream is read once and only its top is kept, so it needs a concrete k and "
                "an estimator that does not read the whole sample. Give k= and fixed "
                "second-order values, or load the data as an array"
            )
        if with_jax:
            if self.marks.expands:
                self.marks.require_writable("this estimator or rule", traced=True)
            with debug_checks_off():
                args = map_per_sample(partial(self._spread, jnp), args)
            return on_device.map_rows(function, self, self._size, self.marks, args, work.depth)
        return on_host.map_rows(function, self, self._size, self.marks, self._by_block(args), work)

    def _by_block(self, args: Tree) -> Callable[[slice, int], Tree]:
        nodes, structure = jax.tree.flatten(args, is_leaf=is_per_sample)
        nodes = [
            jax.tree.map(lambda a: self._spread(np, self._cast(a)).ravel(), node)
            if is_per_sample(node)
            else self._cast(node)
            for node in nodes
        ]

        def of_rows(rows: slice, width: int) -> Tree:
            def part(node: Tree) -> Tree:
                return jax.tree.map(lambda a: np.resize(a[rows], width), node)

            return jax.tree.unflatten(
                structure, [part(a) if is_per_sample(a) else a for a in nodes]
            )

        return of_rows

    def _cast(self, leaf: Real) -> np.ndarray:
        leaf = tracing.on_host(leaf)
        return leaf if leaf.dtype.kind in "biu" else leaf.astype(self.dtype, copy=False)

    def map_levels(
        self, function: Callable[..., Tree], arg: Tree, k: Whole, grid: tuple[int, ...], work: Work
    ) -> AnyArray:
        """Apply `function(sample, arg, levels)`, which gives (*grid, levels, samples).

        `levels` is k in a row, or None for all. The result is (*batch, *grid, *k.shape).
        """
        if k is None and self.marks.is_table:
            k = self.marks.every_level()
        levels, shape = (
            (None, ((self.most_values or 2) - 1,)) if k is None else (k.ravel(), k.shape)
        )
        count, shape = math.prod(shape), self.shape + grid + shape
        if not self._stays_with_jax(arg, k):
            limits.require_memory(
                math.prod(shape) * self.dtype.itemsize,
                f"a result of shape {shape}",
                "Ask for fewer levels with k=, or pass the samples or the grid in parts",
            )
            if levels is not None and count > 1:
                levels = np.resize(levels, min(sizing.padded(count), 2 ** (count - 1).bit_length()))
        result = self.map(function, arg, levels, work=work._replace(trim=count))
        if self.stream:
            checks.levels(k, self.length)  # Only now is its length known.
        return result.reshape(shape)
