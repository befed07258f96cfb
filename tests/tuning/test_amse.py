import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import jtail
from jtail import models

GAMMA, RHO = np.geomspace(0.05, 20, 9), -np.geomspace(0.02, 10, 12)[:, None]


def phi(rho):
    return 1 - rho / 2 - (rho**2 - 4 * rho + 2) ** 0.5 / 2


def test_the_search_finds_the_optimal_p_and_beta():
    best = jtail.optimize_amse(jtail.mean_of_order_p, GAMMA, RHO)
    assert best.converged.all()
    assert not best.degenerate.any()
    assert_allclose(best.params["p"], phi(RHO) / GAMMA, rtol=1e-6)
    best = jtail.optimize_amse(jtail.harmonic_moment, GAMMA, RHO)
    assert_allclose(best.params["beta"], 1 - phi(RHO) / GAMMA, rtol=0, atol=1e-6)


def test_other_starts():
    best = jtail.optimize_amse(jtail.mean_of_order_p.bind(p=[-9, 0.25, 0.49, 0.7]), 1.0, -0.25)
    assert best.converged.all()  # The last start has no finite variance, but the others do.
    assert_allclose(best.params["p"], 0.25, atol=1e-6)
    assert_allclose(best.efficiency, 1.023671, atol=1e-6)


def test_a_search_with_no_valid_start_does_not_converge():
    invalid = jtail.mean_of_order_p.bind(p=0.7)
    assert not jtail.optimize_amse(invalid, 1.0, -0.25, bounds={"p": (0.6, 0.9)}).converged


@pytest.mark.slow
def test_at_a_given_level():
    def amse(p):
        return (
            0.25 * (1 - p / 2) ** 2 / (1 - p) / 300 + ((1 - p / 2) / (2 - p / 2) * 0.4 * 0.3) ** 2
        )

    expected = minimize_scalar(amse, bounds=(-1, 0.99), options={"xatol": 1e-10})
    best = jtail.optimize_amse(jtail.mean_of_order_p, 0.5, -1, n=1000, k=300, beta=0.8)
    assert_allclose(
        [best.params["p"], best.efficiency], [expected.x, (amse(0) / expected.fun) ** 0.5], 1e-6
    )


@pytest.mark.slow
def test_a_degenerate_optimum():
    with pytest.warns(UserWarning, match="model="):
        best = jtail.optimize_amse(jtail.partially_reduced_bias, 0.5, -1)
    assert (best.degenerate, best.converged, best.efficiency) == (True, True, np.inf)
    assert_allclose(best.params["p"], phi(-1) / 0.5)


@pytest.mark.slow
def test_two_parameters():
    @jtail.estimator(start={"p": 0.1, "q": 0.0})
    def blend(tail, *, p, q):
        return (tail.mean_of_order(p) + tail.mean_of_order(q)) / 2

    best = jtail.optimize_amse(blend, 1.0, -1, n=1000, k=100)
    around = {
        name: value + np.array([0, 1e-3, -1e-3, 0, 0])[:: 1 if name == "p" else -1]
        for name, value in best.params.items()
    }
    errors = jtail.asymptotics(blend.bind(**around), 1.0, -1).amse(1000, 100)
    assert best.converged
    assert errors.min() == errors[0]


def test_the_optimum_has_derivatives():
    found = jax.grad(lambda *t: jtail.optimize_amse(jtail.mean_of_order_p, *t).params["p"], (0, 1))
    assert_allclose(found(0.25, -1.0), jax.grad(lambda g, r: phi(r) / g, (0, 1))(0.25, -1.0), 1e-3)


def test_robust_beta():
    def efficiency(a, rho):
        tau = (1 - rho + a) ** 2 / (1 + 2 * a) / (1 - rho) ** 2
        return (1 + 2 * a) / (1 + a) ** 2 / tau ** (1 / (2 * rho - 1))

    wanted = np.array([0.3, 0.8, 0.99])
    expected = [brentq(lambda a, e=e: efficiency(a, -0.5) - e, 0, 100) for e in wanted]
    assert_allclose(jtail.robust_beta(2.0, wanted, -0.5), 1 + np.array(expected) / 2, rtol=1e-7)


def test_the_two_step_estimator():
    x = models.Frechet(2).sample((2, 1000))
    found = jtail.two_step_harmonic_moment(0.75)(x, 50)  # 0.75 is the efficiency at (β − 1)γ = 1
    expected = [jtail.harmonic_moment(row, 50, beta=1 + 1 / jtail.t_hill(row, 100)) for row in x]
    assert_allclose(found, expected, rtol=1e-8)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="no continuous parameter"):
        jtail.optimize_amse(jtail.hill, 1, -1)
    with pytest.raises(ValueError, match="both n and k"):
        jtail.optimize_amse(jtail.mean_of_order_p, 1, -1, k=100)
    with pytest.raises(ValueError, match="rho must lie"):
        jtail.optimize_amse(jtail.mean_of_order_p, 1, 0)


@pytest.mark.slow
def test_lehmers_best_order():
    """The minimum of (Γ(2p − 1)/Γ(p)²)² 4^{−p}, by SciPy's search."""
    assert_allclose(jtail.optimize_amse(jtail.lehmer, 1.0, -1.0).params["p"], 1.400441, 1e-5)
