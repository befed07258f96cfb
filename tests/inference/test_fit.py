from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jtail
from jtail import models
from jtail.inference.model_averaging import families, kalman, prior
from tests.support import P, quick_if, series

X = models.Burr(0.4, -1).sample(1000)


def noted(fit):
    return " ".join(fit.notes)


@jax.numpy_rank_promotion("allow")
def test_the_filter_and_smoother_equal_gaussian_conditioning(x64):
    rng = np.random.default_rng(0)
    y, noise, steps = rng.normal(0, 0.3, (9, 2)), *rng.uniform(0.01, 0.2, (2, 9, 2))
    regressor = y[::-1]
    filtered = kalman.kalman_filter(*map(jnp.asarray, (y, regressor, noise, steps)))
    in_numpy = kalman.kalman_filter(y, regressor, noise, steps)
    smoothed = kalman.kalman_smoother(kalman.Normal(filtered.of_data, filtered.variance), steps)
    for j in range(2):
        walk = kalman.DIFFUSE_VARIANCE + np.minimum.outer(*[steps[:, j].cumsum()] * 2)
        inverse, a, b = np.linalg.inv(walk + np.diag(noise[:, j])), y[:, j], regressor[:, j]
        assert_allclose(smoothed.mean[:, j], walk @ inverse @ a, atol=1e-10)
        assert_allclose(smoothed.variance[:, j], np.diag(walk - walk @ inverse @ walk), atol=1e-10)
        for result in (filtered, in_numpy):
            forms = result.yy[j], result.xy[j], result.xx[j]
            assert_allclose(forms, [a @ inverse @ a, a @ inverse @ b, b @ inverse @ b])
            assert_allclose(result.log_determinant[j], -np.linalg.slogdet(inverse)[1])


def test_the_catalogue_holds_the_local_indices_of_known_laws():
    s, normal = np.exp(-families.LOG_PERIODS), stats.norm()
    index = families.FAMILIES["lognormal"](families.Draws(1)).local_index[:, 0]
    assert_allclose(index / index[0], (ratio := s / normal.pdf(normal.isf(s))) / ratio[0], 1e-9)
    shifted = families.shifted_index(np.full((len(s), 1), 0.5), np.array([3.0]))[:, 0]
    assert_allclose(shifted, 0.5 / (1 + 3 * np.e * s**0.5), rtol=0.05, atol=0.01)
    for assumption in prior.PRIORS:
        assert_allclose(np.exp(prior.assuming(assumption).laws.log_weight).sum(), 1)


@pytest.mark.parametrize(
    "model",
    [models.Burr(1, -1), quick_if(False, models.Pareto(1)), quick_if(False, models.StudentT(3))],
    ids=repr,
)
@pytest.mark.slow
def test_the_default_is_accurate_and_honest(model):
    entries = {"hill": jtail.hill, "fit": jtail.fit, "heavy": partial(jtail.fit, assume="heavy")}
    study = jtail.simulate(model, entries, n=1000, runs=1024, replicates=1, seed=5)
    assert study.summary().reff["heavy"] > 1 / 1.9
    assert study["heavy"].coverage > 0.85
    assert study["fit"].coverage > 0.85


@pytest.mark.slow
@given(unit=st.floats(-200, 200), power=st.floats(0.1, 10), seed=st.integers(0, 99))
def test_units_order_and_powers(unit, power, seed):
    shuffled = np.random.default_rng(seed).permutation(X)
    assert_allclose(
        jtail.fit(shuffled * 10**unit).isf(1e-4), jtail.fit(X).isf(1e-4) * 10**unit, 1e-9
    )
    plain, moved = (jtail.fit(x, assume="heavy") for x in (X, shuffled**power * 10**unit))
    assert_allclose([moved.gamma, moved.stderr], [power * plain.gamma, power * plain.stderr], 1e-9)
    assert moved.k == plain.k


@pytest.mark.slow
def test_batches_jit_and_vmap():
    x = np.stack([X, X**2, np.ones(1000)])
    batch = jtail.fit(x)
    assert_allclose(batch.gamma, [jtail.fit(X).gamma, jtail.fit(X**2).gamma, np.nan])
    assert batch.isf([1e-3, 1e-4]).shape == (3, 2)
    assert_allclose(batch[0].isf(1e-4), jtail.fit(X).isf(1e-4))
    assert "constant" in batch.notes[2][0]
    traced = jax.jit(jax.vmap(jtail.fit))(jnp.asarray(x))
    assert_allclose(traced.gamma, batch.gamma, rtol=2e-3)
    assert_allclose(traced.isf(1e-4), batch.isf(1e-4), rtol=2e-2)
    assert_allclose(jtail.fit(x[:2], [50, 70]).gamma, [jtail.hill(X, 50), 2 * jtail.hill(X, 70)])


@pytest.mark.slow
def test_a_chosen_estimator_and_level():
    fit = jtail.fit(X, 100, estimator=jtail.moment)
    assert_allclose([fit.gamma, fit.threshold], [jtail.moment(X, 100), np.sort(X)[-101]])
    assert_allclose(fit.stderr, np.sqrt((1 + fit.gamma**2) / 100))
    assert_allclose(fit.confidence_interval(0.9), stats.norm(fit.gamma, fit.stderr).interval(0.9))
    fit = jtail.fit(X, 100, estimator=jtail.moment_ratio)
    assert_allclose(fit.isf(1e-4), jtail.weissman_quantile(jtail.moment_ratio, 1e-4)(X, 100))
    error = np.hypot(np.log(1000) * fit.stderr, fit.gamma / 10)
    assert_allclose(
        fit.isf_interval(1e-4), stats.lognorm(error, scale=fit.isf(1e-4)).interval(0.95)
    )
    assert_allclose(fit.expected_shortfall(1e-4), fit.isf(1e-4) / (1 - fit.gamma))
    assert fit.return_level(100, rate=100) == fit.return_level(100, per=100) == fit.isf(1e-4)
    assert jtail.fit(X, "ks").k == jtail.select_k(X, "ks")
    corrected = jtail.fit(X, estimator=jtail.corrected_hill)
    assert_allclose(corrected.gamma, jtail.corrected_hill(X, jtail.select_k(X)))
    assert_allclose(corrected.stderr, corrected.gamma / np.sqrt(corrected.k))


def test_probabilities_quantiles_and_shortfall_agree():
    fit = jtail.fit(X)
    s = np.array([1e-9, 1e-4, fit.k / 1000, 0.7, 0.9505])
    assert_allclose(fit.sf(fit.isf(s)), s, rtol=1e-10)
    assert_allclose(fit.isf([fit.k / 1000, 0.95]), [fit.threshold, np.sort(X)[49]])
    assert_allclose(fit.sf([0, np.inf]), [1, 0])
    for end, rtol in ((1e-3, 1e-7), (0.95, 2e-3)):
        t = np.linspace(0, 60, 20_001)
        mean = integrate.simpson(fit.isf(end * np.exp(-t)) * np.exp(-t), x=t)
        assert_allclose(fit.expected_shortfall(end), mean, rtol=rtol)
    for name, at in (("isf", s), ("sf", fit.isf(s)), ("expected_shortfall", s)):
        low, high = getattr(fit, f"{name}_interval")(at)
        assert (low < getattr(fit, name)(at)).all()
        assert (getattr(fit, name)(at) < high).all()
    assert jtail.fit(X**4).expected_shortfall(1e-3) == np.inf


@pytest.mark.parametrize(
    "model", [models.Burr(0.4, -1), models.LogNormal(), models.Beta(2, 3)], ids=repr
)
@pytest.mark.parametrize(
    "options", [{}, {"k": 100, "estimator": jtail.moment}], ids=["default", "moment"]
)
@pytest.mark.slow
def test_the_curve_is_monotone_invertible_and_joins_the_data(model, options):
    x = model.sample((16, 1000))
    fit, s = jtail.fit(x, **options), np.geomspace(0.9, 1e-12, 200)
    assert (np.diff(fit.isf(s)) >= 0).all()
    assert (fit.endpoint >= np.maximum(x.max(1), fit.isf(1e-30) * (1 - 1e-12))).all()
    one, s = fit[0], s[s > 1e-6]
    assert_allclose(one.sf(one.isf(s)), s, rtol=1e-7)
    assert_allclose(one.isf(one.k / 1000 * np.array([1 - 1e-9, 1 + 1e-9])), one.threshold, 1e-7)
    t = np.linspace(0, 60, 20_001)
    mean = integrate.simpson(one.isf(1e-3 * np.exp(-t)) * np.exp(-t), x=t)
    assert_allclose(one.expected_shortfall(1e-3), mean, rtol=1e-6)
    low, high = one.sf_interval(one.isf(1e-3))
    assert low < 1e-3 < high


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["generalized_pareto_pwm", "moment", "peng", "w_estimator", "pickands"]
)
def test_an_estimator_for_any_gamma_covers_its_own_quantile(name):
    model = models.GeneralizedPareto(-0.25)
    fit = jtail.fit(model.sample((400, 4000)) + 20, 800, estimator=getattr(jtail, name))
    (low, high), truth = fit.isf_interval(1e-3), model.isf(1e-3) + 20
    assert 0.89 < np.mean((low < truth) & (truth < high)) < 0.99
    assert_allclose(np.median(fit.endpoint), 24, rtol=0.02)


def test_a_threshold():
    fit = jtail.fit(X, threshold=3.0)
    assert (fit.k, fit.threshold) == ((X > 3).sum(), 3)
    assert_allclose([fit.gamma, fit.sf(3)], [np.log(X[X > 3] / 3).mean(), (X > 3).mean()])
    lower = jtail.fit(-np.stack([X, X]), threshold=[-3, -1e9], tail="lower")
    assert_allclose(lower.gamma, [fit.gamma, np.nan])


def test_other_tails():
    upper, lower = jtail.fit(X), jtail.fit(-X, tail="lower")
    assert (lower.gamma, lower.threshold) == (upper.gamma, -upper.threshold)
    assert_allclose(lower.isf_interval(1e-4), -np.array(upper.isf_interval(1e-4))[::-1])
    assert_allclose(lower.sf(-50), upper.sf(50))
    assert jtail.fit(X * (-1) ** np.arange(1000), tail="absolute").gamma == upper.gamma


def test_part_of_a_sample():
    whole = jtail.fit(P, 50).isf(1e-4)
    assert_allclose(jtail.fit(P[:100], 50, n=500).isf(1e-4), whole)
    assert_allclose(jtail.fit(iter(np.split(P, 5)), 50).isf(1e-4), whole)
    assert np.isnan(jtail.fit(P[:100], 50, n=500).isf(0.5))
    assert abs(jtail.fit(P[:100], n=500).gamma - 0.5) < 0.1
    padded = jtail.fit(np.r_[P, -P, np.nan], 50)
    assert (padded.n, padded.missing) == (1000, 1)
    assert_allclose(padded.sf(padded.threshold), 0.05)
    assert "Missing values left out: 1" in noted(padded)


def test_the_summary_names_three_exponents_and_the_method():
    fit = jtail.fit(P)
    assert_allclose([fit.gamma, fit.alpha, fit.density_exponent], [0.5, 2, 3], rtol=0.06)
    for words in (
        "extreme value index gamma",
        "tail exponent alpha",
        "density exponent",
        "averaging",
    ):
        assert words in repr(fit)
    assert fit.notes == ()


def test_ties_at_the_top_do_not_crash():
    fit = jtail.fit([1, 2, 3, 9, 9, 9], 2)
    assert (fit.gamma, fit.alpha) == (0, np.inf)
    assert_allclose(fit.confidence_interval(), 0, atol=1e-9)
    assert "Ties" in repr(fit)
    assert "Small sample" in repr(fit)


def test_ties_are_noted_and_rounding_does_little_harm():
    assert "Ties" in noted(jtail.fit(np.repeat([1, 10, 100, 1000], [1000, 100, 10, 1])))
    assert abs(jtail.fit(np.round(5 * P)).gamma - 0.5) < 0.07


@pytest.mark.parametrize(
    "model", [models.Uniform(), models.Normal(), models.LogNormal(), models.Exponential()], ids=repr
)
@pytest.mark.parametrize("n", [300, 10_000])
@pytest.mark.slow
def test_a_light_tail_is_doubted(model, n):
    notes = jtail.fit(model.sample((16, n))).notes
    assert all("may not be heavy" in " ".join(note) for note in notes)


def test_outliers_are_noted_only_when_present():
    x = models.Frechet(0.5).sample((16, 1000))
    assert "outliers" not in str(jtail.fit(x).notes)
    x[:, :3] *= 1e5
    assert all("outliers" in " ".join(note) for note in jtail.fit(x).notes)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("danish", 0.55, 0.8),
        ("nidd", 0.2, 0.45),
        quick_if(False, "rain", 0.1, 0.26),
        ("siemens", 0.2, 0.38),
    ],
)
@pytest.mark.slow
def test_real_data(name, low, high):
    assert low < jtail.fit(series(name), assume="heavy").gamma < high
    least, most = jtail.fit(series(name)).confidence_interval()
    assert least < high
    assert low < most


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jtail.fit([1, 1, 1, 1, 1]), "constant"),
        (lambda: jtail.fit(np.linspace(1, 1.03, 12)), "too small"),
        (lambda: jtail.fit(-P), "0 positive values"),
        (lambda: jtail.fit(np.r_[P, -P], 700), "undefined at k = 700"),
        (lambda: jtail.fit(np.r_[P, np.inf]), r"x\[500\] is infinite"),
        (lambda: jtail.fit(P, 500), "n - 1 = 499"),
        (lambda: jtail.fit(P, tail="left"), "'lower'"),
        (lambda: jtail.fit(P, 9, estimator=jtail.mean_of_order_p.bind(p=[0, 1])), "one value"),
        (lambda: jtail.fit(P).isf(1.5), "must lie in"),
        (lambda: jtail.fit(P).confidence_interval(95), "confidence_level"),
        (lambda: jtail.fit(P).return_level(0.5), "period"),
    ],
)
def test_failures_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
