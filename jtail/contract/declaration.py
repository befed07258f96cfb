"""What an estimator declares, and the same with its parameters bound."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any, Literal, Protocol, Self

import jax
import numpy as np
from jax import Array

from jtail.contract.tail import SecondOrderSource, Tail
from jtail.contract.tail_models import TailModel
from jtail.data import checks
from jtail.data.grid import WholeParameter, grid_shape
from jtail.data.per_sample import SecondOrder
from jtail.numerics.portable import known
from jtail.numerics.types import Numbers, Real, Tree, record, static


@record
class FromModel:
    """What `from_model` returns."""

    function: Callable[[Any], Numbers] = static()

    def __repr__(self) -> str:
        return f"from_model({getattr(self.function, '__name__', '...')})"


def from_model(function: Callable[[Any], Numbers]) -> FromModel:
    """A parameter's value, or grid of values, as a function of the model.

    `simulate`, `sweep` and `asymptotics(model=...)` work it out for each law. It uses a truth that
    no analyst has, so it shows what an estimator could do at best.

    Examples
    --------
    >>> mop = jtail.mean_of_order_p.bind(p=jtail.from_model(lambda model: 0.2 / model.gamma))
    >>> print(jtail.asymptotics(mop, model=models.Frechet(0.5)).variance.round(4))
    0.2667
    """
    if not callable(function):
        raise TypeError(f"from_model needs a function of a model; got {function!r}")
    return FromModel(function)


_MOST_BYTES = 2**16
_DEEPEST = 4


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _named_by(function: FunctionType) -> Iterator[object]:
    for name in _names(function.__code__):
        if name in function.__globals__:
            yield function.__globals__[name]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It may not be assigned yet.
            yield cell.cell_contents


def captured_by(value: object, home: str, depth: int = _DEEPEST) -> Iterator[object]:
    """The numbers and arrays in a value, and in those functions of module `home` that it names.

    JAX bakes such values into a program, so a formula whose global has changed is compiled again.
    """
    if isinstance(value, int | float | str | np.ndarray | np.generic | jax.Array):
        yield value
    elif depth and isinstance(value, FunctionType) and value.__module__ == home:
        yield value.__code__
        for named in _named_by(value):
            yield from captured_by(named, home, depth - 1)
    elif depth and isinstance(value, list | tuple | dict) and len(value) <= 100:
        for item in value.values() if isinstance(value, dict) else value:
            yield from captured_by(item, home, depth - 1)


class _Same:
    """Equal to another only if both hold the very same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def fingerprint(value: object) -> Hashable:
    """Something that differs once a captured value has changed."""
    if isinstance(value, np.ndarray | np.generic) and value.nbytes <= _MOST_BYTES:
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, np.ndarray | jax.Array):
        return _Same(value)
    return repr(value) if isinstance(value, float) else value  # NaN differs from itself.


Declared = Callable[..., Array]
"""A function of a `Tail` and of parameters."""
Target = Callable[..., Real]

Censoring = Literal["random", "any", "own", "inner", "none"]


class Law(Protocol):
    """What holds the true values that estimators aim at: a model, or the limit law."""

    @property
    def gamma(self) -> Real: ...
    @property
    def scale(self) -> Real: ...
    @property
    def positive_second_order(self) -> SecondOrder | None: ...
    def isf(self, s: Any, /) -> Real: ...
    def sf(self, x: Any, /) -> Real: ...


def true_gamma(law: Law, **_: object) -> Real:
    """The usual target."""
    return law.gamma


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """All that is fixed about an estimator; see `estimator` for the fields."""

    formula: Declared
    target: Target | None
    start: Mapping[str, Tree]
    static: tuple[str, ...]
    fixed: tuple[str, ...]
    checks: Mapping[str, checks.Check]
    excess_scale: Declared | None = None
    limit: Declared | None = None
    tail_model: Callable[..., TailModel] | None = None
    specialised: Callable[..., Any] | None = None
    censoring: Censoring = "random"

    chosen: Callable[..., Any] | None = None
    """For a combinator that sets the parameters of the estimator inside it, from the data:
    `chosen(tail, **parameters)` is that estimator with them bound."""
    pytrees: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.formula.__name__.lstrip("_")

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """The formula's parameters after the tail."""
        return dict(list(inspect.signature(self.formula).parameters.items())[1:])

    def captured(self) -> list[Any]:
        """The values that a user's formula reads besides its arguments."""
        home = self.formula.__module__
        return [] if home.startswith("jtail.") else list(captured_by(self.formula, home))

    def __reduce__(self) -> tuple[object, ...]:
        if BUILT_IN.get(self.name) is self:
            return _built_in, (self.formula.__module__, self.name)
        return Declaration, tuple(getattr(self, f.name) for f in dataclasses.fields(self))


BUILT_IN: dict[str, Declaration] = {}
"""The package's own declarations, by name, so that files and workers can refer to them."""


def _built_in(module: str, name: str) -> Declaration:
    importlib.import_module(module)
    return BUILT_IN[name]


class BoundDeclaration:
    """A declaration with values for its parameters: all of an `Estimator` but how it is answered.

    It is a pytree whose leaves are its bound numerical parameters.
    """

    def __init__(self, declaration: Declaration, params: Mapping[str, Any]) -> None:
        self._declaration = declaration
        self._params = dict(params)

    def bind(self, **params: Tree) -> Self:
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
        return type(self)(self._declaration, bound) if params else self

    def _checked(self, name: str, value: Any) -> Any:
        declaration = self._declaration
        is_option = isinstance(declaration.parameters[name].default, str | bool)
        is_part = isinstance(value, BoundDeclaration | SecondOrderSource)
        if value is None and declaration.parameters[name].default is None:
            return None
        if isinstance(value, FromModel):  # It is checked once it has a value.
            return value
        if isinstance(value, WholeParameter):
            return value
        if name in declaration.checks:
            declaration.checks[name](name, value)
        if name in declaration.pytrees:
            return WholeParameter.of(name, value)
        if isinstance(value, SecondOrder):
            return SecondOrder(checks.real("rho", value.rho), checks.real("beta", value.beta))
        if is_option or is_part or name in declaration.static:
            return value
        value = checks.real(name, value)
        checks.finite(name, value)
        if value.size == 0:
            raise ValueError(f"{name} is empty; give at least one value")
        return value if value.dtype.kind == "f" else value.astype(float)

    def formula(self, tail: Tail) -> Array:
        """Its declared formula, just as it is written. Other formulas use `on`."""
        return self._declaration.formula(tail, **arguments_of(self))

    @property
    def name(self) -> str:
        """The name of its formula."""
        return self._declaration.name

    @property
    def params(self) -> dict[str, Any]:
        """The parameters that are set, with those of the estimator inside a combinator."""
        own = {name: value for name, value in arguments_of(self).items() if value is not None}
        return own if self._inner is None else own.pop("estimator").params | own

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its parameter grid."""
        return grid_shape(self) if self._params else ()

    @property
    def _inner(self) -> "BoundDeclaration | None":
        return self._params.get("estimator")

    def target(self, law: Law) -> Real:
        """The true value of what it estimates, under a model."""
        if self._declaration.target is not None:
            return self._declaration.target(law, **arguments_of(self))
        return self._params["estimator"].target(law)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        options: dict[str, Any] = {}
        leaves: dict[str, Any] = {}
        for name, value in sorted(self._params.items()):
            default = self._declaration.parameters[name].default
            is_option = isinstance(default, str | bool) or name in self._declaration.static
            (options if is_option else leaves)[name] = value
        captured = tuple(map(fingerprint, self._declaration.captured()))
        structure = self._declaration, tuple(leaves), tuple(options.items()), captured
        return tuple(leaves.values()), structure

    @classmethod
    def tree_unflatten(cls, structure: Tree, leaves: Tree) -> Self:
        declaration, names, options, _ = structure
        return cls(declaration, dict(options) | dict(zip(names, leaves, strict=True)))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._declaration, self._params)

    def __repr__(self) -> str:
        shown = []
        if self._declaration.chosen is not None:  # The values bound inside it are only a start.
            return self._as_chooser()
        for name, parameter in self._declaration.parameters.items():
            value = self._params.get(name)
            text = describe(value)
            if value is not None and text != describe(parameter.default):
                shown.append(text if name == "estimator" else f"{name}={text}")
        return f"{self.name}({', '.join(shown)})" if shown else self.name

    def _as_chooser(self) -> str:
        inner = self._params["estimator"]
        starts = inner._declaration.start
        unstarted = {name: value for name, value in inner._params.items() if name not in starts}
        shown = [repr(type(inner)(inner._declaration, unstarted))]
        others = {name: value for name, value in self._params.items() if name != "estimator"}
        shown += [
            f"{name}={describe(value)}" for name, value in others.items() if value is not None
        ]
        return f"{self.name}({', '.join(shown)})"


def declaration_of(estimator: BoundDeclaration) -> Declaration:
    """All that is fixed about an estimator."""
    return estimator._declaration


def arguments_of(estimator: BoundDeclaration) -> dict[str, Any]:
    """The arguments of its own formula. A combinator's include the estimator inside it."""
    return {
        name: value.value if isinstance(value, WholeParameter) else value
        for name, value in estimator._params.items()
    }


def describe(value: object) -> str:
    """A parameter as a person would type it."""
    if isinstance(value, WholeParameter):
        return describe(value.value) if len(value.shapes) == 1 else f"<{value.size} numbers>"
    if isinstance(value, SecondOrder):
        return f"SecondOrder(rho={describe(value.rho)}, beta={describe(value.beta)})"
    if isinstance(value, np.ndarray | np.generic | jax.Array) and known(value).size:
        return (
            repr(known(value).reshape(value.shape).tolist())
            if value.size <= 32
            else f"<array of shape {value.shape}>"
        )
    return repr(value)
