"""What an optimiser of the AMSE may move, and how far."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jtail.contract.properties import free_parameters, layer_of_gamma, whole_parameters
from jtail.data import checks
from jtail.data.grid import WholeParameter, compute_on_grid
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.numerics.portable import known, namespace, stop_gradient
from jtail.numerics.roots import bisect
from jtail.numerics.types import Numbers, Real, Tree, record, static
from jtail.theory import delta
from jtail.theory.law import limit_law
from jtail.tuning.search import Box

Bounds = Mapping[str, tuple[Numbers | None, Numbers | None]]
Optimizer = optax.GradientTransformation | optax.MultiSteps
_MOST_NUMBERS = 64


def starting_values(estimator: Estimator, over: str | Sequence[str] | None) -> dict[str, Tree]:
    """The parameters to search over, at their starting values."""
    free = free_parameters(require_estimator(estimator, complete=False))
    if over is not None:
        known = estimator.params | free
        names = [over] if isinstance(over, str) else over
        unknown = [name for name in names if name not in known]
        if unknown:
            raise ValueError(f"{estimator.name} has no start for {unknown[0]!r}; bind one first")
        whole = whole_parameters(estimator)
        free = {
            name: known[name] if name in whole else checks.real(name, known[name]) for name in names
        }
    if not free:
        raise ValueError(
            f"{estimator.name} has no continuous parameter with a starting value; bind one, "
            "or declare it with @jtail.estimator(start=...)"
        )
    return free


@record
class Problem:
    """An estimator that is bound to its start, and the bounds of the parameters to search."""

    estimator: Estimator
    low: tuple[Real, ...]
    high: tuple[Real, ...]
    names: tuple[str, ...] = static()
    optimizer: optax.GradientTransformation | None = static(default=None)
    """A caller's optax optimiser."""

    @property
    def start(self) -> Array:
        entries: list[Real] = []
        for name in self.names:
            whole = self._whole(name)
            entries += [self.estimator.params[name]] if whole is None else list(whole.flat)
        return self._stacked(entries)

    @property
    def size(self) -> int:
        """How many numbers are searched. A whole parameter has several."""
        return len(self.low)

    def _whole(self, name: str) -> WholeParameter | None:
        is_whole = name in whole_parameters(self.estimator)
        return WholeParameter.of(name, self.estimator.params[name]) if is_whole else None

    def _parts(self, x: Array) -> dict[str, Tree]:
        parts = {}
        place = 0
        for name in self.names:
            whole = self._whole(name)
            parts[name] = (
                x[..., place]
                if whole is None
                else whole.holding(x[..., place : place + whole.size])
            )
            place += 1 if whole is None else whole.size
        return parts

    def named(self, x: Array) -> dict[str, Tree]:
        """The parameters, from their numbers along the last axis."""
        parts = self._parts(x).items()
        return {name: a.value if isinstance(a, WholeParameter) else a[()] for name, a in parts}

    @property
    def box(self) -> Box:
        return Box(self._stacked(self.low), self._stacked(self.high))

    def _stacked(self, values: Sequence[Real]) -> Array:
        """Stack a value for each parameter along a last axis."""
        xp = namespace(self)
        return xp.stack(xp.broadcast_arrays(*values), -1)

    def at(self, x: Array) -> Estimator:
        """The estimator with these values of the parameters."""
        return self.estimator.bind(**self._parts(x))

    def within_finite_variance(self, gamma: Real, rho: Real) -> "Problem":
        """The problem, with each open side closed where the limit's variance stops being finite.

        Past there, an estimator may seem accurate on a model only because it hardly reads the data.
        """
        fixed = jax.tree.map(stop_gradient, (self, gamma, rho))
        low, high = compute_on_grid(_finite_variance_box, *fixed)
        return dataclasses.replace(self, low=tuple(low), high=tuple(high))


def _finite_variance_box(
    problem: Problem, gamma: Array, rho: Array
) -> tuple[list[Array], list[Array]]:
    """Find where the variance stops being finite along each axis, by bisection from the start."""
    law = limit_law(gamma, rho, heavy=False).but(a=None)
    start = jnp.clip(problem.start, *problem.box)

    def has_variance(x: Array) -> Array:
        return jnp.isfinite(delta.alone(layer_of_gamma(problem.at(x)), law).variance)

    def farthest(direction: Array) -> Array:
        def towards_edge(log_distance: Array) -> Array:
            return jnp.where(has_variance(start + direction * jnp.exp(log_distance)), 1, -1)

        edge = bisect(towards_edge, jnp.zeros_like(gamma), half_width=8, halvings=16)
        # Getting to the end of the range means that there is no edge. Otherwise stay inside it.
        return jnp.where(edge > 7.9, jnp.inf, jnp.exp(edge - 8 / 2**16))

    axes = jnp.eye(len(start), dtype=start.dtype)
    down, up = jax.vmap(jax.vmap(farthest))(jnp.stack([-axes, axes]))
    is_inside = has_variance(start)
    low = jnp.where(jnp.isinf(problem.box.low) & is_inside, start - down, problem.box.low)
    high = jnp.where(jnp.isinf(problem.box.high) & is_inside, start + up, problem.box.high)
    return list(low), list(high)


def as_transformation(optimizer: Any) -> optax.GradientTransformation:
    """A caller's optimiser. Some of optax's, such as `MultiSteps`, only have the same methods."""
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be optax's, such as optax.adam(0.05); got {optimizer!r}")
    return optax.GradientTransformation(optimizer.init, optimizer.update)


def make_problem(
    estimator: Estimator,
    over: str | Sequence[str] | None = None,
    bounds: Bounds | None = None,
    optimizer: Any = None,
) -> Problem:
    """Check the arguments that say what to search."""
    start = starting_values(estimator, over)
    estimator = require_estimator(estimator.bind(**free_parameters(estimator) | start))
    if requirements(estimator).median:
        raise ValueError(f"{estimator} has no AMSE, since it takes a median; use jtail.tune")
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict such as {{'p': (-2, 1)}}; got {bounds!r}")
    unknown = [name for name in bounds if name not in start]
    if unknown:
        raise ValueError(f"bounds names {unknown[0]!r}, but the search is over {list(start)}")
    intervals: list[tuple[Real, Real]] = []
    for name in start:
        if name in whole_parameters(estimator):
            intervals += _intervals_of_a_whole(name, estimator.params[name], bounds.get(name))
        else:
            intervals.append(_interval(name, bounds.get(name)))
    if len(intervals) > _MOST_NUMBERS:
        raise ValueError(
            f"{estimator.name} has {len(intervals):,} numbers to search, and Newton's method takes "
            f"at most {_MOST_NUMBERS}; use jtail.tune, or name fewer with over="
        )
    checked = None if optimizer is None else as_transformation(optimizer)
    lows, highs = zip(*intervals, strict=True)
    return Problem(estimator, lows, highs, tuple(start), checked)


def _intervals_of_a_whole(name: str, start: Tree, ends: object) -> list[tuple[Real, Real]]:
    """The bounds of each entry of a whole parameter, from one pair or from one for each."""
    size = WholeParameter.of(name, start).size
    low, high = _interval(name, ends)
    if any(np.size(end) not in (1, size) for end in (low, high)):
        raise ValueError(f"each bound of {name} must be one number, or {size} numbers")
    xp = namespace(low, high)
    return list(zip(*(xp.broadcast_to(xp.ravel(end), size) for end in (low, high)), strict=True))


def _interval(name: str, ends: object) -> tuple[Real, Real]:
    if ends is None:
        ends = None, None
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(f"the bounds of {name} must be a pair (low, high); got {ends!r}")
    low = checks.real(f"the lower bound of {name}", -np.inf if ends[0] is None else ends[0]) * 1.0
    high = checks.real(f"the upper bound of {name}", np.inf if ends[1] is None else ends[1]) * 1.0
    if not known(low <= high).all():
        raise ValueError(f"the bounds of {name} must be in order, low and then high; got {ends!r}")
    return low, high
