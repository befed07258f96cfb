"""Scrambled Sobol points, each of which follows from a key and its own index.

A point is uniform on the unit cube. The points of one key cover the cube far more evenly than
independent ones do, and those of different keys are independent.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.elementary import log_ratio
from jtail.backend.random import substream, threefry
from jtail.backend.types import AnyArray, DType

# A net is 2**14 consecutive points, with a scramble of its own. Longer nets gain little more.
_NET_BITS = 14
_SCRAMBLING_ROUNDS = 3
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def _reversed_bits(words: Array) -> Array:
    for shift, mask in _SWAPS:
        words = ((words & mask) << shift) | ((words >> shift) & mask)
    return words


@functools.lru_cache(maxsize=4)
def _first_directions(dimensions: int) -> np.ndarray:
    from scipy.stats import qmc

    # SciPy holds the numbers of Joe and Kuo (2008). It walks in Gray-code order, in which
    # the point with index 2^(j + 1) − 1 is the direction number of bit j.
    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    engine.random()
    points = []
    for bit in range(_NET_BITS):
        skipped = 2 ** (bit + 1) - 1 - engine.num_generated
        if skipped:
            engine.fast_forward(skipped)
        points.append(engine.random()[0])
    words = (np.array(points) * 2.0**32).astype(np.uint32)
    return np.asarray(_reversed_bits(words))


def directions(dimensions: np.ndarray) -> np.ndarray:
    """(bits, len(dimensions)): the direction numbers, with their leading binary digit lowest."""
    enough = 2 ** max(int(dimensions.max()).bit_length(), 8)
    return _first_directions(enough)[:, dimensions]


def _scrambled(digits: Array, key: Array, nets: Array, dimensions: AnyArray) -> Array:
    """Owen's (1995) nested scrambling, by a hash (Laine and Karras 2011; Burley 2020).

    Sums and products carry upwards only, so each digit is flipped according to those before it.
    The first random term makes the result exactly uniform, and every later step is one to one.
    """
    for turn in range(_SCRAMBLING_ROUNDS):
        term, factor = threefry(substream(key, turn), nets, dimensions)
        digits = digits + term
        digits = digits ^ (digits * (factor << 1))
    return digits


def logits(key: Array, runs: Array, dimensions: AnyArray, numbers: AnyArray, dtype: DType) -> Array:
    """(len(dimensions), len(runs)): ln(u/(1 − u)) for the coordinates u of each run's point.

    `numbers` are the `directions` of those dimensions. A logit keeps the digits of both tails.
    """
    runs = runs[None]
    dimensions = dimensions[:, None]
    digits = jnp.zeros((dimensions.size, runs.size), jnp.uint32)
    for bit in range(_NET_BITS):
        digits = digits ^ (numbers[bit][:, None] * ((runs >> bit) & 1))
    nets = runs >> _NET_BITS
    high = _reversed_bits(_scrambled(digits, key, nets, dimensions))
    low, _ = threefry(substream(key, _SCRAMBLING_ROUNDS), nets, dimensions)

    def from_words(high: Array, low: Array) -> Array:
        return high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32

    return log_ratio(from_words(high, low), from_words(~high, ~low))
