"""The randomised family of laws on which the default fit is calibrated.

The fit sees only positive values and ignores units and powers. So a law is just ln(X^{1/γ})
as a function of the exceedance probability s among its positive values, here on a grid.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

LOGITS = np.linspace(-24, 12, 721)
S = special.expit(LOGITS)
T = -np.log(S)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _from_local_index(index: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum((index[1:] + index[:-1]) / 2 * np.diff(T)))


def pareto(rng: Generator) -> np.ndarray:
    return T


def burr(rng: Generator) -> np.ndarray:
    r = _log_uniform(rng, 0.2, 3.5)
    return np.log(np.expm1(r * T)) / r


def frechet(rng: Generator) -> np.ndarray:
    return -np.log(-np.log1p(-S))


def dagum(rng: Generator) -> np.ndarray:
    return -np.log(np.expm1(-np.log1p(-S) / _log_uniform(rng, 0.3, 6)))


def student(rng: Generator) -> np.ndarray:
    df = _log_uniform(rng, 0.7, 7)
    return df * np.log(stats.t.isf(S / 2, df))


def beta_prime(rng: Generator) -> np.ndarray:
    a, alpha = _log_uniform(rng, 0.5, 30), _log_uniform(rng, 0.6, 5)
    return alpha * np.log(1 / stats.beta.ppf(S, alpha, a) - 1 + 1e-15)


def inverse_gamma(rng: Generator) -> np.ndarray:
    alpha = _log_uniform(rng, 0.4, 4)
    return -alpha * np.log(stats.gamma.ppf(S, alpha))


def extreme_value(rng: Generator) -> np.ndarray:
    gamma = _log_uniform(rng, 0.2, 1.5)
    return np.log(np.expm1(-gamma * np.log(-np.log1p(-S * (1 - np.exp(-1)))))) / gamma


def shifted_pareto(rng: Generator) -> np.ndarray:
    gamma = _log_uniform(rng, 0.3, 2)
    shift = rng.uniform(-1, 0) if rng.random() < 0.4 else _log_uniform(rng, 0.2, 10)
    return np.log(np.exp(gamma * T) + shift) / gamma


def hall(rng: Generator) -> np.ndarray:
    r, beta = _log_uniform(rng, 0.3, 3), rng.uniform(-0.8, 2)
    return T - beta * S**r / r


def log_gamma(rng: Generator) -> np.ndarray:
    return stats.gamma.isf(S, _log_uniform(rng, 0.5, 4))


def pareto_mixture(rng: Generator) -> np.ndarray:
    share, ratio = rng.uniform(0.1, 0.8), rng.uniform(1.4, 4)
    log_x = np.geomspace(1e-8, 30, 2000)
    return np.interp(
        T, -np.log(share * np.exp(-log_x) + (1 - share) * np.exp(-ratio * log_x)), log_x
    )


def spliced(rng: Generator) -> np.ndarray:
    """A Pareto tail on a lighter body, with or without a kink where they join."""
    join = _log_uniform(rng, 0.03, 0.6)
    bodies = stats.norm.isf(S), np.log(T), np.log1p(-S), T, np.log(stats.norm.isf(S / 2))
    index = np.gradient(bodies[rng.integers(len(bodies))], T)
    kink = 1 if rng.random() < 0.2 else np.exp(rng.normal(-0.2, 0.7))
    index *= kink / np.interp(special.logit(join), LOGITS, index)
    return _from_local_index(np.where(join > S, 1, index))


def dipped(rng: Generator) -> np.ndarray:
    """A local index that falls below γ and climbs back, as when noise is added to a heavy tail."""
    r, depth = _log_uniform(rng, 0.5, 1.6), _log_uniform(rng, 0.5, 6)
    body = (1 - S ** (r * rng.uniform(1, 2.5))) ** -rng.uniform(0.8, 1.2)
    return _from_local_index(body * (1 + depth * S**r * (1 - S) ** rng.uniform(0, 1)) ** -1)


def irregular(rng: Generator) -> np.ndarray:
    """Another law, with a few bumps in its local index that fade in the far tail."""
    index = np.gradient((pareto, burr, frechet, student, hall)[rng.integers(5)](rng), T)
    for _ in range(3):
        centre, width = rng.uniform(-3.5, 2), _log_uniform(rng, 0.4, 1.5)
        size = rng.normal(0, 0.35) * special.expit(centre + 1.5)
        index = index * np.exp(size * np.exp(-(((LOGITS - centre) / width) ** 2) / 2))
    return _from_local_index(index)


FAMILIES: dict[Callable[[Generator], Any], float] = {
    pareto: 11,
    burr: 13,
    frechet: 4,
    dagum: 3,
    student: 8,
    beta_prime: 6,
    inverse_gamma: 5,
    extreme_value: 3,
    shifted_pareto: 8,
    hall: 5,
    log_gamma: 4,
    pareto_mixture: 4,
    spliced: 17,
    dipped: 6,
    irregular: 3,
}
"""Each family, with its percentage of the laws."""


def draw(rng: Generator) -> np.ndarray:
    """A law of one family, often bent, so that the fit cannot know a tail by its body alone."""
    families, shares = list(FAMILIES), np.array(list(FAMILIES.values()))
    first, second = rng.choice(len(families), 2, p=shares / shares.sum())
    law = families[first](rng)
    if rng.random() < 0.2:
        law = law + rng.uniform(0, 0.5) * (families[second](rng) - law)
    if rng.random() < 0.4:  # F becomes a power of F.
        below = np.log1p(-S) / _log_uniform(rng, 0.45, 2.5)
        law = np.interp(np.log(-np.expm1(below)) - below, LOGITS, law)
    return law


def best_hill_error(law: np.ndarray, n: int) -> float:
    """The mean square error of Hill's estimator at its best level, to first order.

    Where the bias changes sign, Hill's is exact at some level by luck, which no method can
    aim for. So luck may take at most 20% off the RMSE that the largest bias so far would give.
    """
    k = np.arange(1, n)
    index = np.interp(special.logit((k + 0.5) / (n + 1)), LOGITS, np.gradient(law, T))
    square, variance = (np.cumsum(index) / k - 1) ** 2, np.cumsum(index**2) / k**2
    lucky, plain = (np.min(variance + s) for s in (square, np.maximum.accumulate(square)))
    return float(max(lucky, 0.8**2 * plain))


def settles(law: np.ndarray) -> bool:
    """Whether its bias fades at least as fast as ρ = −0.45 would have it."""
    bias = np.abs(np.interp([-14, -8], LOGITS, np.gradient(law, T)) - 1)
    return bool(bias[0] <= bias[1] * np.exp(-6 * 0.45) + 1e-4)
