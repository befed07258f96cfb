"""No chunk plans more memory than the budget, by the figures of XLA's own GPU compiler.

The compiler takes over the process that loads it, so it works in a child.
"""

import multiprocessing
import platform
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest

import jtail
from bench import device_memory
from jtail import models
from jtail.contract.properties import free_parameters
from jtail.runtime.sizing import DEVICE_BUDGET
from tests.support import ESTIMATORS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="no CUDA compiler here"
    ),
]

PARETO = models.Pareto(0.5)
MODELS = [
    PARETO,
    models.Frechet(0.5),
    models.Burr(1, -0.5),
    models.GeneralizedPareto(0.25),
    models.GeneralizedExtremeValue(0.5),
    models.LogLogistic(1),
    models.HalfCauchy(),
    models.Exponential(),
    models.Weibull(0.5),
    models.Uniform(),
    models.StudentT(4),
    models.Normal(),
    models.LogNormal(),
    models.Gamma(2),
    models.LogGamma(0.5),
    models.Beta(2, 3),
    models.Mixture([PARETO, models.Normal()], [1, 2]),
    models.Contaminated(PARETO, 1e6, count=2),
    models.ARMAX(0.5, 0.5),
    models.MovingMaxima(0.5, 8),
    models.AR1(0.5, 0.5),
    models.GARCH(0.3, 0.6),
    models.Censored(PARETO, 5.0),
    models.from_sampler(lambda key, n: jax.random.pareto(key, 2, (n,)), gamma=0.5),
]
SIZES = (50, None), (10_000, np.arange(100, 2000, 100))


@pytest.fixture(scope="module")
def child():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


def test_every_model_is_listed():
    families = {getattr(models, name) for name in models.__all__} - {models.Model}
    assert {family for family in families if isinstance(family, type)} <= set(map(type, MODELS))


def draws(place):
    model = MODELS[place]
    plans = [device_memory.plan_of(model, jtail.hill, n, k, np.float64) for n, k in SIZES]
    if not model._sorts:
        plans.append(device_memory.plan_of(model, jtail.hill, 50, None, np.float64, "quasi"))
    return list(map(device_memory.of_draws, plans))


@pytest.mark.parametrize("place", range(len(MODELS)), ids=list(map(repr, MODELS)))
def test_the_draws_of_every_model(place, child):
    assert max(child.submit(draws, place).result()) <= DEVICE_BUDGET


def sums(name):
    estimator = ESTIMATORS[name]
    forms = [estimator]
    for parameter, value in list(free_parameters(estimator).items())[:1]:
        forms.append(estimator.bind(**{parameter: value + np.linspace(0, 0.1, 40)}))
    plans = [device_memory.plan_of(PARETO, e, n, k, np.float64) for e in forms for n, k in SIZES]
    return list(map(device_memory.of_sums, plans))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_sums_of_every_estimator(name, child):
    assert max(child.submit(sums, name).result()) <= DEVICE_BUDGET


def others():
    several = [jtail.hill, jtail.moment, jtail.mixed_moment, jtail.corrected_hill, jtail.t_hill]
    plans = [
        device_memory.plan_of(PARETO, several, 1000, None, np.float32),
        device_memory.plan_of(models.Censored(PARETO, PARETO), several[:2], 1000, None, np.float64),
    ]
    fits = [device_memory.of_default_fit((30_000, 300), dtype) for dtype in (np.float32, float)]
    return [*map(device_memory.of_sums, plans), *fits]


def test_several_estimators_censored_data_and_the_default_fit(child):
    assert max(child.submit(others).result()) <= DEVICE_BUDGET
