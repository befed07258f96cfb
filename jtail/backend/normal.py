"""The standard normal law, without the cost of importing `jax.scipy`."""

from jax import Array, lax


def normal_cdf(z: Array) -> Array:
    return (1 + lax.erf(z * 0.5**0.5)) / 2


def normal_half_width(level: Array) -> Array:
    """The z for which ±z holds this share of a normal law."""
    return 2**0.5 * lax.erf_inv(level)


def normal_quantile(probability: Array) -> Array:
    return normal_half_width(2 * probability - 1)
