"""The same work in a few lines of plain JAX, which lose digits where jtail may not."""

from typing import Any

import jax
import jax.numpy as jnp


def hill(x: Any) -> Any:
    logs = jnp.log(-jnp.sort(-x))
    return jnp.cumsum(logs, -1)[..., :-1] / jnp.arange(1, x.shape[-1]) - logs[..., 1:]


def mean_of_order_p(x: Any, p: Any) -> Any:
    powers, k = jnp.exp(p[:, None] * jnp.log(-jnp.sort(-x))[:, None]), jnp.arange(1, x.shape[-1])
    return (1 - k * powers[..., 1:] / jnp.cumsum(powers, -1)[..., :-1]) / p[:, None]


def _logs(seed: Any, n: int, runs: int, dtype: Any) -> Any:
    """ln X_i for sorted samples of the generalized Pareto law with γ = 0.25, as columns."""
    gaps = jax.random.exponential(jax.random.wrap_key_data(seed), (n, runs), dtype)
    s = -jnp.expm1(-jnp.cumsum(gaps / (n - jnp.arange(n))[:, None], 0))
    return jnp.log(4 * jnp.expm1(-0.25 * jnp.log(s)))


def study(seed: Any, p: Any, n: int, runs: int) -> Any:
    """One block of the reference study."""
    p, k = p[:, None, None], jnp.arange(1, n)[:, None]
    powers = jnp.exp(p * _logs(seed, n, runs, p.dtype))
    errors = (1 - k * powers[:, 1:] / jnp.cumsum(powers, 1)[:, :-1]) / p - 0.25
    return errors.sum(-1), (errors * errors).sum(-1)


def corrected_study(seed: Any, n: int, runs: int, dtype: Any) -> Any:
    """One block of a study of `corrected_hill`, with its default choice of τ."""
    logs, k = _logs(seed, n, runs, dtype), jnp.arange(1, n, dtype=dtype)[:, None]
    low, high = int(n**0.995), int(n**0.999)
    s1, s2, s3 = (jnp.cumsum(logs[:-1] ** j, 0) / k for j in (1, 2, 3))
    hill, (a, b, c, u) = s1 - logs[1:], (v[low - 1 : high] for v in (s1, s2, s3, logs[1:]))
    m2, m3 = (b - 2 * a * u + u**2) / 2, (c - 3 * b * u + 3 * a * u**2 - u**3) / 6
    roots = jnp.stack([a - u, m2 ** (1 / 2), m3 ** (1 / 3)])
    m = jnp.stack([jnp.log(roots), roots], 1)
    t = (m[0] - m[1]) / (m[1] - m[2])
    both = -jnp.abs(3 * (t - 1) / (t - 3))
    spread = ((both - jnp.median(both, 1, keepdims=True)) ** 2).sum(1)
    rho = jnp.where(spread[1] < spread[0], both[1, -1], both[0, -1])
    weights, spacings = (k[:high] / high) ** -rho, (k * (logs[:-1] - logs[1:]))[:high]
    w, (d0, d1, d2) = weights.mean(0), ((weights**j * spacings).mean(0) for j in range(3))
    drift = (w * d0 - d1) / (w * d1 - d2) * (high / k) ** rho
    errors = hill * (1 - drift / (1 - rho)) - 0.25
    return errors.sum(-1), (errors * errors).sum(-1)
