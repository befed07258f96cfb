"""Inputs and settings of JAX under which the estimators once failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail.data import on_host
from tests.child import in_child
from tests.support import P, cuda_program

B = np.tile(P.astype(np.float32), (2048, 1))
HILL = np.log(P[:50] / P[50]).mean()


def f(a):
    return jtail.hill(a, k=50)


def short_gradient():
    return np.asarray(jax.jit(jax.grad(lambda a: jtail.hill(a, k=2)))(jnp.array([1.0, 2, 4, 8])))


def test_a_compiled_gradient_of_a_short_sample():
    assert_allclose(in_child(short_gradient), [0, -0.5, 0.125, 0.0625])


@pytest.mark.slow
@pytest.mark.parametrize(("double", "near"), [(False, 1e-8), (True, 1e-14)])
def test_the_second_derivative_in_p_at_zero(double, near):
    v = np.log(P[:50] / P[50])
    m1, m2, m3 = ((v**j).mean() for j in (1, 2, 3))
    with jax.enable_x64(double):
        curvature = jax.hessian(lambda p: jtail.mean_of_order_p(P, k=50, p=p))
        found = [curvature(0.0), curvature(near)]
    assert_allclose(found, m3 / 3 - 2 * m1 * m2 + 2 * m1**3, rtol=1e-11 if double else 1e-4)


def sharded(kind, mapped):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    with jax.set_mesh(mesh):
        x, rows = jax.device_put(B, jax.P("rows")), jax.P("rows")
        function = jax.shard_map(f, in_specs=rows, out_specs=rows) if mapped else f
        text, found = jax.jit(function).lower(x).compile().as_text(), function(x)
        return text, found.sharding.shard_shape(found.shape), np.asarray(found), f(P)


@pytest.mark.parametrize(("kind", "mapped"), [("Auto", True), ("Explicit", False), ("Auto", False)])
@pytest.mark.slow
def test_a_wide_batch_stays_sharded(kind, mapped):
    text, shard, found, of_host_data = in_child(sharded, kind, mapped)
    assert "all-gather" not in text
    assert shard == (512,)
    assert_allclose([*found, of_host_data], HILL, rtol=1e-5)


def devices_used():
    used, run = set(), on_host.step
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices()[2]):
        spy = lambda *a, **o: (lambda r: used.update(r.devices()) or r)(run(*a, **o))  # noqa: E731
        patch.setattr(on_host, "step", spy)
        jtail.hill(B)
    return [device.id for device in used]


def test_every_block_runs_on_the_default_device():
    assert in_child(devices_used) == [2]


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.debug_nans(True),
        lambda: jax.transfer_guard("disallow"),
    ],
)
def test_a_callers_checks_find_nothing(setting):
    copy = jnp.asarray(P)
    jax.clear_caches()
    with setting():
        found = f(P), f(copy), jtail.hill(P)[49], *f(B[:3])
    assert_allclose(found, HILL, rtol=1e-5)


def test_one_export_serves_any_batch():
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 500"), np.float32)
    exported = jax.export.export(jax.jit(f))(spec)
    assert_allclose(np.r_[exported.call(B[:1]), exported.call(B[:300])], HILL, rtol=1e-5)


def test_the_route_is_that_of_the_lowering_platform():
    cuda, cpu = (
        jax.export.export(jax.jit(f), platforms=[p])(B).mlir_module() for p in ("cuda", "cpu")
    )
    assert cuda.count("stablehlo.sort") == 1
    assert "stablehlo.while" not in cuda_program(f, B)
    assert "stablehlo.sort" not in cpu
    assert "xla_cpu" not in cpu + cuda
