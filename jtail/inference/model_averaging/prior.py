"""What the default fit believes beforehand: a catalogue of laws, and departures from them."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jtail.inference.model_averaging.families import FAMILIES, Draws, shifted_index

LAWS_IN_A_FAMILY = 128
_LARGER_FAMILIES = "pareto", "burr", "spliced"
_FAR_SHIFT = 30
_RANDOM_WALK_SD_IF_FAR = 0.15  # Few laws lie so far from 0, so each stands for its neighbours.
_JUMP_SD = 1.0
_BEND_SD_BEFORE_A_SPLICE = 3.0


class ByRoughness(NamedTuple):
    """A figure for textbook laws, and one for rough data."""

    smooth: float
    rough: float


class Prior(NamedTuple):
    """Every belief that is not the shape of a family."""

    families: Mapping[str, float]
    """The probability of each."""
    shifted: float
    """The probability that a constant has been added to the values."""
    rough: float
    """The probability that the data are rough, as real data are, and not a textbook law."""
    body_sd: ByRoughness
    """How far the logarithm of the local index strays from the law in the body."""
    fading: ByRoughness
    """How fast that fades with the log period, as a multiple of the law's own rate −ρ."""
    random_walk_sd: float
    """How far it goes on straying in a rough tail, over a unit of log period."""
    bend_sd: float
    """Of a smooth departure that fades at the law's own rate: an error in its β₂."""
    intercept_sd: float
    """Of a constant added to that logarithm. If infinite, powers of the data change nothing."""
    likelihood_power: float
    """Below 1, it allows for no law of the catalogue being true."""
    precision_power: float
    """γ's estimate weighs each law by its precision to this power, which suits a relative loss."""


ANY = Prior(
    families={
        "pareto": 0.16,
        "burr": 0.2,
        "spliced": 0.01,
        "tapered": 0.03,
        "truncated": 0.05,
        "lognormal": 0.03,
        "weibull": 0.37,
        "bounded": 0.15,
    },
    shifted=0.4,
    rough=0.85,
    body_sd=ByRoughness(smooth=0.2, rough=1.0),
    fading=ByRoughness(smooth=4.0, rough=0.55),
    random_walk_sd=0.04,
    bend_sd=0.1,
    intercept_sd=0.3,
    likelihood_power=1.0,
    precision_power=0.7,
)
HEAVY = Prior(
    families={"pareto": 0.15, "burr": 0.3, "spliced": 0.43, "slow": 0.12},
    shifted=0.1,
    rough=0.85,
    body_sd=ByRoughness(smooth=0.08, rough=0.3),
    fading=ByRoughness(smooth=4.0, rough=4.0),
    random_walk_sd=0.0,
    bend_sd=0.17,
    intercept_sd=math.inf,
    likelihood_power=0.5,
    precision_power=0.7,
)
PRIORS = {"any": ANY, "heavy": HEAVY}


class Laws(NamedTuple):
    """Laws, along the last axis of every field."""

    log_index: Any
    """At each of `LOG_PERIODS`."""
    log_weight: Any
    heavy_until: Any
    """The log period up to which the law counts as heavy."""
    gamma: Any
    """Its γ while it does."""
    final_gamma: Any
    """Its γ afterwards."""
    body_sd: Any
    fading: Any
    """The departure in the body fades as e^{−fading·t}."""
    random_walk_sd: Any
    splice: Any
    """The log period at which the index may jump, and the departure in the body is over."""
    jump_sd: Any
    bend_sd: Any
    bend_fading: Any
    """The bend fades as e^{−bend_fading·t}."""


class Catalogue(NamedTuple):
    """A `Prior`, with its families drawn."""

    laws: Laws
    intercept_sd: Any
    likelihood_power: Any
    precision_power: Any


def _laws_of(name: str, prior: Prior) -> Laws:
    draw = Draws(LAWS_IN_A_FAMILY * (2 if name in _LARGER_FAMILIES else 1))
    family = FAMILIES[name](draw)
    place = np.arange(draw.count)
    is_rough = place % 2 == 1
    is_shifted = place % 8 >= 5
    may_jump = place % 16 < 2
    is_exact = (name == "pareto") & ~is_shifted & ~is_rough

    # Most shifts are modest. Far from 0 only the tail's own shape matters, so Pareto's serves.
    # With a flat intercept, nothing would tell such a shift from a vast γ.
    farthest = 30 if math.isinf(prior.intercept_sd) else 3e4
    exponent = draw.uniform() ** (1 if name == "pareto" else 2)
    shift = np.where(is_shifted, 0.1 * farthest**exponent, 0)

    # Each of the four kinds shares its probability among its laws.
    kind = 2 * is_rough + is_shifted
    weight = np.where(is_rough, prior.rough, 1 - prior.rough)
    weight *= np.where(is_shifted, prior.shifted, 1 - prior.shifted)
    weight /= np.bincount(kind)[kind]

    rate = draw.log_uniform(0.3, 2) if family.rate is None else family.rate
    body_sd = np.where(is_rough, prior.body_sd.rough, prior.body_sd.smooth)
    random_walk_sd = np.where(is_rough, prior.random_walk_sd, 0)
    bend_sd = _BEND_SD_BEFORE_A_SPLICE if name == "spliced" else prior.bend_sd
    return Laws(
        log_index=np.log(shifted_index(family.local_index, shift).clip(1e-15)),
        log_weight=np.log(prior.families[name] * weight),
        heavy_until=np.full(draw.count, family.heavy_until),
        gamma=np.full(draw.count, family.gamma),
        final_gamma=np.full(draw.count, family.final_gamma),
        body_sd=np.where(is_exact, 0, body_sd),
        fading=rate * np.where(is_rough, prior.fading.rough, prior.fading.smooth),
        random_walk_sd=np.where(shift > _FAR_SHIFT, _RANDOM_WALK_SD_IF_FAR, random_walk_sd),
        splice=np.full(draw.count, family.splice),
        jump_sd=np.where(may_jump, _JUMP_SD, 0),
        bend_sd=np.where(is_exact, 0, bend_sd),
        bend_fading=2 * rate,
    )


def catalogue(prior: Prior) -> Catalogue:
    """The laws of every family to which the prior gives a chance."""
    families = [_laws_of(name, prior) for name in prior.families]
    return Catalogue(
        laws=jax.tree.map(lambda *fields: np.concatenate(fields, -1), *families),
        intercept_sd=np.asarray(prior.intercept_sd),
        likelihood_power=np.asarray(prior.likelihood_power),
        precision_power=np.asarray(prior.precision_power),
    )


@functools.cache
def assuming(assumption: str) -> Catalogue:
    """The catalogue of one of `PRIORS`."""
    return catalogue(PRIORS[assumption])
