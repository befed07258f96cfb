"""The routes that a GPU takes, run on the CPU and lowered for CUDA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from jtail.core import compiled, running
from jtail.models.base import draw
from jtail.simulation.plan import block_width
from jtail.simulation.streaming import block_sums
from tests.support import exported_estimators, python

MOP = jtail.mean_of_order_p.bind(p=np.array([-1.0, 0.3]))
ESTIMATORS = exported_estimators() | {
    "median": jtail.averaged(jtail.moment, statistic="median"),
    "port": jtail.port(jtail.averaged(MOP)),
    "quantile": jtail.weissman_quantile(probability=1e-3, reduced_bias=True),
    "probability": jtail.weissman_probability(value=50.0),
}


def pretend_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(compiled, "on_cpu", lambda: False)


@pytest.fixture
def gpu(monkeypatch):
    pretend_gpu(monkeypatch)
    yield
    jax.clear_caches()


def assert_lowers(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_every_estimator_lowers_for_cuda(gpu):
    for estimator in ESTIMATORS.values():
        assert_lowers(estimator, jnp.ones((4, 100)))
    assert_lowers(lambda x: jtail.fit(x).isf(1e-3), jnp.ones((4, 100)))


@pytest.mark.parametrize("width", [64, 2**15])
def test_the_simulation_step_lowers_for_cuda(width, gpu):
    assert running.is_sequential(100, width, np.float32) == (width > 64)

    def step(seed, first):
        how = {"width": width, "n": 100, "depth": 100, "dtype": np.dtype(np.float32)}
        values = draw(models.StudentT(3), seed, first, first, **how)
        return block_sums(values, width, [(MOP, 1 / 3), (jtail.corrected_hill, 1 / 3)], None, n=100)

    assert_lowers(lambda *a: jax.tree.leaves(step(*a)), jnp.zeros(2, jnp.uint32), jnp.uint32(0))


def test_the_optimisers_lower_for_cuda(gpu, monkeypatch):
    assert_lowers(lambda g: jtail.optimize_amse(jtail.mean_of_order_p, g, -1.0).params, jnp.ones(9))
    assert_lowers(jtail.robust_beta, jnp.ones(9))

    class LoweredError(Exception):
        pass

    def lower_instead(kernel, start):
        assert_lowers(kernel.function, start)
        raise LoweredError

    monkeypatch.setattr(compiled.Kernel, "run", lower_instead)
    with pytest.raises(LoweredError):
        jtail.tune(jtail.harmonic_moment, models.Pareto(1), n=50, k=20, spread=2)


def test_both_routes_agree(monkeypatch):
    estimators = {"mop": MOP, "moment": jtail.moment, "qq": jtail.qq, "pwm": jtail.pareto_pwm}
    estimators["same level"] = jtail.corrected_hill.bind(
        same_level=True, second_order=jtail.SecondOrder(-1, 1)
    )

    def study():
        return jtail.simulate(models.StudentT(3), estimators, n=200, runs=1024, replicates=1)

    sequential = study()
    pretend_gpu(monkeypatch)
    parallel = study()
    jax.clear_caches()
    assert parallel.info["settings"]["block_runs"] > sequential.info["settings"]["block_runs"]
    for name in estimators:
        assert_allclose(parallel[name].rmse[5:80], sequential[name].rmse[5:80], rtol=1e-8)


def test_block_size_follows_the_memory_of_the_device(gpu, monkeypatch):
    def width(gigabytes):
        device = type("Device", (), {"memory_stats": lambda _: {"bytes_limit": gigabytes * 2**30}})
        monkeypatch.setattr(jax, "local_devices", lambda: [device()])
        return block_width(1000, 16, 10**8, np.dtype(np.float32))

    assert width(32) == 4 * width(8)


def test_several_devices_give_the_same_bits():
    code = """
import hashlib, jax, jtail, numpy as np
from jtail.simulation import plan
used, draw = set(), plan.draw_on_host
plan.draw_on_host = lambda *a: (lambda x: used.update(x.devices()) or x)(draw(*a))
study = jtail.simulate(jtail.models.Burr(1, -1), jtail.t_hill, n=50, runs=3000, replicates=2)
print(len(used), hashlib.sha256(study["t_hill"].rmse.tobytes()).hexdigest())
last = jax.devices()[-1]
print(jtail.hill(jax.device_put(np.arange(1.0, 9), last)).devices() == {last})
"""
    one, three = (python(code, env={"JAX_NUM_CPU_DEVICES": count}).split() for count in "13")
    assert (one[0], three[0]) == ("1", "3")
    assert one[1:] == three[1:] == [one[1], "True"]
