"""An estimator's parameters: grids that broadcast together, and pytrees that are taken whole."""

import itertools
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jtail.data import checks
from jtail.data.per_sample import is_per_sample
from jtail.numerics.portable import is_traced, namespace
from jtail.numerics.routes import nominal, with_width
from jtail.numerics.types import AnyArray, Tree, record, static
from jtail.runtime import limits, sizing
from jtail.runtime.runner import Chunks, Places, run, stays_with_jax


@record
class WholeParameter:
    """A pytree of arrays, held as one vector. Its shapes are part of an estimator's structure."""

    flat: AnyArray
    structure: PyTreeDef = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, name: str, tree: Tree) -> "WholeParameter":
        """Check a caller's pytree. A list of plain numbers counts as a vector."""
        leaves, structure = jax.tree.flatten(tree, is_leaf=_is_a_list_of_numbers)
        arrays = [checks.real(f"each leaf of {name}", leaf) for leaf in leaves]
        if not sum(array.size for array in arrays):
            raise ValueError(f"{name} is empty; give at least one value")
        flat = namespace(arrays).concatenate([array.ravel() for array in arrays]) * 1.0
        checks.finite(name, flat)
        return cls(flat, structure, tuple(array.shape for array in arrays))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def holding(self, flat: AnyArray) -> "WholeParameter":
        return WholeParameter(flat, self.structure, self.shapes)

    @property
    def value(self) -> Tree:
        """The pytree. Any leading axes of the vector lead each leaf."""
        flat: Any = self.flat
        if not np.ndim(flat):  # A dry run has one number for it.
            flat = namespace(flat).broadcast_to(flat, (self.size,))
        ends = itertools.pairwise(np.cumsum([0, *map(math.prod, self.shapes)]))
        leaves = [
            flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            for (start, stop), shape in zip(ends, self.shapes, strict=True)
        ]
        return self.structure.unflatten(leaves)


def _is_a_list_of_numbers(node: Tree) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, int | float) or _is_a_list_of_numbers(item) for item in node)


def is_whole_parameter(node: Tree) -> bool:
    """Whether a pytree node is one."""
    return isinstance(node, WholeParameter)


def has_whole_parameters(tree: Tree) -> bool:
    """Whether any node is one."""
    return any(map(is_whole_parameter, jax.tree.leaves(tree, is_leaf=is_whole_parameter)))


POINTS_AT_ONCE = 32
_BYTES_FOR_A_POINT = 200  # its arguments and results, and a copy of each

_MANY_POINTS = 2**21


class Shared(NamedTuple):
    """Arrays that every point of a grid takes whole, such as a model's."""

    value: Tree


def _is_whole(node: Tree) -> bool:
    return isinstance(node, Shared | WholeParameter) or is_per_sample(node)


def grid_shape(tree: Tree) -> tuple[int, ...]:
    """The shape to which the leaves broadcast."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_whole)
    shapes = [np.shape(node) for node in nodes if not _is_whole(node)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"parameters of shapes {[s for s in shapes if s]} do not broadcast together; "
            "for every combination, give each its own axis, as in p[:, None]"
        ) from None


def map_grid(function: Callable[[Tree], Tree], tree: Tree, at_once: int = POINTS_AT_ONCE) -> Tree:
    """Apply a function to the tree at each point of its grid, whose axes lead the result."""
    shape = grid_shape(tree)
    if not shape:
        return function(tree)
    nodes, structure = jax.tree.flatten(tree, is_leaf=_is_whole)
    varying = {
        place: jnp.broadcast_to(node, shape).ravel()
        for place, node in enumerate(nodes)
        if not _is_whole(node) and jnp.ndim(node)
    }

    @jax.vmap
    def at_points(point: dict[int, Array]) -> Tree:
        return function(
            jax.tree.unflatten(structure, [point.get(j, node) for j, node in enumerate(nodes)])
        )

    size = math.prod(shape)
    if size <= at_once:
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), at_points(varying))
    groups = math.ceil(size / at_once)  # in turn, to bound the working memory
    grouped = jax.tree.map(lambda a: jnp.resize(a, (groups, math.ceil(size / groups))), varying)
    return jax.tree.map(
        lambda a: a.reshape(-1, *a.shape[2:])[:size].reshape(shape + a.shape[2:]),
        lax.map(at_points, grouped),
    )


def require_shared_second_order(tree: Tree) -> None:
    """Raise if values meant for each sample of a batch are given where there is no batch."""
    for node in filter(is_per_sample, jax.tree.leaves(tree, is_leaf=is_per_sample)):
        if any(np.ndim(field) for field in node):
            raise ValueError("here, the rho and beta of a SecondOrder must be single numbers")


def _on_grid(
    tree: Tree, *, function: Callable[..., Tree], options: tuple[tuple[str, Hashable], ...]
) -> Tree:
    def work(width: int) -> Tree:
        return map_grid(lambda point: function(*point, **dict(options)), tree, width)

    return with_width(work, math.prod(grid_shape(tree)), 256, 2**14)


def compute_on_grid(
    function: Callable[..., Tree],
    *args: Tree,
    differentiable: Callable[..., Tree] | None = None,
    width: int | None = None,
    is_light: bool = False,
    **options: Hashable,
) -> Tree:
    """Apply a function of single numbers at every point of its arguments' joint grid.

    JAX arguments follow JAX's rules. Otherwise the points are shared among the cores, in
    float64, and the result is NumPy. Keywords are static. `differentiable` is a dearer form of the
    function, to use where a caller may take derivatives. A function that is dear to compile
    should fix the `width`, the number of points in a call, so that grids of all sizes share it.
    One that `is_light` takes a few milliseconds at most for a point.
    """
    require_shared_second_order(args)
    function = differentiable if differentiable and is_traced(args) else function
    shape = grid_shape(args)
    size = math.prod(shape)
    if not stays_with_jax(args):
        # Only the functions that take a quadrature or a search at each point have a dearer form.
        _require_a_workable_size(shape, is_dear=differentiable is not None)
    width = width or sizing.host_points(nominal(size))

    def take(args: Tree, places: Places) -> Tree:
        def of_leaf(a: Tree) -> Tree:
            return a if _is_whole(a) else np.broadcast_to(a, shape).flat[places]

        return jax.tree.map(of_leaf, args, is_leaf=_is_whole)

    return run(
        _on_grid,
        args,
        chunks=Chunks(shape, width, take, label=f"a grid of {nominal(size):,} points"),
        effort="small" if width == 1 and is_light else "full",
        function=function,
        options=tuple(options.items()),
    )


def _require_a_workable_size(shape: tuple[int, ...], is_dear: bool) -> None:
    size = math.prod(shape)
    if size == 0:
        raise ValueError(f"the grid is empty: its shape is {shape}")
    limits.require_memory(
        _BYTES_FOR_A_POINT * size, f"a grid of shape {shape}", "Pass the grid in parts"
    )
    if size > _MANY_POINTS and is_dear:
        warnings.warn(
            f"a grid of {size:,} points may take minutes or more; a bar will show its progress",
            stacklevel=4,
        )
