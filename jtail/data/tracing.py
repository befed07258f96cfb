"""Telling traced values from concrete ones. The layers above ask only for what follows from it."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jtail.backend.types import Data, Real, Tree


def is_traced(*trees: Tree) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(value: Data) -> np.ndarray:
    """The value in NumPy, by an explicit transfer."""
    return np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)


def known(value: Data) -> np.ndarray:
    """The entries that can be looked at now, in a flat array: all, or none if they are traced."""
    if isinstance(value, np.ndarray):
        return value.ravel()
    return np.empty(0) if is_traced(value) else on_host(value).ravel()


def may_be_true(mask: Real) -> bool:
    """Whether any entry is true, or cannot be looked at now."""
    return is_traced(mask) or bool(known(mask).any())


def library_of(*trees: Tree) -> ModuleType:
    """NumPy, which keeps float64, unless the values are traced."""
    return jnp if is_traced(trees) else np


def require_concrete(trees: Tree, message: str) -> None:
    """Raise `TypeError` if any leaf is traced."""
    if is_traced(trees):
        raise TypeError(message)
