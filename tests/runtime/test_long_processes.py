"""A process that runs for days keeps a bounded number of programs, and never aborts or hangs."""

import gc
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from jtail.runtime import limits, programs
from jtail.runtime.programs import ProgramCache
from tests.support import python

X = models.Pareto(0.5).sample(200)


def new_estimator(weight):
    return jtail.estimator(lambda tail: weight * tail.log_moment(1))


def test_the_programs_of_old_formulas_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "PROGRAMS", ProgramCache(capacity=4))

    made = []
    for weight in range(1, 7):
        estimator = new_estimator(weight)
        assert_allclose(estimator(X, 20), weight * jtail.hill(X, 20))
        jtail.simulate(models.Pareto(0.5), estimator, n=20, runs=8, replicates=1)
        made += [weakref.ref(p) for p in programs.PROGRAMS._programs.values()]
    gc.collect()
    assert len({id(program()) for program in made if program() is not None}) <= 4


def test_a_loop_over_more_programs_than_fit_stops_compiling():
    cache, made = ProgramCache(capacity=4), []
    for _ in range(5):
        made.clear()
        for signature in range(9):
            cache.get(signature, lambda: made.append(1))
    assert not made


@pytest.mark.slow
def test_programs_are_dropped_before_the_memory_maps_run_out(monkeypatch):
    cache = ProgramCache()
    monkeypatch.setattr(limits, "share_of_maps_used", lambda: len(cache) / 60)
    for signature in range(100):
        cache.get(signature, lambda: None)
        assert len(cache) <= 31


def test_fits_over_many_p_compile_once(compilations):
    def ask(p):
        fit = jtail.fit(X, 100, estimator=jtail.mean_of_order_p.bind(p=p))
        return fit.confidence_interval(), fit.isf(1e-3), repr(fit)

    ask(0.1)
    compilations.clear()
    answers = [ask(p) for p in (0.2, -0.7, 0.33)]
    assert not compilations
    assert len({answer[1] for answer in answers}) == 3


@pytest.mark.slow
def test_another_size_compiles_only_the_binning(compilations):
    def ask(x):
        fit = jtail.fit(x)
        return repr(fit), fit.isf(1e-5), fit.sf_interval(1e3)

    ask(X)
    larger = models.Pareto(0.5).sample(70_000)
    compilations.clear()
    ask(larger)
    assert len(compilations) <= 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: models.Frechet(0.5).sample(10**12), MemoryError, "16,000.0 GB"),
        (lambda: models.Frechet(0.5).sample((10**7, 10**7), jax.random.key(0)), MemoryError, "GB"),
        (lambda: models.Pareto(1).order_statistics(10**13, top=10**12), MemoryError, "GB"),
        (lambda: models.ARMAX(0.5, 0.5).order_statistics(10**12, top=5), MemoryError, "GB"),
        (lambda: models.MovingMaxima(0.5, 10**12).sample(5), MemoryError, "GB"),
        (
            lambda: jtail.simulate(models.ARMAX(0.5, 0.5), jtail.hill, n=10**12, k=5),
            MemoryError,
            "GB",
        ),
        (lambda: jtail.tune(jtail.mean_of_order_p, models.Pareto(1), n=10**12), MemoryError, "GB"),
        (lambda: jtail.select_k(X, "gomes_bootstrap", resamples=10**12), ValueError, "at most"),
        (lambda: jtail.hill(X, 100, n=10**30), ValueError, "n must be at most"),
        (lambda: jtail.fit(X, n=10**30), ValueError, "n must be at most"),
    ],
)
def test_a_vast_argument_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_many_resamples_bring_a_warning_before_the_work():
    with pytest.raises(UserWarning, match="resamples will take"):
        jtail.select_k(X, "double_bootstrap", resamples=10**9)


def test_a_vast_grid_brings_a_warning_before_the_work():
    with pytest.raises(UserWarning, match="10,000,000 points"):
        jtail.asymptotics(jtail.hill, np.linspace(0.1, 1, 10**7))


@pytest.mark.parametrize(
    "before",
    [
        "import jtail; jtail.hill(x, 2)",
        "import jtail, jax.numpy as jnp; jnp.ones(3).sum()",
        "import jax.numpy as jnp; jnp.ones(3).sum()",
    ],
    ids=["after jtail", "after jax.numpy", "before jtail is imported"],
)
def test_a_forked_child_is_told_to_spawn(before):
    if "jtail" not in before and sys.platform != "linux":
        pytest.skip("only Linux lists a process's threads")
    code = f"""
import os
x = [1.0, 2.0, 4.0, 8.0]
{before}
if os.fork() == 0:
    import jtail
    calls = jtail.hill, jtail.fit, lambda x: jtail.models.Pareto(1).sample(5)
    for call in (*calls, lambda x: jtail.asymptotics(jtail.hill, 1.0)):
        try:
            call(x)
        except RuntimeError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout.count("spawn,") == 4


def test_a_child_that_is_forked_before_jax_starts_works():
    code = """
import os, jax, jtail
if os.fork() == 0:
    print(jtail.hill([1.0, 2.0, 4.0], 1).round(3), flush=True)
    os._exit(0)
os.wait()
"""
    assert python(code).split() == ["0.693"]
