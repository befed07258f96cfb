"""Laws whose quantile function is a special function, drawn through a table."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.data import checks
from jtail.data.per_sample import SecondOrder
from jtail.models.base import Model, parameter
from jtail.models.table import LINKS, interpolate, tabulate
from jtail.numerics.loops import scan
from jtail.numerics.portable import is_traced, require_concrete
from jtail.numerics.roots import root_between
from jtail.numerics.types import AnyArray, Data, Numbers, Real
from jtail.runtime.runner import jax_dtype

ScipyLaw = Any
"""A frozen distribution of `scipy.stats`, which has no type of its own."""


def _stats() -> ModuleType:
    import scipy.stats

    return scipy.stats


def exact_quantile(law: ScipyLaw, c: np.ndarray) -> np.ndarray:
    """A SciPy law's quantile at −ln F = c, from whichever tail keeps its digits."""
    x = np.empty_like(c)
    upper = c < math.log(2)  # Each half is asked in the form that keeps its digits.
    x[upper] = law.isf(-np.expm1(-c[upper]))
    x[~upper] = law.ppf(np.exp(-c[~upper]))
    return x


class Tabulated(Model):
    """A law that SciPy knows. If no table fits it to 1e-9, SciPy draws it, on the host."""

    _link: str
    _table: Real
    _origin: float = 0.0
    _unit: float = 1.0

    def _law(self) -> ScipyLaw:
        """An object with SciPy's `isf`, `ppf` and `sf`."""
        raise NotImplementedError

    def _transformed(self, c: np.ndarray) -> np.ndarray:
        x = (exact_quantile(self._law(), c) - self._origin) / self._unit
        return np.arcsinh(x) if self._link == "sinh" else np.log(x)

    def _tabulate(self, **parameters: Real) -> None:
        require_concrete(
            parameters,
            f"{type(self).__name__} builds a table from its parameters, so they cannot be "
            "traced; make the model outside jit and grad",
        )
        self._set(**{name: parameter(name, value) for name, value in parameters.items()})
        family: Any = type(self)
        self._set(_table=_shared_table(family, tuple(vars(self).items())))

    @property
    def is_traceable(self) -> bool:
        return self._table is not None

    def _quantile(self, c: Array) -> Array:
        if not self.is_traceable:
            raise TypeError(f"{self} is evaluated by SciPy, so it cannot be traced by JAX")
        y = interpolate(jnp.asarray(self._table, c.dtype), c)
        return self._origin + self._unit * LINKS[self._link](y)

    def _at(self, c: Array) -> Array:
        return self._quantile(c) if self.is_traceable else c

    def _finish(self, drawn: AnyArray, n: int, n_top: int | None) -> Real:
        return exact_quantile(self._law(), np.asarray(drawn, np.float64))

    def _exactly(
        self, method: str, name: str, value: Data, through_jax: Callable[..., Real]
    ) -> Real:
        if jax_dtype(self, value) is not None:
            return through_jax(value)
        if method != "sf":
            checks.probability(name, value)
        return getattr(self._law(), method)(checks.real(name, value))

    def isf(self, s: Numbers) -> Real:
        return self._exactly("isf", "s", s, super().isf)

    def ppf(self, q: Numbers) -> Real:
        return self._exactly("ppf", "q", q, super().ppf)

    def sf(self, x: Data) -> Real:
        return self._exactly("sf", "x", x, super().sf)


@functools.lru_cache(maxsize=128)
def _shared_table(family: type[Tabulated], fields: tuple[Any, ...]) -> np.ndarray | None:
    model = object.__new__(family)
    vars(model).update(fields)
    return tabulate(model._transformed)


class StudentT(Tabulated):
    """Student's t law with ν = `df` degrees of freedom: γ = 1/ν and ρ = −2/ν.

    Half of its values are negative. `second_order` describes the whole law, and
    `positive_second_order` the positive half, which is what estimators use.
    """

    _link = "sinh"
    positive_share = 0.5
    _static = ("_is_solved_for",)
    _is_solved_for = False
    df: Real

    def __init__(self, df: float) -> None:
        if is_traced(df):  # No table can be made, so each quantile is solved for.
            self._set(df=parameter("df", df), _table=None, _is_solved_for=True)
        else:
            self._tabulate(df=df)
        nu = self.df
        xp: Any = jnp if is_traced(nu) else math
        lgamma: Any = lax.lgamma if is_traced(nu) else math.lgamma
        # 1 − F(x) = (x/C)^{−ν} (1 − ν²(ν + 1)/(2(ν + 2)x²) + …)
        log_density = lgamma((nu + 1) / 2) - lgamma(nu / 2) - xp.log(nu * math.pi) / 2
        log_scale = (log_density + (nu - 1) / 2 * xp.log(nu)) / nu
        beta = nu * (nu + 1) / (nu + 2) * xp.exp(-2 * log_scale)
        self._set(gamma=1 / nu, scale=xp.exp(log_scale), second_order=SecondOrder(-2 / nu, beta))

    @property
    def is_traceable(self) -> bool:
        return self._is_solved_for or self._table is not None

    def _quantile(self, c: Array) -> Array:
        return student_quantile(self.df, c) if self._is_solved_for else super()._quantile(c)

    def _law(self) -> ScipyLaw:
        return _stats().t(self.df)


class Normal(Tabulated):
    """The standard normal law, with γ = 0."""

    gamma = 0.0
    _link = "sinh"

    def __init__(self) -> None:
        self._tabulate()

    def _law(self) -> ScipyLaw:
        return _stats().norm()


class LogNormal(Tabulated):
    """exp(σZ) for a standard normal Z, with γ = 0."""

    gamma = 0.0
    _link = "exp"
    sigma: Real

    def __init__(self, sigma: float = 1.0) -> None:
        if is_traced(sigma):  # ln x is in proportion to σ.
            self._set(sigma=parameter("sigma", sigma), _table=sigma * LogNormal()._table)
        else:
            self._tabulate(sigma=sigma)

    def _law(self) -> ScipyLaw:
        return _stats().lognorm(self.sigma)


class Gamma(Tabulated):
    """The gamma law with this shape and scale 1, with γ = 0."""

    gamma = 0.0
    _link = "exp"
    shape: Real

    def __init__(self, shape: float) -> None:
        self._tabulate(shape=shape)

    def _law(self) -> ScipyLaw:
        return _stats().gamma(self.shape)


class _Exponentiated:
    """The law of exp(X), from SciPy's law of X."""

    def __init__(self, law: ScipyLaw) -> None:
        self.isf = lambda s: np.exp(law.isf(s))
        self.ppf = lambda q: np.exp(law.ppf(q))
        self.sf = lambda x: law.sf(np.log(np.maximum(x, 1)))


class LogGamma(Tabulated):
    """exp(γG) for a gamma variable G with this shape. Its ρ is 0: the bias fades very slowly."""

    _link = "exp"
    shape: Real

    def __init__(self, gamma: float, shape: float = 2.0) -> None:
        self._tabulate(gamma=gamma, shape=shape)

    def _law(self) -> ScipyLaw:
        return _Exponentiated(_stats().gamma(self.shape, scale=self.gamma))


class Beta(Tabulated):
    """The beta law with density proportional to x^{a−1} (1 − x)^{b−1}, with γ = −1/b."""

    _link = "logistic"
    a: Real
    b: Real

    def __init__(self, a: float, b: float) -> None:
        self._tabulate(a=a, b=b)
        self._set(gamma=-1 / self.b)

    def _law(self) -> ScipyLaw:
        return _stats().beta(self.a, self.b)

    def _transformed(self, c: np.ndarray) -> np.ndarray:
        mirror = _stats().beta(self.b, self.a)  # the law of 1 − X
        rest = np.where(c < 1, mirror.ppf(-np.expm1(-c)), mirror.isf(np.exp(-c)))
        return np.log(exact_quantile(self._law(), c) / rest)


_TERMS = 60
_FARTHEST = 600.0


def _log_incomplete_beta(a: Array, b: Array, logit: Array) -> Array:
    """ln I_x(a, b) by its continued fraction (DLMF 8.17.22), for x below about the mean."""
    x = jax.nn.sigmoid(logit)

    def outwards(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd / (1 + even / rest), None

    fraction, _ = scan(outwards, jnp.ones_like(x), jnp.arange(_TERMS, dtype=x.dtype), reverse=True)
    log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    powers = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    return powers - log_beta - jnp.log(a * fraction)


def _logit_of_two_tails(df: Array, logit: Array) -> Array:
    """The logit of P(|T| > t) = I_x(ν/2, 1/2), given that of x = ν/(ν + t²)."""
    half = jnp.full_like(df, 0.5)
    is_far = logit < jnp.log((df / 2 + 1) / 1.5)
    a = jnp.where(is_far, df / 2, half)
    b = jnp.where(is_far, half, df / 2)
    log_part = _log_incomplete_beta(a, b, jnp.where(is_far, logit, -logit))
    of_part = log_part - jnp.log(-jnp.expm1(log_part))
    return jnp.where(is_far, of_part, -of_part)


def student_quantile(df: Real, c: Array) -> Array:
    """The value at which −ln F = c, for a traced df. It is a hundred times as dear as a table."""
    df = jnp.asarray(df, c.dtype)
    is_upper = c < math.log(2)
    tail = jnp.where(is_upper, -jnp.expm1(-c), jnp.exp(-c))
    tail = jnp.minimum(tail, 0.5 - jnp.finfo(c.dtype).eps)
    wanted = jnp.log(2 * tail / (1 - 2 * tail))
    ends = jnp.full_like(c, _FARTHEST)
    logit = root_between(lambda logit: wanted - _logit_of_two_tails(df, logit), -ends, ends / 6)
    return jnp.where(is_upper, 1, -1) * jnp.sqrt(df) * jnp.exp(-logit / 2)
