import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jtail
from jtail import models

LAWS = [
    (models.Pareto(0.5), stats.pareto(2)),
    (models.Frechet(0.25), stats.invweibull(4)),
    (models.Burr(0.5, -2), stats.burr12(4, 0.5)),
    (models.LogLogistic(0.5), stats.fisk(2)),
    *((models.GeneralizedPareto(g), stats.genpareto(g)) for g in (0.5, 0, -0.5)),
    *((models.GeneralizedExtremeValue(g), stats.genextreme(-g)) for g in (2, 1, 0.5, 0, -0.5)),
    *((models.StudentT(df), stats.t(df)) for df in (1, 2.5, 4)),
    (models.HalfCauchy(), stats.halfcauchy()),
    (models.Exponential(), stats.expon()),
    (models.Weibull(0.5), stats.weibull_min(0.5)),
    (models.Uniform(), stats.uniform()),
    (models.Normal(), stats.norm()),
    (models.LogNormal(2), stats.lognorm(2)),
    (models.Gamma(0.5), stats.gamma(0.5)),
    (models.Beta(2, 3), stats.beta(2, 3)),
    (models.from_scipy(stats.invgamma(2, loc=-3), gamma=0.5), stats.invgamma(2, loc=-3)),
    (models.from_quantile(isf=lambda s: jnp.power(s, -0.5), gamma=0.5), stats.pareto(2)),
]
S = np.array([1e-6, 1e-3, 0.2, 0.7, 0.999])


def assert_follows(values, cdf):
    assert stats.kstest(np.ravel(values), cdf).pvalue > 1e-3


@pytest.mark.parametrize(("model", "law"), LAWS, ids=lambda m: repr(m)[:40].partition(" object")[0])
def test_quantiles_match_scipy(model, law, x64):
    assert model.is_traceable
    assert_allclose(model.isf(jnp.asarray(S)), law.isf(S), rtol=2e-9)
    assert_allclose(model.sf(law.isf(S)), S, rtol=1e-8)


@pytest.mark.parametrize("model", [m for m, _ in LAWS if m.second_order], ids=repr)
def test_true_second_order_and_scale(model):
    """ln U(t) = ln C + γ ln t + γ β₂ t^ρ/ρ + …"""
    rho, beta = model.second_order
    t = 1e4 ** (-1 / rho)
    departure = np.log(model.isf(1 / t) / (model.scale * t**model.gamma))
    assert_allclose(departure, model.gamma * beta * t**rho / rho, rtol=2e-2)


def test_log_gamma_and_the_positive_half():
    assert_allclose(
        np.log(models.LogGamma(0.5, 2).isf(jnp.asarray(S))), stats.gamma(2).isf(S) / 2, 1e-4
    )
    assert_allclose(models.StudentT(1).positive_second_order, models.HalfCauchy().second_order)


MIXED = models.Mixture([models.Pareto(0.5), models.StudentT(1), models.Uniform()], [2, 1, 1])


def mixed_cdf(x):
    return stats.pareto(2).cdf(x) / 2 + stats.cauchy.cdf(x) / 4 + stats.uniform.cdf(x) / 4


@pytest.mark.parametrize(
    ("model", "cdf"),
    [
        (models.Burr(0.5, -2), stats.burr12(4, 0.5).cdf),
        (models.StudentT(4), stats.t(4).cdf),
        (MIXED, mixed_cdf),
        (models.from_scipy(stats.triang(0.3), gamma=-0.5), stats.triang(0.3).cdf),
        (models.from_scipy(stats.Normal(), gamma=0), stats.norm.cdf),
        (models.from_quantile(stats.t(3).ppf, gamma=1 / 3), stats.t(3).cdf),
        (
            models.from_sampler(lambda key, n: jax.random.cauchy(key, (n,)), gamma=1),
            stats.cauchy.cdf,
        ),
        (
            models.from_sampler(lambda r, n: r.pareto(2, n), gamma=0.5, library="numpy"),
            stats.lomax(2).cdf,
        ),
    ],
)
def test_order_statistics_have_the_right_law(model, cdf):
    top = model.order_statistics(20, 2000, seed=1)
    assert (np.diff(top) <= 0).all()
    for i in (1, 7, 20):
        assert_follows(cdf(top[:, i - 1]), stats.beta(21 - i, i).cdf)
    assert_follows(model.sample((2000, 20), seed=1), cdf)
    study = jtail.simulate(model, jtail.pickands, n=20, runs=2000, replicates=1, seed=1)
    assert_allclose(study["pickands"].mean[15], jtail.pickands(top, 16).mean(), rtol=1e-9)


def test_the_top_does_not_depend_on_how_much_is_drawn():
    model = models.Frechet(1)
    few, many = model.order_statistics(10**6, 3, top=5), model.order_statistics(10**6, 40, top=50)
    assert_allclose(few, many[:3, :5], rtol=1e-14)
    single = model.order_statistics(10**6, 3, top=5, seed=jax.random.key(0))
    assert single.dtype == jnp.float32
    assert_allclose(single, few, rtol=1e-5)


def test_mixture_quantiles():
    assert MIXED.gamma == 1
    assert_allclose(1 - mixed_cdf(MIXED.isf(S)), S, rtol=1e-8)


@pytest.mark.slow
def test_outliers():
    fixed = models.Contaminated(models.Uniform(), 50.0, count=3)
    assert_array_equal((fixed.order_statistics(20, 100) == 50).sum(1), 3)
    assert_array_equal(fixed.sample(20) == 50, np.arange(20) >= 17)
    random = models.Contaminated(models.Uniform(), models.Pareto(1), fraction=0.1)
    counts = (random.order_statistics(20, 4000) > 1).sum(1)
    assert_allclose([counts.mean(), counts.var()], [2, 1.8], rtol=0.06)
    assert (fixed.gamma, fixed.isf(0.25)) == (-1, pytest.approx(0.75))


def test_samples_can_be_differentiated():
    def log_total(gamma):
        return jnp.log(models.Pareto(gamma).order_statistics(100, seed=0)).sum()

    assert_allclose(jax.grad(log_total)(0.5), log_total(0.5) / 0.5, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: models.Pareto(0), ValueError, "gamma must lie"),
        (lambda: models.Burr(1, 0.5), ValueError, "rho must lie"),
        (lambda: models.Frechet([1, 2]), ValueError, "one number"),
        (lambda: jax.jit(models.Gamma)(3.0), TypeError, "cannot be traced"),
        (lambda: models.Pareto(1).isf(2), ValueError, "s must lie"),
        (lambda: models.Pareto(1).order_statistics(5, top=6), ValueError, "at most n"),
        (lambda: setattr(models.Pareto(1), "gamma", 2), AttributeError, "cannot be changed"),
        (lambda: models.Mixture([MIXED], [1]), TypeError, "cannot be mixed"),
        (lambda: models.Contaminated(models.Uniform(), 9, count=5).sample(5), ValueError, "exceed"),
        (lambda: models.from_quantile(lambda q: q**-0.5, gamma=0.5), ValueError, "swap"),
        (lambda: models.from_scipy(stats.t, gamma=1), TypeError, "parameters set"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
