"""Newton's step, as an optax transformation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array


class CurvatureState(NamedTuple):
    """The last point that was seen. Its value is infinite before the first."""

    params: Array
    value: Array
    gradient: Array


def _cubic_curvature(last: CurvatureState, here: CurvatureState) -> Array:
    """The second derivative of the cubic through two points and their slopes.

    For one parameter this converges as fast as the Hessian does, at half the cost. With no
    other point yet, it is what makes the first step aim at a gain of 20%.
    """
    step = last.params - here.params
    rise = last.value - here.value
    secant = (last.gradient - here.gradient) / step
    cubic = (6 * rise / step - 4 * here.gradient - 2 * last.gradient) / step
    is_resolved = jnp.abs(rise) > float(jnp.finfo(rise.dtype).eps) ** 0.5 * here.value
    first = jnp.maximum(here.gradient**2 / (0.2 * here.value), jnp.abs(here.gradient) / 10)
    has_two_points = jnp.isfinite(rise) & (step != 0)
    return jnp.where(has_two_points, jnp.where(is_resolved, cubic, secant), first)


def scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Divide the gradient of a positive function by the absolute value of its curvature.

    `update` takes the function's `value`, and for several parameters its `hessian` too.
    """

    def init(params: Any) -> CurvatureState:
        return CurvatureState(params, jnp.array(jnp.inf, params.dtype), jnp.zeros_like(params))

    def update(
        gradient: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Array, CurvatureState]:
        here = CurvatureState(params, extra["value"], gradient)
        if len(gradient) == 1:
            curvature = jnp.abs(_cubic_curvature(state, here))
            return jnp.where(gradient == 0, 0, gradient / curvature), here
        curvatures, axes = jnp.linalg.eigh(extra["hessian"])
        along = (axes * gradient[:, None]).sum(0) / jnp.abs(curvatures)
        return (axes * along).sum(1), here

    return optax.GradientTransformationExtraArgs(init, update)


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's method, which always points downhill."""
    return optax.chain(scale_by_curvature(), optax.scale(-1.0))


def _scale_by_value() -> optax.GradientTransformationExtraArgs:
    """From the gradient of a positive function to that of its logarithm, which has no unit."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, Any]:
        return gradient / extra["value"], state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """L-BFGS, for a function whose Hessian would take too long to compile."""
    return optax.chain(_scale_by_value(), optax.scale_by_lbfgs(memory_size=6), optax.scale(-1.0))
