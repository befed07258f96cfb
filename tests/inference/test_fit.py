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
from jtail.inference import averaging, blocks
from tests.support import P, series

X = models.Burr(0.4, -1).sample(1000)


def noted(fit):
    return " ".join(fit.notes)


def test_the_filter_equals_generalised_least_squares(x64):
    rng, c = np.random.default_rng(0), jax.tree.map(lambda a: a[::7], averaging.scenarios())
    y, noise, position = rng.normal(0, 0.2, 9), rng.uniform(0.01, 0.2, 9), np.linspace(-5, -0.2, 9)
    with jax.numpy_rank_promotion("allow"):
        found = averaging._filter(y, blocks.Blocks(y, noise, position, 100), c)
        bias, walk = (
            f(position[:, None], c) for f in (averaging.smooth_bias, averaging._walk_variance)
        )
        rise = np.array(averaging._rise(position[:, None], c))
    offsets = []
    for j, (f, w) in enumerate(zip(np.array(bias).T, np.array(walk).T, strict=True)):
        # The walk starts vaguely at the body, and ln γ is where it ends.
        shared = averaging._VAGUE + w[-1] - np.maximum.outer(w, w)
        spread = shared + np.diag(noise) + np.exp(2 * c.log_amplitude_spread[j]) * np.outer(f, f)
        link, rest = averaging._VAGUE + w[-1] - w, y - c.amplitude[j] * f - rise[:, j]
        assert_allclose(found[0][j], link @ np.linalg.solve(spread, rest), atol=1e-8)
        assert_allclose(
            found[1][j], averaging._VAGUE + w[-1] - link @ np.linalg.solve(spread, link), atol=1e-8
        )
        offsets.append(found[3][j] - stats.multivariate_normal(cov=spread).logpdf(rest))
    assert np.ptp(offsets) < 1e-7


@pytest.mark.parametrize(
    "model", [models.Pareto(1), models.Burr(1, -1), models.StudentT(3)], ids=repr
)
def test_the_default_is_accurate_and_honest(model):
    study = jtail.simulate(model, [jtail.hill, jtail.fit], n=1000, runs=1024, replicates=1, seed=5)
    assert study.summary().reff["fit"] > 1 / 1.9
    assert study["fit"].coverage > 0.85


@given(unit=st.floats(-200, 200), power=st.floats(0.1, 10), seed=st.integers(0, 99))
def test_units_order_and_powers(unit, power, seed):
    plain, moved = (
        jtail.fit(X),
        jtail.fit(np.random.default_rng(seed).permutation(X) ** power * 10**unit),
    )
    assert_allclose([moved.gamma, moved.stderr], [power * plain.gamma, power * plain.stderr], 1e-9)
    assert moved.k == plain.k


def test_batches_jit_and_vmap():
    x = np.stack([X, X**2, np.ones(1000)])
    batch = jtail.fit(x)
    assert_allclose(batch.gamma, [jtail.fit(X).gamma, 2 * jtail.fit(X).gamma, np.nan])
    assert batch.isf([1e-3, 1e-4]).shape == (3, 2)
    assert_allclose(batch[0].isf(1e-4), jtail.fit(X).isf(1e-4))
    assert "constant" in batch.notes[2][0]
    traced = jax.jit(jax.vmap(jtail.fit))(jnp.asarray(x))
    assert_allclose(traced.gamma, batch.gamma, rtol=2e-3)
    assert_allclose(traced.isf(1e-4), batch.isf(1e-4), rtol=2e-2)
    assert_allclose(jtail.fit(x[:2], [50, 70]).gamma, [jtail.hill(X, 50), 2 * jtail.hill(X, 70)])


def test_a_chosen_estimator_and_level():
    fit = jtail.fit(X, 100, estimator=jtail.moment)
    assert_allclose([fit.gamma, fit.threshold], [jtail.moment(X, 100), np.sort(X)[-101]])
    assert_allclose(fit.stderr, np.sqrt((1 + fit.gamma**2) / 100))
    assert_allclose(fit.confidence_interval(0.9), stats.norm(fit.gamma, fit.stderr).interval(0.9))
    assert_allclose(fit.isf(1e-4), jtail.weissman_quantile(jtail.moment, 1e-4)(X, 100))
    error = np.hypot(np.log(1000) * fit.stderr, fit.gamma / 10)
    assert_allclose(
        fit.isf_interval(1e-4), stats.lognorm(error, scale=fit.isf(1e-4)).interval(0.95)
    )
    assert_allclose(fit.expected_shortfall(1e-4), fit.isf(1e-4) / (1 - fit.gamma))
    assert fit.return_level(100, rate=100) == fit.isf(1e-4)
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
    [("danish", 0.55, 0.8), ("nidd", 0.2, 0.45), ("rain", 0.1, 0.26), ("siemens", 0.2, 0.38)],
)
def test_real_data(name, low, high):
    assert low < jtail.fit(series(name)).gamma < high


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
