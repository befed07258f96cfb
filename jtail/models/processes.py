"""Stationary series whose extremes cluster. `sample` gives them in time order."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jtail.data import checks
from jtail.data.per_sample import SecondOrder
from jtail.models.base import Model, no_marginal, parameter, traceable, values_at
from jtail.models.closed_form import Frechet
from jtail.models.quasi import Design
from jtail.models.special import StudentT
from jtail.numerics import random
from jtail.numerics.loops import scan
from jtail.numerics.portable import require_concrete
from jtail.numerics.routes import by_platform
from jtail.numerics.sorting import largest
from jtail.numerics.types import DType, Real

_BURN_IN = 2000
_PATHS = 100_000
_HORIZON = 10_000


class Process(Model):
    """A model whose values come from a recursion in time, and are then sorted."""

    any_size = False
    in_time_order = True
    _sorts = True

    def _top(
        self, key: Array, runs: Array, n: int, n_top: int, dtype: DType, design: Design | None
    ) -> Array:
        return largest(self._independent(key, runs, n, dtype), n_top)

    def _quantile(self, c: Array) -> Array:
        raise ValueError(f"{self} has no known quantiles; take them from a long sample")

    def marginal(self) -> Model:
        if type(self)._quantile is Process._quantile:
            raise no_marginal(self, "has no known quantiles")
        return self


class _Transition(NamedTuple):
    """The map from x to join(factor · x, term), where `join` is a sum or a maximum."""

    factor: Array
    term: Array


def _recursion(join: Callable[[Array, Array], Array], start: Array, steps: _Transition) -> Array:
    """Every state after the start. A GPU composes the steps in parallel, with no loop."""

    def advance(state: Array, step: _Transition) -> tuple[Array, Array]:
        state = join(step.factor * state, step.term)
        return state, state

    def compose(first: _Transition, second: _Transition) -> _Transition:
        return _Transition(first.factor * second.factor, advance(first.term, second)[0])

    def in_parallel() -> Array:
        shape = len(steps.term), len(start)
        whole = steps._replace(term=jnp.broadcast_to(steps.term, shape))
        return advance(start[None], lax.associative_scan(compose, whole))[0]

    return by_platform(cpu=lambda: scan(advance, start, steps)[1], default=in_parallel)


def _at_each_time(value: Real, times: Array) -> Array:
    return jnp.full((len(times), 1), value, times.dtype)


class ARMAX(Process):
    """Y_t^γ, where Y_t = max(a Y_{t−1}, (1 − a) Z_t) and Z is unit Fréchet.

    Each value is Fréchet(γ), and the extremal index is 1 − a.
    """

    a: Real
    scale = 1.0
    second_order = SecondOrder(-1.0, 0.5)

    def __init__(self, gamma: float, a: float) -> None:
        self._set(gamma=parameter("gamma", gamma), a=parameter("a", a, checks.between(0, 1, "[)")))

    extremal_index = property(lambda self: 1 - self.a)

    def _quantile(self, c: Array) -> Array:
        return c**-self.gamma

    def _independent(self, key: Array, runs: Array, n: int, dtype: DType) -> Array:
        z = 1 / random.exponentials(key, runs, n + 1, dtype)
        steps = _Transition(_at_each_time(self.a, z[1:]), (1 - self.a) * z[1:])
        return _recursion(jnp.maximum, z[0], steps) ** self.gamma


class MovingMaxima(Process):
    """The largest of each `window` neighbours among independent values from `model`.

    It has the model's γ, and the extremal index is 1/window. A number for the model is the γ of a
    Fréchet law.
    """

    _static = ("window",)
    model: Model
    window: int

    def __init__(self, model: Model | float, window: int) -> None:
        model = traceable(model) if isinstance(model, Model) else Frechet(model)
        self._set(model=model, window=checks.count("window", window))

    gamma = property(lambda self: self.model.gamma)
    extremal_index = property(lambda self: 1 / self.window)

    def _quantile(self, c: Array) -> Array:
        return values_at(self.model, c / self.window)

    def _draws_for(self, n: int) -> int:
        return n + self.window - 1

    def _independent(self, key: Array, runs: Array, n: int, dtype: DType) -> Array:
        c = random.exponentials(key, runs, self._draws_for(n), dtype)
        # The largest value has the least −ln F.
        least = lax.reduce_window(
            c, np.array(np.inf, dtype), lax.min, (self.window, 1), (1, 1), "VALID"
        )
        return values_at(self.model, least)


class AR1(Process):
    """X_t = φ X_{t−1} + Z_t, where Z is Student's with 1/γ degrees of freedom and 0 ≤ φ < 1.

    The extremal index is 1 − φ^{1/γ}. The first 2000 values are discarded.
    """

    phi: Real
    _noise: Model

    def __init__(self, gamma: float, phi: float) -> None:
        gamma = parameter("gamma", gamma)
        phi = parameter("phi", phi, checks.between(0, 1, "[)"))
        self._set(gamma=gamma, phi=phi, _noise=StudentT(1 / gamma))

    extremal_index = property(lambda self: 1 - self.phi ** (1 / self.gamma))

    def _draws_for(self, n: int) -> int:
        return n + _BURN_IN

    def _independent(self, key: Array, runs: Array, n: int, dtype: DType) -> Array:
        z = self._noise._independent(key, runs, self._draws_for(n), dtype)
        steps = _Transition(_at_each_time(self.phi, z), z)
        return _recursion(jnp.add, jnp.zeros_like(z[0]), steps)[_BURN_IN:]


def _garch_gamma(a: float, c: float) -> float:
    """The γ for which E (aZ² + c)^{1/(2γ)} = 1 (Kesten 1973; Mikosch and Stărică 2000)."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    # The trapezoidal rule in s = ln |Z|, whose density is in proportion to exp(s − e^{2s}/2).
    s = np.linspace(-40, 4.2, 20_001)
    logs = np.log(a * np.exp(2 * s) + c)
    log_weights = s - np.exp(2 * s) / 2
    log_weights -= logsumexp(log_weights)

    def growth(power: float) -> float:
        return float(logsumexp(log_weights + power * logs) / power)

    if not growth(1e-4) < 0 < growth(1000):
        raise ValueError(
            f"GARCH(a={a:g}, c={c:g}) is not stationary with a heavy tail: the mean of "
            "ln(aZ² + c) must be negative, and a not tiny. a + c < 1 is enough"
        )
    return 0.5 / brentq(growth, 1e-4, 1000, xtol=1e-14)


@functools.cache
def _garch_extremal_index(a: float, c: float, gamma: float) -> float:
    """The chance that no later value is as extreme, from paths that start at an extreme."""
    rng = np.random.default_rng(0)
    # Given an extreme, Z² has its law tilted by |Z|^{1/γ}. Squares are in units of that extreme's.
    square = rng.chisquare(1 + 1 / gamma, _PATHS)
    volatility = 1 / square
    largest = np.zeros(_PATHS)
    for _ in range(_HORIZON):
        volatility = volatility * (a * square + c)
        z = rng.standard_normal(_PATHS)
        square = z * z
        largest = np.maximum(largest, volatility * square * (z > 0))
        if np.mean(volatility > 1e-3) < 1e-4:
            break
    return float(np.maximum(1 - largest ** (0.5 / gamma), 0).mean())


class GARCH(Process):
    """X_t = s_t Z_t, where s_t² = ω + a X_{t−1}² + c s_{t−1}² and Z is standard normal.

    γ solves E (aZ² + c)^{1/(2γ)} = 1. The extremal index is that of the upper tail, simulated to
    about 0.002. The first 2000 values are discarded.

    Examples
    --------
    >>> garch = models.GARCH(a=0.3, c=0.6)
    >>> round(garch.gamma, 5), round(garch.extremal_index, 2)
    (0.24461, 0.59)
    """

    a: float
    c: float
    omega: float
    arrays_for_a_draw = 32  # JAX 0.12 stores about 25 of the terms of its ndtri.

    def __init__(self, a: float, c: float, omega: float = 1.0) -> None:
        require_concrete((a, c), "GARCH's gamma is found on the host, so a and c cannot be traced")
        a = parameter("a", a)
        c = parameter("c", c, checks.between(0, 1, "[)"))
        self._set(a=a, c=c, omega=parameter("omega", omega), gamma=_garch_gamma(a, c))

    extremal_index = property(lambda self: _garch_extremal_index(self.a, self.c, self.gamma))

    def _draws_for(self, n: int) -> int:
        return n + _BURN_IN + 1

    def _independent(self, key: Array, runs: Array, n: int, dtype: DType) -> Array:
        z = ndtri(random.uniforms(key, runs, self._draws_for(n), dtype))
        earlier = z[:-1]
        steps = _Transition(self.a * earlier * earlier + self.c, _at_each_time(self.omega, earlier))
        variances = _recursion(jnp.add, jnp.zeros_like(z[0]) + self.omega, steps)
        return (jnp.sqrt(variances) * z[1:])[_BURN_IN:]
