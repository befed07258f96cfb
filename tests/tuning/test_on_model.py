"""The optimiser with a model, with bounds, from several starts, and with a caller's own method."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail import models

MOP = jtail.mean_of_order_p


def phi(rho):
    return 1 - rho / 2 - np.sqrt(rho**2 - 4 * rho + 2) / 2


def test_the_predicted_best_is_nearly_the_simulated_best():
    model = models.Burr(0.5, -1)
    best = jtail.optimize_amse(MOP, model=model, n=1000, bounds={"p": (-2, 0.9)})
    grid = MOP.bind(p=np.r_[best.params["p"], np.linspace(-1, 0.9, 20)])
    rmse = jtail.simulate(model, {"e": grid}, n=1000, runs=2000, replicates=2)["e"].rmse
    assert best.converged
    assert rmse[0, int(best.k) - 1] < 1.02 * np.nanmin(rmse)


def test_on_a_model_it_stays_where_the_variance_is_finite():
    best = jtail.optimize_amse(MOP, model=models.Burr(1, -0.5), n=[200, 5000])
    assert (best.params["p"] < 0.5).all()
    assert best.k[0] < best.k[1]


@pytest.mark.slow
def test_bounds_and_a_level_to_first_order():
    best = jtail.optimize_amse(MOP, 0.25, -1, n=1000, bounds={"p": (None, [0.5, 1])})
    assert_allclose(best.params["p"], [0.5, phi(-1) / 0.25])
    assert best.converged.all()
    expected = jtail.asymptotics(MOP.bind(**best.params), 0.25, -1).optimal_k(1000)
    assert_array_equal(best.k, expected)


@pytest.mark.slow
def test_the_optimum_has_derivatives_inside_and_on_a_bound(x64):
    def best_p(gamma, high):
        return jtail.optimize_amse(MOP, gamma, -1, bounds={"p": (-1, high)}).params["p"]

    slopes = jax.jit(jax.grad(best_p, (0, 1)))
    assert_allclose(slopes(0.25, 1.0), [-phi(-1) / 0.25**2, 0], atol=1e-6)
    assert_allclose(slopes(0.25, 0.5), [0, 1], atol=1e-6)


@pytest.mark.slow
def test_a_grid_keeps_to_the_best_branch():
    @jtail.estimator(start={"p": 0.0, "a": 0.0})
    def jackknife(tail, *, p, a):
        return (1 + a) * tail.at(MOP.bind(p=p), 0.5) - a * tail.mean_of_order(p)

    gamma = np.array([0.3, 0.5, 1])
    best = jtail.optimize_amse(jackknife, gamma, -0.5)
    assert_allclose(best.params["a"], 1 / (2**0.5 - 1), 1e-6)
    assert_allclose(best.params["p"] * gamma, best.params["p"][-1], 1e-3)


@pytest.mark.slow
def test_at_rho_zero_hills_estimator_is_the_best_harmonic_moment():
    best = jtail.optimize_amse(jtail.harmonic_moment, 1, 0, n=1000, k=100)
    assert_allclose(best.params["beta"], 1, atol=1e-6)


@pytest.mark.slow
def test_a_quantile():
    quantile = jtail.weissman_quantile(MOP, 1e-4)
    best = jtail.optimize_amse(quantile, 0.5, -1, n=1000)
    p, k = np.linspace(0, 0.8, 81)[:, None], np.arange(100, 200)
    table = jtail.asymptotics(quantile.bind(p=p), 0.5, -1, n=1000, k=100).amse(1000, k)
    row, column = np.unravel_index(table.argmin(), table.shape)
    assert_allclose(best.params["p"], p[row], atol=0.01)
    assert abs(best.k - k[column]) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
def test_a_callers_optimiser(optimizer):
    best = jtail.optimize_amse(MOP, 0.25, -1, optimizer=optimizer)
    assert_allclose(best.params["p"], phi(-1) / 0.25, 1e-3)
    assert best.converged


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": models.Pareto(1)}, ValueError, "give n="),
        ({"gamma": 1, "rho": 0}, ValueError, "rho must lie"),
        ({"gamma": 1, "rho": -1, "bounds": {"q": (0, 1)}}, ValueError, "bounds names 'q'"),
        ({"gamma": 1, "rho": -1, "bounds": {"p": (1, 0)}}, ValueError, "in order"),
        ({"gamma": 1, "rho": -1, "bounds": {"p": 1}}, TypeError, "a pair"),
        ({"gamma": 1, "rho": -1, "optimizer": "adam"}, TypeError, "optax"),
        ({"gamma": 1}, TypeError, "gamma and rho"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        jtail.optimize_amse(MOP, **arguments)
