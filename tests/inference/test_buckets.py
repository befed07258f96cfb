"""Histograms, against SciPy's multinomial likelihood and simulated latencies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jtail
from jtail import models
from tests.support import quick_if

EDGES = {
    "even": np.r_[np.arange(10, 501, 10), np.inf],
    "decimal": np.r_[np.outer(10 ** np.arange(1, 5), np.arange(1, 10)).ravel(), np.inf],
    "doubling": np.r_[2.0 ** np.arange(3, 10), np.inf],
}
DECIMAL = EDGES["decimal"]
ML = jtail.generalized_pareto_ml


def histogram(edges, n, runs=None, law=None):
    sf = np.r_[1, (law or models.Pareto(0.4)).sf(edges / 8)]
    return np.random.default_rng(0).multinomial(n, -np.diff(sf), runs)


COUNTS = histogram(DECIMAL, 10**6)


@pytest.mark.slow
def test_a_million_latencies():
    fit = jtail.fit(DECIMAL, counts=COUNTS, binned=True)
    assert_allclose([fit.gamma, fit.isf(1e-3)], [0.4, 126.8], rtol=0.02)
    assert fit.isf_interval(1e-3) == (100, 200)  # Inside the data, only the bucket is known.
    assert fit.sf(50) == pytest.approx(COUNTS[DECIMAL > 50].sum() / 10**6)
    assert fit.sf(fit.isf(1e-3)) == pytest.approx(1e-3)
    low, high = fit.expected_shortfall_interval(1e-3)
    assert low < 126.8 / 0.6 < high
    assert fit.notes == ()
    assert len(fit.plot().axes) == 3
    assert any("binned=True" in n for n in jtail.fit(DECIMAL[:-1], counts=COUNTS[:-1]).notes)


@pytest.mark.parametrize("kind", EDGES)
@pytest.mark.parametrize("n", [5000, quick_if(False, 10**6)])
def test_the_intervals_cover(kind, n):
    s = np.array([0.05, 30 / n, 0.1 / n])
    for law, options in [(models.Burr(0.4, -1), {}), (models.Pareto(0.4), {"threshold": 20})]:
        counts = histogram(EDGES[kind], n, 200, law)
        fit = jtail.fit(EDGES[kind], counts=counts, binned=True, **options)
        low, high = fit.confidence_interval()
        assert np.mean((low <= 0.4) & (high >= 0.4)) >= 0.88
        low, high = fit.isf_interval(s)
        assert (np.mean((low <= 8 * law.isf(s)) & (high >= 8 * law.isf(s)), 0) >= 0.88).all()


@pytest.mark.parametrize("gamma", [0.4, quick_if(False, -0.2)])
def test_the_multinomial_likelihood(gamma):
    edges = np.r_[np.arange(0.0, 31, 2), np.inf]
    counts = np.histogram(stats.genpareto.rvs(gamma, scale=5, size=3000, random_state=0), edges)[0]

    def loss(shape, scale):
        chances = -np.diff(stats.genpareto.sf(edges[2:] - 4, shape, scale=scale))
        return -stats.multinomial.logpmf(counts[2:], counts[2:].sum(), chances)

    tight = {"xatol": 1e-9, "fatol": 1e-12}
    best = optimize.minimize(lambda p: loss(*p), [0.1, 5], method="Nelder-Mead", options=tight).x
    fit = jtail.fit(edges, counts=counts, binned=True, threshold=4, estimator=ML)
    assert_allclose([fit.gamma, fit.scale], best, rtol=1e-5)

    pareto = optimize.minimize_scalar(lambda g: loss(g, 4 * g), bounds=(0.2, 3), method="bounded").x
    fit = jtail.fit(edges, counts=counts, binned=True, threshold=3.1)  # It moves up to an edge.
    assert_allclose([fit.gamma, fit.threshold, fit.k], [pareto, 4, counts[2:].sum()], rtol=1e-4)


@pytest.mark.slow
def test_the_order_of_the_rows_repeated_edges_and_the_lower_tail():
    expected = jtail.fit(DECIMAL, counts=COUNTS, binned=True).gamma
    halves = np.r_[COUNTS // 2, COUNTS - COUNTS // 2]
    twice = jtail.fit(np.tile(DECIMAL, 2)[::-1], counts=halves[::-1], binned=True)
    mirrored = np.r_[-DECIMAL[-2::-1], np.inf]
    lower = jtail.fit(mirrored, counts=COUNTS[::-1], binned=True, tail="lower")
    assert_allclose([twice.gamma, lower.gamma], expected, rtol=1e-9)
    assert lower.isf_interval(1e-3) == (-200, -100)


@pytest.mark.slow
def test_a_long_table_of_histograms():
    coarse = EDGES["doubling"]
    tables = {"a": (DECIMAL, COUNTS), "b": (coarse, histogram(coarse, 10**4))}
    edges, counts = np.hstack(list(tables.values()))
    labels = np.repeat(["a", "b"], [len(DECIMAL), len(coarse)])
    fits = jtail.fit(edges, counts=counts, binned=True, by=labels)
    for label, (edges, counts) in tables.items():
        alone = jtail.fit(edges, counts=counts, binned=True)
        assert_allclose([fits[label].gamma, fits[label].n], [alone.gamma, alone.n])
        assert fits[label].missing == 0


def test_a_tail_that_ends_is_not_taken_for_a_heavy_one():
    counts, edges = np.histogram(np.random.default_rng(0).random(10**5), np.arange(0, 3, 0.1))
    assert jtail.fit(edges, counts=counts, binned=True).heavy_probability < 0.05


@pytest.mark.slow
def test_under_jit():
    fit = jax.jit(lambda edges, counts: jtail.fit(edges, counts=counts, binned=True))
    assert_allclose(fit(jnp.asarray(DECIMAL), jnp.asarray(COUNTS)).isf(1e-3), 127.7, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": None}, "needs counts="),
        ({"binned": False}, "pass binned=True"),
        ({"threshold": 50, "estimator": jtail.moment}, "hill, generalized_pareto_ml and the"),
        ({"k": "amse"}, "give one of the edges as threshold="),
        ({"tail": "absolute"}, "no absolute values"),
        ({"censored": DECIMAL > 500}, "open last bucket"),
        ({"counts": np.where(DECIMAL < 30, 500, 0)}, "too few buckets"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jtail.fit(DECIMAL, **{"counts": COUNTS, "binned": True} | options)
