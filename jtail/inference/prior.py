"""What the default fit believes before it sees data: a catalogue of laws, and departures from them.

A law is its local index, the slope of ln x against depth t = −ln P(X > x). It is a body, perhaps
shifted, and perhaps with an ending. docs/fit.md sets out the model.
"""

import functools
import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jtail.backend.types import Real

LAWS_IN_A_FAMILY = 128
DEPTHS = np.geomspace(0.01, 60, 128)
_T, _S = DEPTHS[:, None], np.exp(-DEPTHS[:, None])
_NEVER = 1e3
_FAR, _FAR_WANDER = 30, 0.15  # Few laws lie so far from 0, so each stands for its neighbours.
_GAMMAS = 0.2, 1.2
_JUMP, _BODY_BEFORE_A_SPLICE = 1.0, 3.0


class Prior(NamedTuple):
    """Every belief that is not the shape of a family."""

    families: Mapping[str, float]
    """The probability of each."""
    shifted: float
    """The probability that a constant has been added to the values."""
    rough: float
    """The probability that the data are rough, as real data are, and not a textbook law."""
    body: tuple[float, float]
    """How far the logarithm of the local index strays from the law in the body: smooth, rough."""
    fading: tuple[float, float]
    """How fast that fades with depth, as a multiple of the law's own rate −ρ: smooth, rough."""
    wander: float
    """How far it goes on straying in a rough tail, over a unit of depth."""
    bend: float
    """The spread of a smooth departure that fades at the law's own rate: an error in its β₂."""
    level: float
    """The spread of the logarithm of its overall level. Infinite, it ignores powers of the data."""
    trust: float
    """The power of the likelihood. Below 1, it allows for no law of the catalogue being true."""
    sharpen: float
    """γ's estimate weighs each law by its precision to this power, which suits a relative loss."""


ANY = Prior(
    {"pareto": 0.16, "burr": 0.2, "spliced": 0.01, "tapered": 0.03, "truncated": 0.05}
    | {"lognormal": 0.03, "weibull": 0.37, "bounded": 0.15},
    shifted=0.4,
    rough=0.85,
    body=(0.2, 1.0),
    fading=(4.0, 0.55),
    wander=0.04,
    bend=0.1,
    level=0.3,
    trust=1.0,
    sharpen=0.7,
)
HEAVY = Prior(
    {"pareto": 0.15, "burr": 0.3, "spliced": 0.43, "slow": 0.12},
    shifted=0.1,
    rough=0.85,
    body=(0.08, 0.3),
    fading=(4.0, 4.0),
    wander=0.0,
    bend=0.17,
    level=math.inf,
    trust=0.5,
    sharpen=0.7,
)


class Catalogue(NamedTuple):
    """The laws, along the last axis of every field."""

    log_index: Real
    """At each of `DEPTHS`."""
    log_weight: Real
    heavy_until: Real
    """The depth up to which the law counts as heavy."""
    gamma: Real
    """Its γ while it does."""
    final_gamma: Real
    """Its γ afterwards."""
    body: Real
    fading: Real
    """The departure in the body fades as e^{−fading·t}."""
    wander: Real
    splice: Real
    """The depth at which the index may jump, and beyond which the departure in the body is over."""
    jump: Real
    """Its spread."""
    bend: Real
    rate: Real
    """The smooth departure fades as e^{−rate·t}."""
    level: Real
    trust: Real
    sharpen: Real
    """The last three are those of the `Prior`, and single numbers."""


class _Draws:
    """Evenly spread parameters for a family: a Kronecker sequence, with no random seed."""

    def __init__(self, count: int) -> None:
        self.count, self._primes = count, iter((2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37))

    def uniform(self, low: float = 0, high: float = 1) -> np.ndarray:
        steps = (np.arange(self.count) + 0.5) * math.sqrt(next(self._primes))
        return low + (high - low) * (steps % 1)

    def log_uniform(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.uniform(math.log(low), math.log(high)))


class _Family(NamedTuple):
    local: np.ndarray
    """The local index at each of `DEPTHS`."""
    gamma: np.ndarray | float = 1.0
    heavy_until: np.ndarray | float = 0.0
    final_gamma: np.ndarray | float = 0.0
    rate: np.ndarray | None = None
    splice: np.ndarray | float = _NEVER


def _pareto(draw: _Draws) -> _Family:
    gamma = draw.log_uniform(*_GAMMAS)
    return _Family(gamma + 0 * _T, gamma, _NEVER)


def _burr(draw: _Draws) -> _Family:
    """Burr's law at a strength of 1. Others come close to Fréchet's, Student's and their kin."""
    gamma, r, strength = (draw.log_uniform(*ends) for ends in (_GAMMAS, (0.25, 3), (0.3, 2.2)))
    return _Family(gamma * (1 + strength / np.expm1(r * _T)), gamma, _NEVER, rate=r)


def _spliced(draw: _Draws) -> _Family:
    """Exactly Pareto beyond some depth."""
    gamma, depth = draw.log_uniform(*_GAMMAS), 0.3 * 40 ** draw.uniform()
    index = gamma * np.maximum(depth / _T, 1) ** draw.uniform(-0.3, 1).clip(0)
    return _Family(index, gamma, _NEVER, rate=draw.log_uniform(0.2, 0.8), splice=depth)


def _slow(draw: _Draws) -> _Family:
    """ρ = 0, as for the log-gamma law."""
    gamma = draw.log_uniform(*_GAMMAS)
    return _Family(gamma * (1 + draw.log_uniform(0.3, 2) / (_T + 0.5)), gamma, _NEVER)


def _heavy(draw: _Draws) -> _Family:
    """Pareto's law or Burr's."""
    burr = _burr(draw)
    return burr._replace(local=np.where(draw.uniform() < 0.4, burr.gamma, burr.local))


def _tapered(draw: _Draws) -> _Family:
    """A heavy tail that turns exponential about some depth."""
    heavy, depth = _heavy(draw), draw.uniform(2, 11)
    index = heavy.local / (1 + np.logaddexp(0, heavy.gamma * (_T - depth)))
    return heavy._replace(local=index, heavy_until=depth - 1 / heavy.gamma)


def _truncated(draw: _Draws) -> _Family:
    """A heavy tail that is cut off at some depth."""
    heavy, depth = _heavy(draw), draw.uniform(2, 11)
    index = heavy.local / (1 + np.exp(_T - depth))
    return heavy._replace(local=index, heavy_until=depth - 0.5, final_gamma=-1.0)


def _lognormal(draw: _Draws) -> _Family:
    normal = NormalDist()
    slope = [[s / normal.pdf(normal.inv_cdf(s))] for s in _S[:, 0].tolist()]
    return _Family(draw.log_uniform(0.3, 2) * np.array(slope))


def _weibull(draw: _Draws) -> _Family:
    """And, with an offset, the gamma and normal laws and their kin."""
    return _Family(draw.log_uniform(0.4, 2) / (_T + draw.uniform(-0.3, 0.6).clip(0)))


def _bounded(draw: _Draws) -> _Family:
    """A power of the generalized Pareto law with γ < 0."""
    rate = draw.log_uniform(0.05, 1.2)
    return _Family(draw.log_uniform(0.5, 1.5) * rate / np.expm1(rate * _T), final_gamma=-rate)


FAMILIES: dict[str, Callable[[_Draws], _Family]] = {
    family.__name__[1:]: family
    for family in (
        *(_pareto, _burr, _spliced, _slow),
        *(_tapered, _truncated, _lognormal, _weibull, _bounded),
    )
}


def _shift(index: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """The index after adding a constant, in units of the value at depth 2."""
    log_x = np.cumsum(index * _T, 0) * math.log(DEPTHS[1] / DEPTHS[0])
    return index / (1 + constant * np.exp((log_x[DEPTHS.searchsorted(2)] - log_x).clip(max=40)))


def _laws_of(name: str, prior: Prior) -> dict[str, np.ndarray]:
    draw = _Draws(LAWS_IN_A_FAMILY * (2 if name in ("pareto", "burr", "spliced") else 1))
    family, place = FAMILIES[name](draw), np.arange(draw.count)
    rough, shifted = place % 2 == 1, place % 8 >= 5
    # Most shifts are modest. Far from 0 only the tail's own shape matters, so Pareto's serves.
    # With a flat level, nothing would tell such a shift from a vast γ.
    farthest = 30 if math.isinf(prior.level) else 3e4
    constant = shifted * 0.1 * farthest ** (draw.uniform() ** (1 if name == "pareto" else 2))
    weight = np.where(rough, prior.rough, 1 - prior.rough)
    weight *= np.where(shifted, prior.shifted, 1 - prior.shifted)
    weight /= np.bincount(kind := 2 * rough + shifted)[kind]
    exact = (name == "pareto") & ~shifted & ~rough
    rate = draw.log_uniform(0.3, 2) if family.rate is None else family.rate
    each = {
        "log_weight": np.log(prior.families[name] * weight),
        "heavy_until": family.heavy_until,
        "gamma": family.gamma,
        "final_gamma": family.final_gamma,
        "body": np.where(exact, 0, np.where(rough, prior.body[1], prior.body[0])),
        "fading": rate * np.where(rough, prior.fading[1], prior.fading[0]),
        "wander": np.where(constant > _FAR, _FAR_WANDER, np.where(rough, prior.wander, 0)),
        "splice": family.splice,
        "jump": np.where(place % 16 < 2, _JUMP, 0),
        "bend": np.where(exact, 0, _BODY_BEFORE_A_SPLICE if name == "spliced" else prior.bend),
        "rate": 2 * rate,
    }
    spread = {field: np.broadcast_to(value, draw.count) for field, value in each.items()}
    return spread | {"log_index": np.log(_shift(family.local, constant).clip(1e-15))}


def catalogue(prior: Prior) -> Catalogue:
    """The laws of every family to which the prior gives a chance."""
    families = [_laws_of(name, prior) for name in prior.families]
    each = {field: np.concatenate([f[field] for f in families], -1) for field in families[0]}
    shared = {field: np.asarray(getattr(prior, field)) for field in ("level", "trust", "sharpen")}
    return Catalogue(**each, **shared)


PRIORS = {"any": ANY, "heavy": HEAVY}


@functools.cache
def assuming(assumption: str) -> Catalogue:
    """The catalogue of one of `PRIORS`."""
    return catalogue(PRIORS[assumption])
