"""Arguments that line up with the samples of a batch, and not with a parameter grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jtail.backend.types import Real, Tree


class SecondOrder(NamedTuple):
    """The second-order parameters of a tail, in A(t) = γ β₂ t^ρ.

    Given to an estimator, each field is one number, or one for each sample of the batch.

    Attributes
    ----------
    rho
        The shape ρ < 0: how fast the tail approaches a Pareto tail.
    beta
        The scale β₂. It has nothing to do with the β of `harmonic_moment`.
    """

    rho: Any
    beta: Any


class PerSample(NamedTuple):
    """An argument that has one value for each sample of a batch."""

    value: Any


def is_per_sample(node: Tree) -> bool:
    """Whether a pytree node is such an argument."""
    return isinstance(node, SecondOrder | PerSample)


def map_per_sample(change: Callable[[Real], Real], tree: Tree) -> Tree:
    """Change the arrays of such arguments, and leave the rest of the tree."""
    return jax.tree.map(
        lambda node: jax.tree.map(change, node) if is_per_sample(node) else node,
        tree,
        is_leaf=is_per_sample,
    )
