"""Saving, resuming and extending studies, and running them on other processes."""

import errno
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from jtail.cli.main import main
from jtail.simulation import schedule, storage
from jtail.simulation.state import LONE, State
from tests.support import DATA, assert_same_study, interrupted

MODEL = models.Burr(1, -1)
ESTIMATORS = {"hill": jtail.hill, "mop": jtail.mean_of_order_p.bind(p=[-1, 0.2])}
SETTINGS = {"model": MODEL, "estimators": ESTIMATORS, "n": 40, "runs": 2000, "replicates": 3}


def simulate(**changes):
    return jtail.simulate(**SETTINGS | {"progress": False} | changes)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "_next_save", lambda start: 0.0)
    return tmp_path / "study.jtail"


def test_save_and_load(path):
    study = simulate(estimators=ESTIMATORS | {"max": lambda x: x[:, 0]}, k=[[3, 9]], seed=2**40)
    study.save(path)
    loaded = jtail.load(path)
    assert_same_study(loaded, study)
    assert loaded.summary().equals(study.summary())
    assert loaded.info == study.info
    assert loaded.info["settings"]["seed"] == 2**40
    assert loaded.info["versions"]["jtail"] == jtail.__version__


def test_a_header_that_lacks_a_parameter_or_a_setting_takes_its_default(path):
    def study_of(sigma=1.0, form="linear", **changes):
        estimator = jtail.weissman_scale(jtail.corrected_hill.bind(form=form))
        return simulate(model=models.LogNormal(sigma), estimators=estimator, runs=50, **changes)

    study_of(replicates=1, target=1.0, checkpoint=path)
    state = storage.read(path)[LONE]
    settings = state.header["settings"]
    (estimator,) = settings["estimators"].values()
    del estimator["arguments"]["estimator"]["arguments"]["form"]
    del settings["model"]["arguments"]["sigma"], settings["dtype"], settings["k"], settings["seed"]
    storage.write({LONE: state}, path)

    for change in ({"sigma": 2.0}, {"form": "exponential"}, {"dtype": np.float32}, {"seed": 1}):
        with pytest.raises(ValueError, match="different settings"):
            study_of(replicates=2, target=1.0, checkpoint=path, **change)
    whole = study_of(replicates=2, target=1.0)
    assert_same_study(jtail.load(path).extend(1), whole)
    assert_same_study(study_of(replicates=2, target=1.0, checkpoint=path), whole)


def test_a_file_of_format_1_opens_whole():
    study = jtail.load(DATA / "format-1.jtail")
    assert (list(study), study.n, study.runs, study.replicates) == (
        ["hill", "mop", "fit"],
        30,
        200,
        2,
    )
    x = np.stack(
        [models.StudentT(3).order_statistics(30, 200, seed=7, replicate=r) for r in (0, 1)]
    )
    mop = np.ma.masked_invalid(jtail.mean_of_order_p(x, p=[-1, 0.5]))
    assert_allclose(study["mop"].mean, mop.mean((0, 1)).filled(np.nan), rtol=1e-9)
    assert_allclose(study["mop"].undefined, mop.mask.sum((0, 1)))
    assert_allclose(study["mop"].params["p"], [-1, 0.5])
    assert_allclose(study["fit"].width, 2 * 1.959964 * jtail.hill(x, 4).mean() / 2, rtol=1e-6)


def test_extending_equals_having_asked_for_more(path):
    whole = simulate(replicates=5)
    assert_same_study(simulate().extend(2), whole)
    simulate(checkpoint=path)
    assert_same_study(jtail.load(path).extend(2), whole)
    assert_same_study(simulate(checkpoint=path, replicates=5), whole)
    assert jtail.load(path).replicates == 5
    with pytest.raises(ValueError, match="already holds 5"):
        simulate(checkpoint=path)


def test_own_code_must_be_given_again_and_be_the_same(path):
    def own(factor):
        return {"own": jtail.estimator(lambda tail: factor * tail.log_moment(1))}

    simulate(estimators=own(1), checkpoint=path)
    with pytest.raises(ValueError, match="pass it again"):
        jtail.load(path).extend(1)
    assert jtail.load(path).extend(1, estimators=own(1)).replicates == 4
    with pytest.raises(ValueError, match="the code of the model or of 'own'"):
        simulate(estimators=own(1.001), checkpoint=path)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"n": 41},
        {"runs": 2001},
        {"k": [5]},
        {"dtype": np.float32},
        {"model": models.Burr(1, -1.0000001)},
        {"estimators": ESTIMATORS | {"mop": jtail.mean_of_order_p.bind(p=[-1, 0.3])}},
    ],
)
def test_other_settings_are_refused_by_name(change, path):
    simulate(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(
        ValueError, match=f"study.jtail comes from different settings: {next(iter(change))}"
    ):
        simulate(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_damage_is_refused_or_harmless(path):
    study = simulate(checkpoint=path)
    good = path.read_bytes()
    for cut in (0, 10, len(good) // 2, len(good) - 5):
        path.write_bytes(good[:cut])
        with pytest.raises(ValueError, match=r"study\.jtail is damaged"):
            simulate(checkpoint=path)
        assert path.read_bytes() == good[:cut]
    messages = []
    for place in range(0, len(good), 37):
        path.write_bytes(good[:place] + bytes([good[place] ^ 0x55]) + good[place + 1 :])
        try:
            assert_same_study(jtail.load(path), study)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > len(good) / 50
    assert all("is damaged" in message for message in messages)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "new.npz", header=np.frombuffer(json.dumps({"format": 3}).encode(), "u1"))
    with pytest.raises(ValueError, match="upgrade jtail"):
        jtail.load(tmp_path / "new.npz")


def test_ctrl_c(path):
    with interrupted(lambda plan, task: task == 6):
        simulate(checkpoint=path)
    assert storage.read(path)[LONE].done == 6
    with pytest.raises(ValueError, match="unfinished"):
        jtail.load(path)
    assert_same_study(simulate(checkpoint=path), simulate())


def test_a_full_disk(path, monkeypatch):
    savez, calls = np.savez, []

    def filling(file, **arrays):
        calls.append(file)
        if len(calls) > 4:
            file.write(b"half a file")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        with pytest.raises(OSError, match=r"study\.jtail \(No space left"):
            simulate(checkpoint=path)
    assert list(path.parent.iterdir()) == [path]
    assert storage.read(path)[LONE].done == 3
    assert_same_study(simulate(checkpoint=path), simulate())


@pytest.mark.slow
def test_sigkill_while_it_writes_after_every_task(tmp_path):
    path = tmp_path / "study.jtail"
    code = """
import sys, jtail
from jtail.simulation import schedule
schedule._next_save = lambda start: 0.0
estimators = {"hill": jtail.hill, "mop": jtail.mean_of_order_p.bind(p=[-1, 0.2])}
model = jtail.models.Burr(1, -1)
jtail.simulate(model, estimators, n=40, runs=2000, replicates=400, checkpoint=sys.argv[1])
"""
    done = 0
    for _ in range(2):
        with subprocess.Popen(
            [sys.executable, "-c", code, path], stderr=subprocess.DEVNULL
        ) as child:
            while child.poll() is None and not (
                path.exists() and storage.read(path)[LONE].done > done + 5
            ):
                time.sleep(0.01)
            child.kill()
        assert child.returncode == -signal.SIGKILL
        done = storage.read(path)[LONE].done
    assert_same_study(simulate(checkpoint=path, replicates=400), simulate(replicates=400))
    assert list(tmp_path.iterdir()) == [path]


def test_a_process_pool_gives_the_same_bits():
    estimators = ESTIMATORS | {"own": jtail.estimator(lambda tail: tail.log_moment(2))}
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        remote = simulate(estimators=estimators, executor=pool)
    assert_same_study(remote, simulate(estimators=estimators))


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_same_bits_though_a_worker_is_killed(
    tmp_path, monkeypatch, capsys
):
    from distributed import Client, LocalCluster

    from jtail.studies import gomes_caeiro_2014, lab

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victim, add_task = next(iter(client.run(os.getpid).values())), State.with_task
        killed = threading.Event()

        def kill_midway(state, *rest):
            if state.done == 20 and not killed.is_set():
                os.kill(victim, signal.SIGKILL)
                killed.set()
            return add_task(state, *rest)

        monkeypatch.setattr(State, "with_task", kill_midway)
        remote = simulate(executor=client, replicates=30)
        assert killed.is_set()

        def tiny_study(given):
            study = given.simulate(MODEL, ESTIMATORS, n=40, runs=2000, replicates=3)
            return lab.Report(
                [], [], [given.executor.scheduler.address, repr(study["hill"].rmse[9])]
            )

        monkeypatch.setattr(gomes_caeiro_2014, "run", tiny_study)
        address = cluster.scheduler_address
        assert (
            main(["study", "gomes-caeiro-2014", "--scheduler", address, "--out", str(tmp_path)])
            == 0
        )
    assert capsys.readouterr().out.split()[:2] == [address, repr(simulate()["hill"].rmse[9])]
    assert_same_study(remote, simulate(replicates=30))
