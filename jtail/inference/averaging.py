"""The default estimate: an average over the ways in which a tail may approach its limit.

Under each scenario, ln(local index) at rank fraction s is ln γ + a·φ(s) + R(s) + W(s). The
smooth bias φ, the known rise R and the random walk W all vanish as s → 0, and a is normal. A
Kalman filter from the body to the top gives ln γ and the scenario's marginal likelihood.
docs/fit.md explains the method, and calibration/ fits its constants.
"""

import functools
import json
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.elementary import log, log1p
from jtail.backend.loops import scan
from jtail.backend.types import Real, Tree
from jtail.inference.blocks import Blocks

_VAGUE = 30.0
_SHARPNESS = 12.0  # of an onset, which is rounded so that it can be tuned by gradients


class Scenarios(NamedTuple):
    """One number for each scenario, in every field."""

    log_decay: Real
    """φ(s) = −ln(1 − κ s^r)/κ; this is ln r, and r plays the part of −ρ."""
    bend: Real
    """ln(1 − κ)."""
    amplitude: Real
    log_amplitude_spread: Real
    body: Real
    log_body_decay: Real
    """A known rise, −body · ln(1 − s^body_decay), which lets the local index dip and turn."""
    log_roughness: Real
    log_walk_decay: Real
    """Up to s, W gains the variance roughness · s^walk_decay."""
    onset: Real
    """Below this ln s the tail is exactly Pareto: φ, R and W start from 0 there."""
    log_jump: Real
    """The variance of a jump of W at the onset."""
    weight: Real
    weight_trend: Real
    """The logarithm of the prior weight is weight + weight_trend · ln(n/2000)."""
    doubt: Real
    doubt_trend: Real
    """The same, for the weights that give the standard error."""
    log_inflation: Real
    """The factor on a scenario's own variance in the standard error."""
    shrinkage: Real
    """A last factor on the standard error, the same for all, which sets the mean coverage."""


@functools.cache
def scenarios() -> Scenarios:
    """The calibrated constants."""
    stored = json.loads(resources.files(__package__).joinpath("scenarios.json").read_text())
    return Scenarios(**{name: np.array(values) for name, values in stored.items()})


class Average(NamedTuple):
    """The outcome for each sample."""

    log_gamma: Array
    log_stderr: Array
    """The standard error of ln γ, with the doubt about the bias in it."""
    level: Array
    """The k at which Hill's estimator has the variance that the scenarios have on average."""
    weights: Array
    amplitudes: Array
    """For each scenario, along the first axis: its weight and its fitted amplitude."""


def _against(samples: Array, c: Scenarios) -> Scenarios:
    """The scenarios on an axis of their own, before those of the samples."""
    return jax.tree.map(lambda field: field.reshape(-1, *[1] * samples.ndim), c)


def _past_onset(position: Array, c: Scenarios) -> Array:
    """max(position, onset), rounded."""
    past = _SHARPNESS * (position - c.onset)
    return c.onset + (jnp.maximum(past, 0) + log1p(jnp.exp(-jnp.abs(past)))) / _SHARPNESS


def smooth_bias(position: Array, c: Scenarios) -> Array:
    """φ at ln s = position."""
    kappa = -jnp.expm1(jnp.where(jnp.abs(c.bend) < 1e-3, 1e-3, c.bend))

    def curve(position: Array) -> Array:
        return -log1p(-kappa * jnp.exp(jnp.exp(c.log_decay) * jnp.minimum(position, 0))) / kappa

    return curve(_past_onset(position, c)) - curve(c.onset)


def _rise(position: Array, c: Scenarios) -> Array:
    def curve(position: Array) -> Array:
        return -log1p(-jnp.exp(jnp.exp(c.log_body_decay) * jnp.minimum(position, -0.01)))

    return c.body * (curve(_past_onset(position, c)) - curve(c.onset))


def _walk_variance(position: Array, c: Scenarios) -> Array:
    decay = jnp.exp(c.log_walk_decay)
    gained = jnp.exp(decay * _past_onset(position, c)) - jnp.exp(decay * c.onset)
    jumped = jax.nn.sigmoid(_SHARPNESS * (position - c.onset))
    return jnp.exp(c.log_roughness) * gained + jnp.exp(c.log_jump) * jumped


def _filter(y: Array, blocks: Blocks, c: Scenarios) -> tuple[Array, Array, Array, Array]:
    """ln γ, its variance, the amplitude and the log likelihood, under each scenario.

    The filter is linear, so it runs on y and on φ alike, and the amplitude is fitted after.
    """
    position = blocks.position[:, None]
    bias, walk = smooth_bias(position, c), _walk_variance(position, c)
    rise = _rise(position, c)
    steps = jnp.diff(walk, axis=0, prepend=0).clip(0)

    def observe(state: Tree, block: Tree) -> tuple[Any, None]:
        level, bias_level, variance, (yy, yb, bb, volume) = state
        y, rise, bias, noise, step = block
        total, miss, bias_miss = variance + noise, y - rise - level, bias - bias_level
        gain, precision = variance / total, 1 / total
        sums = (
            yy + miss * miss * precision,
            yb + miss * (bias_miss * precision),
            bb + bias_miss * bias_miss * precision,
            volume + log(total / noise),
        )
        return (level + gain * miss, bias_level + gain * bias_miss, gain * noise + step, sums), None

    each, shared = jnp.zeros_like(y[0] * bias[0]), jnp.zeros_like(bias[0])
    start = each, shared, shared + _VAGUE, (each, each, shared, shared)
    observed = y, rise, bias, blocks.variance, steps
    (level, bias_level, variance, (yy, yb, bb, volume)), _ = scan(
        observe, start, observed, reverse=True
    )
    prior = jnp.exp(-2 * c.log_amplitude_spread)
    precision, pull = prior + bb, yb - c.amplitude * bb
    misfit = yy - c.amplitude * (yb + pull) - pull**2 / precision
    amplitude = c.amplitude + pull / precision
    likelihood = -(misfit + volume + jnp.log(precision / prior)) / 2
    return (
        level - amplitude * bias_level,
        variance + bias_level**2 / precision,
        amplitude,
        likelihood,
    )


def average(blocks: Blocks, c: Scenarios) -> Average:
    """Average the scenarios by their prior weights and marginal likelihoods."""
    c = _against(blocks.size, c)
    # Centring makes the result exactly equivariant: x^c gives c·γ.
    centre = (blocks.log_index / blocks.variance).sum(0) / (1 / blocks.variance).sum(0)
    y = jnp.where(blocks.filled, blocks.log_index - centre, 0)
    estimates, variances, amplitudes, likelihood = _filter(y, blocks, c)
    log_size = jnp.log(blocks.size.clip(50, 1e5) / 2000)
    weights = jax.nn.softmax(likelihood + c.weight + c.weight_trend * log_size, axis=0)
    doubts = jax.nn.softmax(likelihood + c.doubt + c.doubt_trend * log_size, axis=0)
    estimate = (weights * estimates).sum(0)
    errors = jnp.exp(c.log_inflation) * variances + (estimates - estimate) ** 2
    stderr, level = (
        jnp.sqrt((doubts * c.shrinkage**2 * errors).sum(0)),
        1 / (weights * variances).sum(0),
    )
    return Average(centre + estimate, stderr, level, weights, amplitudes)


def drift(found: Average, position: Array, c: Scenarios) -> tuple[Array, Array]:
    """The relative bias of the local index at a position, and the ρ at which it fades above."""
    c = _against(position, c)
    here, above = (
        jnp.expm1((found.weights * (found.amplitudes * smooth_bias(at, c) + _rise(at, c))).sum(0))
        for at in (position, position - 2)
    )
    ratio = above / jnp.where(here == 0, 1, here)
    return here.clip(-0.7, 3), jnp.log(ratio.clip(np.exp(-6), np.exp(-0.3))) / 2
