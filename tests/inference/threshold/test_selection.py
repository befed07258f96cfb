import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jtail
from jtail import models
from jtail.inference.threshold.bootstrap import danielsson_factor, moment_gap, resample
from jtail.inference.threshold.selection import RULES
from tests.support import SERIES, P, R, quick_if, series

X = models.StudentT(2).sample((4, 250), seed=1)


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.slow
def test_amse_matches_r(name):
    assert jtail.select_k(series(name), "amse") == R[name]["amse_k"]


def literal_samsee(x):
    h, r = (np.r_[np.nan, e(x[x > 0])] for e in (jtail.hill, jtail.moment_ratio))

    def b(k, big):
        return h[k : big + 1].mean() - h[1 : big + 1].mean()

    e = [0] + [
        np.mean([(r[k] + b(k, big) - h[k]) ** 2 for k in range(1, big + 1)])
        for big in range(1, len(h))
    ]
    big = min(
        range(3, len(h) - 2),
        key=lambda K: sum(abs(e[K + j] - e[K]) / abs(j) for j in (-2, -1, 1, 2)),
    )
    return min(range(2, big), key=lambda k: (2 * r[big] - h[big]) ** 2 / k + 4 * b(k, big) ** 2)


def literal_stability(x):
    path = jtail.hill(x[x > 0])
    decimals = next(j for j in range(9) if np.ptp(path.round(j)))
    runs = np.split(np.arange(len(path)), np.flatnonzero(np.diff(path.round(decimals))) + 1)
    longest = max(runs, key=len)
    finer = path[longest].round(decimals + 2)
    values, counts = np.unique(finer, return_counts=True)
    return longest[finer == values[counts == counts.max()].max()].max() + 1


def literal_ks(x):
    x = np.sort(x[x > 0])[::-1]
    levels = np.unique(np.geomspace(10, len(x) - 1, 128).round().astype(int))
    return min(
        levels,
        key=lambda k: (
            stats.kstest(x[:k] / x[k], stats.pareto(1 / np.log(x[:k] / x[k]).mean()).cdf).statistic
        ),
    )


@pytest.mark.parametrize("literal", [literal_samsee, literal_stability, literal_ks])
def test_rules_match_their_definitions(literal):
    assert_array_equal(jtail.select_k(X, literal.__name__[8:]), [literal(row) for row in X])


@pytest.mark.slow
def test_amse_uses_the_estimators_own_variance_and_bias():
    x = models.Burr(1, -1).sample(4000)
    rho = jtail.second_order(x).rho
    ratio = (2 * (1 - rho) ** 2) ** (1 / (1 - 2 * rho))
    assert abs(jtail.select_k(x, estimator=jtail.moment_ratio) - ratio * jtail.select_k(x)) < 4


def test_resamples_are_uniform_and_sorted():
    values = jnp.arange(50.0)[::-1]
    drawn = resample(
        values,
        jnp.float32(40),
        jnp.float32(30),
        30,
        jnp.zeros(2, jnp.uint32),
        jnp.arange(999, dtype=jnp.uint32),
    )
    assert (np.diff(drawn.values, axis=0) <= 0).all()
    assert (
        stats.chisquare(np.bincount(np.int32(drawn.values).ravel(), minlength=50)[10:]).pvalue
        > 0.001
    )


@pytest.mark.parametrize("rho", [quick_if(False, -0.75), -1.5])
@pytest.mark.slow
def test_danielssons_constant_by_simulation(rho):
    """Its square root, which some libraries use, is 39% and 14% too large here."""
    estimators = {"hill": jtail.hill, "gap": jtail.estimator(moment_gap)}
    n = 10**5 if rho > -1 else 10**4
    study = jtail.simulate(
        models.Burr(1, rho), estimators, n=n, k=range(1, 3000), runs=8000, target={"gap": 0}
    )
    hill, gap = study.summary().k
    assert_allclose(hill / gap, danielsson_factor(rho), rtol=0.07)


@pytest.mark.parametrize(("method", "rtol"), [("double_bootstrap", 0.5), ("gomes_bootstrap", 0.25)])
@pytest.mark.slow
def test_a_bootstrap_comes_near_the_optimal_level(method, rtol):
    """Danielsson's estimate of ρ converges as 1/ln n, which leaves its level too high."""
    found = jtail.select_k(models.Burr(1, -1).sample((60, 4000)), method, resamples=64)
    assert_allclose(np.median(found), (2 * 4000**2) ** (1 / 3), rtol=rtol)


@pytest.mark.slow
def test_the_bootstrap_serves_a_reduced_bias_estimator():
    x = models.Burr(1, -1).sample((4, 1000))
    found = jtail.select_k(x, "gomes_bootstrap", estimator=jtail.corrected_hill, resamples=64)
    assert np.median(found) > 2 * (2 * 1000**2) ** (1 / 3)


@pytest.mark.parametrize("method", RULES)
@pytest.mark.slow
def test_every_rule_on_awkward_samples(method):
    x = models.Burr(1, -1).sample(250)
    integers = np.repeat(np.arange(7.0, 13), [2, 3, 5, 15, 80, 10])
    batch = np.stack([x, x[::-1] * 1e250, np.r_[integers, [np.nan] * 135], np.ones(250)])
    with pytest.warns(UserWarning, match="found no level for [12] of"):
        found = jtail.select_k(batch, method, nan_policy="omit")
    assert found[0] == found[1] > 0
    assert 0 <= found[2] < 115
    assert found[3] == 0


@pytest.mark.slow
def test_a_level_chosen_by_amse_ignores_units_and_powers():
    assert len({jtail.select_k(x) for x in (P, P**3, P[::-1] * 1e-4, P * 1e7, P * 1e250)}) == 1


def test_under_jit():
    assert_array_equal(jax.jit(lambda x: jtail.select_k(x, "ks"))(X), jtail.select_k(X, "ks"))
    with pytest.raises(TypeError, match="float32"):
        jax.jit(lambda x: jtail.select_k(x, "samsee"))(X)


def test_failures_are_named():
    with pytest.raises(ValueError, match="'ks' found no level"):
        jtail.select_k(np.ones(250), "ks")
    with pytest.raises(ValueError, match="Hill's estimator alone"):
        jtail.select_k(X, "samsee", estimator=jtail.moment)
    with pytest.raises(ValueError, match="one of 'amse'"):
        jtail.select_k(X, "best")
