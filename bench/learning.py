"""A small network, trained by `tune`, that chooses p and the weights of the levels from a sample.

It is trained on Burr's and Fréchet's laws, and scored on other families. No weights are kept.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import gmean

import jtail
from bench.timing import Figure
from jtail import models

TRAINING_SIZES = 300, 1500
UNSEEN_SIZES = 500, 1000
SHARES = np.geomspace(0.015, 0.45, 10)
ORDERS = np.array([-1.0, 0.0, 0.25])
"""Each is p times a pilot estimate of γ."""
HIDDEN = 24
STEPS = 400
RUNS = 400
UNSEEN = {
    "Student(2)": models.StudentT(2),
    "Student(4)": models.StudentT(4),
    "half-Cauchy": models.HalfCauchy(),
    "Pareto(0.7)": models.Pareto(0.7),
    "log-gamma(0.5)": models.LogGamma(0.5),
    "extreme value(0.5)": models.GeneralizedExtremeValue(0.5),
    "a mixture of Pareto laws": models.Mixture([models.Pareto(1), models.Pareto(0.5)], [1, 1]),
}


def burr(key: jax.Array) -> models.Model:
    """The network ignores a power of the data, so γ hardly matters."""
    log_gamma, log_rate = jax.random.uniform(key, (2,), minval=-1.2, maxval=1.0)
    return models.Burr(jnp.exp(log_gamma), -jnp.exp(log_rate))


def frechet(key: jax.Array) -> models.Model:
    return models.Frechet(jax.random.uniform(key, minval=0.2, maxval=1.5))


def first_weights() -> dict[str, np.ndarray]:
    inputs = len(SHARES) + 1
    return {
        "hidden": np.random.default_rng(0).normal(size=(inputs, HIDDEN)) / inputs**0.5,
        "offset": np.zeros(HIDDEN),
        "output": np.zeros((HIDDEN, len(SHARES) + len(ORDERS))),
        "prior": np.zeros(len(SHARES) + len(ORDERS)),
    }


def learnt(weights: Any, x: Any) -> jax.Array:
    """A weighted mean of H_p over some levels and orders, for each row of x."""
    positives = (x > 0).sum(-1, keepdims=True)
    k = jnp.maximum(jnp.round(SHARES * positives), 2).astype(int)
    top = x[:, : int(SHARES[-1] * x.shape[1]) + 2]

    def at_levels(row: Any, levels: Any, p: Any) -> Any:
        return jtail.mean_of_order_p(row, levels, p=p)

    hills = jax.vmap(jtail.hill)(top, k)
    pilot = hills[:, len(SHARES) // 2, None]
    estimates = jax.vmap(at_levels)(top, k, ORDERS / pilot)

    features = jnp.hstack([4 * jnp.log(hills / pilot), jnp.log(positives / 700)])
    hidden = jnp.tanh(features @ weights["hidden"] + weights["offset"])
    outputs = hidden @ weights["output"] + weights["prior"]
    of_levels = jax.nn.softmax(outputs[:, : len(SHARES)])
    of_orders = jax.nn.softmax(outputs[:, len(SHARES) :])
    return jnp.einsum("rp,rk,rpk->r", of_orders, of_levels, estimates)


def run() -> Iterator[Figure]:
    tuned = jtail.tune(
        learnt,
        [burr, frechet],
        weights=[3, 1],
        n=TRAINING_SIZES,
        params=first_weights(),
        optimizer=optax.adam(optax.cosine_decay_schedule(0.02, STEPS)),
        steps=STEPS,
        runs=64,
        test_steps=10,
        progress=False,
    )
    yield Figure(
        "risk on the training laws", tuned.risk / tuned.initial_risk, "× that at the start"
    )
    network = jax.jit(lambda x: learnt(tuned.params, x))

    ratios = []
    for name, law in UNSEEN.items():
        for n in UNSEEN_SIZES:
            x = law.order_statistics(n, RUNS, seed=1)
            with jax.enable_x64():
                ours = np.asarray(network(x))
            estimates = ours, jtail.fit(x, "amse").gamma, jtail.fit(x, assume="heavy").gamma
            own, by_rule, by_default = (np.nanmean((e - law.gamma) ** 2) ** 0.5 for e in estimates)
            ratios.append((own / by_rule, own / by_default))
            unit = f'× the RMSE at the "amse" level ({own / by_default:.2f} × the heavy fit\'s)'
            yield Figure(f"{name}, n = {n}", own / by_rule, unit)
    over_rule, over_default = gmean(ratios)
    yield Figure("geometric mean", over_rule, '× the RMSE at the "amse" level', "< 1")
    yield Figure("geometric mean", over_default, '× the RMSE of fit(assume="heavy")')
