"""Either tail, wherever 0 lies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jtail
from tests.support import notes_with

ML = jtail.generalized_pareto_ml
FLOWS = stats.lognorm(0.4, scale=12)


def low_flows(seed):
    return np.random.default_rng(seed).lognormal(np.log(12), 0.4, 60)


def covered(interval, truth):
    return np.mean((interval[0] <= truth) & (truth <= interval[1]))


@pytest.mark.slow
def test_a_further_shift_moves_the_answer_by_the_shift_alone():
    celsius = stats.genextreme(0.2, 32, 1.8).rvs((200, 100), np.random.default_rng(0))
    level = jtail.fit(celsius).return_level(1000)
    assert_allclose(jtail.fit(celsius + 273.15).return_level(1000) - 273.15, level, rtol=1e-7)
    assert_allclose(np.median(level), 38.7, atol=1.2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"estimator": ML}], ids=["default", "likelihood"])
def test_the_lower_tail_of_positive_data(options):
    x = np.array([low_flows(seed) for seed in range(100)])
    fit = jtail.fit(x, tail="lower", **options)
    assert_allclose(np.median(fit.return_level(10)), FLOWS.ppf(0.1), rtol=0.05)
    assert covered(fit.return_level_interval(10), FLOWS.ppf(0.1)) >= 0.88
    assert (fit.isf_interval([1e-2, 1e-9, 1e-200])[0] > 0).all()
    assert (fit.sf([0, -1]) == 0).all()
    assert_allclose(jtail.fit(-x, **options).isf(0.01), -fit.isf(0.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [stats.weibull_min(8), stats.weibull_min(2), stats.uniform(), FLOWS]
)
def test_far_low_quantiles_are_covered(law):
    fit = jtail.fit(law.rvs((100, 300), np.random.default_rng(0)), tail="lower")
    assert covered(fit.isf_interval(1 / 3000), law.ppf(1 / 3000)) >= 0.88


def test_answers_near_zero_agree_with_each_other():
    fit = jtail.fit(np.random.default_rng(0).weibull(2, 2000), tail="lower")
    s = np.array([1e-8, 1e-4, 0.3])
    assert_allclose(fit.sf(fit.isf(s)), s, rtol=1e-7)
    t = np.linspace(0, 30, 3001)
    mean = integrate.simpson(fit.isf(1e-3 * np.exp(-t)) * np.exp(-t), x=t)
    assert_allclose(fit.expected_shortfall(1e-3), mean, rtol=0.01)
    assert notes_with("No value reaches 0", fit)


def test_scores_that_are_all_negative():
    scores = np.random.default_rng(0).gamma(2, 60, 2000) - 1700
    fit = jtail.fit(scores)
    assert covered(fit.isf_interval(1e-4), -995)
    assert_allclose(fit.isf(1e-4), -995, atol=100)
    assert notes_with("tail='lower'", fit)


def test_celsius_and_fahrenheit_agree():
    rng = np.random.default_rng(0)
    fahrenheit = 40 + 22 * np.cos(2 * np.pi * np.arange(2000) / 365) + rng.normal(0, 9, 2000)
    in_fahrenheit = jtail.fit(fahrenheit, tail="lower").return_level(100, per=365)
    in_celsius = jtail.fit((fahrenheit - 32) / 1.8, tail="lower").return_level(100, per=365)
    assert fahrenheit.min() < 0
    assert_allclose(32 + 1.8 * in_celsius, in_fahrenheit)
    assert -30 < in_fahrenheit < fahrenheit.min()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4, 5, 8])
def test_a_steeply_bounded_likelihood_fit_agrees_with_itself(seed):
    fit = jtail.fit(low_flows(seed), 25, estimator=ML, tail="lower")
    assert (fit.confidence_interval()[1] < 0) == (fit.heavy_probability < 0.025)
    low, high = fit.return_level_interval(100)
    assert 0 < low < fit.return_level(100) < high < 12


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"k": 20, "estimator": ML}], ids=["default", "likelihood"])
def test_such_fits_can_be_drawn(options):
    figure = jtail.fit(low_flows(0), tail="lower", **options).plot()
    assert "from" in figure.axes[0].get_title()
