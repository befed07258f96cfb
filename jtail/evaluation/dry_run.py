"""Finding out what a formula needs, by a dry run."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.backend import jaxprs
from jtail.backend.types import Tree, Whole
from jtail.contract.statistics import Arrays, Point, Running, Statistic
from jtail.contract.tail import SecondOrderGiven, Tail
from jtail.data.per_sample import SecondOrder
from jtail.data.tracing import known

_PASSES_IN_A_LOOP, _PASSES_OVER_AN_ARRAY = 20, 100


class Requirements(NamedTuple):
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
    passes: int = 0
    """Roughly how many times it goes over the top values at each level, for want of recurrences."""
    averages: bool = False
    """Whether one level's estimate needs those of all the levels above."""
    shifts: bool = False
    """Whether it moves the origin."""
    by_rank: bool = False
    """Whether it sums over single ranks, in a way that the rows of a table cannot stand for."""
    arrays: int = 0
    """1 if it reads the excesses as an array, and 2 if it reads their counts too."""
    apart: bool = False
    """Whether it must be given single numbers, since its arithmetic does not broadcast."""

    @property
    def every_value(self) -> bool:
        """Whether a frequency table must be written out for it."""
        return self.by_rank or self.averages or self.arrays == 1

    def n_top_for(self, k: Whole) -> int | None:
        """How many order statistics serve these levels; None for all, as when k is traced."""
        levels = known(k)
        if self.whole or not levels.size:
            return None
        return math.ceil(self.scale * int(levels.max())) + self.offset + 1


class DryRun:
    """A `Source` that answers with ones and notes what was asked."""

    def __init__(self, one: Array) -> None:
        """`one` stands for every answer that varies with the level."""
        self._one, self._fixed = one, jnp.ones((), one.dtype)
        self._trace, self._within_a_mean = jaxprs.current_trace(), False
        self.needs = Requirements()
        self.parameters: list[Array] = []
        """Those of its recurrences, which hold only if they do not vary with the level."""

    def evaluate(self, formula: Partial) -> Array:
        return formula(Tail(self, self._one.dtype))

    def _note(self, passes: int = 0, **needs: Any) -> Array:
        in_a_loop = jaxprs.current_trace() != self._trace
        needs["passes"] = self.needs.passes + passes * (_PASSES_IN_A_LOOP if in_a_loop else 1)
        needs["apart"] = needs.get("apart", False) or self._within_a_mean
        for name, value in needs.items():
            self.needs = self.needs._replace(**{name: max(getattr(self.needs, name), value)})
        return self._one

    def _visit(self, formula: Partial, scale: float = 1, offset: int = 0) -> Array:
        inner = DryRun(self._one)
        inner.evaluate(formula)
        if jaxprs.current_trace() == self._trace:
            self.parameters += inner.parameters
        self._note(**inner.needs._replace(paths=True)._asdict())
        reach = inner.needs.scale
        return self._note(
            scale=scale * reach, offset=math.ceil(offset * reach) + inner.needs.offset
        )

    def level(self) -> Array:
        return self._note()

    threshold = exceeding = level

    def uncensored(self) -> tuple[Array, Array]:
        return self._note(paths=True), self._one > 0

    def size(self) -> Array:
        self._note()
        return self._fixed

    def positives(self) -> Array:
        self._note(positives=True)
        return self._fixed

    def drift(self, second_order: SecondOrder) -> Array:
        return self._note(positives=True)

    def excess(self, i: Array) -> Array:
        return self._note()

    def excesses(self) -> Array:
        return self._note(_PASSES_OVER_AN_ARRAY, paths=True, arrays=1) * jnp.ones(
            4, self._one.dtype
        )

    def excess_counts(self) -> Arrays:
        return (self._note(arrays=2) * jnp.ones(4, self._one.dtype),) * 2

    def statistic(self, statistic: Statistic) -> Arrays:
        if isinstance(statistic, Running) and jaxprs.current_trace() == self._trace:
            self._note()
            self.parameters.append(statistic.parameter)
        else:
            self._note(1, paths=True)
        self._note(by_rank=statistic.ranked and not statistic.linear_in_rank)
        outer, self._within_a_mean = self._within_a_mean, True
        terms = statistic.terms(Point(*[self._one] * len(Point._fields)))
        self._within_a_mean = outer
        return tuple(self._one * value for value in statistic.finish(terms))

    def apart(self, formula: Partial, needs: Requirements) -> Array:
        return self._note(**needs._replace(paths=True, apart=False)._asdict())

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        return self._visit(formula, scale, offset)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        self._note(median=statistic == "median", averages=True)
        return self._visit(formula)

    def shifted(self, formula: Partial, q: Array) -> Array:
        self._note(whole=True, shifts=True)
        return self._visit(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        inner = DryRun(self._one)
        inner.evaluate(formula)
        self._note(whole=True, apart=inner.needs.apart, by_rank=inner.needs.every_value)
        return self._fixed

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        estimated = not isinstance(given, SecondOrder)
        self._note(second_order=True, whole=estimated, by_rank=estimated)
        return SecondOrder(-self._fixed, self._fixed)


@functools.lru_cache(maxsize=256)
def _needs(structure: Tree) -> Requirements:
    found = []

    def dry_run(one: Array) -> list[Array]:
        estimator = structure.unflatten([jnp.float32(0.5)] * structure.num_leaves)
        survey = DryRun(one)
        value = survey.evaluate(Partial(estimator.formula))
        if jnp.shape(value) not in ((), one.shape):
            raise TypeError(f"{estimator.name} must give one number, not shape {jnp.shape(value)}")
        found.append(survey.needs)
        return survey.parameters

    def broadcasts() -> bool:
        try:  # A formula may use what takes single numbers alone, as `jax.grad` does.
            jax.eval_shape(dry_run, jax.ShapeDtypeStruct((2, 3), jnp.float32))
        except (TypeError, ValueError):
            return False
        return True

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        program = jax.make_jaxpr(dry_run)(jax.ShapeDtypeStruct((), jnp.float32)).jaxpr
        apart = found[0].apart or not jaxprs.is_elementwise(program) or not broadcasts()
    passes = found[0].passes + sum(jaxprs.varying_results(program))
    return found[0]._replace(apart=apart, passes=passes)


def requirements(estimator: Any) -> Requirements:
    """What an estimator reads. It depends on its structure, not on its parameters' values."""
    return _needs(jax.tree.structure(estimator))
