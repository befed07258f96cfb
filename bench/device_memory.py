"""The memory that a GPU's programs plan, by XLA's own compiler for an H100."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jtail
from bench import cost_model
from bench.timing import Figure
from jtail.models.base import Recorded, draw, sampling_design
from jtail.numerics.routes import lowering_for
from jtail.runtime.sizing import DEVICE_BUDGET, Machine
from jtail.simulation.plan import Plan, make_plan
from jtail.simulation.tasks import chunk_sums, sorted_chunk


def planned_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """Of a program's arguments, results and working arrays."""

    def routed(*arguments: Any) -> Any:
        with lowering_for("gpu"):
            return function(*arguments)

    memory = cost_model.compile_for_h100(routed, *arguments).memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def plan_of(
    model: Any, estimator: Any, n: int, k: Any, dtype: Any, sampling: Any = "plain"
) -> Plan:
    return make_plan(model, estimator, n, 10**7, k, 0, dtype, 0.5, sampling)


def _runs(plan: Plan) -> int:
    return plan.chunking_for(Machine("gpu", "H100")).chunk_runs


def of_sums(plan: Plan) -> int:
    """The bytes with which a chunk of samples is tallied."""
    runs = _runs(plan)
    values = jax.ShapeDtypeStruct((plan.n_top, runs), plan.dtype)
    mask = jax.ShapeDtypeStruct(values.shape, bool) if plan.model.is_censored else None
    levels = None if plan.at_every_level else plan.levels.ravel()
    n = np.asarray(plan.n, plan.dtype)
    with jax.enable_x64(plan.dtype == np.float64):
        arguments = values, np.int32(runs), plan.estimators_and_targets, levels, n, mask
        return planned_bytes(chunk_sums, *arguments)


def of_draws(plan: Plan) -> int:
    """The bytes with which a chunk is drawn, and sorted if need be."""
    model = plan.model
    law = model.model if model.is_censored else model
    n_top = None if model.is_censored or model.in_time_order else plan.n_top
    design = sampling_design(law, plan.sampling, plan.n, n_top, plan.dtype)

    def drawn(seed: Any, design: Any) -> Any:
        shape = {"width": _runs(plan), "n": plan.n, "n_top": n_top, "dtype": plan.dtype}
        values = draw(law, seed, seed[0], seed[1], design, **shape)
        if n_top is not None:
            return values
        recorded = Recorded(values, values > seed[0] if model.is_censored else None)
        return recorded, sorted_chunk(recorded, n_top=plan.n_top)

    with jax.enable_x64(plan.dtype == np.float64):
        return planned_bytes(drawn, plan.seed, design)


def of_default_fit(shape: tuple[int, ...], dtype: Any) -> int:
    """The bytes of `jit(fit)`."""
    with jax.enable_x64(dtype == np.float64):
        return planned_bytes(lambda x: jtail.fit(x), jax.ShapeDtypeStruct(shape, dtype))


def run() -> Iterator[Figure]:
    budget = f"≤ {DEVICE_BUDGET / 1e9}"
    for dtype in (np.float32, np.float64):
        precision = dtype.__name__
        fit = of_default_fit((30_000, 300), dtype)
        yield Figure(f"default fit of 30,000 × 300, {precision}", fit / 1e9, "GB", "≤ 2.5, goal 1")
        garch = plan_of(jtail.models.GARCH(0.3, 0.6), jtail.hill, 10**4, 100, dtype)
        yield Figure(f"a GARCH study, n = 10⁴, {precision}", of_draws(garch) / 1e9, "GB", budget)
        by_likelihood = plan_of(
            jtail.models.Pareto(1), jtail.generalized_pareto_ml, 1000, None, dtype
        )
        name = f"a study of generalized_pareto_ml, {precision}"
        yield Figure(name, of_sums(by_likelihood) / 1e9, "GB", budget)
