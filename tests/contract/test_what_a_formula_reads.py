"""Formulas that read more than their arguments, or that break the contract."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models

X = models.Pareto(0.5).sample(300)
WEIGHT = 1.0


def weight():
    return WEIGHT


def test_a_global_that_changes_is_read_again(monkeypatch):
    mine = jtail.estimator(lambda tail: weight() * tail.log_moment(1))
    before = mine(X, 100)
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    assert_allclose([mine(X, 100), mine(X)[99]], 2 * before)


def test_an_array_that_is_changed_in_place_is_read_again():
    factors = np.ones(2)
    mine = jtail.estimator(lambda tail: factors[0] * tail.log_moment(1))
    before = mine(X, 100)
    factors[0] = 3
    assert_allclose(mine(X, 100), 3 * before)


@pytest.mark.slow
def test_the_gradient_in_a_vector_that_a_formula_closes_over():
    def blend(c):
        return jtail.estimator(lambda tail: tail.spacing_mean(lambda u: c[0] + c[1] * u))

    c = jnp.array([2.0, -2.0])
    top = np.sort(X)[::-1]
    spacings = np.arange(1, 101) * np.log(top[:100] / top[1:101])
    expected = [spacings.mean(), (spacings * np.arange(1, 101) / 100).mean()]
    assert_allclose(jax.grad(lambda c: blend(c)(X, 100))(c), expected, 1e-4)
    # The variance is γ² (c₀² + c₀c₁ + c₁²/3).
    slopes = jax.grad(lambda c: jtail.asymptotics(blend(c), 0.5).variance)(c)
    assert_allclose(slopes, [0.5, 1 / 6], 1e-3)


def test_an_origin_that_moves_with_the_level():
    @jtail.estimator
    def location_invariant(tail):
        """Fraga Alves (2001): Hill's at k/2, over the origin X_{k+1}."""
        return tail.shifted(lambda t: t.at(jtail.hill, 0.5), 1 - (tail.k + 1) / tail.n)

    with pytest.raises(ValueError, match="q must not depend on k"):
        location_invariant(X, [50, 100])


def test_a_formula_must_return_one_number():
    with pytest.raises(TypeError, match="must return one number"):
        jtail.estimator(lambda tail: tail.log_moments(2))(X, 50)


def test_a_root_needs_a_bracket_or_a_start():
    with pytest.raises(TypeError, match="low and high, or else start"):
        jtail.estimator(lambda tail: tail.root(lambda x: x, 0.0))(X, 50)
    with pytest.raises(TypeError, match="2 unknowns, but 1 equations"):
        jtail.estimator(lambda tail: tail.root(lambda x: x[0], start=[1, 2])[0])(X, 50)


def test_a_root_that_does_not_exist_is_nan():
    assert np.isnan(jtail.estimator(lambda tail: tail.root(lambda x: x**2 + 1, start=0.3))(X, 50))
