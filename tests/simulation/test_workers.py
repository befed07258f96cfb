"""Workers that differ from the client, and studies that share a checkpoint."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import Future, ProcessPoolExecutor

import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from jtail.runtime.sizing import Machine
from jtail.simulation import workers
from tests.support import assert_same_study


def simulate(**options):
    settings = {"n": 50, "runs": 64, "replicates": 2, "progress": False} | options
    return jtail.simulate(models.Pareto(0.4), jtail.hill, **settings)


class Inline:
    """An executor that works at once, and counts the results that nobody has fetched."""

    def __init__(self, machine=None):
        self.machine, self.waiting, self.most, self.submitted = machine, 0, 0, 0

    def submit(self, function, *arguments):
        future = Future()
        value = self.machine if self.machine and function == Machine.here else function(*arguments)

        def result():
            self.waiting -= 1
            return value

        self.submitted, self.waiting, future.result = self.submitted + 1, self.waiting + 1, result
        self.most = max(self.most, self.waiting)
        return future


def test_blocks_suit_the_workers_and_a_study_goes_on_anywhere(tmp_path):
    options = {"runs": 5000, "checkpoint": tmp_path / "study"}
    remote = simulate(**options, executor=Inline(Machine("gpu", "H100")))
    assert (remote.info["device"], remote.info["settings"]["block_runs"]) == ("H100", 8192)
    longer = simulate(**options, replicates=3)
    assert_same_study(
        longer, simulate(runs=5000, replicates=3, executor=Inline(Machine("gpu", "")))
    )
    assert_allclose(longer["hill"].rmse, simulate(runs=5000, replicates=3)["hill"].rmse, 1e-12)


def test_the_window_grows_with_a_cluster(monkeypatch):
    class Growing(Inline):
        def nthreads(self):
            return dict.fromkeys(range(12 if self.submitted > 80 else 0), 2)

        def get_executor(self, pure):
            return self

    monkeypatch.setattr(workers, "_SECONDS_BETWEEN_COUNTS", 0)
    simulate(replicates=300, executor=(cluster := Growing()))
    assert cluster.most == 8 * 24


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot fork")
def test_a_pool_that_forks_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        simulate(executor=pool)


def test_a_checkpoint_is_locked_until_its_holder_dies(tmp_path):
    path = tmp_path / "study"
    study = simulate(checkpoint=path)
    code = """
import sys
from jtail.runtime.files import locked
with locked(sys.argv[1]):
    print(flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as holder:
        holder.stdout.readline()
        for intruder in (lambda: simulate(checkpoint=path, replicates=6), lambda: study.save(path)):
            with pytest.raises(RuntimeError, match="in use"):
                intruder()
        holder.kill()
    assert simulate(checkpoint=path, replicates=6).replicates == 6
    assert list(tmp_path.iterdir()) == [path]


def test_a_resumed_study_checks_its_code_on_a_worker(tmp_path, monkeypatch):
    path = tmp_path / "study"
    simulate(checkpoint=path)
    sent = []
    run = workers._run_remotely
    monkeypatch.setattr(workers, "_run_remotely", lambda task: sent.append(task[1]) or run(task))
    simulate(checkpoint=path, replicates=3, executor=Inline())
    assert sent == [0, 2]


@pytest.mark.slow
def test_each_dask_worker_can_be_given_its_own_device():
    """As the manual has it. JAX reads such variables once, when it starts."""
    from distributed import Client, Nanny, Scheduler, SpecCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    def worker(gpu):
        settings = {"CUDA_VISIBLE_DEVICES": str(gpu), "JAX_NUM_CPU_DEVICES": str(gpu + 1)}
        return {"cls": Nanny, "options": {"nthreads": 2, "env": settings, **local}}

    def seen():
        import os

        import jax

        return os.environ["CUDA_VISIBLE_DEVICES"], jax.device_count()

    scheduler = {"cls": Scheduler, "options": local}
    with (
        SpecCluster({gpu: worker(gpu) for gpu in range(2)}, scheduler) as cluster,
        Client(cluster) as client,
    ):
        assert_same_study(simulate(replicates=8, executor=client), simulate(replicates=8))
        assert sorted(client.run(seen).values()) == [("0", 1), ("1", 2)]
