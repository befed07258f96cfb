"""JAX's transformations, each as a check of `f(x, step)`, where `step` moves f's parameters.

They need several devices, and XLA can abort, so `test_transformations` runs them in a child.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

import jtail
from jtail.contract.properties import free_parameters
from tests.support import ESTIMATORS

N, K, H = 48, np.array([12, 20]), 1e-6
GRID = (np.arange(1, N + 1) / (N + 1)) ** -0.4
X = np.random.default_rng(0).permuted(
    GRID * np.random.default_rng(1).uniform(1, 1.2, (8, N)), axis=1
)
DIRECTION = X * np.random.default_rng(2).normal(size=X.shape)


def of_estimator(estimator):
    def f(x, step=0.0):
        moved = {name: value + step for name, value in free_parameters(estimator).items()}
        return estimator.bind(**moved)(x, K)

    return f


def of_fit(**options):
    def f(x, step=0.0):
        fit = jtail.fit(x, **options)
        library = jnp if isinstance(fit.gamma, jax.Array) else np
        return library.stack([fit.gamma, fit.stderr, fit.isf(1e-3 + 1e-4 * step)], -1)

    return f


SUBJECTS = {name: of_estimator(estimator) for name, estimator in ESTIMATORS.items()} | {
    "p = 0": of_estimator(jtail.mean_of_order_p.bind(p=0.0)),
    "beta = 1": of_estimator(jtail.harmonic_moment.bind(beta=1.0)),
    "fit": of_fit(),
    "fit at a level": of_fit(k=20, estimator=jtail.t_hill),
}


def along(f, x, direction):
    """A number that depends on the data and on the parameters, along a line through both."""
    return lambda t: jnp.arctan(f(x + t * direction, t)).sum()


def slope(line):
    return (line(H) - line(-H)) / (2 * H)


def batches(f):
    x, expected = jnp.asarray(X), f(X)
    assert_allclose(jax.jit(f)(x), expected, rtol=1e-8)
    assert_allclose(jax.vmap(jax.jit(jax.vmap(f)), 1, 1)(x.reshape(2, 4, N))[1], expected[4:], 1e-8)
    assert_allclose(lax.scan(lambda _, row: (None, f(row)), None, x)[1], expected, rtol=1e-8)


def first_derivatives(f):
    for x, direction in ((X[0], DIRECTION[0]), (X, DIRECTION)):
        line = along(f, x, direction)
        expected = slope(line)
        assert_allclose(jax.jit(jax.grad(line))(0.0), expected, rtol=1e-4, atol=1e-6)
        assert_allclose(jax.jvp(line, (0.0,), (1.0,))[1], expected, rtol=1e-4, atol=1e-6)


def compositions(f):
    def scanned(t):
        step = lambda total, row: (total + along(f, *row)(t), None)  # noqa: E731
        return lax.scan(step, 0.0, (jnp.asarray(X), jnp.asarray(DIRECTION)))[0]

    expected = slope(along(f, X, DIRECTION))
    each = jax.vmap(lambda *row: jax.grad(jax.jit(along(f, *row)))(0.0))(X, DIRECTION)
    assert_allclose([each.sum(), jax.grad(scanned)(0.0)], expected, rtol=1e-4, atol=1e-6)


def second_derivatives(f):
    for x, direction in ((X[0], DIRECTION[0]), (X, DIRECTION)):
        line = along(f, x, direction)
        expected = slope(jax.jit(jax.grad(line)))
        assert_allclose(jax.jit(jax.hessian(line))(0.0), expected, rtol=1e-4, atol=1e-5)


def sharding(f):
    rows, expected = jax.P("rows"), f(X)
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
        x = jax.device_put(X, jax.NamedSharding(mesh, rows))
        explicit = kind == jax.sharding.AxisType.Explicit
        other = (
            jax.vmap(f) if explicit else jax.shard_map(f, mesh=mesh, in_specs=rows, out_specs=rows)
        )
        with jax.set_mesh(mesh) if explicit else contextlib.nullcontext():
            for function in (f, other):
                compiled = jax.jit(function).lower(x).compile()
                assert "all-gather" not in compiled.as_text()
                assert compiled(x).sharding.shard_shape(expected.shape)[0] == len(X) // 4
                assert_allclose(compiled(x), expected, rtol=1e-8)


def sharded_gradient(f):
    mesh, rows = (
        jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,)),
        jax.P("rows"),
    )
    mapped = jax.shard_map(f, mesh=mesh, in_specs=(rows, jax.P()), out_specs=rows)
    found = jax.jit(jax.grad(along(mapped, X, DIRECTION)))(0.0)
    assert_allclose(found, slope(along(f, X, DIRECTION)), rtol=1e-4, atol=1e-6)


def export(f):
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {N}"), X.dtype)
    exported = jax.export.export(jax.jit(f), platforms=["cpu", "cuda"])(spec)
    assert "callback" not in exported.mlir_module()
    assert_allclose(exported.call(X[:3]), f(X[:3]), rtol=1e-8)


def strictness(f):
    expected, x = f(X[:3]), jnp.asarray(X[:3], jnp.float32)
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
    ):
        found = f(X[:3]), f(x), jax.jit(f)(x), jax.vmap(f)(x)
        gradient = jax.jit(jax.grad(lambda x: f(x).sum()))(x)
    assert_allclose(found, [expected] * 4, rtol=0.02, atol=1e-3)
    assert np.isfinite(gradient).all()


CHECKS = {
    check.__name__: check
    for check in (
        *(batches, first_derivatives, compositions, second_derivatives),
        *(sharding, sharded_gradient, export, strictness),
    )
}


def run(subject, check):
    with jax.enable_x64(check != "strictness"):
        CHECKS[check](SUBJECTS[subject])
