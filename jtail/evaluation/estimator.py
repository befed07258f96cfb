"""The estimator contract: a formula on a `Tail`, with its parameters."""

import dataclasses
import functools
import importlib
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jtail.backend.sizing import nominal
from jtail.backend.types import Data, Real, Result, Tree, Whole
from jtail.contract.tail import SecondOrderSource, Tail
from jtail.contract.tail_models import TailModel
from jtail.data import checks
from jtail.data.batch import Batch
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.grid import POINTS_AT_ONCE, grid_shape, map_grid
from jtail.data.on_host import Work
from jtail.data.per_sample import SecondOrder, is_per_sample
from jtail.data.tracing import known
from jtail.evaluation.cost import warn_if_slow
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.scan import path
from jtail.evaluation.sources import estimate

Declared = Callable[..., Array]
"""A function of a `Tail` and of parameters."""
Target = Callable[..., Real]
Censoring = Literal["random", "any", "own", "inner", "none"]
_FEWEST_TO_STREAM = 32
_CALL_OPTIONS = ("x", "k", "axis", "nan_policy", "n")


class Law(Protocol):
    """What holds the true values that estimators aim at: a model, or the limit law."""

    @property
    def gamma(self) -> Real: ...
    @property
    def scale(self) -> Real: ...
    @property
    def positive_second_order(self) -> SecondOrder | None: ...
    def isf(self, s: Real, /) -> Real: ...
    def sf(self, x: Real, /) -> Real: ...


def true_gamma(law: Law, **_: object) -> Real:
    """The usual target."""
    return law.gamma


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """All that is fixed about an estimator; see `estimator` for the fields."""

    formula: Declared
    target: Target | None
    start: Mapping[str, float]
    static: tuple[str, ...]
    fixed: tuple[str, ...]
    checks: Mapping[str, checks.Check]
    excess_scale: Declared | None = None
    limit: Declared | None = None
    tail_model: Callable[..., TailModel] | None = None
    quicker: Callable[..., "Estimator | None"] | None = None
    censoring: Censoring = "random"

    @property
    def name(self) -> str:
        return self.formula.__name__.lstrip("_")

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The formula's parameters after the tail."""
        return dict(list(inspect.signature(self.formula).parameters.items())[1:])

    def __reduce__(self) -> tuple[Any, ...]:
        if BUILT_IN.get(self.name) is self:
            return _built_in, (self.formula.__module__, self.name)
        return Declaration, tuple(getattr(self, f.name) for f in dataclasses.fields(self))


BUILT_IN: dict[str, Declaration] = {}
"""The package's own declarations, by name, so that files and workers can refer to them."""


def _built_in(module: str, name: str) -> Declaration:
    importlib.import_module(module)
    return BUILT_IN[name]


@jax.tree_util.register_pytree_node_class
class Estimator:
    """An estimator: a function of samples, and a value to pass around.

    It is a pytree whose leaves are its bound numerical parameters. Make one with
    `estimator`.
    """

    def __init__(self, declaration: Declaration, params: Mapping[str, Any]) -> None:
        self._declaration, self._params = declaration, dict(params)

    def __call__(
        self,
        x: Data,
        k: Whole = None,
        *,
        axis: int = -1,
        nan_policy: str = "propagate",
        n: int | None = None,
        censored: Data = None,
        counts: Data = None,
        **params: Tree,
    ) -> Result:
        """Estimate from every sample, at every parameter and level.

        Parameters
        ----------
        x
            The samples, along `axis`; other axes are a batch. With `k` given, also a memory
            map, or an iterator over the chunks of one sample.
        k
            A level or an array of levels: how many of the largest values to use. By
            default 1, …, n − 1.
        axis
            The axis along which a sample lies.
        nan_policy
            A missing value makes its sample's results NaN (`"propagate"`), is left out
            (`"omit"`), or is an error (`"raise"`).
        n
            The size of the whole sample, if `x` holds only its largest values.
        censored
            A mask like `x`: true where the real value is at least the one given.
        counts
            How many times each value occurs. Levels count values, and not rows.
        **params
            The estimator's parameters. Arrays broadcast together to form a grid.

        Returns
        -------
        array
            Of shape `(*batch, *grid, *k.shape)` and of the type of `x`; NaN where the
            estimate is undefined.
        """
        own = {"censored": censored, "counts": counts}
        taken = {name: own.pop(name) for name in list(own) if name in self._declaration.parameters}
        bound = self.bind(**params, **{name: a for name, a in taken.items() if a is not None})
        batch = Batch(x, axis, nan_policy, n, **own)
        bound = suited(specialise(require_estimator(bound)), batch)
        k, grid = None if k is None else checks.levels(k, batch.most_values), bound.shape
        needed = requirements(bound)
        depth = None if k is None else needed.n_top_for(k)
        entries = batch.marks.entries(batch) or depth or 0
        warn_if_slow(bound, math.prod(map(nominal, batch.shape)), entries, k)
        points, passes = min(math.prod(grid), POINTS_AT_ONCE), max(needed.passes, 1)
        work = Work(depth, points, passes, quicker=_streamed)
        return batch.restore(batch.map_levels(_estimates, bound, k, grid, work))

    def bind(self, **params: Tree) -> "Estimator":
        """The same estimator with these parameters set; arrays form a grid.

        A combinator passes names that are not its own to the estimator inside it.
        """
        bound = dict(self._params)
        for name, value in params.items():
            if name in self._declaration.parameters:
                bound[name] = self._checked(name, value)
            elif self._inner is not None:
                bound["estimator"] = bound["estimator"].bind(**{name: value})
            else:
                names = ", ".join(self._declaration.parameters) or "none"
                raise TypeError(f"{self.name} has no parameter {name!r}; its parameters: {names}")
        return Estimator(self._declaration, bound) if params else self

    def _checked(self, name: str, value: Any) -> Any:
        declaration = self._declaration
        is_option = isinstance(declaration.parameters[name].default, str | bool)
        is_part = isinstance(value, Estimator | SecondOrderSource)
        if value is None and declaration.parameters[name].default is None:
            return None
        if name in declaration.checks:
            declaration.checks[name](name, value)
        if isinstance(value, SecondOrder):
            return SecondOrder(checks.real("rho", value.rho), checks.real("beta", value.beta))
        if is_option or is_part or name in declaration.static:
            return value
        value = checks.real(name, value)
        checks.finite(name, value)
        if value.size == 0:
            raise ValueError(f"{name} is empty; give at least one value")
        return value if value.dtype.kind == "f" else value.astype(float)

    def on(self, tail: Tail) -> Array:
        """Its value on a `Tail`, for use inside another estimator's formula."""
        if tail._limit is not None and self._declaration.limit is not None:
            return self._declaration.limit(tail._limit, **self._params)
        if (needed := requirements(self)).apart:
            return tail.apart(Partial(Estimator.formula, self), needed)
        return self.formula(tail)

    def formula(self, tail: Tail) -> Array:
        """Its declared formula, just as it is written. Other formulas use `on`."""
        return self._declaration.formula(tail, **self._params)

    @property
    def name(self) -> str:
        """The name of its formula."""
        return self._declaration.name

    @property
    def params(self) -> dict[str, Any]:
        """The parameters that are set, with those of the estimator inside a combinator."""
        own = {name: value for name, value in self._params.items() if value is not None}
        return own if self._inner is None else own.pop("estimator").params | own

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its parameter grid."""
        return grid_shape(self) if self._params else ()

    @property
    def _inner(self) -> "Estimator | None":
        return self._params.get("estimator")

    def target(self, law: Law) -> Real:
        """The true value of what it estimates, under a model."""
        if self._declaration.target is not None:
            return self._declaration.target(law, **self._params)
        return self._params["estimator"].target(law)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        options: dict[str, Any] = {}
        leaves: dict[str, Any] = {}
        for name, value in sorted(self._params.items()):
            default = self._declaration.parameters[name].default
            is_option = isinstance(default, str | bool) or name in self._declaration.static
            (options if is_option else leaves)[name] = value
        return tuple(leaves.values()), (self._declaration, tuple(leaves), tuple(options.items()))

    @classmethod
    def tree_unflatten(cls, structure: Tree, leaves: Tree) -> "Estimator":
        declaration, names, options = structure
        return cls(declaration, dict(options) | dict(zip(names, leaves, strict=True)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimator, (self._declaration, self._params)

    def __repr__(self) -> str:
        shown = []
        for name, parameter in self._declaration.parameters.items():
            value = self._params.get(name)
            text = describe(value)
            if value is not None and text != describe(parameter.default):
                shown.append(text if name == "estimator" else f"{name}={text}")
        return f"{self.name}({', '.join(shown)})" if shown else self.name


def describe(value: Any) -> str:
    """A parameter as a person would type it."""
    if isinstance(value, SecondOrder):
        return f"SecondOrder(rho={describe(value.rho)}, beta={describe(value.beta)})"
    if isinstance(value, np.ndarray | np.generic | jax.Array) and known(value).size:
        return (
            repr(known(value).reshape(value.shape).tolist())
            if value.size <= 32
            else f"<array of shape {value.shape}>"
        )
    return repr(value)


def _estimates(sample: EmpiricalTail, estimator: Estimator, levels: Whole) -> jax.Array:
    k = None if levels is None else levels[:, None]
    return map_grid(lambda point: estimate(point, sample, k), estimator)


def _streamed(sample: EmpiricalTail, estimator: Estimator, levels: Whole) -> jax.Array:
    if levels is not None or sample.values.shape[1] < _FEWEST_TO_STREAM:
        return jnp.moveaxis(_estimates(sample, estimator, levels), -2, 0)
    return jnp.moveaxis(map_grid(lambda point: path(point, sample), estimator), -2, 0)


def _layers(estimator: Estimator) -> list[Estimator]:
    """The estimator, and those inside it."""
    return [estimator] + ([] if estimator._inner is None else _layers(estimator._inner))


def require_estimator(value: Any, name: str = "estimator", complete: bool = True) -> Estimator:
    """Return the value if it is an estimator and, if asked, has all its parameters."""
    if not isinstance(value, Estimator):
        raise TypeError(
            f"{name} must be an estimator such as jtail.hill, or a function of a Tail "
            f"decorated with @jtail.estimator; got {value!r}"
        )
    for layer in _layers(value) if complete else ():
        for parameter in layer._declaration.parameters.keys() - layer._params.keys():
            raise TypeError(
                f"{layer.name} needs {parameter}: pass {parameter}=..., or bind it with .bind"
            )
    return value


def specialise(estimator: Estimator) -> Estimator:
    """An equal estimator, in the quickest form that its known parameters allow."""
    if (
        estimator._inner is not None
        and (inner := specialise(estimator._inner)) is not estimator._inner
    ):
        estimator = estimator.bind(estimator=inner)
    quicker = estimator._declaration.quicker
    return (quicker and quicker(**estimator._params)) or estimator


def with_true_second_order(estimator: Estimator) -> Estimator:
    """The estimator without fixed values of ρ and β₂, so that theory gives it the true ones."""
    return jax.tree.map(
        lambda node: None if is_per_sample(node) else node, estimator, is_leaf=is_per_sample
    )


def is_built_in(estimator: Estimator) -> bool:
    """Whether it and all those inside it are the package's own."""
    own = BUILT_IN.get(estimator.name) is estimator._declaration
    parts = [value for value in estimator._params.values() if isinstance(value, Estimator)]
    return own and all(map(is_built_in, parts))


def estimates_gamma(estimator: Estimator) -> bool:
    """Whether its target is γ."""
    targets = (layer._declaration.target for layer in _layers(estimator))
    return next(target for target in targets if target is not None) is true_gamma


def has_excess_scale(estimator: Estimator) -> bool:
    """Whether it, or one inside it, declares the scale of the excesses."""
    return any(layer._declaration.excess_scale for layer in _layers(estimator))


def holds_for_any_gamma(estimator: Estimator) -> bool:
    """Whether the estimator innermost declares that scale, and so holds for γ ≤ 0 too."""
    return _layers(estimator)[-1]._declaration.excess_scale is not None


def excess_scale(estimator: Estimator, tail: Tail, gamma: Array | None = None) -> Array:
    """The scale of the excesses that goes with an estimate of γ, by default its own."""
    gamma = estimator.on(tail) if gamma is None else gamma
    if estimator._declaration.excess_scale is not None:
        return estimator._declaration.excess_scale(tail, gamma, **estimator._params)
    if estimator._inner is not None:
        return excess_scale(estimator._inner, tail, gamma)
    return gamma * tail.threshold


def free_parameters(estimator: Estimator) -> dict[str, Any]:
    """The parameters to optimise, each at its bound value or else at its declared start."""
    free: dict[str, Any] = {}
    for layer in reversed(_layers(estimator)):
        declaration = layer._declaration
        bound = {n: v for n, v in layer._params.items() if isinstance(v, np.ndarray | jax.Array)}
        for name, value in (dict(declaration.start) | bound).items():
            if name not in declaration.fixed:
                free[name] = checks.real(name, value)
    return free


@overload
def estimator(formula: Declared, /) -> Estimator: ...
@overload
def estimator(**declared: Any) -> Callable[[Declared], Estimator]: ...
def estimator(  # type: ignore[misc]
    formula: Declared | None = None,
    /,
    *,
    target: Target | None = true_gamma,
    start: Mapping[str, float] | None = None,
    static: tuple[str, ...] = (),
    fixed: tuple[str, ...] = (),
    checks: Mapping[str, checks.Check] | None = None,
    excess_scale: Declared | None = None,
    limit: Declared | None = None,
    tail_model: Callable[..., TailModel] | None = None,
    quicker: Callable[..., Estimator | None] | None = None,
    censoring: Censoring = "random",
) -> Any:
    """Turn a formula `f(tail, *, parameters)` into an `Estimator`.

    The array call, `simulate`, `asymptotics` and the optimisers all run from the formula.
    Numerical parameters may be grids and can be differentiated. Those with a `str` or
    `bool` default are options, fixed at compilation.

    Parameters
    ----------
    formula
        A function of a `Tail`.
    target
        `target(model, **parameters)` is the true value of what is estimated; by default γ.
        A combinator, whose parameter `estimator` holds another, inherits it with None.
    start
        Where an optimiser starts each parameter that has no default.
    static
        Further parameters that are options, such as an integer order.
    fixed
        Numerical parameters that an optimiser leaves alone unless asked.
    checks
        For a parameter's name, `check(name, value)`, which raises if the value is bad.
    excess_scale
        For an estimator that holds for γ ≤ 0 too: `excess_scale(tail, gamma, **parameters)`, the
        scale of the generalized Pareto law of the excesses. `fit` then extrapolates with that
        law, and not with Weissman's formula.
    limit
        For a formula that has no meaning on the limit law, such as one that reads the largest
        value: a formula with the same first-order expansion, which theory uses instead.
    tail_model
        For an estimator with quantiles or intervals of its own: `tail_model(tail, usual,
        **parameters)` gives what `fit` extrapolates with, in place of the usual model.
    quicker
        `quicker(**parameters)` may give an equal estimator that suits those values. It is used
        for array calls and studies.
    censoring
        How it takes censored data. An estimator of γ is divided by the uncensored share of its
        values: that holds under `"random"` censoring, and for Hill's under `"any"`. With `"own"`
        the formula deals with them, with `"inner"` the estimator inside does, and `"none"` refuses.

    Examples
    --------
    >>> @jtail.estimator
    ... def root_second_moment(tail):
    ...     return jnp.sqrt(tail.log_moment(2) / 2)
    >>> print(root_second_moment([1, 2, 4, 8], k=2).round(4))
    0.775
    """

    def declare(formula: Declared) -> Estimator:
        hooks = excess_scale, limit, tail_model, quicker, censoring
        declaration = Declaration(formula, target, start or {}, static, fixed, checks or {}, *hooks)
        parameters = declaration.parameters
        for name in parameters.keys() & _CALL_OPTIONS:
            raise TypeError(f"{name!r} is an argument of every estimator; rename that parameter")
        if formula.__module__.startswith("jtail.estimators."):
            BUILT_IN.setdefault(declaration.name, declaration)
        defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
        declared = Estimator(declaration, {}).bind(**defaults)
        *common, _ = list(inspect.signature(Estimator.__call__).parameters.values())[1:]
        common = [p for p in common if p.name not in parameters]
        own = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters.values()]
        functools.update_wrapper(declared, formula)
        vars(declared)["__signature__"] = inspect.Signature(common[:2] + own + common[2:])
        return declared

    return declare if formula is None else declare(formula)


@estimator(censoring="own")
def _per_uncensored(tail: Tail, *, estimator: Estimator, alike: bool = True) -> Array:
    share, is_alike = tail.uncensored()
    return jnp.where(is_alike | (not alike), estimator.on(tail) / share, jnp.nan)


def adapt_to_censoring(given: Estimator, capped: bool = False) -> Estimator:
    """The form of an estimator for censored data, or an error if it has none."""
    kind = given._declaration.censoring
    if kind == "own":
        return given
    if kind == "inner":
        return given.bind(estimator=adapt_to_censoring(given._params["estimator"], capped))
    if kind == "none" or not estimates_gamma(given) or (capped and kind == "random"):
        what = "a cap" if capped and kind == "random" else "censoring"
        raise ValueError(
            f"{given.name} is not valid under {what}; hill and generalized_pareto_ml are"
        )
    return _per_uncensored.bind(estimator=given, alike=kind == "random")


def suited(given: Estimator, batch: Batch) -> Estimator:
    """Fit an estimator and a batch to each other, where the data are censored or counted."""
    if batch.marks.counts is not None and requirements(given).every_value:
        batch.expand_table(given.name)
    if batch.marks.censored is None:
        return given
    return adapt_to_censoring(given, batch.marks.is_capped(batch))
