"""Estimators whose parameters suit each sample."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from jtail.cli.main import main
from tests.support import assert_same_study

MOP = jtail.mean_of_order_p
OPTIMAL = jtail.adaptive(MOP)
X = models.Burr(0.5, -1).sample((3, 1000), seed=4)


def literal_p(x):
    """Equation (11) of Gomes and Caeiro (2014), with Hill's estimate at its optimal level."""
    rho, beta = jtail.second_order(x)
    k = int(((1 - rho) ** 2 * len(x) ** (-2 * rho) / (-2 * rho * beta**2)) ** (1 / (1 - 2 * rho)))
    return (1 - rho / 2 - np.sqrt(rho**2 - 4 * rho + 2) / 2) / jtail.hill(x, k)


def test_it_is_h_p_at_the_papers_p():
    with_a_failure = np.vstack([X, -X[0]])
    estimates = OPTIMAL(with_a_failure, [50, 200])
    assert_allclose(estimates[:3], [MOP(x, [50, 200], p=literal_p(x)) for x in X], 1e-7)
    assert np.isnan(estimates[3]).all()


@pytest.mark.slow
def test_a_fit_gives_and_prints_its_choice():
    fit = jtail.fit(X[0], "amse", estimator=OPTIMAL)
    assert_allclose(fit.params["p"], literal_p(X[0]), 1e-7)
    assert_allclose(fit.gamma, MOP(X[0], fit.k, p=fit.params["p"]))
    assert f"{fit.params['p']:.4g}" in repr(fit)
    assert "adaptive(mean_of_order_p)" in fit.method


@pytest.mark.slow
def test_under_jit_and_grad(x64):
    value, slopes = jax.jit(jax.value_and_grad(lambda x: OPTIMAL(x, 100)))(X[0])
    assert_allclose(value, OPTIMAL(X[0], 100))
    step = 1e-7 * X[0] * np.random.default_rng(0).normal(size=1000)
    assert_allclose(2 * slopes @ step, OPTIMAL(X[0] + step, 100) - OPTIMAL(X[0] - step, 100), 1e-4)


@pytest.mark.slow
def test_a_formula_of_ones_own():
    @jtail.estimator(start={"weight": 0.0})
    def blend(tail, *, weight):
        m1, m2 = tail.log_moments(2)
        return (1 - weight) * m1 + weight * m2 / (2 * m1)

    # Its bias (1 − w)/(1 − ρ) + w/(1 − ρ)² vanishes at w = (ρ − 1)/ρ.
    rho = jtail.second_order(X[0]).rho
    assert_allclose(
        jtail.adaptive(blend)(X[0], 100), blend(X[0], 100, weight=(rho - 1) / rho), 1e-5
    )


@pytest.mark.slow
def test_a_study_of_it_is_saved_and_extended(tmp_path):
    settings = {"n": 200, "runs": 64, "k": [20, 50]}
    jtail.simulate(models.Frechet(0.5), OPTIMAL, replicates=1, **settings).save(tmp_path / "s")
    whole = jtail.simulate(models.Frechet(0.5), OPTIMAL, replicates=2, **settings)
    assert_same_study(jtail.load(tmp_path / "s").extend(1), whole)


@pytest.mark.slow
def test_on_the_command_line(tmp_path, capsys):
    np.savetxt(tmp_path / "x.csv", X[0])
    flags = ["--estimator", "adaptive:mean_of_order_p", "--k", "100", "--json"]
    assert main(["fit", str(tmp_path / "x.csv"), *flags, "--interval", "bias_corrected"]) == 0
    (fit,) = json.loads(capsys.readouterr().out)["fits"]
    assert_allclose(fit["params"]["p"], literal_p(X[0]), 1e-7)


def test_it_needs_a_free_parameter():
    with pytest.raises(ValueError, match="no continuous parameter"):
        jtail.adaptive(jtail.hill)
