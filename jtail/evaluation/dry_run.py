"""Finding out what a formula needs, by a dry run."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.contract.declaration import arguments_of, declaration_of
from jtail.contract.properties import is_built_in
from jtail.contract.statistics import Arrays, Point, Running, Statistic
from jtail.contract.tail import Requirements, SecondOrderGiven, Tail
from jtail.data.grid import has_whole_parameters
from jtail.data.per_sample import SecondOrder
from jtail.numerics import jaxprs
from jtail.numerics.types import Tree

_PASSES_IN_A_LOOP = 20
_PASSES_OVER_AN_ARRAY = 100


class DryRun:
    """A `Source` that answers with ones and notes what was asked."""

    def __init__(self, one: Array) -> None:
        """`one` stands for every answer that varies with the level."""
        self._one = one
        self._fixed = jnp.ones((), one.dtype)
        self._trace = jaxprs.current_trace()
        self._within_a_mean = False
        self.needs = Requirements()
        self.parameters: list[Array] = []
        """Those of its recurrences, which hold only if they do not vary with the level."""
        self.shares: list[Array] = []
        """The q of each shift of the origin."""

    def evaluate(self, formula: Partial) -> Array:
        return formula(Tail(self, self._one.dtype))

    def _note(self, passes: int = 0, **needs: Any) -> Array:
        in_a_loop = jaxprs.current_trace() != self._trace
        needs["passes"] = self.needs.passes + passes * (_PASSES_IN_A_LOOP if in_a_loop else 1)
        # A question inside a mean's term would mix that term's ranks with the levels, and the
        # answer to one inside a loop cannot be recorded.
        is_nested = self._within_a_mean or in_a_loop
        needs["vmap_scalar"] = needs.get("vmap_scalar", False) or is_nested
        for name, value in needs.items():
            self.needs = self.needs._replace(**{name: max(getattr(self.needs, name), value)})
        return self._one

    def _visit(self, formula: Partial, scale: float = 1, offset: int = 0) -> Array:
        inner = DryRun(self._one)
        inner.evaluate(formula)
        if jaxprs.current_trace() == self._trace:
            self.parameters += inner.parameters
            self.shares += inner.shares
        self._note(**inner.needs._replace(paths=True)._asdict())
        inner_scale = inner.needs.scale
        return self._note(
            scale=scale * inner_scale, offset=math.ceil(offset * inner_scale) + inner.needs.offset
        )

    def level(self) -> Array:
        return self._note()

    threshold = level

    def exceeding(self) -> Array:
        return self._note(exceedance=True)

    def event_share(self) -> tuple[Array, Array]:
        return self._note(paths=True), self._one > 0

    def size(self) -> Array:
        self._note(size=True)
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
            self._note(totals=self.needs.totals + statistic.arrays_on_a_gpu)
            self.parameters.append(statistic.parameter)
        else:
            self._note(1, paths=True)
        self._note(by_rank=statistic.ranked and not statistic.linear_in_rank)
        self._note(single_spacings=statistic.random_spacings)
        outer = self._within_a_mean
        self._within_a_mean = True
        terms = statistic.terms(Point(*[self._one] * len(Point._fields)))
        self._within_a_mean = outer
        return tuple(self._one * value for value in statistic.finish(terms))

    def vmap_scalar(self, formula: Partial, needs: Requirements) -> Array:
        return self._note(**needs._replace(paths=True, vmap_scalar=False)._asdict())

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        return self._visit(formula, scale, offset)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        self._note(median=statistic == "median", averages=True)
        return self._visit(formula)

    def shifted(self, formula: Partial, q: Array) -> Array:
        if jaxprs.current_trace() == self._trace:
            self.shares.append(q)
        self._note(whole=True, shifts=True)
        return self._visit(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        inner = DryRun(self._one)
        inner.evaluate(formula)
        self._note(whole=True, vmap_scalar=inner.needs.vmap_scalar, by_rank=inner.needs.every_value)
        self._note(estimates_second_order=inner.needs.estimates_second_order)
        return self._fixed

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        estimated = not isinstance(given, SecondOrder)
        self._note(second_order=True, whole=estimated, by_rank=estimated)
        self._note(estimates_second_order=estimated)
        return SecondOrder(-self._fixed, self._fixed)

    def for_each_sample(self, function: Callable[..., Tree], *values: Array) -> Tree:
        shapes = jax.eval_shape(function, *[self._fixed] * len(values))
        return jax.tree.map(lambda _: self._fixed / 2, shapes)


@functools.lru_cache(maxsize=256)
def _requirements(structure: Tree) -> Requirements:
    runs: list[DryRun] = []

    def dry_run(one: Array) -> list[Array]:
        estimator = structure.unflatten([jnp.float32(0.5)] * structure.num_leaves)
        run = DryRun(one)
        value = run.evaluate(Partial(estimator.formula))
        if isinstance(value, tuple | list | dict):
            raise TypeError(
                f"{estimator.name} must return one number, but gave a {type(value).__name__} of "
                f"{len(value)}; declare an estimator for each"
            )
        if jnp.shape(value) not in ((), one.shape):
            raise TypeError(f"{estimator.name} must give one number, not shape {jnp.shape(value)}")
        runs.append(run)
        return run.shares + run.parameters

    def broadcasts() -> bool:
        try:  # A formula may use what takes single numbers alone, as `jax.grad` does.
            jax.eval_shape(dry_run, jax.ShapeDtypeStruct((2, 3), jnp.float32))
        except (TypeError, ValueError):
            return False
        return True

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        program = jax.make_jaxpr(dry_run)(jax.ShapeDtypeStruct((), jnp.float32)).jaxpr
        needs = runs[0].needs
        is_whole = has_whole_parameters(structure.unflatten([0.5] * structure.num_leaves))
        vmap_scalar = (
            is_whole or needs.vmap_scalar or not jaxprs.is_elementwise(program) or not broadcasts()
        )
    varies = jaxprs.varying_results(program)
    if any(varies[: len(runs[0].shares)]):
        raise ValueError(
            "in tail.shifted, q must not depend on k. For an origin at the level itself, use "
            "at.excess in tail.mean_of, or tail.excess"
        )
    return needs._replace(vmap_scalar=vmap_scalar, passes=needs.passes + sum(varies))


def requirements(estimator: Any) -> Requirements:
    """What an estimator reads. It depends on its structure, not on its parameters' values."""
    return _requirements(jax.tree.structure(estimator))


@functools.lru_cache(maxsize=256)
def _is_summed_over(structure: Tree, name: str, shape: tuple[int, ...]) -> bool:
    """Whether the formula, given this parameter as an array, makes one number of all of it."""

    def dry_run(value: Array) -> Array:
        estimator = structure.unflatten([jnp.float32(0.5)] * structure.num_leaves)
        tail = Tail(DryRun(jnp.float32(1)), jnp.float32)
        return declaration_of(estimator).formula(tail, **arguments_of(estimator) | {name: value})

    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            program = jax.make_jaxpr(dry_run)(jax.ShapeDtypeStruct(shape, jnp.float32))
    except (TypeError, ValueError):
        return False
    return program.out_avals[0].shape == () and all(jaxprs.varying_results(program.jaxpr))


def warn_if_no_grid_is_meant(estimator: Any) -> None:
    """A grid gives the formula one entry at a time, which may broadcast against its own arrays."""
    if is_built_in(estimator) or not estimator.shape or requirements(estimator).arrays:
        return
    for name, value in arguments_of(estimator).items():
        is_a_grid = getattr(value, "size", 1) > 1 and name not in declaration_of(estimator).pytrees
        if is_a_grid and _is_summed_over(jax.tree.structure(estimator), name, value.shape):
            warnings.warn(
                f"{name} is an array, so it is a grid: {estimator.name} is given one entry at a "
                f'time. To have it taken whole, declare @jtail.estimator(pytrees=("{name}",))',
                stacklevel=4,
            )
