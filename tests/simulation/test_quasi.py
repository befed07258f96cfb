"""Quasi-random sampling: the law of a run, the independence of replicates, and the gain."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jtail
from jtail import models
from jtail.models import quasi, sum_quantiles
from jtail.models.quasi import cuts
from jtail.numerics import random
from tests.support import assert_same_study, by_gpu_route, interrupted, quick_if

PARETO = models.Pareto(0.5)
SMALL = {"n": 200, "runs": 1024, "sampling": "quasi"}
KEY = np.array([3, 4], np.uint32)


@given(st.integers(1, 2**63 - 1) | st.integers(1, 300))
def test_the_pieces_cover_every_rank_once(n):
    pieces = cuts(n).pieces
    assert [piece.start for piece in pieces] == [0, *(piece.stop for piece in pieces[:-1])]
    assert pieces[-1].stop == n
    assert min(piece.length for piece in pieces) == 1


def test_a_net_has_one_point_in_each_box(x64):
    dimensions = np.arange(2, dtype=np.uint32)
    runs = jnp.arange(1024, 2048, dtype=jnp.uint32)
    logits = jax.jit(random.sobol_logits, static_argnums=4)(
        KEY, runs, dimensions, random.sobol_directions(dimensions), float
    )
    first, second = np.asarray(jax.nn.sigmoid(logits))
    for across in (1, 8, 32, 1024):
        boxes = zip((first * across) // 1, (second * 1024 / across) // 1, strict=True)
        assert len(set(boxes)) == 1024


@pytest.mark.parametrize("count", [1, 2, 7, 256, quick_if(False, 5000)])
def test_the_tables_match_mpmath(count, x64):
    """The error in probability, over the density: the error in the quantile's logarithm."""
    logits = np.array([[-44.0, -21.3, -3.1, -0.01, 0.4, 2.2, 17.0, 44.0]])
    tables = sum_quantiles.log_sum_table(count), sum_quantiles.log_odds_table(count, count + 1)
    sums, odds = (np.asarray(sum_quantiles.look_up(jnp.array(t), logits))[0] for t in tables)

    def gamma_cdf(y):
        return mpmath.gammainc(count, 0, count * mpmath.exp(y), regularized=True)

    def beta_cdf(y):
        return mpmath.betainc(count, count + 1, 0, 1 / (1 + mpmath.exp(-y)), regularized=True)

    with mpmath.workdps(50):
        for cdf, found in {gamma_cdf: sums, beta_cdf: odds}.items():
            if cdf is beta_cdf and count > 1000:  # mpmath's series does not converge.
                continue
            for logit, y in zip(logits[0], map(mpmath.mpf, found), strict=True):
                assert cdf(y - 1e-9) < 1 / (1 + mpmath.exp(-logit)) < cdf(y + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_run_of_many_replicates_is_a_set_of_independent_exponentials(dtype, x64):
    n = 150
    design = jax.tree.map(jnp.asarray, quasi.design(n, n, np.dtype(dtype)))
    runs = jnp.array([0, 20_005], jnp.uint32)
    keys = random.substream(KEY, jnp.arange(20_000))
    draws = jax.jit(jax.vmap(lambda key: quasi.exponentials(key, runs, n, dtype, design)))(keys)
    for run in np.moveaxis(np.asarray(draws, float), -1, 0):
        assert stats.kstest(run, "expon").pvalue.min() > 0.001 / n
        for first, last in [(0, n), (10, 90), (70, 72), (140, n)]:
            total = run[:, first:last].sum(1)
            assert stats.kstest(total, "gamma", (last - first,)).pvalue > 1e-4
        uniforms = np.exp(-run)
        for moment in (uniforms, (uniforms - 0.5) ** 2):
            correlations = np.corrcoef(moment.T)[np.triu_indices(n, 1)]
            assert np.abs(correlations).max() * len(run) ** 0.5 < 5


@pytest.mark.parametrize(
    "law",
    [
        models.StudentT(3),
        models.Mixture([models.Pareto(1), models.Normal()], [0.3, 0.7]),
        models.from_scipy(stats.uniform(), gamma=-1),
    ],
    ids=repr,
)
def test_order_statistics_have_their_beta_laws(law):
    x = np.array([law.order_statistics(12, seed=j, sampling="quasi") for j in range(1500)])
    for i in (1, 2, 6, 11, 12):
        assert stats.kstest(law.sf(x[:, i - 1]), "beta", (i, 13 - i)).pvalue > 1e-3


def test_replicates_are_independent_and_far_more_precise():
    """On a Pareto law Hill's estimate is a mean of k exponentials, so the truth is known."""
    k = np.array([10, 37, 150])
    study = jtail.simulate(PARETO, jtail.hill, k=k, replicates=600, **SMALL)
    parts = study["hill"].replicates
    means = np.array([part.mean for part in parts])
    squares = np.array([part.rmse**2 for part in parts])
    variance = 0.25 / k
    plain_variances = variance / 1024, variance**2 * (2 + 6 / k) / 1024
    for found, truth, plain in zip((means, squares), (0.5, variance), plain_variances, strict=True):
        assert np.all(plain / found.var(0) > 10)
        assert np.all(stats.ttest_1samp(found - truth, 0).pvalue > 1e-3)
        assert np.all(stats.pearsonr(found[1:], found[:-1]).pvalue > 1e-3)
        intervals = stats.ttest_1samp((found - truth).reshape(120, 5, -1), 0, axis=1)
        assert np.mean(intervals.pvalue > 0.05) > 0.91


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers_or_the_levels(tmp_path):
    whole = jtail.simulate(PARETO, jtail.hill, replicates=2, **SMALL)
    with ThreadPoolExecutor(2) as pool:
        assert_same_study(
            jtail.simulate(PARETO, jtail.hill, replicates=2, executor=pool, **SMALL), whole
        )
    path = tmp_path / "study.jtail"
    with interrupted(lambda plan, task: task == 1):
        jtail.simulate(PARETO, jtail.hill, replicates=2, threads=1, checkpoint=path, **SMALL)
    with pytest.raises(ValueError, match="different settings: sampling"):
        jtail.simulate(PARETO, jtail.hill, n=200, runs=1024, checkpoint=path)
    jtail.simulate(PARETO, jtail.hill, replicates=1, checkpoint=path, **SMALL)
    assert_same_study(jtail.load(path).extend(1), whole)

    x = PARETO.order_statistics(200, 512, sampling="quasi")
    assert_array_equal(PARETO.order_statistics(200, 512, top=71, sampling="quasi"), x[:, :71])
    x = PARETO.order_statistics(200, 1024, sampling="quasi")
    assert_allclose(whole["hill"].replicates[0].mean, jtail.hill(x).mean(0), rtol=1e-12)


@pytest.mark.slow
def test_a_padded_cell_of_a_sweep_is_that_study():
    table = jtail.sweep([PARETO], jtail.hill, n=[70, 200], runs=600, replicates=2, sampling="quasi")
    cell = table[PARETO, 70]
    options = {"n": 70, "runs": 600, "replicates": 2, "sampling": "quasi"}
    assert_same_study(cell, jtail.simulate(PARETO, jtail.hill, seed=cell.seed, **options))


@pytest.mark.slow
def test_the_top_of_a_huge_sample():
    x = PARETO.order_statistics(10**15, 4096, top=3000, sampling="quasi")
    ranks = np.arange(1, 3001)
    assert_allclose((10**15 * x**-2).mean(0), ranks, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-3)])
def test_a_gpu_draws_the_same_values(dtype, rtol, x64):
    def draws(dtype):
        design = jax.tree.map(jnp.asarray, quasi.design(3000, 3000, np.dtype(dtype)))
        return lambda key: quasi.exponentials(key, jnp.arange(64, dtype="u4"), 3000, dtype, design)

    expected = jax.jit(draws(np.float64))(KEY)
    assert_allclose(by_gpu_route(draws(dtype), KEY), expected, rtol=rtol, atol=rtol / 1000)


@pytest.mark.slow
def test_tuning_is_steadier():
    law = models.Burr(0.5, -1)
    options = {"n": 200, "k": 40, "spread": 2, "steps": 60, "test_steps": 40}
    plain = jtail.tune(jtail.harmonic_moment, law, **options)
    even = jtail.tune(jtail.harmonic_moment, law, sampling="quasi", **options)
    assert even.stderr < plain.stderr / 2
    assert abs(even.risk - plain.risk) < 4 * plain.stderr


@pytest.mark.parametrize(
    "law",
    [
        models.ARMAX(0.5, 0.5),
        models.Censored(PARETO, 5.0),
        models.from_sampler(lambda key, n: jax.random.pareto(key, 2, (n,)), gamma=0.5),
    ],
    ids=repr,
)
def test_a_model_that_cannot_use_it_says_so(law):
    with pytest.raises(ValueError, match='use sampling="plain"'):
        jtail.simulate(law, jtail.hill, **SMALL)
    with pytest.raises(ValueError, match='use sampling="plain"'):
        law.order_statistics(10, sampling="quasi")


def test_other_misuses_are_refused():
    with pytest.raises(ValueError, match="sampling must be"):
        jtail.sweep([PARETO], jtail.hill, n=50, sampling="sobol")
    with pytest.raises(ValueError, match="draws its own cases"):
        jtail.tune(lambda p, x: p, lambda key: (0, 0), params=1.0, sampling="quasi")
