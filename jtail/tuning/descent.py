"""Stochastic gradient descent on a simulated risk, and the measurement of that risk afterwards."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jtail.evaluation.sources import MIN_DEFINED, best_place
from jtail.numerics import random
from jtail.numerics.types import Real, Tree
from jtail.tuning.risk import Risk

_MEMORY = 0.9  # of the running risk curves from which each case's level is chosen
_TRAINING = 0
_TESTING = 1


class _RiskCurves(NamedTuple):
    """For each case and level."""

    risk: Array
    """The mean of the defined losses."""
    defined: Array
    """Their share."""


class DescentState(NamedTuple):
    step: Array
    params: Tree
    optimizer_state: Tree
    memory: _RiskCurves
    """A fading sum over the batches so far, by which the levels are chosen."""


class StepReport(NamedTuple):
    loss: Array
    was_valid: Array
    """Whether the parameters before the step had a normal limit."""
    had_gradient: Tree


def _curves(losses: Array) -> _RiskCurves:
    defined = ~jnp.isnan(losses)
    risk = jnp.where(defined, losses, 0).sum(-1) / defined.sum(-1).clip(1)
    return _RiskCurves(risk, defined.mean(-1, float))


def _best_levels(curves: _RiskCurves) -> Array:
    eligible = curves.defined >= MIN_DEFINED * curves.defined.max(-1, keepdims=True)
    return jnp.asarray(best_place(curves.risk, eligible, -1))


def _at(curves: Array, chosen: Array) -> Array:
    return jnp.take_along_axis(curves, chosen[:, None], -1)[:, 0]


def _key_of_batch(key: Real, purpose: int, number: Array) -> Array:
    return random.substream(random.substream(jnp.asarray(key), purpose), number)


class Descent(NamedTuple):
    """All that stays fixed from step to step."""

    risk: Risk
    is_valid: Callable[[Tree], Array]
    bounds: tuple[Tree, Tree] | None
    optimizer: optax.GradientTransformation
    key: Real

    def first_state(self, start: Tree) -> DescentState:
        levels = 1 if self.risk.levels is None else self.risk.levels.shape[1]
        zeros = jnp.zeros((len(self.risk.weights), levels))
        return DescentState(
            jnp.int32(0), start, self.optimizer.init(start), _RiskCurves(zeros, zeros)
        )

    def step(self, state: DescentState) -> tuple[DescentState, StepReport]:
        """One step, on a fresh batch."""
        batch = _key_of_batch(self.key, _TRAINING, state.step)

        def objective(params: Tree) -> tuple[Array, _RiskCurves]:
            curves = _curves(self.risk.losses(params, batch))
            seen = jax.tree.map(lambda old, new: _MEMORY * old + new, state.memory, curves)
            return (self.risk.weights * _at(curves.risk, _best_levels(seen))).sum(), seen

        (loss, memory), gradient = jax.value_and_grad(objective, has_aux=True)(state.params)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        extra = {"value": loss, "grad": gradient, "value_fn": lambda p: objective(p)[0]}
        updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer_state, state.params, **extra
        )
        moved = optax.apply_updates(state.params, updates)
        if self.bounds is not None:
            moved = optax.projections.projection_box(moved, *self.bounds)

        # A step into the region with no finite variance is not taken.
        both = jax.tree.map(lambda old, new: jnp.stack([old, new]), state.params, moved)
        was_valid, is_allowed = lax.map(self.is_valid, both)
        params = jax.tree.map(lambda new, old: jnp.where(is_allowed, new, old), moved, state.params)
        report = StepReport(loss, was_valid, had_gradient=jax.tree.map(jnp.any, gradient))
        return DescentState(state.step + 1, params, optimizer_state, memory), report


class Measured(NamedTuple):
    by_batch: Array
    """The risk in each batch."""
    chosen: Array
    """The place of each case's level."""
    undefined: Array


def measure(risk: Risk, params: Tree, batches: int, key: Real) -> Measured:
    """Levels are chosen on as many other batches, so luck cannot help."""
    keys = _key_of_batch(key, _TESTING, jnp.arange(2 * batches))
    by_batch = lax.map(lambda batch: _curves(risk.losses(params, batch)), keys)
    chosen = _best_levels(jax.tree.map(lambda part: part[:batches].mean(0), by_batch))
    curves, shares = (jax.vmap(_at, (0, None))(part[batches:], chosen) for part in by_batch)
    values = (risk.weights * jnp.where(shares.max(0) > 0, curves, jnp.nan)).sum(-1)
    return Measured(values, chosen, undefined=(risk.weights * (1 - shares.mean(0))).sum())
