"""Estimators that are not in the package."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from tests.support import quick_if

MODEL = models.Burr(0.5, -1)
X = MODEL.order_statistics(40, 32)


@jtail.estimator
def self_tuned(tail):
    return tail.mean_of_order(-1 / tail.log_moment(1))


@jtail.estimator
def jackknife(tail):
    return 2 * tail.at(jtail.hill, scale=0.5) - jtail.hill.on(tail)


@jtail.estimator(static=("order",))
def root_moment(tail, *, order=2):
    return (tail.mean(lambda v: v**order) / jnp.prod(jnp.arange(1, order + 1))) ** (1 / order)


def at_level_20(name):
    v = np.log(X[:, :20] / X[:, 20:21])
    h = v.mean(1)
    return {
        "self_tuned": h * (1 / np.exp(-v / h[:, None]).mean(1) - 1),
        "jackknife": 2 * np.log(X[:, :10] / X[:, 10:11]).mean(1) - h,
        "root_moment": ((v**3).mean(1) / 6) ** (1 / 3),
    }[name]


@pytest.mark.parametrize(
    ("estimator", "variance"),
    [quick_if(False, self_tuned, 4 / 3), (jackknife, 5), (root_moment.bind(order=3), 19 / 9)],
)
def test_one_formula_serves_arrays_simulation_and_theory(estimator, variance):
    expected = at_level_20(estimator.name)
    assert_allclose(estimator(X, 20), expected, rtol=1e-11)
    study = jtail.simulate(MODEL, estimator, n=40, runs=32, replicates=1)
    assert_allclose(study[estimator.name].mean[19], expected.mean(), rtol=1e-11)
    assert_allclose(jtail.asymptotics(estimator, gamma=1.0).variance, variance, rtol=1e-9)


def test_a_formula_may_sort_its_statistics():
    @jtail.estimator
    def middle(tail):
        return jnp.median(jnp.stack(tail.log_moments(3)), axis=0)

    study = jtail.simulate(MODEL, middle, n=40, runs=32, replicates=1)
    assert_allclose(study["middle"].mean, middle(X).mean(0), rtol=1e-11)


def test_mistakes_in_a_declaration_are_named():
    with pytest.raises(TypeError, match="rename that parameter"):
        jtail.estimator(lambda tail, *, k: k)
    with pytest.raises(TypeError, match="static="):
        jtail.estimator(lambda tail, *, order=2: tail.log_moment(order))(X)
