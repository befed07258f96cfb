"""On a GPU: check that its results agree with the CPU's, and time jtail beside plain JAX.

With no GPU this is a rehearsal: the CPU runs the GPU's routes, and times them on small arrays.
It needs no package for reading files or for the cache.
"""

import contextlib
import itertools
import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jtail
from bench.gpu_programs import Case, Program, cases, peak_bytes
from bench.timing import Figure, race
from jtail import models
from jtail.numerics.routes import lowering_for
from jtail.runtime import runner

SECONDS = 7 * 60
"""No timing starts later than this, so that the whole takes under eight minutes."""
TOLERANCES = {np.float32: 2e-3, np.float64: 1e-7}
_FOR_A_REHEARSAL = {"shapes": [(64, 200)], "sizes": [100], "runs": 256}

_LEVELS = np.array([20, 100, 300])
_ORDERS = np.array([-1.0, 0.0, 0.3])


def _arrays(x: Any) -> Any:
    return (
        jtail.hill(x),
        jtail.mean_of_order_p(x, p=_ORDERS),
        jtail.moment(x, _LEVELS),
        jtail.corrected_hill(x, _LEVELS),
    )


def _likelihood(x: Any) -> Any:
    return jtail.generalized_pareto_ml(x, 100)


def _default_fit(x: Any) -> Any:
    fit = jtail.fit(x)
    return fit.gamma, fit.stderr, fit.isf_interval(1e-4)


def _classical_fit(x: Any) -> Any:
    fit = jtail.fit(x, 100)
    return fit.gamma, fit.stderr, fit.isf_interval(1e-4)


def _theory(x: Any) -> Any:
    gamma = 0.5 / (1 + x[:, :1])  # of the data's type, and on their device
    theory = jtail.asymptotics(jtail.mean_of_order_p.bind(p=_ORDERS), gamma, -1.0)
    return theory.variance, theory.bias


def _study(dtype: Any) -> Any:
    estimators = [jtail.mean_of_order_p.bind(p=_ORDERS), jtail.corrected_hill]
    size = {"n": 500, "runs": 512, "replicates": 1, "dtype": dtype, "progress": False}
    study = jtail.simulate(models.Burr(0.5, -1), estimators, **size)
    return [outcome.rmse[..., _LEVELS] for outcome in study.values()]


WORK: dict[str, Callable[[Any], Any]] = {
    "paths and levels": _arrays,
    "a likelihood": _likelihood,
    "the default fit": _default_fit,
    "a fit by Hill's estimator": _classical_fit,
    "theory": _theory,
}


def _checks(dtype: Any) -> Iterator[tuple[str, Callable[[jax.Device], Any]]]:
    """Each gives its results on the device that it is told, which is JAX's default one."""
    x = np.random.default_rng(0).random((8, 1000)) ** -0.5 - 0.5
    for name, work in WORK.items():
        # A function of its own for each run, since JAX would reuse the other route's trace.
        yield (
            f"{name}, under jit",
            lambda on, work=work: jax.jit(partial(work))(jax.device_put(x.astype(dtype), on)),
        )
    yield "paths and levels, outside jit", lambda on: _arrays(jax.device_put(x.astype(dtype), on))
    yield "a study", lambda on: _study(dtype)
    if dtype == np.float64:
        for name in ("paths and levels", "the default fit", "theory"):
            yield f"{name}, from NumPy", lambda on, work=WORK[name]: work(x)


@contextlib.contextmanager
def _as_a_gpu(device: jax.Device) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.default_device(device))
        if device.platform == "cpu":
            stack.enter_context(lowering_for("gpu"))
            stack.enter_context(mock.patch.object(runner, "default_platform", return_value="gpu"))
        yield


def difference(found: Any, expected: Any) -> float:
    """The largest, relative to each value or to the typical one. Unlike NaNs are infinitely far."""
    worst = 0.0
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
        is_finite = np.isfinite(b)
        if not np.isfinite(a[is_finite]).all() or np.isfinite(a[~is_finite]).any():
            return np.inf
        a, b = a[is_finite], b[is_finite]
        worst = max(worst, np.max(np.abs(a - b) / np.maximum(np.abs(b), np.median(np.abs(b)))))
    return float(worst)


class Agreement(NamedTuple):
    work: str
    precision: str
    difference: float
    tolerance: float
    error: str = ""

    @property
    def outcome(self) -> str:
        return self.error or ("agrees" if self.difference <= self.tolerance else "DIFFERS")


def agreements(device: jax.Device) -> Iterator[Agreement]:
    cpu = jax.devices("cpu")[0]
    for dtype, tolerance in TOLERANCES.items():
        for name, check in _checks(dtype):
            row = Agreement(name, dtype.__name__, np.nan, tolerance)
            try:
                with jax.enable_x64(dtype == np.float64):
                    with jax.default_device(cpu):
                        expected = check(cpu)
                    with _as_a_gpu(device):
                        row = row._replace(difference=difference(check(device), expected))
            except Exception as error:  # The other checks still say something.
                row = row._replace(error=_failure(error))
            yield row


def _failure(error: Exception) -> str:
    return f"FAILS: {type(error).__name__}: {' '.join(str(error).split())[:200]}"


class Timing(NamedTuple):
    """Each pair is jtail's figure, and then plain JAX's."""

    work: str
    precision: str
    milliseconds: tuple[float, ...] = (np.nan, np.nan)
    megabytes: tuple[float, ...] = (np.nan, np.nan)
    compiling: tuple[float, ...] = (np.nan, np.nan)
    remark: str = ""

    @property
    def ratio(self) -> float:
        return self.milliseconds[0] / self.milliseconds[1]


def _filled(leaf: Any) -> jax.Array:
    if not isinstance(leaf, jax.ShapeDtypeStruct):
        return jnp.asarray(leaf)
    return jax.random.pareto(jax.random.key(0), 4, leaf.shape, leaf.dtype)


def _compiled(program: Program) -> tuple[Callable[[], Any], float, float]:
    """The program on its arguments, its peak memory in MB, and the seconds to compile it."""
    arguments = jax.block_until_ready(jax.tree.map(_filled, program.arguments))
    start = time.perf_counter()
    with lowering_for("gpu"):
        compiled = jax.jit(program.function).lower(*arguments).compile()
    return partial(compiled, *arguments), peak_bytes(compiled) / 1e6, time.perf_counter() - start


def _timed(case: Case, precision: str) -> Timing:
    calls, megabytes, compiling = zip(*map(_compiled, (case.ours, case.plain)), strict=True)
    seconds = race(dict(zip(("ours", "plain"), calls, strict=True)))
    milliseconds = tuple(1000 * each for each in seconds.values())
    return Timing(case.name, precision, milliseconds, megabytes, compiling)


def timings(device: jax.Device, deadline: float) -> Iterator[Timing]:
    for dtype in TOLERANCES:
        with jax.enable_x64(dtype == np.float64), jax.default_device(device):
            for case in cases(dtype, **_FOR_A_REHEARSAL if device.platform == "cpu" else {}):
                row = Timing(case.name, dtype.__name__, remark="not timed, for want of time")
                try:
                    yield _timed(case, dtype.__name__) if time.monotonic() < deadline else row
                except Exception as error:  # A small card may lack the memory.
                    yield row._replace(remark=_failure(error))


def report(title: str, checked: list[Agreement], timed: list[Timing]) -> str:
    """Both tables, as Markdown."""
    lines = [f"# {title}", "", f"jtail {jtail.__version__}, JAX {jax.__version__}.", ""]
    lines += ["| Work | Precision | Largest difference from the CPU | Tolerance | Outcome |"]
    lines += ["|---" * 5 + "|"]
    for row in checked:
        figures = f"{row.difference:.1e} | {row.tolerance:.0e}"
        lines.append(f"| {row.work} | {row.precision} | {figures} | {row.outcome} |")
    lines += ["", "Pairs are jtail's figure and then plain JAX's. Times are medians of five.", ""]
    lines += ["| Work | Precision | Time over plain JAX's | ms | Peak MB | Seconds to compile |"]
    lines += ["|---" * 6 + "|"]
    for row in timed:
        pairs = (row.milliseconds, row.megabytes, row.compiling)
        figures = " | ".join("{:.4g}, {:.4g}".format(*pair) for pair in pairs)
        ratio = row.remark or f"{row.ratio:.2f}"
        lines.append(f"| {row.work} | {row.precision} | {ratio} | {figures} |")
    return "\n".join(lines) + "\n"


def run() -> Iterator[Figure]:
    deadline = time.monotonic() + SECONDS
    device = jax.devices()[0]
    title = f"Measured on {device.device_kind}"
    if device.platform == "cpu":
        title = "A rehearsal on the CPU: JAX finds no GPU, so no figure here is a GPU's"
    print(f"  {title}")
    name = re.sub(r"\W+", "-", device.device_kind).lower()
    path = Path("results", f"gpu-{name}.md")

    checked: list[Agreement] = []
    timed: list[Timing] = []
    for row in itertools.chain(agreements(device), timings(device, deadline)):
        work = f"{row.work}, {row.precision}"
        if isinstance(row, Agreement):
            checked.append(row)
            yield Figure(work, row.difference, f"from the CPU: {row.outcome}", f"≤ {row.tolerance}")
        else:
            timed.append(row)
            yield Figure(work, row.ratio, row.remark or "× plain JAX's time")
        path.write_text(report(title, checked, timed), "utf-8")  # An interruption loses nothing.
    print(f"  The tables are in {path}")
    if failed := [row for row in checked if row.outcome != "agrees"]:
        raise SystemExit(f"{len(failed)} of {len(checked)} checks do not agree with the CPU")
