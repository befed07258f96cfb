"""How soon a study reaches a given precision: the cost of a run, times the runs needed."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean

import jtail
from bench import baselines
from bench.simulation import GRID, N
from bench.timing import Figure, race
from jtail import models

RUNS = 2048
REPLICATES = 64
TIMED_REPLICATES = 8
LAWS = (
    models.GeneralizedPareto(0.25),
    models.Frechet(0.25),
    models.Burr(1, -0.5),
    models.StudentT(4),
)


def _study(law: Any, estimator: Any, sampling: Any, replicates: int, **options: Any) -> Any:
    size = {"n": N, "runs": RUNS, "replicates": replicates}
    return jtail.simulate(
        law, {"e": estimator}, sampling=sampling, progress=False, **size, **options
    )["e"]


def _variance_ratios(law: Any, estimator: Any) -> np.ndarray:
    """Of the RMSE over replicates, plain over quasi, within 30% of each grid point's best k."""
    plain, quasi = (_study(law, estimator, way, REPLICATES) for way in ("plain", "quasi"))
    errors = np.where(plain.undefined < 0.01 * plain.runs, plain.rmse, np.inf).reshape(-1, N - 1)
    best = np.where(plain.k < 5, np.inf, errors).argmin(-1)[:, None] + 1
    is_near = np.abs(plain.k - best) <= 0.3 * best

    def variance(outcome: Any) -> np.ndarray:
        by_level = np.var([replicate.rmse for replicate in outcome.replicates], axis=0)
        return np.where(is_near, by_level.reshape(is_near.shape), 0).sum(-1)

    return variance(plain) / variance(quasi)


def run() -> Iterator[Figure]:
    gains = []
    speeds = []
    for law in LAWS:
        mean_of_order_p = jtail.mean_of_order_p.bind(p=0.2 / law.gamma)
        for estimator in (jtail.hill, mean_of_order_p, jtail.moment, jtail.corrected_hill):
            timed = partial(_study, law, estimator, replicates=TIMED_REPLICATES)
            times = race({way: partial(timed, way) for way in ("plain", "quasi")})
            gains.append(_variance_ratios(law, estimator).item())
            speeds.append(gains[-1] * times["plain"] / times["quasi"])
            yield Figure(f"{estimator.name} on {law}", speeds[-1], "× plain sampling")
    yield Figure("variance of an RMSE, geometric mean", gmean(gains), "× lower")
    yield Figure("speed to a precision, geometric mean", gmean(speeds), "× plain", "≥ 10, goal 30")

    reference = LAWS[0], jtail.mean_of_order_p.bind(p=GRID)
    gain = gmean(_variance_ratios(*reference))
    paths = partial(baselines.mean_of_order_p, grid=GRID)
    ours = partial(_study, *reference, "quasi", TIMED_REPLICATES)
    times = race(
        {
            "numpy": partial(baselines.study, paths, N, RUNS * TIMED_REPLICATES),
            "all cores": ours,
            "one thread": partial(ours, threads=1),
        }
    )
    for threads in ("all cores", "one thread"):
        speed = gain * times["numpy"] / times[threads]
        name = f"the reference study to a precision, float64, {threads}"
        yield Figure(name, speed, "× NumPy on one thread", "≥ 60, goal 200")
