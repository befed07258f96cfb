"""The sign of life, and the cache that spares the wait."""

import functools
import sys
import threading

import numpy as np
import pytest

import jtail
from jtail.runtime import progress, waiting
from tests.support import python

ONE_CALL = """
import jax, jtail, numpy as np
jax.numpy.zeros(1)
print(jtail.enable_cache())
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
print(jtail.hill(np.arange(1.0, 9), 3), sum(hits))
"""


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    monkeypatch.setattr(waiting, "_TICK", 0.005)
    # tqdm skips a redraw within 0.1 s of the last, and a cached program is ready sooner.
    monkeypatch.setattr(progress, "_Bar", functools.partial(progress._Bar, mininterval=0))
    # Otherwise an earlier test's wait, which has had its line, may count as going on.
    monkeypatch.setattr(waiting._WATCH, "last_ended", -np.inf)


def new_estimator():
    return jtail.estimator(lambda tail: tail.log_moment(2) ** 0.5)


def test_compiling_is_announced_once(impatient, capsys):
    threading.Event().wait(0.15)  # for a watcher that still has the longer tick
    with waiting.waiting(waiting.COMPILING):
        new_estimator()(np.arange(1.0, 9))
    assert capsys.readouterr().err == "jtail: compiling...\n"


def test_a_study_says_so_in_its_bar_or_not_at_all(impatient, capsys):
    options = {"n": 20, "runs": 8, "replicates": 1}
    jtail.simulate(jtail.models.Pareto(1), new_estimator(), progress=True, **options)
    assert "run/s, compiling]" in capsys.readouterr().err
    jtail.simulate(jtail.models.Pareto(1), new_estimator(), progress=False, **options)
    assert not capsys.readouterr().err


def test_it_can_be_turned_off(impatient, capsys, monkeypatch):
    monkeypatch.setenv("JTAIL_QUIET", "1")
    new_estimator()(np.arange(1.0, 9))
    assert not capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache as Linux does")
def test_a_notebooks_cache_is_reused_and_outlives_the_command(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder, cold, no_hits = python(ONE_CALL).split()
    assert folder.startswith(str(tmp_path))
    python(
        "from jtail.runtime import disk_cache; disk_cache._BYTES_FOR_THE_COMMAND = 10_000;"
        "disk_cache.enable_cache_for_the_command(); import jax; jax.numpy.arange(9).cumsum()"
    )
    _, warm, hits = python(ONE_CALL).split()
    assert (warm, no_hits) == (cold, "0")
    assert int(hits) > 0

    own = tmp_path / "own"
    assert python(ONE_CALL, env={"JAX_COMPILATION_CACHE_DIR": str(own)}).split()[0] == str(own)
    assert list(own.iterdir())
