"""What other libraries, devices and processes bring with them."""

import socket
import subprocess
import sys
import tomllib

import array_api_strict as xp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jtail
from tests.support import ROOT, P


def test_only_the_strict_run_fails_on_a_deprecation(tmp_path):
    (tmp_path / "test_it.py").write_text(
        "import warnings\n"
        "def test_it():\n"
        "    for kind in DeprecationWarning, PendingDeprecationWarning, FutureWarning:\n"
        "        warnings.warn('this default will change', kind)\n"
        "    warnings.warn('This name is Deprecated')\n"
    )
    command = [sys.executable, "-m", "pytest", "-c", ROOT / "pyproject.toml", "--noconftest"]
    command += ["-p", "no:cacheprovider", tmp_path]
    assert subprocess.run(command, capture_output=True).returncode == 0
    assert subprocess.run([*command, "-W", "error"], capture_output=True).returncode == 1
    assert "STRICT = -W error" in (ROOT / "Makefile").read_text()


def test_the_readme_and_the_metadata_name_the_platforms():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "Operating System :: POSIX :: Linux" in project["classifiers"]
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert all(platform in readme for platform in ("Linux", "Apple silicon", "WSL"))


def test_a_single_answer_is_a_scalar():
    """The scalars of NumPy 2.6 have `__dlpack__`, as the arrays of other libraries do."""
    fit = jtail.fit(P, 100)
    for answer in (fit.gamma, fit.isf(1e-4), fit.sf(np.float64(30)), jtail.hill(P, np.int64(100))):
        assert type(answer) is np.float64
    assert round(fit.isf(1e-4)) == pytest.approx(100, rel=0.15)


def test_every_argument_may_lie_on_another_device():
    device = xp.Device("device1")
    x, mask, k, p = P, np.arange(len(P)) % 5 == 0, np.array([50, 100]), np.array([-1.0, 0.3])
    there = [xp.asarray(a, device=device) for a in (x, mask, k, p)]

    def calls(x, mask, k, p):
        yield jtail.hill(x, k, censored=mask)
        yield jtail.mean_of_order_p(x, 100, p=p)
        yield jtail.fit(x, 100).sf(x)

    for found, expected in zip(calls(*there), calls(x, mask, k, p), strict=True):
        assert found.device == device
        assert_allclose(np.from_dlpack(found), expected)


def test_an_array_that_spans_processes_is_never_fetched():
    code = """
import sys, jax, numpy as np, jtail
place, address = int(sys.argv[1]), sys.argv[2]
jax.distributed.initialize(address, 2, place, coordinator_bind_address=address)
sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "batch"), jax.P("batch"))
x = np.tile(np.float32(2) ** np.arange(8, dtype=np.float32), (2, 1))
x[1, 3] = np.nan
spread = jax.make_array_from_callback(x.shape, sharding, lambda part: x[part])
own = [jtail.hill(spread, 1, nan_policy=p).addressable_data(0) for p in ("omit", "propagate")]
print(*(f"{np.asarray(part)[0]:.3f}" for part in own))
try:
    jtail.hill(spread, 1, nan_policy="raise")
except ValueError as error:
    print(error)
"""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = [[sys.executable, "-c", code, str(place), address] for place in range(2)]
    children = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True, cwd=ROOT) for c in commands]
    try:
        first, second = (child.communicate(timeout=120)[0] for child in children)
    finally:
        for child in children:
            child.kill()
    assert "0.693 0.693" in first
    assert "0.693 nan" in second
    assert all("x[1, 3] is missing" in printed for printed in (first, second))


def test_an_optimiser_that_only_has_optaxs_methods():
    optimizer = optax.MultiSteps(optax.adam(0.05), 2)
    best = jtail.optimize_amse(jtail.mean_of_order_p, 0.25, -1.0, optimizer=optimizer)
    # Gomes and Caeiro (2014), equation 11.
    assert_allclose(best.params["p"], (1.5 - 7**0.5 / 2) / 0.25, rtol=1e-4)
