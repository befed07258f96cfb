"""Counter-based random numbers, plain and from scrambled Sobol points.

The number for a given seed, replicate, run and rank is always the same, whatever chunk,
thread or machine draws it, and however many order statistics are wanted. A Sobol point is
uniform on the unit cube, and the points of one key cover it far more evenly than independent ones.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.numerics.elementary import log1p, log_ratio
from jtail.numerics.routes import stored_on_cpu
from jtail.numerics.types import AnyArray, DType, Whole

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LAST = np.uint32(2**32 - 1)


def threefry(key: Array, first: Whole, second: Whole) -> tuple[Array, Array]:
    """The Threefry-2x32 hash that JAX uses, unrolled: on a CPU, JAX's own is a slow loop."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a = jnp.asarray(first, jnp.uint32) + keys[0]
    b = jnp.asarray(second, jnp.uint32) + keys[1]
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a = a + keys[(group + 1) % 3]
        b = b + keys[(group + 2) % 3] + (group + 1)
    return a, b


def substream(key: Array, label: Whole) -> Array:
    """The key of a separate stream, such as a replicate's. No run has this counter."""
    return jnp.stack(threefry(key, _LAST, label), axis=-1)


def run_keys(key: Array, runs: Array) -> Array:
    """A JAX key for each run. No rank has this counter."""
    words = jnp.stack(threefry(key, runs, _LAST), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def uniforms(key: Array, runs: Array, n_top: int, dtype: DType) -> Array:
    """Draw uniforms in (0, 1), as (n_top, runs). Those in float32 round those in float64."""
    high, low = threefry(key, runs[None], jnp.arange(n_top, dtype=jnp.uint32)[:, None])
    fraction = (low.astype(dtype) + 0.5) * 2.0**-32 if dtype == jnp.float64 else 0.5
    u = (high.astype(dtype) + fraction) * 2.0**-32
    return jnp.where(u < 1, u, 1 - float(jnp.finfo(dtype).epsneg))


def exponentials(key: Array, runs: Array, n_top: int, dtype: DType) -> Array:
    """Draw standard exponentials, as (n_top, runs)."""
    u = uniforms(key, runs, n_top, dtype)
    # XLA cuts a CPU's logarithm in two at its division, and would repeat the hash in each half.
    return -log1p(-stored_on_cpu(u))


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


def sobol_directions(dimensions: np.ndarray) -> np.ndarray:
    """Sobol's direction numbers, as (bits, dimensions), with the leading binary digit lowest."""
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


def sobol_logits(
    key: Array, runs: Array, dimensions: AnyArray, numbers: AnyArray, dtype: DType
) -> Array:
    """ln(u/(1 − u)) for the coordinates u of each run's Sobol point, as (dimensions, runs).

    `numbers` are the dimensions' `sobol_directions`. A logit keeps the digits of both tails.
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
