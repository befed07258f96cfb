"""jtail's GPU programs beside a few lines of plain JAX, and their modelled cost on an H100."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jtail
from bench import cost_model, plain_jax
from bench.simulation import GRID
from bench.timing import ROUNDS, Figure
from jtail.models.base import draw
from jtail.numerics.routes import lowering_for
from jtail.runtime import runner
from jtail.runtime.sizing import Machine
from jtail.simulation.plan import make_plan
from jtail.simulation.tasks import chunk_sums

SHAPES = (100_000, 100), (10_000, 1000), (100, 100_000), (1, 10**7)
SIZES = 100, 1000, 100_000


class Program(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class Case(NamedTuple):
    name: str
    ours: Program
    plain: Program
    must: float
    goal: float


def _study(estimator: Any, n: int, most_runs: int, dtype: Any) -> tuple[Program, int]:
    """One chunk of `simulate` as a GPU would be given it, and the runs in it."""
    plan = make_plan(
        jtail.models.GeneralizedPareto(0.25), estimator, n, most_runs, None, 0, dtype, None
    )
    runs = plan.chunking_for(Machine("gpu", "H100")).chunk_runs

    def block(seed: Any, first: Any, model: Any, estimators_and_targets: Any) -> Any:
        with lowering_for("gpu"):
            values = runner.run(
                draw, model, seed, first, first, None, width=runs, n=n, n_top=n, dtype=plan.dtype
            )
            # They are two programs, so the values are stored between them.
            return runner.run(
                chunk_sums,
                jax.lax.optimization_barrier(values),
                runs,
                estimators_and_targets,
                None,
                n=n,
            )

    model = jax.tree.map(plan.dtype.type, plan.model)
    return Program(block, (plan.seed, np.uint32(0), model, plan.estimators_and_targets)), runs


def cases(
    dtype: Any, shapes: Any = SHAPES, sizes: Any = SIZES, runs: int = 10**7
) -> Iterator[Case]:
    p, seed = GRID.astype(dtype), np.zeros(2, np.uint32)
    for n in sizes:
        ours, width = _study(jtail.mean_of_order_p.bind(p=p), n, runs, dtype)
        plain = Program(partial(plain_jax.study, n=n, runs=width), (seed, p))
        yield Case(f"reference study, n = {n}", ours, plain, 1.1, 0.5)
    for shape in shapes:
        x, name = jax.ShapeDtypeStruct(shape, dtype), "{} × {}".format(*shape)
        ours, plain = Program(lambda x: jtail.hill(x), (x,)), Program(plain_jax.hill, (x,))
        yield Case(f"Hill's path, {name}", ours, plain, 1.3, 0.8)
        ours = Program(lambda x, p: jtail.mean_of_order_p(x, p=p), (x, p))
        plain = Program(plain_jax.mean_of_order_p, (x, p))
        yield Case(f"16 values of p, {name}", ours, plain, 1.3, 0.8)
    for n in sizes:
        ours, width = _study(jtail.corrected_hill, n, runs, dtype)
        plain = Program(partial(plain_jax.corrected_study, n=n, runs=width, dtype=dtype), (seed,))
        yield Case(f"corrected_hill study, n = {n}", ours, plain, 1.3, 0.8)


class Assessment(NamedTuple):
    seconds: float
    launches: int
    peak_bytes: float
    compiling: float
    """Processor seconds to trace, lower and compile."""


def assess(program: Program) -> Assessment:
    jax.clear_caches()
    start = time.process_time()
    compiled = cost_model.compile_for_h100(program.function, *program.arguments)
    compiling = time.process_time() - start
    cost = cost_model.cost(compiled.as_text())
    if cost.open_loops:
        raise ValueError("the program has a loop of unknown length, which the model cannot cost")
    return Assessment(cost.seconds, cost.launches, peak_bytes(compiled), compiling)


def peak_bytes(compiled: Any) -> float:
    memory = compiled.memory_analysis()
    parts = "argument", "output", "temp"
    return sum(getattr(memory, f"{part}_size_in_bytes", math.nan) for part in parts)


def _medians(case: Case, rounds: int) -> list[Assessment]:
    """jtail's and plain JAX's. They take turns."""
    turns = [[assess(p) for p in (case.ours, case.plain)] for _ in range(rounds)]
    return [Assessment(*figures) for figures in np.median(turns, axis=0)]


def modelled() -> Iterator[Figure]:
    unit = "× plain JAX's modelled time"
    print("  Each pair in brackets is jtail's figure, then plain JAX's.")
    with jax.enable_x64(False):
        for case in cases(np.float32):
            ours, plain = _medians(case, ROUNDS)
            rest = (
                f"(launches {ours.launches:.0f}, {plain.launches:.0f}; "
                f"peak MB {ours.peak_bytes / 1e6:.0f}, {plain.peak_bytes / 1e6:.0f})"
            )
            target = f"≤ {case.must}, goal {case.goal}"
            yield Figure(case.name, ours.seconds / plain.seconds, f"{unit} {rest}", target)
            compiling = f"× plain JAX's (s: {ours.compiling:.1f}, {plain.compiling:.1f})"
            yield Figure(
                "  compiling", ours.compiling / plain.compiling, compiling, "≤ 3, goal 1.5"
            )
    with jax.enable_x64():
        for case in cases(np.float64):
            ours, plain = _medians(case, 1)
            yield Figure(f"{case.name}, float64", ours.seconds / plain.seconds, unit)
