"""Finding out what a formula needs, by a dry run."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.backend.types import DType, Tree, Whole
from jtail.contract.statistics import Arrays, Point, Running, Statistic
from jtail.contract.tail import SecondOrderGiven, Tail, as_formula
from jtail.data.per_sample import SecondOrder
from jtail.data.tracing import known

LIMIT_LEVEL = 2.0**60
"""A k so large that k + 1 and ⌊k/4⌋ round to their limits."""


class Needs(NamedTuple):
    """How much of a sample a formula reads."""

    scale: float = 1.0
    offset: int = 0
    """At level k it looks no further down than level scale·k + offset, unless `whole`."""
    whole: bool = False
    positives: bool = False
    """Whether it must know how many values are positive."""
    second_order: bool = False
    median: bool = False
    paths: bool = False
    """Whether it holds an array over all levels, for each point of its grid."""

    def depth_for(self, k: Whole) -> int | None:
        """How many order statistics serve these levels; None for all, as when k is traced."""
        levels = known(k)
        if self.whole or not levels.size:
            return None
        return math.ceil(self.scale * int(levels.max())) + self.offset + 1


class Survey:
    """A `Source` that answers with ones and notes what was asked."""

    def __init__(self, formula: Partial, dtype: DType) -> None:
        self._one = jnp.ones((), dtype)
        self.needs = Needs()
        self.lags: list[Any] = [0.0]
        """ln(k/j) for each level j at which the formula's influence function may break."""
        formula(Tail(self, dtype))

    def _note(self, **needs: Any) -> Array:
        for name, value in needs.items():
            self.needs = self.needs._replace(**{name: max(getattr(self.needs, name), value)})
        return self._one

    def _visit(self, formula: Partial, lags: list[Any], scale: float = 1, offset: int = 0) -> Array:
        inner = Survey(formula, self._one.dtype)
        self._note(**inner.needs._replace(paths=True)._asdict())
        reach = inner.needs.scale
        for lag in (outer + inner_lag for outer in lags for inner_lag in inner.lags):
            if not (isinstance(lag, float) and lag == 0):
                self.lags.append(lag)
        return self._note(
            scale=scale * reach, offset=math.ceil(offset * reach) + inner.needs.offset
        )

    def level(self) -> Array:
        return LIMIT_LEVEL * self._one

    def size(self) -> Array:
        return LIMIT_LEVEL * self._one

    def threshold(self) -> Array:
        return self._one

    def positives(self) -> Array:
        return self._note(positives=True)

    def drift(self, second_order: SecondOrder) -> Array:
        return self.positives()

    def excess(self, i: Array) -> Array:
        self.lags.append(jnp.log(LIMIT_LEVEL / i))
        return self._one

    def statistic(self, statistic: Statistic) -> Arrays:
        self._note(paths=not isinstance(statistic, Running))
        return statistic.finish(statistic.terms(Point(*[self._one] * 6)))

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        return self._visit(formula, [-math.log(scale)], scale, offset)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        self._note(median=statistic == "median")
        return self._visit(formula, [0.0] if u is None else [0.0, -jnp.log(jnp.where(u > 0, u, 1))])

    def shifted(self, formula: Partial, q: Array) -> Array:
        self._note(whole=True)
        return self._visit(formula, [0.0])

    def pilot(self, formula: Partial, k: Array) -> Array:
        return self._note(whole=True)

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        self._note(second_order=True, whole=not isinstance(given, SecondOrder))
        return SecondOrder(-self._one, self._one)


@functools.lru_cache(maxsize=256)
def _needs(structure: Tree) -> Needs:
    found = []

    def dry_run() -> None:
        estimator = structure.unflatten([jnp.float32(0.5)] * structure.num_leaves)
        found.append(Survey(as_formula(estimator), jnp.float32).needs)

    with jax.numpy_dtype_promotion("standard"):
        jax.eval_shape(dry_run)
    return found[0]


def needs(estimator: Any) -> Needs:
    """What an estimator reads. It depends on its structure, not on its parameters' values."""
    return _needs(jax.tree.structure(estimator))
