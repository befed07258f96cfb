"""A user's own law."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.data import checks
from jtail.data.per_sample import SecondOrder
from jtail.models.base import Model, no_marginal, parameter
from jtail.models.quasi import Design
from jtail.models.special import ScipyLaw, Tabulated
from jtail.models.table import tabulate
from jtail.numerics import random
from jtail.numerics.portable import known
from jtail.numerics.roots import turning_point
from jtail.numerics.sorting import sort_descending
from jtail.numerics.types import AnyArray, DType, Real


class _Custom(Model):
    _static = ("_name", "_source", "is_traceable", "_link", "_by_exceedance")
    _name: str
    _source: Any

    def __init__(
        self,
        name: str,
        source: Any,
        gamma: Real,
        second_order: tuple[float, float] | None,
        scale: Real | None,
        **fields: object,
    ) -> None:
        if second_order is not None:
            rho, beta = second_order
            second_order = SecondOrder(
                parameter("rho", rho, checks.negative), parameter("beta", beta, checks.finite)
            )
        scale = None if scale is None else parameter("scale", scale)
        self._set(gamma=parameter("gamma", gamma, checks.finite), scale=scale)
        self._set(second_order=second_order, _name=name, _source=source, **fields)

    def __repr__(self) -> str:
        return f"{self._name}(gamma={self.gamma})"


def _name(function: object) -> str:
    if not callable(function):
        raise TypeError(f"a function is needed here; got {function!r}")
    return getattr(function, "__name__", type(function).__name__)


class _FromQuantile(_Custom):
    _by_exceedance: bool

    def _quantile(self, c: Array) -> Array:
        below_one = 1 - float(jnp.finfo(c.dtype).epsneg)
        probability = -jnp.expm1(-c) if self._by_exceedance else jnp.exp(-c)
        return jnp.asarray(self._source(jnp.minimum(probability, below_one)), c.dtype)


class _FromLaw(_Custom, Tabulated):
    def _law(self) -> ScipyLaw:
        return self._source

    def _try_a_table(self) -> None:
        self._set(_table=tabulate(self._transformed))


class _NumPyLaw:
    """SciPy's three methods, from a quantile function that JAX cannot trace."""

    def __init__(self, function: Callable[..., Real], by_exceedance: bool) -> None:
        def mirrored(probability: Real) -> Real:
            return function(np.minimum(1 - probability, 1 - 2.0**-53))

        self.isf = function if by_exceedance else mirrored
        self.ppf = mirrored if by_exceedance else function

    def sf(self, x: np.ndarray) -> np.ndarray:
        return turning_point(lambda s: self.isf(s) > x, np.full(x.shape, 1e-300), np.ones(x.shape))


def from_quantile(
    ppf: Callable[..., Real] | None = None,
    *,
    isf: Callable[..., Real] | None = None,
    gamma: float,
    second_order: tuple[float, float] | None = None,
    scale: float | None = None,
) -> Model:
    """A model from its quantile function.

    A function written with `jax.numpy` is compiled, and works with `tune`. One written
    with NumPy or SciPy runs on the host.

    Parameters
    ----------
    ppf
        The quantile at probability q, elementwise.
    isf
        In place of `ppf`, the value exceeded with probability s. Prefer it: q = 1 − s
        rounds away the far tail, most of all in float32.
    gamma, second_order, scale
        The law's true values, which `simulate` takes as targets.

    Examples
    --------
    >>> shifted = models.from_quantile(isf=lambda s: 10 + s**-0.5, gamma=0.5)
    >>> print(shifted.isf(0.01).round(6))
    20.0
    """
    if (ppf is None) == (isf is None):
        raise TypeError("give exactly one of ppf and isf")
    function: Any = isf or ppf
    name = f"from_quantile:{_name(function)}"
    model: Model
    try:
        jax.eval_shape(function, jax.ShapeDtypeStruct((2, 2), jnp.float32))
    except TypeError:  # which JAX's errors for untraceable code are
        law = _NumPyLaw(function, by_exceedance=ppf is None)
        model = _FromLaw(name, law, gamma, second_order, scale, _table=None)
    else:
        model = _FromQuantile(
            name, function, gamma, second_order, scale, _by_exceedance=ppf is None
        )
    trial = known(function(np.linspace(0.01, 0.99, 25)))
    if not np.all(np.diff(trial) * (-1 if isf else 1) >= 0):
        raise ValueError("ppf must rise with q, and isf fall with s; did you swap the two?")
    return model


class _FromSampler(_Custom):
    any_size = False
    _sorts = True

    def _independent(self, key: Array, runs: Array, n: int, dtype: DType) -> Array:
        keys = random.run_keys(key, runs)
        if not self.is_traceable:
            return jax.random.key_data(keys)
        values = jax.vmap(lambda key: self._source(key, n))(keys)
        return _checked(values, n).astype(dtype).T

    def _top(
        self, key: Array, runs: Array, n: int, n_top: int, dtype: DType, design: Design | None
    ) -> Array:
        values = self._independent(key, runs, n, dtype)
        return sort_descending(values)[:n_top] if self.is_traceable else values

    def _finish(self, drawn: AnyArray, n: int, n_top: int | None) -> Real:
        generators = map(np.random.default_rng, np.asarray(drawn))
        values = _checked(np.array([self._source(rng, n) for rng in generators], float), n)
        return values.T if n_top is None else np.sort(values)[:, ::-1].T[:n_top]

    def _quantile(self, c: Array) -> Array:
        raise TypeError(f"{self} has only a sampler, and this needs a quantile function")

    def marginal(self) -> Model:
        raise no_marginal(self, "has only a sampler")


def _checked(values: AnyArray, n: int) -> Any:
    if values.shape[1:] != (n,):
        raise ValueError(f"the sampler must return {n} values, but gave shape {values.shape[1:]}")
    return values


def from_sampler(
    sampler: Callable[..., Real],
    *,
    gamma: float,
    library: str = "jax",
    second_order: tuple[float, float] | None = None,
    scale: float | None = None,
) -> Model:
    """A model from a function that draws one sample, whose values may be dependent.

    Every sample has to be drawn whole and sorted, so this is the slowest kind of model.

    Parameters
    ----------
    sampler
        `sampler(key, n)` returns n values.
    library
        With `"jax"`, `key` is a JAX key. With `"numpy"`, it is a `numpy.random.Generator`.
    gamma, second_order, scale
        As in `from_quantile`.

    Examples
    --------
    >>> lomax = models.from_sampler(lambda rng, n: rng.pareto(2, n), gamma=0.5, library="numpy")
    >>> lomax.sample((2, 5), seed=0).shape
    (2, 5)
    """
    checks.one_of(("jax", "numpy"))("library", library)
    name = f"from_sampler:{_name(sampler)}"
    return _FromSampler(name, sampler, gamma, second_order, scale, is_traceable=library == "jax")


@runtime_checkable
class _RandomVariable(Protocol):
    """One of SciPy's newer classes."""

    iccdf: Callable[[Real], Real]
    icdf: Callable[[Real], Real]
    ccdf: Callable[[Real], Real]
    support: Callable[[], tuple[Real, Real]]


@runtime_checkable
class _Continuous(Protocol):
    pdf: Callable[[Real], Real]


class _Renamed:
    """One of SciPy's newer classes, under the older names."""

    def __init__(self, law: _RandomVariable) -> None:
        self.isf = law.iccdf
        self.ppf = law.icdf
        self.sf = law.ccdf
        self.support = law.support


def from_scipy(
    distribution: ScipyLaw,
    *,
    gamma: float,
    second_order: tuple[float, float] | None = None,
    scale: float | None = None,
) -> Model:
    """A model from a SciPy distribution with its parameters set.

    A smooth quantile function with no upper end is tabulated, and then draws as quickly as
    the built-in models do. Any other is left to SciPy.

    Examples
    --------
    >>> import scipy.stats
    >>> models.from_scipy(scipy.stats.invgamma(2), gamma=0.5)
    from_scipy:invgamma(gamma=0.5)
    """
    law = distribution
    if isinstance(law, _RandomVariable):
        law = _Renamed(law)
    try:
        low = float(law.support()[0])
        first, median, third = law.ppf([0.25, 0.5, 0.75])
    except (AttributeError, TypeError):
        raise TypeError(
            "from_scipy needs a distribution with its parameters set, such as "
            f"scipy.stats.t(4); got {distribution!r}"
        ) from None
    if not np.isfinite(median):
        raise ValueError("the distribution has no quantiles; are its parameters valid?")
    family = getattr(getattr(distribution, "dist", None), "name", type(distribution).__name__)
    # The table holds the logarithm of the distance from a lower end, if there is one.
    has_lower_end = np.isfinite(low)
    model = _FromLaw(
        f"from_scipy:{family}",
        law,
        gamma,
        second_order,
        scale,
        _link="exp" if has_lower_end else "sinh",
        _origin=low if has_lower_end else float(median),
        _unit=float(third - first) or 1.0,
        _table=None,
    )
    if isinstance(distribution, _Continuous):
        model._try_a_table()
    return model
