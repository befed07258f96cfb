"""The one runner. jtail's core is plain functions of arrays, and this decides how each is run.

JAX arrays and tracers stay with JAX: the function is one program, in their precision. Anything else
is the host's: it is worked on at once, in chunks that share the cores, and comes back as NumPy.
"""

import contextlib
import math
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jtail.numerics.portable import fetched, is_traced
from jtail.numerics.types import AnyArray, DType, Tree
from jtail.runtime.jobs import (
    chosen_device,
    cpu_by_default,
    debug_checks_off,
    default_platform,
    host_job,
    thread_map,
)
from jtail.runtime.programs import Platform, call_compiled

Effort = Literal["full", "small", "numpy"]
"""How much compiling host work is worth. Small work is compiled quickly, and for the CPU. A
function that is written with `numerics.portable` can run in NumPy, with nothing compiled."""
Places = int | np.ndarray
_MANY_CHUNKS = 8


class Chunks(NamedTuple):
    """How the host may cut up a function's first argument, which is a batch of items."""

    shape: tuple[int, ...]
    width: int
    take: Callable[[Tree, Places], Tree]
    """Gives the items at some flat places. A single place gives one item, with no axis."""
    label: str | None = None
    """What to call the work in a progress bar, if it should have one."""


def stays_with_jax(data: Tree, *others: Tree) -> bool:
    """Whether work on these data is JAX's: they are JAX arrays, or something is traced."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(data)) or is_traced(others)


def run(
    function: Callable[..., Tree],
    /,
    *arguments: Tree,
    like: AnyArray | None = None,
    chunks: Chunks | None = None,
    host_dtype: DType = np.float64,
    effort: Effort = "full",
    **options: Any,
) -> Tree:
    """Run `function(*arguments, **options)`, whose options are static.

    If the results lead with the axes of an array, pass it as `like`. They are then sharded as it
    is, and stay on the host if it is there.
    """
    if stays_with_jax(arguments if like is None else like, arguments):

        def with_jax(*arguments: Tree) -> Tree:
            with debug_checks_off():
                return call_compiled(function, arguments, options, target=None)

        sharded = with_jax if like is None else sharded_like(like, like.ndim, with_jax)
        return sharded(*cast(arguments, jax_dtype(arguments) or host_dtype))

    first, *others = cast(arguments, host_dtype, to_host=True)
    x64 = host_dtype == np.float64
    if chunks is None:
        with contextlib.nullcontext() if effort == "numpy" else host_job(x64):
            return to_numpy(step(function, first, *others, effort=effort, **options))

    size = math.prod(chunks.shape)
    if others and size > chunks.width:  # The chunks share one transfer.
        with host_job(x64):
            others = jax.device_put(others)

    def of_chunk(start: int) -> Tree:
        is_single = chunks.width == 1  # With no axis to map over, tracing is quicker.
        places = start if is_single else np.arange(start, start + chunks.width) % size
        results = step(function, chunks.take(first, places), *others, effort=effort, **options)
        return jax.tree.map(lambda a: np.asarray(a)[None if is_single else ...], results)

    return in_chunks(of_chunk, chunks.shape, chunks.width, x64, chunks.label)


def step(
    function: Callable[..., Tree], /, *arguments: Tree, effort: Effort = "full", **options: Any
) -> Tree:
    """Run a function as one step of a `host_job`. Its results stay on the device, for the next."""
    if effort == "numpy":
        with np.errstate(all="ignore"):  # As in JAX, a NaN is no warning.
            return function(*arguments, **options)
    with cpu_by_default() if effort == "small" else contextlib.nullcontext():
        target = Platform(default_platform(), chosen_device(), is_small=effort == "small")
        return call_compiled(function, arguments, options, target)


def in_chunks(
    of_chunk: Callable[[int], Tree],
    shape: tuple[int, ...],
    width: int,
    x64: bool,
    label: str | None = None,
) -> Tree:
    """Work through a batch on every core, and join the results.

    `of_chunk(start)` gives those of `width` items along a first axis, with any padding last.
    """
    size = math.prod(shape)
    joined: list[Tree] = []
    allocating = threading.Lock()

    def store(start: int) -> None:
        chunk = of_chunk(start)
        with allocating:  # The first chunk to finish shows the shapes of the results.
            if not joined:
                joined.append(
                    jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), chunk)
                )
        for part, whole in zip(jax.tree.leaves(chunk), jax.tree.leaves(joined), strict=True):
            _copy_by_planes(part[: size - start], whole[start : start + width])

    starts = range(0, max(size, 1), width)
    if len(starts) > _MANY_CHUNKS:  # The calling thread can reuse the memory of its last result.
        thread_map(store, starts[:1], x64)
        starts = starts[1:]
    thread_map(store, starts, x64, label)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:])[()], joined[0])


def _copy_by_planes(source: np.ndarray, target: np.ndarray) -> None:
    """Copy a transposed array a plane at a time, so that it stays in the cache."""
    if source.ndim > 2 and source.size >= 2**13 * source.shape[1] > 0:
        for j in range(source.shape[1]):
            _copy_by_planes(source[:, j], target[:, j])
    else:
        target[...] = source


def cast(tree: Tree, dtype: DType, to_host: bool = False) -> Tree:
    """Give every floating leaf this dtype. Each stays where it is, unless all go `to_host`."""

    def one(leaf: Tree) -> Tree:
        leaf = leaf if isinstance(leaf, jax.Array) and not to_host else fetched(leaf)
        needs_a_cast = leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating)
        is_weak = getattr(leaf, "weak_type", False) and leaf.dtype == dtype
        return leaf.astype(dtype) if needs_a_cast or is_weak else leaf

    return jax.tree.map(one, tree)


def to_numpy(tree: Tree) -> Tree:
    """Bring every leaf to the host; a single number becomes a NumPy scalar."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def jax_dtype(*trees: Tree) -> np.dtype | None:
    """The precision that JAX's rules give the JAX leaves, or None if there are none."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return np.promote_types(jnp.result_type(float, *floats), np.float32) if leaves else None


def sharded_like(x: AnyArray, batch: int, function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function whose results lead with the `batch` first axes of x, and are sharded as those.

    Under a mesh with explicit axes, it leaves the sharding of the steps between to the compiler.
    """
    mesh = jax.typeof(x).sharding.mesh
    mesh = jax.sharding.get_abstract_mesh() if mesh.empty else mesh
    if not mesh.explicit_axes:
        return function
    out = jax.NamedSharding(mesh, jax.P(*jax.typeof(x).sharding.spec[:batch]))
    return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out)
