"""Work on what each sample has been reduced to, which no longer depends on its size."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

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


@kernel
def _in_turns(summaries: Tree, shared: Tree, *, function: Callable, n_axes: int) -> Tree:
    """The same with only so many samples at once, so that the working memory is bounded."""
    shape = jax.tree.leaves(summaries)[0].shape[:n_axes]
    samples = math.prod(shape)
    turns = sizing.turns_for_summaries(samples)
    if turns == 1:
        return _on_each.function(summaries, shared, function=function, n_axes=n_axes)
    width = math.ceil(samples / turns)

    def by_turn(a: jax.Array) -> jax.Array:
        # Each turn takes samples from all over the batch, and so from every device that holds some.
        own_axes = a.shape[n_axes:]
        padding = [(0, width * turns - samples), *[(0, 0)] * len(own_axes)]
        padded = jnp.pad(a.reshape(samples, *own_axes), padding, mode="edge")
        return padded.reshape(width, turns, *own_axes).swapaxes(0, 1)

    def by_sample(a: jax.Array) -> jax.Array:
        own_axes = a.shape[2:]
        return (
            a.swapaxes(0, 1).reshape(width * turns, *own_axes)[:samples].reshape(shape + own_axes)
        )

    one_turn = jax.checkpoint(jax.vmap(lambda summary: function(summary, shared)))
    return jax.tree.map(by_sample, lax.map(one_turn, jax.tree.map(by_turn, summaries)))


def map_with_jax(function: Callable, summaries: Tree, shared: Tree, n_axes: int) -> Tree:
    """In one program, which keeps the sharding."""
    work = partial(_in_turns, function=function, n_axes=n_axes)
    return arrays.sharded_like(jax.tree.leaves(summaries)[0], n_axes, work)(summaries, shared)


def map_on_host(
    function: Callable, summaries: Tree, shared: Tree, shape: tuple[int, ...], x64: bool
) -> Tree:
    """In chunks that run side by side. One program serves every size of sample and of batch."""
    samples = math.prod(shape)
    with host_job(x64):
        width = sizing.host_summaries() if shape else 1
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
