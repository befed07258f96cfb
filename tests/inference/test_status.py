"""Why a sample has no fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtail
from jtail import FitStatus
from tests.support import P

ROWS = {
    FitStatus.OK: P,
    FitStatus.ALL_MISSING: np.full(500, np.nan),
    FitStatus.CONSTANT: np.full(500, 3.0),
    FitStatus.TOO_SMALL: np.r_[P[:10], np.zeros(490)],
    FitStatus.TOO_TIED: np.repeat([1.0, 2.0], 250),
}


@pytest.mark.slow
def test_each_row_has_its_cause():
    x = np.array(list(ROWS.values()))
    assert jtail.fit(x).status.tolist() == list(ROWS)
    x = jnp.asarray(np.vstack([x, np.r_[P[1:], np.inf]]))
    assert jax.jit(lambda x: jtail.fit(x).status)(x).tolist() == [*ROWS, FitStatus.NOT_FINITE]


@pytest.mark.slow
def test_the_causes_of_a_classical_fit():
    x = np.array([P, -P, np.r_[P[:20], -P[20:]]])
    assert jtail.fit(x, 50).status.tolist() == [0, FitStatus.WRONG_SIGN, FitStatus.UNDEFINED]
    outside = jtail.fit(np.array([P, P]), threshold=[2, 99])
    assert outside.status.tolist() == [0, FitStatus.THRESHOLD_OUTSIDE]


def test_a_lone_fit_is_ok():
    status = jtail.fit(P).status
    assert status == FitStatus.OK == 0
    assert isinstance(status, np.integer)
