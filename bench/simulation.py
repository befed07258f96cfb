"""The speed and memory of `simulate`, and of the models' samplers."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jtail
from bench import baselines
from bench.timing import Figure, race, seconds, speed_up
from jtail import models
from jtail.models.base import Chunk
from jtail.runtime.jobs import host_job

GRID = np.sort(np.r_[-1, 3.6, np.random.default_rng(0).uniform(-1, 3.6, 14)])
N, RUNS = 1000, 16_384
TEN = "hill moment moment_ratio peng w_estimator pickands adapted_hill qq pareto_pwm"


def simulate(estimators: Any, runs: int = RUNS, n: int = N, **options: Any) -> Any:
    model = models.GeneralizedPareto(0.25)
    return jtail.simulate(
        model, estimators, n=n, runs=runs, replicates=1, progress=False, **options
    )


def reference(runs: int = RUNS, **options: Any) -> Any:
    """Generalized Pareto(0.25), n = 1000, H_p at 16 uneven p and every k."""
    return simulate({"mop": jtail.mean_of_order_p.bind(p=GRID)}, runs, **options)


def _require_agreement(ours: Any, theirs: np.ndarray, atol: float = 0) -> None:
    """Both contestants must have done the same job, up to simulation error."""
    np.testing.assert_allclose(
        np.array(ours)[:, 50:900], theirs[1, :, 50:900], rtol=0.08, atol=atol
    )


def _peak_memory(runs: int) -> float:
    """In MB, of a new process. Its own figure would count the memory of its parent."""
    report = "print(open('/proc/self/status').read())"
    code = f"import bench.simulation as b; b.reference({runs}); {report}"
    status = subprocess.check_output([sys.executable, "-c", code], text=True)
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def run() -> Iterator[Figure]:
    cold = seconds(reference)
    in_numpy = partial(baselines.study, partial(baselines.mean_of_order_p, grid=GRID), N, RUNS)
    _require_agreement(reference()["mop"].rmse, in_numpy())
    times = race(
        {
            "numpy": in_numpy,
            "64": reference,
            "32": partial(reference, dtype=np.float32),
            "one": partial(reference, threads=1),
        }
    )
    yield Figure(
        "reference study in NumPy", times["numpy"] / (RUNS * 16 * 999) * 1e9, "ns an estimate"
    )
    yield Figure(
        "reference study, float64", times["numpy"] / times["64"], "× NumPy", "≥ 8, goal 12"
    )
    yield Figure("reference study, float64, one thread", times["numpy"] / times["one"], "× NumPy")
    yield Figure("reference study, float32", times["numpy"] / times["32"], "× NumPy", "≥ 8")
    yield Figure("reference study, compilation", cold - times["64"], "s", "< 5")
    if sys.platform == "linux":
        yield Figure("reference study, peak memory at 10⁵ runs", _peak_memory(10**5), "MB")
        yield Figure(
            "reference study, peak memory at 10⁶ runs", _peak_memory(10**6), "MB", "< 1000"
        )

    ten = partial(
        simulate, [getattr(jtail, name) for name in TEN.split()] + [jtail.generalized_pareto_pwm]
    )
    in_numpy = partial(baselines.study, baselines.ten_estimators, N, RUNS)
    _require_agreement([outcome.rmse for outcome in ten().values()], in_numpy())
    yield Figure("ten classical and PWM estimators", speed_up(ten, in_numpy), "× NumPy", "≥ 3")

    times = race(
        {
            "base": reference,
            "runs": partial(reference, 10 * RUNS),
            "n": partial(reference, n=10 * N),
        }
    )
    for grown in ("runs", "n"):
        yield Figure(
            f"reference study with ten times the {grown}",
            times[grown] / times["base"],
            "× the time",
            "≤ 13",
        )


def reduced_bias() -> Iterator[Figure]:
    prb = jtail.partially_reduced_bias.bind(p=GRID)
    for estimator, paths, target in (
        (jtail.corrected_hill, baselines.corrected_hill, "≥ 3, goal 5"),
        (prb, partial(baselines.partially_reduced_bias, grid=GRID), "≥ 6, goal 10"),
    ):
        ours, theirs = (
            partial(simulate, estimator, RUNS // 2),
            partial(baselines.study, paths, N, RUNS // 2),
        )
        # Where its bias crosses 0, the RMSE is as small as the two simulations' own error.
        _require_agreement(ours()[estimator.name].rmse.reshape(-1, N - 1), theirs(), 1e-3)
        times = race({"numpy": theirs, "all": ours, "one": partial(ours, threads=1)})
        yield Figure(
            f"a study of {estimator.name}", times["numpy"] / times["all"], "× NumPy", target
        )
        yield Figure(f"{estimator.name}, one thread", times["numpy"] / times["one"], "× NumPy")


def sampling() -> Iterator[Figure]:
    burr, frechet = models.Burr(1, -0.5), models.Frechet(0.5)
    laws = [burr, frechet, models.Pareto(1), models.GeneralizedPareto(0.25), models.StudentT(4)]
    laws += [models.HalfCauchy(), models.LogGamma(0.5), models.LogLogistic(1), models.Gamma(2)]
    laws += [models.Normal(), models.LogNormal(), models.Exponential(), models.Weibull(0.5)]
    laws += [models.Beta(2, 3), models.Uniform(), models.GeneralizedExtremeValue(0.5)]
    laws += [models.Mixture([burr, frechet], [9, 1]), models.Contaminated(burr, frechet, count=20)]
    chunk = Chunk(np.zeros(2, np.uint32), np.uint32(0), np.uint32(0), 512)
    with host_job():
        times = race(
            {type(law).__name__: partial(law, chunk, N, N, np.dtype(np.float64)) for law in laws},
            20,
        )
    yield Figure("Burr", times["Burr"] / (512 * N) * 1e9, "ns a value")
    for name, time in list(times.items())[1:]:
        yield Figure(name, time / times["Burr"], "× Burr's time", "≤ 3")
