"""Grids: the parameters of an estimator, broadcast against each other."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtail.backend import limits, sizing
from jtail.backend.kernels import kernel
from jtail.backend.threads import thread_map
from jtail.backend.types import Tree
from jtail.data.arrays import cast, jax_dtype, to_numpy
from jtail.data.per_sample import is_per_sample
from jtail.data.tracing import is_traced
from jtail.data.whole import WholeParameter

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


def map_grid(function: Callable[[Any], Any], tree: Tree, at_once: int = POINTS_AT_ONCE) -> Tree:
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
    def at_points(point: dict[int, Any]) -> Tree:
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


@kernel
def _on_grid(tree: Tree, *, function: Any, options: tuple[Any, ...]) -> Tree:
    def work(width: int) -> Tree:
        return map_grid(lambda point: function(*point, **dict(options)), tree, width)

    return sizing.in_chunks(work, math.prod(grid_shape(tree)), 256, 2**14)


def compute_on_grid(
    function: Callable[..., Tree],
    *args: Tree,
    differentiable: Callable[..., Tree] | None = None,
    width: int | None = None,
    is_light: bool = False,
    **options: Any,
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
    static = {"function": function, "options": tuple(options.items())}
    shape = grid_shape(args)
    if (dtype := jax_dtype(args)) is not None:
        return _on_grid(cast(args, dtype), **static)
    size = math.prod(shape)
    if size == 0:
        raise ValueError(f"the grid is empty: its shape is {shape}")
    limits.require_memory(
        _BYTES_FOR_A_POINT * size, f"a grid of shape {shape}", "Pass the grid in parts"
    )
    # Only the functions that take a quadrature or a search at each point have a dearer form.
    if size > _MANY_POINTS and differentiable is not None:
        warnings.warn(
            f"a grid of {size:,} points may take minutes or more; a bar will show its progress",
            stacklevel=3,
        )
    width = width or sizing.host_points(size)

    def each_leaf(change: Callable[[Any], Any], tree: Tree) -> Tree:
        return jax.tree.map(lambda a: a if _is_whole(a) else change(a), tree, is_leaf=_is_whole)

    points = each_leaf(lambda a: np.broadcast_to(a, shape).ravel(), cast(args, np.float64))

    run = _on_grid.run_small if width == 1 and is_light else _on_grid.run

    def chunk(start: int) -> Tree:
        if width == 1:  # With no axis to map over, tracing is quicker.
            result = to_numpy(run(each_leaf(lambda a: a[start, ...], points), **static))
            return jax.tree.map(lambda a: a[None], result)
        part = each_leaf(lambda a: np.resize(a[start : start + width], width), points)
        return to_numpy(run(part, **static))

    def join(*parts: np.ndarray) -> Tree:
        return np.concatenate(parts)[:size].reshape(shape + parts[0].shape[1:])[()]

    chunks = thread_map(chunk, range(0, size, width), label=f"a grid of {size:,} points")
    return jax.tree.map(join, *chunks)
