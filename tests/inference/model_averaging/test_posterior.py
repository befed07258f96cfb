"""The default fit's filter, catalogue and accuracy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jtail
from jtail import models
from jtail.inference.model_averaging import families, kalman, prior
from tests.support import quick_if

X = models.Burr(0.4, -1).sample(1000)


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
def test_the_default_is_accurate_and_honest(model):
    entries = {"hill": jtail.hill, "fit": jtail.fit, "heavy": partial(jtail.fit, assume="heavy")}
    study = jtail.simulate(model, entries, n=1000, runs=1024, replicates=1, seed=5)
    assert study.summary().reff["fit"] > 1 / 1.9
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
