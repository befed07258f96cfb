"""The local level model: a random walk that is seen through noise.

The terms are those of Durbin and Koopman (2012, chapter 2). Bins run down the first axis, and
laws along the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.numerics import loops
from jtail.numerics.portable import log, namespace, scan
from jtail.numerics.types import Float, Tree

DIFFUSE_VARIANCE = 30.0
"""Of the walk's start, about which next to nothing is known."""

ByLaw = Float[Array, "laws"]

SeveralByLaw = Float[Array, "_ laws"]

ByBinAndLaw = Float[Array, "#bins #laws"]


class Normal(NamedTuple):
    """What is known of the walk."""

    mean: Array
    variance: Array


class Filtered(NamedTuple):
    """The filter's results for data y and a regressor x, which it follows side by side."""

    of_data: ByBinAndLaw
    of_regressor: ByBinAndLaw
    """The walk's mean after each bin."""
    variance: ByBinAndLaw
    yy: ByLaw
    xy: ByLaw
    xx: ByLaw
    """The quadratic forms y′Σ⁻¹y, x′Σ⁻¹y and x′Σ⁻¹x, where Σ is the data's covariance."""
    log_determinant: ByLaw


class _FilterState(NamedTuple):
    means: SeveralByLaw
    variance: ByLaw
    quadratic_forms: SeveralByLaw
    log_determinant: ByLaw


def kalman_filter(
    data: ByBinAndLaw, regressor: ByBinAndLaw, noise: ByBinAndLaw, steps: ByBinAndLaw
) -> Filtered:
    """`noise` is each observation's variance, and `steps` that of the walk's step before it."""
    xp = namespace(data)

    def observe(state: _FilterState, observation: Tree) -> tuple[_FilterState, Normal]:
        seen, noise, step = observation
        predicted_variance = state.variance + step
        innovation_variance = predicted_variance + noise
        gain = predicted_variance / innovation_variance
        innovations = seen - state.means
        y, x = innovations
        products = xp.stack([y * y, x * y, x * x])
        state = _FilterState(
            means=state.means + gain * innovations,
            variance=gain * noise,
            quadratic_forms=state.quadratic_forms + products / innovation_variance,
            log_determinant=state.log_determinant + log(innovation_variance),
        )
        return state, Normal(state.means, state.variance)

    zero = xp.zeros_like(data[0])
    start = _FilterState(xp.stack([zero] * 2), zero + DIFFUSE_VARIANCE, xp.stack([zero] * 3), zero)
    end, walk = scan(observe, start, (xp.stack([data, regressor], 1), noise, steps))
    yy, xy, xx = end.quadratic_forms
    return Filtered(
        walk.mean[:, 0], walk.mean[:, 1], walk.variance, yy, xy, xx, end.log_determinant
    )


def kalman_smoother(filtered: Normal, steps: ByBinAndLaw) -> Normal:
    """The walk in each bin, given every bin (Rauch, Tung and Striebel 1965)."""

    def step_back(later: Normal, inputs: tuple[Normal, Array]) -> tuple[Normal, Normal]:
        here, step = inputs
        smoother_gain = here.variance / (here.variance + step)
        smoothed = Normal(
            mean=here.mean + smoother_gain * (later.mean - here.mean),
            variance=smoother_gain * step + smoother_gain**2 * later.variance,
        )
        return smoothed, smoothed

    last = Normal(filtered.mean[-1], filtered.variance[-1])
    earlier = Normal(filtered.mean[:-1], filtered.variance[:-1])
    _, smoothed = loops.scan(step_back, last, (earlier, steps[1:]), reverse=True)
    return jax.tree.map(lambda *parts: jnp.vstack(parts), smoothed, last)
