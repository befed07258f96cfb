"""Work on what each sample has been reduced to, which no longer depends on its size."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jtail.backend import sizing, threads
from jtail.backend.kernels import kernel
from jtail.backend.settings import host_job
from jtail.backend.types import Tree
from jtail.data import arrays


def over_batch(function: Callable[[Tree], Tree], summaries: Tree, n_axes: int) -> Tree:
    """Apply a function of one sample's summary along the first so many axes."""
    for _ in range(n_axes):
        function = jax.vmap(function)
    return function(summaries)


@kernel
def _on_each(summaries: Tree, shared: Tree, *, function: Callable, n_axes: int) -> Tree:
    return over_batch(lambda summary: function(summary, shared), summaries, n_axes)


def map_with_jax(function: Callable, summaries: Tree, shared: Tree, n_axes: int) -> Tree:
    """In one program, which keeps the sharding."""
    work = partial(_on_each, function=function, n_axes=n_axes)
    return arrays.sharded_like(jax.tree.leaves(summaries)[0], n_axes, work)(summaries, shared)


def map_on_host(
    function: Callable, summaries: Tree, shared: Tree, shape: tuple[int, ...], x64: bool
) -> Tree:
    """In chunks that run side by side. One program serves every size of sample and of batch."""
    samples = math.prod(shape)
    width = sizing.host_summaries()
    flat = jax.tree.map(lambda a: a.reshape(samples, *a.shape[len(shape) :]), summaries)
    if samples > width:  # Many calls share one transfer.
        with host_job(x64):
            shared = jax.device_put(shared)

    run = _on_each.run if shape else _on_each.run_small

    def of_chunk(start: int) -> Tree:
        def padded(a: np.ndarray) -> np.ndarray:
            part = a[start : start + width]
            return part if len(part) == width else np.resize(part, (width, *a.shape[1:]))

        results = run(jax.tree.map(padded, flat), shared, function=function, n_axes=1)
        return jax.tree.map(np.asarray, results)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[:samples].reshape(shape + parts[0].shape[1:])

    with host_job(x64):
        first = of_chunk(0)  # It compiles the program.
    others = threads.thread_map(of_chunk, range(width, samples, width), x64)
    return jax.tree.map(joined, first, *others)
