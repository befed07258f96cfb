"""Settings shared by the tests and the docstrings' examples."""

import gc
import importlib.metadata
import os
import time

os.environ["MPLBACKEND"] = "Agg"
# Most of the time goes to compiling, so workers and child processes share their programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.abspath(".pytest_cache/jax"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# They are compiled with less optimisation too. JTAIL_TEST_OPTIMISED=1 compiles them as users do.
if not os.environ.get("JTAIL_TEST_OPTIMISED") and "XLA_FLAGS" not in os.environ:
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # Later ones lack the old emitter.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jtail

# Tracing makes millions of short-lived objects, so collect them in larger rounds.
gc.set_threshold(100_000)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

_STARTED = time.monotonic()
# Each puts every estimator through the same dear checks. The last installs a GPU compiler too.
_EXHAUSTIVE = {"test_transformations.py": 1, "test_device_memory.py": 2}


def pytest_addoption(parser):
    parser.addoption("--minutes", type=float, help="skip the tests that would start after so long")


def pytest_collection_modifyitems(config, items):
    if config.getoption("minutes") is not None:
        items.sort(key=lambda item: _EXHAUSTIVE.get(item.path.name, 0))


def pytest_runtest_setup(item):
    minutes = item.config.getoption("minutes")
    if minutes is not None and time.monotonic() > _STARTED + 60 * minutes:
        pytest.skip("out of time; make test-all runs it")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jtail=jtail, models=jtail.models, np=np, jnp=jnp)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
