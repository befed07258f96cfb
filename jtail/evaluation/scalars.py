"""Answering a formula one number at a time, for those whose arithmetic does not broadcast.

Such a formula has a loop, an array of its own, or a question inside a mean. Given whole batches, it
would mix samples or levels, so it runs under `vmap` over both.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.contract.tail import Requirements, Source, Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.grid import is_whole_parameter, map_grid
from jtail.numerics.routes import nominal, with_width, zero_nan_cotangent
from jtail.numerics.types import Tree

_TERMS_AT_ONCE = 2**19, 2**24  # on a CPU, and on a GPU


class _OneLevel:
    """A source on one level of one sample, whose answers are single numbers."""

    def __init__(self, source: Source, needs: Requirements) -> None:
        self._source = source
        self._needs = needs

    def tail(self) -> Tail:
        source: Any = self
        return Tail(source, self._source.level().dtype, scalar=True)

    def guarded(self, value: Array) -> Array:
        """Keep the NaN of an undefined level out of the gradients that the levels share."""
        if is_whole_parameter(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            return value
        if jnp.ndim(value) < 2 and not self._needs.passes:  # Its recurrence must stay shared.
            return jnp.reshape(value, ())
        return zero_nan_cotangent(jnp.where(self._source.level() > 0, value, 0).reshape(()))

    def vmap_scalar(self, formula: Partial, _: Requirements) -> Array:
        return formula(self.tail())

    def excesses(self) -> Array:
        return zero_nan_cotangent(self._source.excesses()[:, 0])

    def excess_counts(self) -> Tree:
        return tuple(counts[:, 0] for counts in self._source.excess_counts())

    def __getattr__(self, question: str) -> Callable[..., Tree]:
        def also_scalar(formula: Partial, tail: Tail) -> Array:
            return tail.apart(formula, self._needs)

        def ask(*arguments: Tree) -> Tree:
            passed = (Partial(also_scalar, a) if isinstance(a, Partial) else a for a in arguments)
            return jax.tree.map(self.guarded, getattr(self._source, question)(*passed))

        return ask


def _over_samples(function: Callable[..., Tree], sample: EmpiricalTail, *others: Tree) -> Tree:
    """Apply a function to each sample alone. A leaf with no axis of samples is shared."""
    width = sample.values.shape[1]
    given = (sample, *others)

    def has_samples(a: Tree) -> bool:
        return not is_whole_parameter(a) and bool(jnp.ndim(a))

    def axis(a: Tree) -> int | None:
        return -1 if has_samples(a) and a.shape[-1] == width else None

    def without_a_lone_axis(a: Tree) -> Tree:
        return a[..., 0] if has_samples(a) and axis(a) is None else a

    axes = jax.tree.map(axis, given, is_leaf=is_whole_parameter)
    given = jax.tree.map(without_a_lone_axis, given, is_leaf=is_whole_parameter)
    return jax.vmap(function, axes, -1)(*given)


def _for_one_sample(leaf: Tree, sample: EmpiricalTail) -> Tree:
    """Keep the NaN of a sample that has no estimate out of a whole parameter's gradient."""
    if not is_whole_parameter(leaf):
        return leaf
    return leaf.holding(zero_nan_cotangent(jnp.where(sample.n_entries > 0, leaf.flat, 0)))


def on_each(
    source: Callable[[EmpiricalTail, Array], Source],
    sample: EmpiricalTail,
    k: Array,
    formula: Partial,
    needs: Requirements,
) -> Tree:
    """A formula's results at levels k, each with the levels first and the samples last."""
    leaves, structure = jax.tree.flatten(formula, is_leaf=is_whole_parameter)

    def of_sample(column: EmpiricalTail, k: Array, leaves: list[Array]) -> Tree:
        alone = jax.tree.map(lambda a: a[..., None], column)
        leaves = [_for_one_sample(leaf, column) for leaf in leaves]

        def at_level(point: tuple[Array, list[Array]]) -> Tree:
            level, own_leaves = point
            one = _OneLevel(source(alone, level.reshape(1, 1)), needs)
            own_formula = jax.tree.unflatten(structure, map(one.guarded, own_leaves))
            return own_formula(one.tail())

        terms = len(sample.values) * nominal(sample.values.shape[1])
        narrow, wide = (
            max(most // terms, 1) if needs.passes else len(k) for most in _TERMS_AT_ONCE
        )
        return with_width(
            lambda levels: map_grid(at_level, (k, leaves), levels), len(k), narrow, wide
        )

    return _over_samples(of_sample, sample, k, leaves)
