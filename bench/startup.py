"""Costs that only a new process pays."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench.timing import Figure, race, seconds

_TABLE = """
import time, jtail, tqdm.auto
from jtail import models, sweep
laws = [models.Burr(gamma, rho) for gamma in (0.25, 1) for rho in (-0.5, -1, -2)][:{laws}]
estimators = [jtail.hill, jtail.mean_of_order_p.bind(p=[-1, -0.5, 0.1, 0.2])]
start = time.perf_counter()
sweep(laws, estimators, n={sizes}, runs=500, replicates=2, progress=False)
print(time.perf_counter() - start)
"""

_PRINTED_FITS = """
import time, numpy as np, jax.numpy as jnp, jtail
jnp.zeros(1)
for n, arguments in {fits}:
    x = np.random.default_rng(0).pareto(2, n)
    start = time.process_time()
    str(jtail.fit(x, *arguments))
    print(time.process_time() - start)
"""


def _python(*arguments: object, **variables: str) -> str:
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, text=True, env=environment | variables)


def run() -> Iterator[Figure]:
    one, all_cells = (
        float(_python("-c", _TABLE.format(laws=laws, sizes=sizes)))
        for laws, sizes in ((1, [1000]), (6, [100, 200, 500, 1000]))
    )
    yield Figure("24 small cells from cold", all_cells / one, "× one cold cell", "≤ 3")
    with tempfile.TemporaryDirectory() as folder:
        files = {rows: Path(folder, f"{rows}.csv") for rows in (2000, 2300)}
        for rows, path in files.items():
            np.savetxt(path, np.random.default_rng(0).pareto(2, rows), header="loss", comments="")
        fit = partial(_python, "-m", "jtail", "fit", XDG_CACHE_HOME=folder)
        first = seconds(partial(fit, files[2000]))
        bare = partial(_python, "-c", "import jax.numpy as j; j.zeros(1)")
        times = race({"jax": bare, "later": partial(fit, files[2300])})
    yield Figure("jtail fit, first run", first / times["jax"], "× starting JAX", "≤ 6")
    yield Figure("jtail fit, later runs", times["later"] / times["jax"], "× starting JAX", "≤ 2.5")


def printed_fits() -> Iterator[Figure]:
    """Processor time in new processes, as the median of five."""

    def times(*fits: tuple[int, tuple]) -> np.ndarray:
        code = _PRINTED_FITS.format(fits=list(fits))
        return np.median([list(map(float, _python("-c", code).split())) for _ in range(5)], 0)

    first, other_size = times((1000, ()), (10_000, ()))
    (classical,) = times((1000, (100,)))
    yield Figure("a first default fit, printed", first, "s")
    yield Figure("the same for another size", other_size / first, "× the first", "≤ 0.35")
    yield Figure(
        "a first fit by Hill's estimator, printed", classical / first, "× the first", "≤ 0.6"
    )
