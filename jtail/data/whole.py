"""A parameter that is taken whole, and never as a grid: a vector of weights, or a network."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from jtail.backend.portable import namespace
from jtail.backend.records import record, static
from jtail.backend.types import AnyArray, Tree
from jtail.data import checks


@record
class WholeParameter:
    """A pytree of arrays, held as one vector. Its shapes are part of an estimator's structure."""

    flat: AnyArray
    structure: Any = static()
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
