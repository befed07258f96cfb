import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

from jtail.data import checks
from jtail.numerics import elementary, random


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_against_numpy(dtype, x64):
    info = np.finfo(dtype)
    wide = np.geomspace(info.tiny * 1e10, info.max / 10, 5001).astype(dtype)
    wide = np.r_[wide, np.linspace(0.3, 3, 5001, dtype=dtype)]
    small = np.r_[np.linspace(-70, 70, 5001), np.geomspace(1e-20, 1, 500)].astype(dtype)
    for name, x in (("log", wide), ("log1p", np.r_[wide, -wide[wide < 1]]), ("expm1", small)):
        found = jax.jit(getattr(elementary, name))(x)
        assert found.dtype == dtype
        assert_allclose(found, getattr(np, name)(x.astype(np.longdouble)), rtol=4 * info.eps)


def test_the_exponential_against_numpy(x64):
    z = np.linspace(-600, 600, 5001)
    assert_allclose(elementary.moderate_exp(z), np.exp(z.astype(np.longdouble)), rtol=1e-15)


def test_edges_of_the_logarithm():
    found = elementary.log(jnp.array([0, -1, jnp.inf, jnp.nan, 1]))
    assert_array_equal(found, [-np.inf, np.nan, np.inf, np.nan, 0])


@pytest.mark.parametrize(("a", "b"), [(1e300, 1e-300), (1.7e308, 1.6e308), (3 + 4e-16, 3), (1, 7)])
def test_log_ratio(a, b, x64):
    with mpmath.workdps(40):
        expected = float(mpmath.log(mpmath.mpf(a) / b))
    assert_allclose(elementary.log_ratio(jnp.float64(a), jnp.float64(b)), expected, rtol=1e-15)


@pytest.mark.parametrize("p", [0.0, 1e-9, 0.1, 0.2, -3.0])
def test_box_cox_derivatives(p, x64):
    function = lambda p: elementary.box_cox(p, jnp.float64(2))  # noqa: E731
    for order in range(3):
        expected = mpmath.quad(lambda v, order=order: v**order * mpmath.exp(p * v), [0, 2])
        assert_allclose(function(jnp.float64(p)), float(expected), rtol=1e-13)
        function = jax.grad(function)


def test_threefry_is_the_hash_that_jax_uses():
    key, counters = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.arange(8, dtype=jnp.uint32) * 999
    found = jnp.concatenate(random.threefry(key, counters[:4], counters[4:]))
    assert_array_equal(found, threefry_2x32(key, counters))


def test_a_key_and_an_int_are_the_same_seed():
    assert_array_equal(checks.seed_words(jax.random.key(42)), checks.seed_words(42))
    with pytest.raises(ValueError, match="seed must be"):
        checks.seed_words(-1)


@pytest.mark.parametrize(("dtype", "small"), [(np.float32, 1e-44), (np.float64, 3e-320)])
def test_log_ratio_of_subnormal_numbers(dtype, small, x64):
    """A GPU keeps them, where a CPU reads them as 0."""
    values = np.array([1, small, 3 * small, np.finfo(dtype).tiny], dtype)
    logs = np.log(values.astype(np.longdouble))
    found = elementary.log_ratio(values[:, None], values)
    assert_allclose(found, logs[:, None] - logs, rtol=1e-6)
