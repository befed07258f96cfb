import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models


@pytest.mark.slow
def test_it_reaches_the_optimum_of_a_grid_search():
    laws, weights, grid = (
        [models.Burr(0.25, -1), models.Burr(0.5, -1)],
        [1, 3],
        np.linspace(-1, 0.99, 32),
    )
    risk = 0
    for law, weight in zip(laws, weights, strict=True):
        study = jtail.simulate(
            law, jtail.mean_of_order_p.bind(p=grid), n=300, k=30, runs=20_000, seed=1
        )
        risk += weight / 4 * (study["mean_of_order_p"].rmse / law.gamma) ** 2
    tuned = jtail.tune(jtail.mean_of_order_p, laws, weights=weights, n=300, k=30, test_steps=400)
    assert np.interp(tuned.params["p"], grid, risk) < risk.min() + tuned.stderr
    assert abs(tuned.risk - risk.min()) < 4 * tuned.stderr
    assert abs(tuned.initial_risk - np.interp(0, grid, risk)) < 4 * tuned.initial_stderr


@pytest.mark.slow
def test_contamination_moves_beta_above_1_and_beats_hill():
    dirty = models.Contaminated(models.Pareto(0.5), models.Pareto(3), count=6)
    tuned = jtail.tune(jtail.harmonic_moment, dirty, n=100, k=[20, 60, 99], spread=2, steps=150)
    assert tuned.params["beta"] > 1.2
    assert tuned.initial_risk - tuned.risk > 10 * tuned.gain_stderr
    assert tuned.k.tolist() == [99] * 5
    study = jtail.simulate(dirty, {"hill": jtail.hill, "tuned": tuned.estimator}, n=100, seed=9)
    assert study.summary().reff["tuned"] > 1.1


@pytest.mark.slow
def test_one_gamma_warns_and_the_region_holds():
    with pytest.warns(UserWarning, match="gamma hardly varies"):
        tuned = jtail.tune(jtail.mean_of_order_p, models.Burr(0.25, -0.25), n=100, k=60, steps=200)
    assert 1.8 < tuned.params["p"] < 2


def test_any_pytree_optimiser_and_bounds():
    def shrunk(params, x):
        return params["factor"][0] * jtail.hill(x, 9) + 0 * params["factor"][1]

    start = {"factor": (1.5, jnp.array(7.0))}
    options = {"spread": 2, "optimizer": optax.sgd(0.02), "bounds": (0, 5)}
    with pytest.warns(UserWarning, match="'factor.1' has no gradient"):
        tuned = jtail.tune(shrunk, models.Pareto(1), n=10, params=start, **options)
    assert_allclose(tuned.params["factor"], [0.9, 5], atol=0.01)  # k/(k + 1) is best
    assert abs(tuned.risk - 0.1) < 4 * tuned.stderr


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="not from a grid"):
        jtail.tune(jtail.mean_of_order_p.bind(p=[0, 1]), models.Pareto(1), n=10)
    with pytest.raises(ValueError, match="one weight for each"):
        jtail.tune(jtail.mean_of_order_p, [models.Pareto(1)], weights=[1, 2], n=10)
    with pytest.raises(TypeError, match="params="):
        jtail.tune(lambda params, x: x[:, 0], models.Pareto(1), n=10)
