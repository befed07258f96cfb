"""Whether memory and memory maps level off in a process that keeps declaring new formulas."""

from collections.abc import Iterator

import numpy as np
import psutil

import jtail
from bench.timing import Figure
from jtail import models

FORMULAS = 3000


def _in_use() -> np.ndarray:
    """Megabytes, and memory maps."""
    process = psutil.Process()
    return np.array([process.memory_info().rss / 1e6, len(process.memory_maps(grouped=False))])


def _declare_and_simulate(weight: float) -> None:
    @jtail.estimator
    def blend(tail):
        m1, m2 = tail.log_moments(2)
        return (1 - weight) * m1 + weight * m2 / (2 * m1)

    jtail.simulate(models.Pareto(0.5), blend, n=20, runs=8, replicates=1, k=5, progress=False)


def run() -> Iterator[Figure]:
    after = {}
    for count in range(1, FORMULAS + 1):
        _declare_and_simulate(count / FORMULAS)
        if count % (FORMULAS // 6) == 0:
            after[count] = _in_use()
            megabytes, maps = after[count]
            yield Figure(f"after {count} formulas", megabytes, f"MB, and {maps:.0f} maps")
    memory, maps = after[FORMULAS] / after[FORMULAS // 3]
    yield Figure("memory after 3000 formulas", memory, "× that after 1000", "≤ 1.1")
    yield Figure("memory maps after 3000 formulas", maps, "× those after 1000", "≤ 1.1")
