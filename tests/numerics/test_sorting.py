"""Both routes of the sort under `jit`, against NumPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail.numerics.sorting import sort_descending


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 256), (3, 257), (64, 300), (1000, 400), (1000, 3)])
def test_columns_are_sorted(shape, dtype, x64):
    rng = np.random.default_rng(0)
    x = rng.standard_cauchy(shape).round(1).astype(dtype)
    x[rng.random(shape) < 0.05] = -np.inf
    assert_array_equal(jax.jit(sort_descending)(x), -np.sort(-x, axis=0))


def test_a_wide_batch_under_jit_equals_the_same_on_the_host(x64):
    x = np.random.default_rng(0).pareto(2, (2, 300, 50))
    x[0, 7, 3] = np.nan
    assert_allclose(jax.jit(jax.vmap(jtail.hill))(x), jtail.hill(x), rtol=1e-12)
