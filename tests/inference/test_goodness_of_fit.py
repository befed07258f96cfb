import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jtail
from jtail import models

PARETO = models.Pareto(0.5).sample((200, 1000), seed=0)
EXPONENTIAL = models.Exponential().sample((50, 1000), seed=0)
X = PARETO[0]


def rejected(x, *args, **options):
    return np.mean(jtail.fit(x, *args, **options).goodness_of_fit(resamples=199).pvalue <= 0.05)


def test_the_statistic_and_its_law_are_those_for_an_exponential_with_unknown_scale():
    top = np.sort(X)[-401:]
    excesses = np.log(top[1:] / top[0])
    expected = stats.goodness_of_fit(stats.expon, excesses, known_params={"loc": 0}, rng=0)
    test = jtail.fit(X, 400).goodness_of_fit(resamples=4999)
    assert test.statistic == pytest.approx(expected.statistic)
    assert test.pvalue == pytest.approx(expected.pvalue, abs=0.03)
    assert "The 400 most extreme values may follow a power law" in repr(test)


def test_its_size_and_power():
    assert 0.01 <= rejected(PARETO, 400) <= 0.1
    assert rejected(EXPONENTIAL, 400) >= 0.8
    assert rejected(PARETO) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"k": "ks"},
        {"k": "amse"},
        {"threshold": 2},
        {"k": 200, "estimator": jtail.moment},
        {"k": 100, "estimator": jtail.generalized_pareto_ml},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the test of fit does not apply to 1 of the samples")
def test_its_size_under_other_methods(options):
    """On one sample "amse" chooses k = 1, which cannot be tested. That counts as a rejection."""
    pvalues = jtail.fit(PARETO[:100], **options).goodness_of_fit(resamples=199).pvalue
    assert np.mean(pvalues > 0.05) >= 0.9


def test_mild_rounding_keeps_its_size():
    assert rejected((400 * PARETO[:100]).round(), 200) <= 0.1


@pytest.mark.slow
def test_a_seed_fixes_it_and_a_stored_fit_can_be_tested():
    mine = jtail.estimator(lambda tail: tail.log_moment(1))
    fit = pickle.loads(pickle.dumps(jtail.fit(X, 100, estimator=mine)))
    assert fit.goodness_of_fit(seed=3).pvalue == jtail.fit(X, 100).goodness_of_fit(seed=3).pvalue
    assert fit.goodness_of_fit(seed=3).pvalue != fit.goodness_of_fit(seed=4).pvalue


def test_where_it_does_not_apply():
    with pytest.raises(ValueError, match="are tied"):
        jtail.fit(X.round(), 400).goodness_of_fit()
    with pytest.raises(ValueError, match="does not apply to weighted data"):
        jtail.fit(X, 100, weights=PARETO[1]).goodness_of_fit()
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda x: jtail.fit(x, 100).goodness_of_fit(), X)
    with pytest.warns(UserWarning, match="1 of the samples"):
        pvalues = jtail.fit(np.stack([X, X.round()]), 400).goodness_of_fit().pvalue
    assert np.isnan(pvalues).tolist() == [False, True]
