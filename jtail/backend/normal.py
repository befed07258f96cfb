"""The standard normal law, without the cost of importing `jax.scipy`.

Each function takes a JAX array, or one number on the host.
"""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import Array, lax


def normal_cdf(z: Any) -> Any:
    scaled = z * 0.5**0.5
    return (1 + (lax.erf(scaled) if isinstance(z, Array) else np.float64(math.erf(scaled)))) / 2


def normal_half_width(level: Any) -> Any:
    """The z for which ±z holds this share of a normal law."""
    if isinstance(level, Array):
        return 2**0.5 * lax.erf_inv(level)
    return np.copysign(NormalDist().inv_cdf((1 - abs(float(level))) / 2), level)


def normal_quantile(probability: Any) -> Any:
    return normal_half_width(2 * probability - 1)
