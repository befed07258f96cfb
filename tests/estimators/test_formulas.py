"""The estimators against their literal formulas, and against R."""

import functools
import math
import statistics

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jtail
from jtail import SecondOrder, models
from jtail.evaluation.dry_run import requirements
from tests.estimators.literal import Literal
from tests.support import SERIES, R, exported_estimators, quick_if, series

GIVEN = SecondOrder(-0.8, 0.9)
CASES = {
    name: e.bind(second_order=GIVEN) if requirements(e).second_order else e
    for name, e in exported_estimators().items()
}
CASES |= {
    "exponential": CASES["corrected_hill"].bind(form="exponential"),
    "pilot": CASES["corrected_hill"].bind(form="pilot"),
    "same level": CASES["corrected_hill"].bind(same_level=True),
    "estimated p": jtail.partially_reduced_bias.bind(second_order=GIVEN),
    "tiny p": jtail.mean_of_order_p.bind(p=1e-3),
    "very negative p": jtail.mean_of_order_p.bind(p=-30),
    "triweight": jtail.kernel.bind(kernel="triweight"),
    "trim = 5": jtail.trimmed_hill.bind(trim=5),
    "whole p": jtail.lehmer.bind(p=3),
    "p below 1": jtail.lehmer.bind(p=0.75),
    "rho given": jtail.second_order_beta.bind(rho=-1),
    "tau = 1": jtail.second_order_rho.bind(tau=1),
}
QUICK = "hill", "mean_of_order_p", "moment", "corrected_hill", "generalized_pareto_pwm"
X = np.random.default_rng(1).standard_t(3, 600)


def literally(sample, estimator, levels):
    params = {p: float(v) if isinstance(v, np.ndarray) else v for p, v in estimator.params.items()}
    if "second_order" in params:
        params["second_order"] = GIVEN
    return [float(getattr(sample, estimator.name)(k, **params)) for k in levels]


@functools.cache
def long_sample():
    x = np.random.default_rng(2).pareto(2.5, 100_000).astype(np.float32)
    return x, Literal(x)


@pytest.mark.parametrize("name", CASES)
def test_float64_matches_mpmath(name):
    levels = [7, 33, 150, 250]
    assert_allclose(CASES[name](X, levels), literally(Literal(X), CASES[name], levels), rtol=1e-11)


@pytest.mark.xdist_group("long sample")
@pytest.mark.parametrize("name", [quick_if(name in QUICK, name) for name in CASES])
def test_float32_matches_mpmath_on_a_long_sample(name):
    x, literal = long_sample()
    levels = [500, 60_000]
    found = CASES[name](jnp.asarray(x), levels)
    assert found.dtype == jnp.float32
    assert_allclose(found, literally(literal, CASES[name], levels), rtol=1e-4)


@pytest.mark.parametrize("tau", [0, 0.5])
def test_second_order_at_several_levels(tau):
    literal, levels = Literal(X), [100, 280]
    rho, beta = jtail.second_order(X, levels, tau=tau)
    assert_allclose(rho, [float(literal.second_order_rho(k, tau)) for k in levels], rtol=1e-11)
    assert_allclose(beta, [float(literal.second_order_beta(k, tau)) for k in levels], rtol=1e-11)


@pytest.mark.slow
def test_a_rule_equals_the_values_that_it_gives():
    x = models.Burr(1, -1).sample((3, 200), seed=0)
    given = jtail.second_order(x, k=150, tau=1)
    by_rule = jtail.corrected_hill(x, 50, second_order=jtail.second_order.bind(k=150, tau=1))
    assert_allclose(by_rule, jtail.corrected_hill(x, 50, second_order=given), rtol=1e-13)


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize("tenths", [0, 1, 3, 5])
def test_averaged(statistic, tenths):
    path = jtail.moment(X)
    windows = [path[math.ceil(tenths * k / 10) : k] for k in range(1, 600)]
    expected = [getattr(np, statistic)(w) if len(w) else np.nan for w in windows]
    assert_allclose(jtail.averaged(jtail.moment, tenths / 10, statistic)(X), expected, rtol=1e-11)


def test_a_wild_early_estimate_costs_later_averages_no_digits():
    x = np.r_[1e3, 1e3 * (1 - 1e-6), np.linspace(1, 20, 200)]
    path = jtail.moment(x)
    assert path[1] < -1e11
    assert_allclose(
        jtail.averaged(jtail.moment)(x, 100), statistics.fmean(path[50:100]), rtol=1e-13
    )


def test_port():
    literal = Literal(np.sort(X)[61:] - np.sort(X)[60])
    expected = [float(literal.moment(k)) for k in (10, 400)]
    assert_allclose(jtail.port(jtail.moment, q=0.1)(X, [10, 400]), expected, rtol=1e-11)


def test_weissman():
    k, s, literal = 40, 1e-4, Literal(X)
    gamma, threshold, ratio = float(literal.moment(k)), float(literal.x[k]), k / (600 * s)
    plain, a = threshold * ratio**gamma, gamma * float(literal.c(k, *GIVEN))
    reduced = plain * math.exp(a * (ratio**GIVEN.rho - 1) / GIVEN.rho)
    assert_allclose(jtail.weissman_scale(jtail.moment)(X, k), threshold * (k / 600) ** gamma, 1e-11)
    for value, options in ((plain, {}), (reduced, {"second_order": GIVEN})):
        assert_allclose(jtail.weissman_quantile(jtail.moment, s, **options)(X, k), value, 1e-11)
        assert_allclose(jtail.weissman_probability(jtail.moment, value, **options)(X, k), s, 1e-11)


def test_whole_sample_fits():
    x = np.sort(models.GeneralizedPareto(0.2).sample(300, seed=0))
    a0, a1 = x.mean(), np.mean(np.arange(299, -1, -1) / 299 * x)
    assert_allclose(jtail.pareto_pwm_fit(x), [1 - a1 / (a0 - a1), a0 * a1 / (a0 - a1)], 1e-11)
    expected = [1 - 2 * a1 / (a0 - 2 * a1), 2 * a0 * a1 / (a0 - 2 * a1)]
    assert_allclose(jtail.generalized_pareto_pwm_fit(x), expected, 1e-11)


IN_R = {
    "hill": jtail.hill,
    "mop_minus_1": jtail.mean_of_order_p.bind(p=-1),
    "mop_0.5": jtail.mean_of_order_p.bind(p=0.5),
    "corrected_hill": jtail.corrected_hill,
    "moment": jtail.moment,
    "adapted_hill": jtail.adapted_hill,
    "moment_ratio": jtail.moment_ratio,
    "port_hill_q0.1": jtail.port(jtail.hill, 0.1),
    "reduced_bias_mop_0.5": jtail.reduced_bias_mean_of_order_p.bind(p=0.5),
}


@pytest.mark.parametrize("name", [quick_if(name == "danish", name) for name in SERIES])
def test_r_packages(name):
    x, known = series(name), R[name]
    assert len(x) == known["n"]
    assert_allclose(jtail.second_order(x), [known["rho"], known["beta"]], rtol=1e-9)
    for key in known.keys() - {"rdatasets", "n", "k", "rho", "beta", "amse_k"}:
        assert_allclose(IN_R[key](x, known["k"]), known[key], rtol=1e-9, err_msg=key)


@pytest.mark.slow
def test_feuerverger_and_hall_with_rho_estimated():
    x, k = jtail.models.Burr(1, -1).sample((6, 2000), seed=3), 1500
    top = -np.sort(-x)
    shares = np.arange(1, k + 1) / k

    def maximum(spacings):
        def loss(point):
            log_means = point[0] + point[1] * shares ** -point[2]
            return np.mean(log_means + spacings * np.exp(-log_means))

        bounds = (None, None), (None, None), (-5, -0.25)
        fits = [minimize(loss, [0, 0.5, rho], bounds=bounds, tol=1e-15) for rho in (-0.3, -1, -4)]
        return np.exp(min(fits, key=lambda fit: fit.fun).x[0])

    expected = list(map(maximum, k * shares * np.log(top[:, :k] / top[:, 1 : k + 1])))
    assert_allclose(jtail.feuerverger_hall(x, k), expected, 1e-4)
    rho = np.array([-0.5, -2])
    a = jtail.asymptotics(jtail.feuerverger_hall, 1, rho)
    assert_allclose([a.variance, a.bias], [((1 - rho) / rho) ** 4, [0, 0]], atol=1e-6)
    assert_allclose(
        jtail.asymptotics(jtail.feuerverger_hall.bind(rho=rho), 1, rho).variance, [9, 2.25]
    )
