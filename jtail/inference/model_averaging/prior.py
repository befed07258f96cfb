"""What the default fit believes beforehand: a catalogue of laws, and departures from them."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jtail.inference.model_averaging.families import FAMILIES, Draws, shifted_index

LAWS_IN_A_FAMILY = 128
_SMALLEST_SHIFT = 0.1
_JUMP_SD = 1.0


class ByRoughness(NamedTuple):
    """A figure for textbook laws, and one for rough data."""

    smooth: float
    rough: float

    def of_each(self, is_rough: np.ndarray) -> np.ndarray:
        return np.where(is_rough, self.rough, self.smooth)


_BEND_SD_BEFORE_A_SPLICE = ByRoughness(3.0, 4.0)


class Prior(NamedTuple):
    """Every belief that is not the shape of a family."""

    families: Mapping[str, ByRoughness]
    """The probability of each, as a smooth textbook law and as rough data, such as real ones."""
    shifted: ByRoughness
    """The probability that a constant has been added to the values."""
    largest_shift: float
    """In units of the value at log period 2. A large shift looks like a large γ, yet to show."""
    larger_families: tuple[str, ...]
    """Those that have twice the usual number of laws."""
    body_sd: ByRoughness
    """How far the logarithm of the local index strays from the law in the body."""
    fading: ByRoughness
    """How fast that fades with the log period, as a multiple of the law's own rate −ρ."""
    random_walk_sd: ByRoughness
    """How far it goes on straying in the tail, over a unit of log period."""
    bend_sd: ByRoughness
    """Of a smooth departure that fades at the law's own rate: an error in its β₂."""
    intercept_sd: float
    """Of a constant added to that logarithm. If infinite, powers of the data change nothing."""
    likelihood_power: float
    """Below 1, it allows for no law of the catalogue being true."""
    precision_power: float
    """γ's estimate weighs each law by its precision to this power, which suits a relative loss."""
    correlation: ByRoughness
    """Of the local index's errors in different bins, on average. It sets a quantile's spread."""


ANY = Prior(
    families={
        "pareto": ByRoughness(0.27, 0.09),
        "burr": ByRoughness(0.065, 0.125),
        "spliced": ByRoughness(0.015, 0.015),
        "slow": ByRoughness(0.01, 0.02),
        "tapered": ByRoughness(0.005, 0.01),
        "truncated": ByRoughness(0.005, 0.065),
        "lognormal": ByRoughness(0.007, 0.008),
        "weibull": ByRoughness(0.055, 0.025),
        "bounded": ByRoughness(0.01, 0.2),
    },
    shifted=ByRoughness(0.06, 0.75),
    largest_shift=8,
    larger_families=("burr",),
    body_sd=ByRoughness(0.2, 0.9),
    fading=ByRoughness(4.0, 0.8),
    random_walk_sd=ByRoughness(0.025, 0.14),
    bend_sd=ByRoughness(0.05, 0.06),
    intercept_sd=0.28,
    likelihood_power=0.95,
    precision_power=1.7,
    correlation=ByRoughness(1.0, 0.6),
)
HEAVY = Prior(
    families={
        "pareto": ByRoughness(0.11, 0.1),
        "burr": ByRoughness(0.23, 0.14),
        "spliced": ByRoughness(0.055, 0.28),
        "slow": ByRoughness(0.025, 0.06),
    },
    shifted=ByRoughness(0.05, 0.05),
    largest_shift=1.5,
    larger_families=("pareto", "burr", "spliced"),
    body_sd=ByRoughness(0.1, 0.33),
    fading=ByRoughness(4.8, 4.0),
    random_walk_sd=ByRoughness(0.0, 0.0),
    bend_sd=ByRoughness(0.19, 0.12),
    intercept_sd=math.inf,
    likelihood_power=0.78,
    precision_power=0.85,
    correlation=ByRoughness(1.0, 0.8),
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
    correlation: Any


class Catalogue(NamedTuple):
    """A `Prior`, with its families drawn."""

    laws: Laws
    intercept_sd: Any
    likelihood_power: Any
    precision_power: Any


def _laws_of(name: str, prior: Prior) -> Laws:
    draw = Draws(LAWS_IN_A_FAMILY * (2 if name in prior.larger_families else 1))
    family = FAMILIES[name](draw)
    place = np.arange(draw.count)
    is_rough = place % 2 == 1
    is_shifted = place % 8 >= 5
    may_jump = place % 16 < 2
    is_exact = (name == "pareto") & ~is_shifted & ~is_rough

    shift = np.where(is_shifted, draw.log_uniform(_SMALLEST_SHIFT, prior.largest_shift), 0)

    # Each of the four kinds shares its probability among its laws.
    kind = 2 * is_rough + is_shifted
    chance_of_shift = prior.shifted.of_each(is_rough)
    weight = prior.families[name].of_each(is_rough)
    weight *= np.where(is_shifted, chance_of_shift, 1 - chance_of_shift)
    weight /= np.bincount(kind)[kind]

    def unless_exact(sd: ByRoughness) -> np.ndarray:
        return np.where(is_exact, 0, sd.of_each(is_rough))

    rate = draw.log_uniform(0.3, 2) if family.rate is None else family.rate
    bend_sd = _BEND_SD_BEFORE_A_SPLICE if name == "spliced" else prior.bend_sd
    return Laws(
        log_index=np.log(shifted_index(family.local_index, shift).clip(1e-15)),
        log_weight=np.log(weight),
        heavy_until=np.full(draw.count, family.heavy_until),
        gamma=np.full(draw.count, family.gamma),
        final_gamma=np.full(draw.count, family.final_gamma),
        body_sd=unless_exact(prior.body_sd),
        fading=rate * prior.fading.of_each(is_rough),
        random_walk_sd=unless_exact(prior.random_walk_sd),
        splice=np.full(draw.count, family.splice),
        jump_sd=np.where(may_jump, _JUMP_SD, 0),
        bend_sd=unless_exact(bend_sd),
        bend_fading=2 * rate,
        correlation=prior.correlation.of_each(is_rough),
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
