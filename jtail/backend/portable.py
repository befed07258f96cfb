"""Operations down the first axis that take NumPy arrays as well as JAX's.

A formula written with these is compiled when it is given tracers. Given NumPy arrays it runs at
once, which suits the notes on one sample. An array holds one sample, or several as its columns.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend import elementary, loops, running, sorting
from jtail.backend.types import Tree


def namespace(*trees: Tree) -> ModuleType:
    """`jax.numpy` if JAX holds any of the arrays, and else NumPy."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def log(x: Any) -> Array:
    return np.log(x) if namespace(x) is np else elementary.log(x)


def log_ratio(a: Any, b: Any) -> Array:
    """ln(a/b) for positive a and b, in full precision however close they are."""
    if namespace(a, b) is jnp:
        return elementary.log_ratio(a, b)
    is_close = np.abs(a - b) < b / 2
    close: Any = np.log1p(np.where(is_close, a - b, 0) / b)
    ratio: Any = np.where(is_close, close, np.log(a) - np.log(b))
    return ratio


def stop_gradient(x: Tree) -> Tree:
    return x if namespace(x) is np else lax.stop_gradient(x)


def cumsum(steps: Array) -> Array:
    if namespace(steps) is np or steps.ndim == 1:
        return steps.cumsum(0)
    return running.cumsum(steps)


def cummax(values: Array) -> Array:
    running_maximum: Any = np.maximum.accumulate if namespace(values) is np else lax.cummax
    return running_maximum(values, 0)


def rows(array: Array, index: Any) -> Array:
    """Each sample's entries at its indices, which are clipped."""
    if array.ndim == 1:
        return namespace(array, index).take(array, index, mode="clip")
    return sorting.rows(array, index)


def count_above(descending: Array, limits: Any, strictly: bool = True) -> Array:
    """How many of each sorted sample lie above each of its limits."""
    if descending.ndim == 1:
        side = "right" if strictly else "left"
        return len(descending) - namespace(descending, limits).searchsorted(
            descending[::-1], limits, side
        )
    return sorting.count_above(descending, limits, strictly)


def count_positive(descending: Array) -> Array:
    """How many of each sorted sample are positive."""
    return (descending > 0).sum() if descending.ndim == 1 else sorting.count_positive(descending)


def first_to_reach(rising: Array, amounts: Any) -> Array:
    """The first entry at which each rising sample reaches each of its amounts."""
    if rising.ndim == 1:
        return namespace(rising, amounts).searchsorted(rising, amounts)
    return sorting.first_to_reach(rising, amounts)


def scan(
    step: Callable[[Tree, Tree], tuple[Tree, Tree]], start: Tree, inputs: Tree
) -> tuple[Tree, Tree]:
    """`lax.scan`."""
    if namespace(start, inputs) is jnp:
        return loops.scan(step, start, inputs)
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    state = start
    outputs = []
    for parts in zip(*leaves, strict=True):
        state, output = step(state, structure.unflatten(parts))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def softmax(logs: Array, axis: int = -1) -> Array:
    """Weights that add up to 1, from their logarithms up to a constant."""
    weights = namespace(logs).exp(logs - stop_gradient(logs.max(axis, keepdims=True)))
    return weights / weights.sum(axis, keepdims=True)
