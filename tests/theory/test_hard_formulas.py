"""Formulas that are not smooth, or not elementwise: theory is right, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from tests import formulas
from tests.support import P, quick_if

G, M = 0.4, models.Pareto(0.4)
T_HILL = G**2 * (1 + G) ** 2 / (1 + 2 * G), (1 + G) / (2 + G)
TRIMMED = 0.9 - 0.1 * np.log(10)
RIGHT = {
    "capped": (G**2 / -np.expm1(-1 / G), None),
    "rank_trimmed": (0.18887, 0.60471),
    "spacings_trimmed": (G**2 / 0.9, 0.55),
    "by_root": T_HILL,
    "by_newton": T_HILL,
    "fractional_lehmer": (0.18885, 2**-0.75),
    "nested": (2 * G**2, 0.25),
    "stacked": (1.25 * G**2, 0.375),
    "median_by_root": (G**2 / np.log(2) ** 2, 0.5 / np.log(2)),
    "share_above_the_mean": (None, None),
}


@pytest.mark.parametrize("name", [quick_if(name in ("by_root", "nested"), name) for name in RIGHT])
def test_it_is_right(name):
    found, (variance, bias) = jtail.asymptotics(getattr(formulas, name), G, -1), RIGHT[name]
    assert found.exact, found.note
    if variance is None:  # The influence is H's, plus e·γ times that of the share above H.
        variance = G**2 * (1 + (np.e - 2))
    assert_allclose([found.limit, found.variance], [G, variance], 5e-5)
    if bias is not None:
        assert_allclose(found.bias, bias, 5e-5)


def test_a_kink_at_the_limit_has_no_normal_limit():
    found = jtail.asymptotics(formulas.larger, G, -1)
    assert not found.exact
    assert "no normal limit" in found.note
    assert np.isnan(found.variance)


@pytest.mark.slow
def test_a_bisection_is_differenced():
    found = jtail.asymptotics(formulas.by_bisection, G, -1)
    assert not found.exact
    assert_allclose([found.variance, found.bias], T_HILL, 1e-5)


@pytest.mark.slow
def test_a_bisection_has_a_standard_error():
    stderrs = [jtail.fit(P, 50, estimator=e).stderr for e in (formulas.by_bisection, jtail.t_hill)]
    assert_allclose(*stderrs, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["staircase", "rounded", "from_the_array"])
def test_what_is_out_of_reach_says_so(name):
    found = jtail.asymptotics(getattr(formulas, name), G, -1)
    assert not found.exact
    assert found.note


@pytest.mark.slow
def test_a_rank_is_differentiated(x64):
    def variance(s):
        return jtail.asymptotics(formulas.one_rank.bind(s=s), G, -1.0).variance

    assert_allclose(jax.grad(variance)(0.5), 0.58970, 1e-4)
    best = jtail.optimize_amse(formulas.one_rank, G, -1)
    assert best.converged
    assert_allclose([best.params["s"], best.efficiency], [0.07610, 0.91327], 1e-4)


@pytest.mark.slow
def test_a_misled_search_does_not_converge():
    assert not jtail.optimize_amse(formulas.frozen_order, G, -1).converged


def test_a_shift_adds_a_bias():
    found = jtail.asymptotics(jtail.port(jtail.hill, q=0.25), 0.25, -2)
    assert not found.exact
    assert_allclose([found.bias, found.origin_bias], [1 / 3, 0.8])
    assert_allclose(found.offset, models.Burr(0.25, -2).isf(0.75))
    assert 20 <= found.optimal_k(5000) <= 60
    assert_allclose(found.amse(5000, [40, 1070]) ** 0.5, [0.095, 0.32], 0.3)
    assert found.areff() == 0


def test_an_estimate_of_rho_is_refused():
    found = jtail.asymptotics(jtail.second_order_rho, G, [-0.5, -1], n=10000, k=1000)
    assert not found.exact
    assert np.isnan([found.limit, found.variance]).all()


@pytest.mark.slow
def test_a_quantile_has_one_optimal_level():
    quantile = jtail.weissman_quantile(jtail.hill, 1e-5)
    found = jtail.asymptotics(quantile, G, -1, n=2000, k=[20, 100, 1000])
    assert found.optimal_k(2000).tolist() == [209] * 3
    assert_allclose(found.areff(), 1)


@pytest.mark.slow
def test_a_formula_that_cancels_where_the_tail_is_light():
    found = jtail.asymptotics(formulas.plain_mixed_moment, -0.2, -1)
    assert found.exact
    assert_allclose([found.limit, found.variance, found.origin_bias], [-0.2, 1.008, 0.6], 1e-4)


def test_the_bias_of_a_bounded_tail():
    assert_allclose(jtail.asymptotics(jtail.generalized_pareto_pwm, -0.25, -1).bias, 5 / 13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "weights"),
    [("nested", {"moment_ratio": 1}), ("stacked", {"hill": 0.5, "moment_ratio": 0.5})]
    + [(name, {"t_hill": 1}) for name in ("by_root", "by_newton", "by_loop")],
)
def test_samples_and_levels_do_not_mix(name, weights):
    def expected(x):
        return sum(weight * getattr(jtail, part)(x) for part, weight in weights.items())

    estimator, x = getattr(formulas, name), np.stack([P, P**2])
    assert_allclose(estimator(x), expected(x), 1e-10)
    study = jtail.simulate(M, {"e": estimator}, n=100, runs=64, replicates=1)
    assert_allclose(study["e"].mean[5:], expected(M.order_statistics(100, 64)).mean(0)[5:], 1e-10)


def test_a_mean_within_a_mean():
    v = np.log(P[:30] / P[30])
    assert_allclose(formulas.gini(P, 30), np.abs(v - v[:, None]).mean(), 1e-12)


def test_a_formula_gives_one_number():
    with pytest.raises(TypeError, match="one number"):
        jtail.estimator(lambda tail: jnp.stack(tail.log_moments(2)))(P)


@pytest.mark.slow
def test_tune_warns_when_it_does_harm():
    with pytest.warns(UserWarning, match="start was better"):
        jtail.tune(
            jtail.mean_of_order_p, M, n=200, k=50, spread=2, steps=20, optimizer=optax.sgd(1e3)
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "start"),
    [(formulas.one_rank, {"s": 0.5}), (jtail.averaged(jtail.hill), {"u": 0.5})],
)
def test_tune_names_a_parameter_with_no_gradient(estimator, start):
    with pytest.warns(UserWarning, match=f"'{next(iter(start))}' has no gradient"):
        jtail.tune(estimator, M, n=200, k=50, spread=2, steps=20, params=start)


def test_a_slow_request_warns_before_it_starts():
    slow = jtail.estimator(lambda tail: 1 / tail.mean(lambda v: jnp.exp(-v)) - 1)
    with pytest.raises(UserWarning, match=r"O\(k\).*k="):
        jtail.simulate(M, {"e": slow}, n=4000, runs=1000, replicates=1)
    for estimator in (jtail.generalized_pareto_ml, jtail.extended_pareto, jtail.lehmer.bind(p=1.5)):
        with pytest.raises(UserWarning, match="minutes"):
            estimator(np.arange(1.0, 10**6))
    assert jtail.lehmer(np.arange(1.0, 10**6), p=[1, 3]).shape == (2, 10**6 - 2)
