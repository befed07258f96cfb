"""Today's code beside an earlier commit's, in new processes that take turns. Both use float64."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.simulation import GRID
from bench.timing import ROUNDS, Figure

COMMIT = "cba1411"
ROOT = Path(__file__).parent.parent

_TIMED = """
import time, jax.numpy as jnp, numpy as np, jtail
jnp.zeros(1)
x = np.random.default_rng(0).pareto(2, 1000) + 1
def study(estimator):
    law = jtail.models.GeneralizedPareto(0.25)
    jtail.simulate(law, estimator, n=1000, runs=16384, replicates=3, progress=False)
def printed_fit():
    fit = jtail.fit(x)
    return str(fit), fit.isf(1e-4)
for _ in range({calls}):
    start = time.perf_counter()
    {call}
    seconds = time.perf_counter() - start
print(seconds)
"""
_WARM = {
    "the reference study": (
        f"study(jtail.mean_of_order_p.bind(p={GRID.tolist()}))",
        "≥ 1.2, goal 1.7",
    ),
    "a study of corrected_hill": ("study(jtail.corrected_hill)", "≥ 1.3, goal 2.5"),
    "a study of hill": ("study(jtail.hill)", ""),
}
_FIRST = {
    "corrected_hill": "jtail.corrected_hill(x)",
    "a printed fit, with a quantile": "printed_fit()",
    "optimize_amse": "jtail.optimize_amse(jtail.mean_of_order_p, 0.5, -1.0)",
}


def _seconds(folder: Path, call: str, calls: int) -> float:
    """Of the last of so many calls, with the package in that folder."""
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings |= {"PYTHONPATH": str(folder), "JTAIL_QUIET": "1"}
    command = [sys.executable, "-c", _TIMED.format(call=call, calls=calls)]
    return float(subprocess.check_output(command, cwd=folder, env=settings))


def _speed_up(earlier: Path, call: str, calls: int) -> float:
    turns = [[_seconds(folder, call, calls) for folder in (earlier, ROOT)] for _ in range(ROUNDS)]
    before, now = np.median(turns, axis=0)
    return before / now


def run() -> Iterator[Figure]:
    archive = subprocess.check_output(["git", "archive", COMMIT, "jtail"], cwd=ROOT)
    unit = f"× the speed of {COMMIT}"
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for name, (call, target) in _WARM.items():
            yield Figure(f"{name}, warm, all cores", _speed_up(Path(folder), call, 2), unit, target)
        for name, call in _FIRST.items():
            speed = _speed_up(Path(folder), call, 1)
            yield Figure(f"the first call of {name}", speed, unit, "≥ 1.5, goal 3")
