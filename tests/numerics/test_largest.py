"""Finding the top of a long sample under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtail
from jtail.numerics.sorting import largest
from tests.support import python, quick_if


@pytest.mark.parametrize(
    ("length", "count"), [(5003, 40), quick_if(False, 4096, 1), quick_if(False, 3000, 187)]
)
def test_against_a_sort(length, count):
    rng = np.random.default_rng(0)
    rising = np.arange(length) - 10.0
    mostly_missing = np.where(rng.random(length) < 0.003, rising, -np.inf)
    columns = rng.normal(size=length), rising, -rising, rng.integers(3, size=length), mostly_missing
    x = np.stack(columns, 1).astype(np.float32)
    assert_array_equal(jax.jit(largest, static_argnums=1)(x, count), -np.sort(-x, 0)[:count])


def test_the_gradient_of_a_penalty_needs_no_sort(x64):
    w = np.random.default_rng(0).standard_t(3, 20_000)
    gradient = jax.jit(jax.grad(lambda w: jtail.hill(jnp.abs(w), 50)))
    assert "stablehlo.sort" not in gradient.lower(w).as_text()
    order = np.argsort(-np.abs(w))
    expected = np.zeros_like(w)
    expected[order[:50]] = 1 / (50 * w[order[:50]])
    expected[order[50]] = -1 / w[order[50]]
    assert_allclose(gradient(w), expected, rtol=1e-12)


@pytest.mark.slow
def test_a_sharded_sample_is_not_gathered():
    code = r"""
import math, re, jax, numpy as np, jtail
sharding = jax.NamedSharding(jax.make_mesh((4,), ("d",)), jax.P("d"))
gradient = jax.jit(jax.grad(lambda w: jtail.hill(abs(w), 1000)))
for n in (2**20, 10**6):
    x = np.random.default_rng(0).standard_t(3, n).astype(np.float32)
    w = jax.device_put(x, sharding)
    np.testing.assert_allclose(gradient(w), gradient(x), rtol=1e-5)
    lines = re.findall(r" = (.*?) (?:all|collective)-", gradient.lower(w).compile().as_text())
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(lines))
    print(sum(math.prod(map(int, shape.split(","))) for shape in shapes) / n)
"""
    shares = list(map(float, python(code, env={"JAX_NUM_CPU_DEVICES": "4"}).split()))
    assert min(shares) > 0
    assert max(shares) < 0.1
