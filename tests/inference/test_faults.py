"""Samples on which `fit` once gave a wrong answer, or a misleading one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jtail


def grid(n):
    return np.arange(1, n + 1) / (n + 1)


def uniforms(*shape):
    return np.random.default_rng(0).random(shape)


def holds(interval, truth):
    return (interval[0] <= truth) & (truth <= interval[1])


def noted(fit):
    return " ".join(fit.notes)


P, BOUNDED = grid(1000) ** -0.5, 10 * (1 - grid(2000) ** 0.25)
ZIPF = np.random.default_rng(0).zipf(2.8, (200, 5000))


@pytest.mark.parametrize("n", [10**4, pytest.param(10**6, marks=pytest.mark.slow)])
def test_exact_pareto(n):
    fit = jtail.fit(uniforms(200, n) ** -0.5)
    assert 0.91 <= holds(fit.confidence_interval(), 0.5).mean() <= 0.995
    assert (fit.stderr >= np.minimum(fit.gamma, 0.5) / np.sqrt(n)).all()


@pytest.mark.slow
def test_the_top_400_differ():
    u = uniforms(50, 200_000)
    fit = jtail.fit(np.where(u > 0.002, u**-0.3, 0.002**0.3 * u**-0.6))
    assert holds(fit.confidence_interval(), 0.6).mean() >= 0.86
    assert holds(fit.isf_interval(1e-6), 617).mean() >= 0.86


@pytest.mark.parametrize(
    ("x", "far"),
    [
        (1 / (0.005 + 0.995 * grid(5000)), 199.96),
        (100 * special.lambertw(np.exp(0.01) / (100 * grid(5000))).real, 724),
    ],
    ids=["truncated", "tapered"],
)
def test_a_pareto_tail_that_ends(x, far):
    fit = jtail.fit(x)
    assert holds(fit.isf_interval(1e-6), far)
    assert "ends or turns lighter" in noted(fit)


def test_a_bounded_tail():
    fit = jtail.fit(BOUNDED)
    assert_allclose(fit.gamma, -0.25, atol=0.08)
    assert_allclose([fit.isf(1e-6), fit.endpoint], [9.68, 10], rtol=0.1)
    assert (fit.alpha, "bounded" in repr(fit)) == (np.inf, True)
    assert fit.sf(1.01 * fit.endpoint) == 0


@pytest.mark.slow
def test_the_moment_estimators_own_quantile():
    fit = jtail.fit(BOUNDED, 200, estimator=jtail.moment)
    assert_allclose(fit.isf(1e-3), 8.18, atol=0.01)
    assert_allclose(fit.sf(fit.isf(1e-3)), 1e-3)
    assert fit.isf(1e-3) < fit.expected_shortfall(1e-3) < fit.endpoint < 11


def test_data_far_from_zero():
    fit = jtail.fit(1000 + grid(5000) ** -0.5)
    assert holds(fit.isf_interval(1e-5), 1316)
    assert "far from 0" in noted(fit)
    assert "generalized_pareto_pwm" in noted(fit)
    assert "outliers" not in noted(fit)


def test_counts_keep_their_shares():
    x = stats.zipf.isf(grid(5000), 2.8)
    fit = jtail.fit(x)
    assert_allclose(fit.sf([2, 3, fit.threshold]), [(x > v).mean() for v in (2, 3, fit.threshold)])


@pytest.mark.slow
def test_counts_are_not_outliers():
    assert sum("outliers" in str(notes) for notes in jtail.fit(ZIPF[:40]).notes) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["stability", "amse", "samsee"])
def test_a_rule_allows_for_rounding(rule):
    fit, top = jtail.fit(ZIPF, rule), -np.sort(-ZIPF)
    last, first = (np.take_along_axis(top, fit.k[:, None] + j, 1)[:, 0] for j in (-1, 0))
    assert (last > first).all()
    assert holds(fit.confidence_interval(), 1 / 1.8).mean() > 0.85


@pytest.mark.slow
def test_a_row_with_no_estimate_has_no_quantile():
    fit = jtail.fit([grid(300) ** -0.5, np.r_[grid(10) ** -0.5, np.zeros(290)]])
    for answer in (fit.isf(1e-4), *fit.isf_interval(1e-4), fit.sf(2), fit.isf(0.5), fit.endpoint):
        assert np.isnan(answer).tolist() == [False, True]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (-P, {"k": 100}, "no value has the sign.*tail='lower'"),
        (P, {"k": 100, "tail": "lower"}, "no value has the sign.*tail='upper'"),
        (np.full(300, np.nan), {}, "every value is missing"),
        (P[:, None], {}, r"shape \(1000, 1\).*axis=0"),
        (np.repeat([1, 2], 500), {}, "only two values"),
        (P, {"threshold": 99}, "values on both sides"),
        (P, {"threshold": 2, "k": 9}, "not both"),
        (P, {"assume": "light"}, "'any', 'heavy'"),
        (P, {"assume": "heavy", "estimator": jtail.moment}, "may give gamma <= 0"),
    ],
)
def test_the_cause_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        jtail.fit(x, **options)


def test_extreme_arguments():
    fit = jtail.fit(P)
    assert fit.sf(10**30) == fit.sf(1e30) > 0
    assert 1e140 < fit.isf(1e-308) < 1e170
    assert not np.isnan(fit.isf_interval(1e-308)).any()
