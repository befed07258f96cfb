"""Roots within brackets, elementwise, with the derivatives of the implicit function theorem."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.numerics.loops import settled, while_loop
from jtail.numerics.portable import scan, stop_gradient
from jtail.numerics.types import Real

_MOST_STEPS = 100


def bisect(
    towards_root: Callable[[Array], Array], middle: Array, half_width: Real, halvings: int
) -> Array:
    """Find where an elementwise direction turns from 1 to −1, within `half_width` of `middle`.

    Unlike `root_between`, it needs no continuity and has no derivative. If the direction never
    turns, it comes up to the end of the range.
    """

    def halve(middle: Array, step: Array) -> tuple[Array, None]:
        return middle + towards_root(middle) * step, None

    shares = 0.5 ** np.arange(1, halvings + 1).reshape(-1, *[1] * np.ndim(half_width))
    return stop_gradient(scan(halve, middle, (shares * half_width).astype(middle.dtype))[0])


def turning_point(is_below: Callable[[Any], Real], low: Real, high: Real) -> np.ndarray:
    """Find where a condition on host arrays stops holding, on a scale that suits any magnitude."""
    tiny = 1e-150
    low, high = np.arcsinh(low / tiny), np.arcsinh(high / tiny)

    def towards_it(middle: Real) -> Any:
        return np.where(is_below(tiny * np.sinh(middle)), 1, -1)

    middle: Any = (low + high) / 2
    return tiny * np.sinh(bisect(towards_it, middle, (high - low) / 2, 64))


class _Probe(NamedTuple):
    x: Array
    value: Array


class _Bracket(NamedTuple):
    new: _Probe
    opposite: _Probe
    share: Array
    """How far from the newest point towards the opposite one the next lies. 0 once it is done."""
    steps: Array


def _pick(condition: Array, one: _Probe, other: _Probe) -> _Probe:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _next_share(new: _Probe, opposite: _Probe, old: _Probe, least_step: Array) -> Array:
    """A trial's share of the bracket: inverse quadratic if safe, or else ½ (Chandrupatla 1997)."""
    a, fa = new
    b, fb = opposite
    c, fc = old
    # The paper's ξ and Φ. Within these bounds the inverse parabola is monotone.
    xi = (a - b) / (c - b)
    phi = (fa - fb) / (fc - fb)
    safe = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
    share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    # Stay a rounding error away from both ends.
    least = least_step / jnp.abs(b - a)
    share = jnp.clip(jnp.where(safe, share, 0.5), least, 1 - least)
    return jnp.where((least < 0.5) & (jnp.abs(fa) > 0), share, 0)


def _search(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The first two steps try the ends, so that the function is traced and compiled once."""
    eps = float(jnp.finfo(low.dtype).eps)

    def step(bracket: _Bracket) -> _Bracket:
        last, opposite, share, steps = bracket
        x = jnp.where(steps == 0, low, last.x + share * (opposite.x - last.x))
        x = jnp.where(steps == 1, high, x)
        new = _pick(share > 0, _Probe(x, function(x)), last)
        # Keep the end whose sign differs from the new point's.
        same_side = (jnp.sign(new.value) == jnp.sign(last.value)) & (steps > 1) | (share == 0)
        old = _pick(same_side, last, opposite)
        opposite = _pick(same_side, opposite, last)
        least_step = 2 * eps * (jnp.abs(x) + eps * jnp.abs(high - low))
        share = jnp.where(share > 0, _next_share(new, opposite, old, least_step), 0)
        encloses = jnp.sign(new.value) * jnp.sign(opposite.value) < 0
        share = jnp.where(steps > 1, share, jnp.where(encloses | (steps == 0), 0.5, 0))
        return _Bracket(new, opposite, share, steps + 1)

    new, opposite, share, _ = while_loop(
        lambda bracket: (bracket.share > 0).any() & (bracket.steps < _MOST_STEPS),
        step,
        _Bracket(_Probe(low, low), _Probe(low, low), jnp.ones_like(low), jnp.int32(0)),
    )
    best = jnp.where(jnp.abs(new.value) < jnp.abs(opposite.value), new.x, opposite.x)
    has_converged = (jnp.sign(new.value) * jnp.sign(opposite.value) <= 0) & (share == 0)
    return jnp.where(has_converged, best, jnp.nan)


def root_between(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find an elementwise function's zero, to rounding; NaN unless its ends differ in sign."""
    low, high = lax.stop_gradient(jnp.broadcast_arrays(low, high))
    low, high = settled(lambda ends: function(ends[0]), (low, high))
    return lax.custom_root(
        jax.jit(function),  # so that each transformation goes through it once
        (low + high) / 2,
        lambda f, _: jax.jit(functools.partial(_search, f))(low, high),
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )


class _Newton(NamedTuple):
    best: Array
    residual: Array
    """The size of the equations there."""
    step: Array
    steps: Array


def _newton(function: Callable[[Array], Array], start: Array) -> Array:
    """A step that does not lower the residual is halved."""
    eps = float(jnp.finfo(start.dtype).eps)

    def is_settled(search: _Newton, tolerance: float) -> Array:
        is_small = jnp.abs(search.step) <= tolerance * (jnp.abs(search.best) + tolerance)
        return is_small.all() & jnp.isfinite(search.residual)

    def advance(search: _Newton) -> _Newton:
        x = search.best + search.step
        jacobian, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        step = -jnp.linalg.solve(jacobian, values)
        # The length of the next step measures the residual, whatever the equations' units.
        residual = jnp.linalg.norm(step)
        taken = _Newton(x, residual, step, search.steps + 1)
        halved = search._replace(step=search.step / 2, steps=search.steps + 1)
        return jax.tree.map(partial(jnp.where, residual < search.residual), taken, halved)

    def goes_on(search: _Newton) -> Array:
        is_lost = (search.steps > 0) & jnp.isinf(search.residual)
        return ~is_settled(search, eps**0.75) & ~is_lost & (search.steps < _MOST_STEPS)

    first = _Newton(start, jnp.array(jnp.inf, start.dtype), jnp.zeros_like(start), jnp.int32(0))
    search = while_loop(goes_on, advance, first)
    has_converged = search.residual <= eps**0.4 * (1 + jnp.linalg.norm(search.best))
    return jnp.where(has_converged, search.best + search.step, jnp.nan)


def root_near(function: Callable[[Array], Array], start: Array) -> Array:
    """Solve a vector of equations by Newton's method; NaN if that does not converge."""
    return lax.custom_root(
        jax.jit(function),
        settled(function, lax.stop_gradient(start)),
        _newton,
        lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
    )
