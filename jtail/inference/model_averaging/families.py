"""The families of laws in the catalogue, each as its local index at `LOG_PERIODS`."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

LOG_PERIODS = np.geomspace(0.01, 60, 128)
NEVER = 1e3
"""A log period that no data reach."""

_T = LOG_PERIODS[:, None]
_GAMMAS = 0.2, 1.2
_PRIMES = 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37


class Draws:
    """Evenly spread parameters for a family: a Kronecker sequence, with no random seed."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._primes = iter(_PRIMES)

    def uniform(self, low: float = 0, high: float = 1) -> np.ndarray:
        steps = (np.arange(self.count) + 0.5) * math.sqrt(next(self._primes))
        return low + (high - low) * (steps % 1)

    def log_uniform(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.uniform(math.log(low), math.log(high)))


class Family(NamedTuple):
    """Some laws, along the last axis of each array."""

    local_index: np.ndarray
    gamma: np.ndarray | float = 1.0
    """While the law counts as heavy."""
    heavy_until: np.ndarray | float = 0.0
    final_gamma: np.ndarray | float = 0.0
    rate: np.ndarray | None = None
    """−ρ, where the law has one."""
    splice: np.ndarray | float = NEVER


def _pareto(draw: Draws) -> Family:
    gamma = draw.log_uniform(*_GAMMAS)
    return Family(gamma * np.ones_like(_T), gamma, heavy_until=NEVER)


def _burr(draw: Draws) -> Family:
    """Burr's law at a strength of 1. Others come close to Fréchet's, Student's and their kin."""
    gamma = draw.log_uniform(*_GAMMAS)
    rate = draw.log_uniform(0.25, 3)
    strength = draw.log_uniform(0.3, 2.2)
    index = gamma * (1 + strength / np.expm1(rate * _T))
    return Family(index, gamma, heavy_until=NEVER, rate=rate)


def _spliced(draw: Draws) -> Family:
    """Exactly Pareto beyond some log period, and a power of it before."""
    gamma = draw.log_uniform(*_GAMMAS)
    splice = 0.3 * 40 ** draw.uniform()
    index = gamma * np.maximum(splice / _T, 1) ** draw.uniform(-0.3, 1).clip(0)
    return Family(index, gamma, NEVER, rate=draw.log_uniform(0.2, 0.8), splice=splice)


def _slow(draw: Draws) -> Family:
    """ρ = 0, as for the log-gamma law."""
    gamma = draw.log_uniform(*_GAMMAS)
    return Family(gamma * (1 + draw.log_uniform(0.3, 2) / (_T + 0.5)), gamma, heavy_until=NEVER)


def _pareto_or_burr(draw: Draws) -> Family:
    burr = _burr(draw)
    is_pareto = draw.uniform() < 0.4
    return burr._replace(local_index=np.where(is_pareto, burr.gamma, burr.local_index))


def _tapered(draw: Draws) -> Family:
    """A heavy tail that turns exponential about some log period."""
    heavy = _pareto_or_burr(draw)
    ending = draw.uniform(2, 11)
    index = heavy.local_index / (1 + np.logaddexp(0, heavy.gamma * (_T - ending)))
    return heavy._replace(local_index=index, heavy_until=ending - 1 / heavy.gamma)


def _truncated(draw: Draws) -> Family:
    """A heavy tail that is cut off at some log period."""
    heavy = _pareto_or_burr(draw)
    ending = draw.uniform(2, 11)
    index = heavy.local_index / (1 + np.exp(_T - ending))
    return heavy._replace(local_index=index, heavy_until=ending - 0.5, final_gamma=-1.0)


def _lognormal(draw: Draws) -> Family:
    """σ times the normal law's Mills ratio."""
    normal = NormalDist()
    mills_ratio = [s / normal.pdf(normal.inv_cdf(s)) for s in np.exp(-LOG_PERIODS).tolist()]
    return Family(draw.log_uniform(0.3, 2) * np.array(mills_ratio)[:, None])


def _weibull(draw: Draws) -> Family:
    """And, with an offset, the gamma and normal laws and their kin."""
    return Family(draw.log_uniform(0.4, 2) / (_T + draw.uniform(-0.3, 0.6).clip(0)))


def _bounded(draw: Draws) -> Family:
    """A power of the generalized Pareto law with γ < 0."""
    rate = draw.log_uniform(0.05, 1.2)
    return Family(draw.log_uniform(0.5, 1.5) * rate / np.expm1(rate * _T), final_gamma=-rate)


FAMILIES: dict[str, Callable[[Draws], Family]] = {
    "pareto": _pareto,
    "burr": _burr,
    "spliced": _spliced,
    "slow": _slow,
    "tapered": _tapered,
    "truncated": _truncated,
    "lognormal": _lognormal,
    "weibull": _weibull,
    "bounded": _bounded,
}


def shifted_index(local_index: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """The local index after adding a constant, in units of the value at log period 2."""
    # ln x is the integral of the local index, and dt = t d(ln t) on this grid.
    log_x = np.cumsum(local_index * _T, 0) * math.log(LOG_PERIODS[1] / LOG_PERIODS[0])
    log_unit = log_x[LOG_PERIODS.searchsorted(2)]
    return local_index / (1 + constant * np.exp((log_unit - log_x).clip(max=40)))
