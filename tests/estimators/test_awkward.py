"""Inputs that break tail estimators elsewhere."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jtail
from tests.estimators.literal import Literal
from tests.support import P


@pytest.mark.parametrize("factor", [1e-4, 1e7, 1e250])
def test_units(factor):
    assert_allclose(
        jtail.hill(np.random.default_rng(0).permutation(P) * factor), jtail.hill(P), 1e-12
    )


@given(st.floats(0.01, 50))
def test_a_power_scales_hill(power):
    assert_allclose(jtail.hill(P**power), power * jtail.hill(P), rtol=1e-10)


@given(st.lists(st.floats(1e-30, 1e30), min_size=2, max_size=60), st.floats(-3, 3))
def test_hill_is_not_negative_and_h_p_stays_below_1_over_p(values, p):
    assert (jtail.hill(values) >= 0).all()
    assert (p * jtail.mean_of_order_p(values, p=p) <= 1 + 1e-12).all()


def test_a_shift_moves_hill_alone():
    assert jtail.hill(P + 100, 50) < jtail.hill(P, 50) / 5
    for e in (
        jtail.port(jtail.hill),
        jtail.pickands,
        jtail.generalized_pareto_pwm,
        jtail.w_estimator,
    ):
        assert_allclose(e(P + 100, 50), e(P, 50), rtol=1e-10)
        assert_allclose(e(P - 100, 50), e(P, 50), rtol=1e-10)


@pytest.mark.parametrize("rest", [np.zeros(500), -P])
def test_values_that_are_not_positive(rest):
    x = np.r_[P, rest]
    assert_allclose(jtail.hill(x, 50), jtail.hill(P, 50), rtol=1e-14)
    assert np.array_equal(np.isnan(jtail.hill(x)), np.arange(1, 1000) >= 500)
    assert_allclose(jtail.weissman_probability(value=P[50])(x, 50), 50 / 1000)
    assert_allclose(jtail.second_order(x), jtail.second_order(P), rtol=1e-9)


def test_only_the_top_of_a_sample():
    quantile = jtail.weissman_quantile(probability=1e-4, second_order=jtail.SecondOrder(-1, 1))
    assert_allclose(quantile(P[:100], 50, n=500), quantile(P, 50), rtol=1e-14)
    with pytest.raises(ValueError, match="less than the 100 values"):
        quantile(P[:100], 50, n=60)


def test_a_missing_value():
    x = np.stack([P, P])
    x[1, 7] = np.nan
    quantile = jtail.weissman_quantile(probability=1e-3)
    for call in (quantile, lambda x, k, **o: jax.jit(lambda x: quantile(x, k, **o))(x)):
        assert_allclose(call(x, 50), [quantile(P, 50), np.nan], rtol=1e-5)
        expected = [quantile(P, 50), quantile(np.delete(P, 7), 50)]
        assert_allclose(call(x, 50, nan_policy="omit"), expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"x\[1, 7\] is missing"):
        jtail.hill(x, nan_policy="raise")


def test_masked_and_nullable_entries_are_missing():
    expected = jtail.hill(P[1:], 50)
    column = pd.Series([pd.NA, *P[1:]], dtype="Float64")
    for x in (np.ma.masked_greater(P, P[1]), column, [None, *P[1:]]):
        assert np.isnan(jtail.hill(x, 50))
        assert jtail.hill(x, 50, nan_policy="omit") == expected
    frame = pd.DataFrame({"a": column, "b": P})
    assert_allclose(jtail.hill(frame, 50, axis=0, nan_policy="omit"), [expected, jtail.hill(P, 50)])


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
def test_an_infinity(infinity):
    x = np.stack([P, P])
    x[1, 3] = infinity
    with pytest.raises(ValueError, match=r"x\[3, 1\] is infinite"):
        jtail.hill(x.T, axis=0)
    assert_allclose(jax.jit(lambda x: jtail.hill(x, 50))(x), [jtail.hill(P, 50), np.nan], rtol=1e-5)


def test_ties_at_the_top():
    assert jtail.hill([1, 2, 3, 9, 9, 9], 2) == 0
    assert np.isnan(jtail.moment([1, 2, 3, 9, 9, 9], 3))


@pytest.mark.parametrize("k", [0, 500, 2.5, -1, [10, 600], np.nan, []])
def test_a_bad_level(k):
    with pytest.raises(ValueError, match="from 1 to n - 1 = 499"):
        jtail.hill(P, k)


def test_a_level_does_not_depend_on_the_others():
    assert jtail.moment(P, [100])[0] == jtail.moment(P, [100, 499])[0] == jtail.moment(P)[99]


@pytest.mark.parametrize("p", [1e-17, 1e-14, 0.0])
def test_p_near_zero(p, x64):
    assert_allclose(jtail.mean_of_order_p(P, 50, p=p), jtail.hill(P, 50), rtol=1e-13)
    m1, m2 = (float(Literal(P).m(50, j)) for j in (1, 2))
    assert_allclose(jax.grad(lambda p: jtail.mean_of_order_p(P, 50, p=p))(p), m2 / 2 - m1**2, 1e-11)


@pytest.mark.parametrize("p", [-50, 50])
@pytest.mark.parametrize("rows", [1, 16])
def test_extreme_p_on_a_vast_range(p, rows):
    x, levels = np.geomspace(1e-100, 1e100, 500), [1, 40, 499]
    expected = [float(Literal(x).mean_of_order_p(k, mpmath.mpf(p))) for k in levels]
    assert_allclose(jtail.mean_of_order_p(np.tile(x, (rows, 1)), levels, p=p)[0], expected, 1e-11)


def test_a_true_overflow_is_undefined_at_that_level_alone():
    x = [1e100, 1e-100, 0.99e-100, 0.98e-100]
    found = jtail.mean_of_order_p(x, p=-50)
    assert np.isnan(found[0])
    assert_allclose(found[1:], [float(Literal(x).mean_of_order_p(k, -50)) for k in (2, 3)], 1e-11)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jtail.hill(P, kk=5), TypeError, "no parameter 'kk'"),
        (lambda: jtail.averaged(jtail.hill)(P, uu=5), TypeError, "no parameter 'uu'"),
        (lambda: jtail.mean_of_order_p(P), TypeError, "needs p"),
        (lambda: jtail.mean_of_order_p(P, p=np.nan), ValueError, "p must lie"),
        (lambda: jtail.mean_of_order_p(P, p="1"), TypeError, "real number"),
        (lambda: jtail.corrected_hill(P, form="cubic"), ValueError, "one of 'linear'"),
        (lambda: jtail.corrected_hill(P, second_order=(-1, 1)), TypeError, "SecondOrder"),
        (lambda: jtail.corrected_hill(P, second_order=jtail.SecondOrder(1, 1)), ValueError, "rho"),
        (
            lambda: jtail.weighted_hill(P, second_order=jtail.SecondOrder([-1, -2], 1)),
            ValueError,
            "batch",
        ),
        (lambda: jtail.averaged(jtail.hill, u=1), ValueError, r"\[0, 1\)"),
        (lambda: jtail.averaged(np.mean), TypeError, "must be an estimator"),
        (lambda: jtail.port(jtail.pareto_pwm_scale), ValueError, "estimator of gamma"),
        (
            lambda: jtail.averaged(jtail.harmonic_moment, [0.3, 0.5])(P, beta=[1, 2, 3]),
            ValueError,
            "broadcast",
        ),
        (lambda: jtail.hill(P, nan_policy="drop"), ValueError, "'omit'"),
        (lambda: jtail.hill(3.0), ValueError, "single number"),
        (lambda: jtail.hill(P[:, None]), ValueError, "at least 2 values"),
        (lambda: jtail.hill(["1", "2"]), TypeError, "real numbers"),
        (lambda: jtail.hill(P * 1j), TypeError, "real numbers"),
        (lambda: jtail.hill([[1, 2], [3]]), TypeError, "pad with NaN"),
        (lambda: jax.jit(jtail.hill)(jnp.asarray(P), 2.0), TypeError, "integer dtype"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
