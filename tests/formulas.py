"""Formulas as researchers write them: with steps, kinks, loops and arrays of their own."""

import jax
import jax.numpy as jnp
from jax import lax

from jtail import estimator, hill, moment_ratio


@estimator
def capped(t):
    return t.mean(lambda v: jnp.minimum(v, 1)) / t.mean(lambda v: v < 1)


@estimator
def rank_trimmed(t):
    return t.rank_mean(lambda v, u: v * (u > 0.1)) / t.rank_mean(
        lambda v, u: -jnp.log(u) * (u > 0.1)
    )


@estimator
def spacings_trimmed(t):
    return t.spacing_mean(lambda u: u > 0.1) / 0.9


@estimator
def larger(t):
    return jnp.maximum(hill.on(t), moment_ratio.on(t))


def _miss(t, g):
    return 1 / (1 + g) - t.mean(lambda v: jnp.exp(-v))


@estimator
def by_bisection(t):
    mean, low, high = t.mean(lambda v: jnp.exp(-v)), 0.0, 4.0
    for _ in range(50):
        middle = (low + high) / 2
        too_low = 1 / (1 + middle) > mean
        low, high = jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)
    return (low + high) / 2


@estimator
def by_root(t):
    return t.root(lambda g: _miss(t, g), 0, 100)


@estimator
def by_newton(t):
    mean, g = t.mean(lambda v: jnp.exp(-v)), hill.on(t)
    miss = jax.value_and_grad(lambda g: (1 + g) * mean - 1)
    return g - jnp.divide(*miss(g))


@estimator
def by_loop(t):
    return lax.fori_loop(0, 2, lambda _, g: 1 / (1 / (1 + g) - _miss(t, g)) - 1, hill.on(t))


@estimator
def median_by_root(t):
    return t.root(lambda m: t.mean(lambda v: v < m) - 0.5, 1e-3, 9) / jnp.log(2)


@estimator
def share_above_the_mean(t):
    h = hill.on(t)
    return h * jnp.e * t.mean(lambda v: v > h)


@estimator(start={"s": 0.5})
def one_rank(t, *, s):
    i = jnp.ceil(s * t.k)
    return jnp.log1p(t.excess(i) / t.threshold) / jnp.log(t.k / i)


@estimator(start={"p": 0.0})
def frozen_order(t, *, p):
    return t.mean_of_order(
        p + lax.stop_gradient(p) - jnp.tanh(p) ** 2 + lax.stop_gradient(p**2 - 3 * p)
    )


@estimator
def fractional_lehmer(t):
    return t.mean(lambda v: v**0.75) / t.mean(lambda v: v**-0.25) / 0.75


@estimator
def plain_mixed_moment(t):
    shortfall = 1 - t.mean(lambda v: jnp.exp(-v))
    f = (hill.on(t) - shortfall) / shortfall**2
    return (f - 1) / (1 + 2 * jnp.minimum(f - 1, 0))


@estimator
def nested(t):
    return t.mean(lambda v: v * v / t.log_moment(1)) / 2


@estimator
def stacked(t):
    return jnp.sum(jnp.array([hill.on(t), moment_ratio.on(t)])) / 2


@estimator
def gini(t):
    return t.mean(lambda v: t.mean(lambda w: jnp.abs(v - w)))


@estimator
def staircase(t):
    return 0.1 / jnp.log1p(1 / t.mean(lambda v: jnp.floor(10 * v)))


@estimator
def rounded(t):
    return jnp.round(hill.on(t), 2)


@estimator
def from_the_array(t):
    return jnp.log1p(t.excesses() / t.threshold).sum() / t.k
