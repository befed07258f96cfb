"""The delta method against closed forms, which the package itself does not hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.special import gamma as gamma_of

import jtail
from jtail import SecondOrder, models
from tests.support import quick_if

g, r = np.array([0.05, 0.2, 0.3, 0.45]), np.array([-0.1, -0.5, -1, -4])[:, None]
a = np.array([-20, -1, 0, 1e-9, 0.2, 0.45])[:, None, None]  # pγ
phi = 1 - r / 2 - np.sqrt(r**2 - 4 * r + 2) / 2
H_P = g**2 * (1 - a) ** 2 / (1 - 2 * a), (1 - a) / (1 - r - a)
PWM = (1 - g) * (2 - g) ** 2 / ((1 - 2 * g) * (3 - 2 * g))
PWM_BIAS = (1 - g) * (2 - g) / ((1 - g - r) * (2 - g - r))
MOMENT = 1 + g**2, (g - g * r + r) / (g * (1 - r) ** 2)
LIKELIHOOD = (1 + g) ** 2, (1 + g) * (g + r) / (g * (1 - r) * (1 + g - r))
q = np.array([-0.5, -2])[:, None, None]  # the ρ assumed


def s(g):
    return (1 - g) ** 2 * (1 - 2 * g) * (1 - g + 6 * g**2) / ((1 - 3 * g) * (1 - 4 * g))


def pickands(g):
    return g**2 * (2 ** (2 * g + 1) + 1) / ((2**g - 1) * np.log(2)) ** 2


def averaged_hill(u):
    return 2 * g**2 * (1 + u * np.log(u) / (1 - u)) / (1 - u), (1 - u ** (1 - r)) / (1 - u) / (
        1 - r
    ) ** 2


CLOSED_FORMS = [
    (jtail.hill, g**2, 1 / (1 - r)),
    (jtail.mean_of_order_p.bind(p=a / g), *H_P),
    (jtail.harmonic_moment.bind(beta=1 - a / g), *H_P),
    (jtail.t_hill, g**2 * (1 + g) ** 2 / (1 + 2 * g), (1 + g) / (1 - r + g)),
    *((jtail.corrected_hill.bind(form=f), g**2, 0) for f in ("linear", "exponential", "pilot")),
    (jtail.corrected_hill.bind(same_level=True), g**2 * (1 - r) ** 2 / r**2, 0),
    (jtail.weighted_hill, g**2, 0),
    (
        jtail.partially_reduced_bias.bind(p=a / g),
        H_P[0],
        r * (a - phi) / ((1 - a - r) * (1 - r - phi)),
    ),
    (jtail.partially_reduced_bias, g**2 * (1 - phi) ** 2 / (1 - 2 * phi), 0),
    (jtail.reduced_bias_mean_of_order_p.bind(p=a / g), H_P[0], 0),
    (jtail.pareto_pwm, g**2 * PWM, PWM_BIAS),
    (jtail.generalized_pareto_pwm, (1 - g + 2 * g**2) * PWM, PWM_BIAS * (g + r) / g),
    (jtail.pickands, pickands(g), None),
    (jtail.moment, *MOMENT),
    (jtail.moment_ratio, 2 * g**2, 1 / (1 - r) ** 2),
    (jtail.peng, 1 + 2 * g + 2 * g**2, (g + r) / (g * (1 - r) ** 2)),
    (jtail.w_estimator, np.where(g < 0.25, s(g), np.inf), None),
    (jtail.qq, 2 * g**2, 1 / (1 - r) ** 2),
    (jtail.adapted_hill, *MOMENT),
    (
        jtail.averaged(jtail.hill, u=np.array([0.3, 0.5])[:, None, None]),
        *averaged_hill(np.array([0.3, 0.5])[:, None, None]),
    ),
    (jtail.port(jtail.moment, 0.1), *MOMENT),
    *((e, *LIKELIHOOD) for e in (jtail.generalized_pareto_ml, jtail.zhang_stephens)),
    (jtail.mixed_moment, *LIKELIHOOD),
    (
        jtail.generalized_jackknife.bind(rho=q),
        g**2 * (1 - 2 * q + 2 * q**2) / q**2,
        (q - r) / (q * (1 - r) ** 2),
    ),
    (
        jtail.extended_pareto.bind(rho=q),
        g**2 * (1 - q) ** 2 / q**2,
        (q - r) * (1 - q) / (q * (1 - r) * (1 - q - r)),
    ),
    (jtail.trimmed_hill.bind(trim=5), g**2, 1 / (1 - r)),
    (jtail.truncated_hill, g**2, 1 / (1 - r)),
]


@pytest.mark.parametrize(
    ("estimator", "variance", "bias"), CLOSED_FORMS, ids=lambda e: getattr(e, "name", "")
)
def test_closed_forms(estimator, variance, bias):
    found = jtail.asymptotics(estimator, g, r, offset=0)
    assert found.exact
    assert_allclose(found.variance, np.broadcast_to(variance, found.variance.shape), rtol=1e-8)
    if bias is not None:
        assert_allclose(found.bias, np.broadcast_to(bias, found.bias.shape), rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_tails_that_are_not_heavy():
    g = np.array([-1.5, -0.4, -1e-7, 0])
    expected = {
        jtail.moment: s(g),
        jtail.w_estimator: s(g),
        jtail.pickands: pickands(np.where(g, g, 1e-7)),
        jtail.adapted_hill: (1 - g) * (1 + g + 2 * g**2) / (1 - 2 * g),
        jtail.generalized_pareto_pwm: (1 - g + 2 * g**2)
        * (1 - g)
        * (2 - g) ** 2
        / ((1 - 2 * g) * (3 - 2 * g)),
    }
    for estimator, variance in expected.items():
        assert_allclose(jtail.asymptotics(estimator, g).variance, variance, rtol=1e-7)
    assert np.isnan(jtail.asymptotics(jtail.hill, g[:2]).variance).all()


def test_lehmer():
    p = np.array([0.55, 0.75, 1, 1.3, 2, 4.5])
    found = jtail.asymptotics(jtail.lehmer.bind(p=np.r_[p, 0.5, 0.3]), 0.4, -1)
    assert_allclose(found.variance[:-2], 0.16 * gamma_of(2 * p - 1) / gamma_of(p) ** 2, 1e-6)
    assert_allclose(found.bias[:-2], 2**-p, 1e-6)
    assert_array_equal(found.variance[-2:], np.inf)


def test_trimming_at_a_finite_level():
    found = jtail.asymptotics(jtail.trimmed_hill.bind(trim=[0, 5, 50]), 0.5, k=100)
    assert_allclose(found.variance, 25 / np.array([100, 95, 50]), 1e-8)


def integral(f):
    return quad(lambda w: 10 * w**9 * f(w**10), 0, 1, epsabs=1e-13)[0]


@pytest.mark.parametrize("gamma", [0.5, -0.5])
def test_kernel(gamma):
    plus, minus, rho = max(gamma, 0), min(gamma, 0), -0.7

    def kernel(v):
        return 15 / 8 * (1 - v * v) ** 2

    def j(x):
        return integral(lambda v: v ** (-0.4 - minus - x) * kernel(v))

    def w(v):
        slope = 0.6 * v**-0.4 * kernel(v) - 7.5 * v**1.6 * (1 - v * v)
        return plus * kernel(v) + v**-minus * slope / area

    area, found = j(0), jtail.asymptotics(jtail.kernel, gamma, rho)
    assert_allclose(found.variance, integral(lambda v: w(v) ** 2), 1e-7)
    bias = integral(lambda v: w(v) * v**-rho) / gamma if plus else j(rho) / area
    origin_bias = 0 if plus else integral(lambda v: kernel(v) * v**-gamma) - j(gamma) / area
    assert_allclose([found.bias, found.origin_bias], [bias, origin_bias], 1e-6)


LIGHT = np.array([-0.45, -0.2, -0.01, 0])
B_W = (1 - LIGHT) * (1 - 2 * LIGHT) / ((1 - LIGHT - r) * (1 - 2 * LIGHT - r))
LIGHT_FORMS = [
    (jtail.generalized_pareto_ml, (1 + LIGHT) ** 2, (1 + LIGHT) / (1 - r) / (1 + LIGHT - r), 0),
    (jtail.w_estimator, s(LIGHT), B_W, 0),
    (jtail.moment, s(LIGHT), B_W, -LIGHT * (1 + LIGHT) / ((1 - LIGHT) * (1 - 3 * LIGHT))),
    (jtail.mixed_moment, s(LIGHT), B_W, -4 * LIGHT * (1 - LIGHT) / (1 - 3 * LIGHT)),
]


@pytest.mark.parametrize(
    "case", [quick_if(case[0] is jtail.moment, case, id=case[0].name) for case in LIGHT_FORMS]
)
def test_bias_where_the_tail_is_not_heavy(case):
    found = jtail.asymptotics(case[0], LIGHT, r)
    assert found.exact
    for figure, value in zip(
        (found.variance, found.bias, found.origin_bias), case[1:], strict=True
    ):
        assert_allclose(figure, np.broadcast_to(value, figure.shape), 1e-6, 1e-7)


def test_the_variance_is_exact_up_to_the_boundary_and_infinite_from_it():
    a = np.array([0.49, 0.499, 0.4999, 0.5, 0.51, 0.9, 1, 3, 8, 50])
    found = jtail.asymptotics(jtail.mean_of_order_p.bind(p=a / 2), 2.0).variance
    assert_allclose(found[:3], 4 * (1 - a[:3]) ** 2 / (1 - 2 * a[:3]), rtol=1e-5)
    assert_array_equal(found[3:], np.inf)
    for estimator in (jtail.pareto_pwm, jtail.generalized_pareto_pwm):
        assert_array_equal(jtail.asymptotics(estimator, [0.5, 0.7, 1, 2, 9]).variance, np.inf)


def test_fixed_second_order_values():
    quick = jtail.corrected_hill.bind(second_order=SecondOrder(-1, 1))
    found = jtail.asymptotics(quick, 0.5, [-0.5, -1, -2], beta=0.5)
    assert_allclose(found.variance, 0.25)
    assert_allclose(found.bias, [1 / 1.5, 0.5 - 1, -np.inf])


def test_a_median_says_that_it_has_none():
    found = jtail.asymptotics(jtail.averaged(jtail.hill, statistic="median"), 0.5, -1)
    assert np.isnan(found.variance)
    assert not found.exact
    assert "median" in found.note


@pytest.mark.slow
def test_a_plain_function():
    def mean_of_order_1(top):
        return 1 - 1 / jnp.mean(top[:-1] / top[-1])

    found = jtail.asymptotics(mean_of_order_1, [0.175, 0.5, 0.7, 1.5], -1)
    assert not found.exact
    assert "100,000" in found.note
    assert_allclose(found.variance, [0.175**2 * 0.825**2 / 0.65, *[np.inf] * 3], rtol=2e-3)
    assert_allclose(found.bias[0], 0.825 / 1.825, rtol=1e-3)


def test_jit_and_grad_with_an_infinite_neighbour():
    def variance(gamma):
        found = jtail.asymptotics(jtail.mean_of_order_p.bind(p=jnp.array([0.5, 9.0])), gamma, -1.0)
        return found.variance[0]

    expected = jax.grad(lambda g: g**2 * (1 - g / 2) ** 2 / (1 - g))(0.25)
    assert_allclose(jax.jit(jax.grad(variance))(0.25), expected, rtol=1e-4)


def test_amse_and_efficiencies():
    hill = jtail.asymptotics(jtail.hill, 1.0, -1.0, beta=0.5)
    assert_allclose(hill.amse(1000, [10, 100]), [0.1 + 0.0025**2, 0.01 + 0.025**2])
    assert hill.optimal_k(1100) == int((8 * 1100**2) ** (1 / 3))
    mop = jtail.asymptotics(
        jtail.mean_of_order_p.bind(p=[0.25, 0.177124, 0.6]), 1.0, [-0.25, -1, -1]
    )
    assert_allclose(mop.areff(), [1.023671, 1.018427, 0], atol=1e-6)
    assert_allclose(mop.efficiency()[0], (0.5 / 0.75**2) ** 0.5)
    squared = (0.01 + 0.1**0.5 / 1.25**2) / (0.01125 + 0.1**0.5 * 0.75**2)
    assert_allclose(mop.efficiency(1000, 100)[0], squared**0.5)


def test_scale_and_quantile():
    k, n, gamma = 100, 10_000, 0.5
    quantile = jtail.asymptotics(jtail.weissman_quantile(probability=1e-6), gamma, -1, n=n, k=k)
    assert_allclose(quantile.limit, 1000)
    assert_allclose(quantile.variance / 1000**2, gamma**2 * (1 + np.log(1e4) ** 2))
    assert_allclose(quantile.bias / 1000, np.log(1e4) / 2 - (1 - 1e-4))
    reduced = jtail.weissman_quantile(jtail.corrected_hill, 1e-6, reduced_bias=True)
    assert abs(jtail.asymptotics(reduced, gamma, -1, n=n, k=k).bias) < 1e-6
    scale = jtail.asymptotics(jtail.weissman_scale(), gamma, -1, n=n, k=k)
    assert_allclose(
        [scale.variance, scale.bias], [gamma**2 * (1 + np.log(100) ** 2), -1 - np.log(10)]
    )


@pytest.mark.slow
def test_simulated_covariances_approach_the_limit():
    estimators = [
        jtail.hill,
        jtail.pareto_pwm,
        jtail.averaged(jtail.pickands),
        jtail.pareto_pwm_scale,
    ]
    k, n = [400, 1600, 1200, 1600], 160_000
    top = models.Pareto(0.2).order_statistics(n, 6000, top=1602)
    simulated = np.cov([e(top, level, n=n) for e, level in zip(estimators, k, strict=True)])
    limit = jtail.covariance(estimators, 0.2, k=k, n=n)
    scale = np.sqrt(np.outer(limit.diagonal(), limit.diagonal()))
    assert_allclose(simulated / scale, limit / scale, atol=0.05)


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="give rho="):
        jtail.asymptotics(jtail.corrected_hill, 0.5)
    with pytest.raises(ValueError, match="give n= and k="):
        jtail.asymptotics(jtail.weissman_scale(), 0.5)
    with pytest.raises(ValueError, match="rho must lie"):
        jtail.asymptotics(jtail.hill, 0.5, 1.0)
    with pytest.raises(ValueError, match="one for each"):
        jtail.covariance([jtail.hill] * 2, 0.5, k=[1, 2, 3])
