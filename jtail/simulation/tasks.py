"""Doing one task of a plan: drawing its chunks of samples, and tallying the estimates."""

import functools
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from jtail.backend.kernels import kernel, on_one_of
from jtail.backend.portable import namespace
from jtail.backend.reductions import Sums
from jtail.backend.routes import default_platform
from jtail.backend.settings import host_job
from jtail.backend.threads import local_devices, warm_allocator
from jtail.backend.types import AnyArray, Result
from jtail.models.base import Chunk, Recorded, largest_of_chunk, recorded_chunk, traits
from jtail.simulation.chunk import chunk_estimates, chunk_sums
from jtail.simulation.intervals import interval_sums
from jtail.simulation.kept import Extra, Kept
from jtail.simulation.plan import Entry, Plan
from jtail.simulation.tally import Tallies, Tally, pool


@runtime_checkable
class HasInterval(Protocol):
    """What a procedure such as `jtail.fit` returns."""

    gamma: Result

    def confidence_interval(self, confidence_level: float) -> tuple[Result, Result]: ...


class _Drawn(NamedTuple):
    """A chunk of samples, as columns."""

    sorted_values: AnyArray
    sorted_censored: AnyArray | None
    for_procedures: Recorded


def run_task(plan: Plan, task: int) -> Tallies:
    """Do one task, on one of this process's devices."""
    replicate, place = divmod(task, plan.tasks)
    start = place * plan.chunking.task_runs
    stop = min(start + plan.chunking.task_runs, plan.runs)
    warm_allocator()
    with host_job(plan.dtype == np.float64), on_one_of(local_devices(), task):
        firsts = range(start, stop, plan.chunking.chunk_runs)
        return functools.reduce(pool, (_run_chunk(plan, replicate, first) for first in firsts))


@kernel
def sorted_chunk(recorded: Recorded, *, n_top: int) -> Recorded:
    """The largest values of each column, by NumPy or by JAX."""
    xp = namespace(recorded)
    values, censored = recorded
    if censored is None:
        return Recorded(-xp.sort(-values, 0)[:n_top])
    # The last key comes first. A censored value lies above an event that it ties with.
    order = xp.lexsort((~censored, -values), axis=0)
    return Recorded(xp.take_along_axis(values, order, 0), xp.take_along_axis(censored, order, 0))


def _draw(plan: Plan, chunk: Chunk) -> _Drawn:
    model = traits(plan.model)
    if not (model.is_censored or model.in_time_order):
        values = largest_of_chunk(plan.model, chunk, plan.n, plan.n_top + plan.padding, plan.dtype)
        return _Drawn(values, None, Recorded(values))
    recorded = recorded_chunk(plan.model, chunk, plan.n, plan.dtype)
    if default_platform() == "cpu":  # NumPy sorts far faster there, and needs no copy.
        in_order = sorted_chunk.function(jax.tree.map(np.asarray, recorded), n_top=plan.n_top)
    else:
        in_order = sorted_chunk.run(recorded, n_top=plan.n_top)
    return _Drawn(in_order.values, in_order.censored, recorded)


def _sums(plan: Plan, drawn: _Drawn, runs: int, shortcuts: bool) -> list[Sums]:
    sums = chunk_sums.run(
        drawn.sorted_values,
        np.int32(runs),
        plan.estimators_and_targets,
        None if plan.at_every_level else plan.levels.ravel(),
        np.asarray(plan.n, plan.dtype),
        drawn.sorted_censored,
        shortcuts=shortcuts,
    )
    return jax.tree.map(np.asarray, sums)


def _run_chunk(plan: Plan, replicate: int, first: int) -> Tallies:
    width = plan.chunking.chunk_runs
    runs = min(width, plan.runs - first)
    chunk = Chunk(*plan.stream(replicate), np.uint32(first), width, plan.sampling)
    drawn = _draw(plan, chunk)
    sums = _sums(plan, drawn, runs, shortcuts=True)
    if any(np.isnan(each.defined).any() for each in sums):
        sums = _sums(plan, drawn, runs, shortcuts=False)
    tallies: Tallies = dict(zip(plan.declared, map(Tally.from_sums, sums), strict=True))
    if plan.at_every_level:
        wanted = slice(plan.n - 1) if plan.k is None else plan.k.ravel() - 1
        tallies = jax.tree.map(lambda a: a[..., wanted], tallies)

    for name, procedure in plan.procedures.items():
        as_rows = jax.tree.map(lambda a: np.asarray(a).T[:runs, : plan.n], drawn.for_procedures)
        tallies |= _score(name, procedure, as_rows, plan.targets[name], plan.keep)
    return tallies | _extras(plan, drawn, runs)


def _extras(plan: Plan, drawn: _Drawn, runs: int) -> Tallies:
    """What is kept of the declared estimators, and the figures of their intervals."""
    extras: Tallies = {}
    for name, (estimator, target) in zip(plan.declared, plan.estimators_and_targets, strict=True):
        table = plan.interval_tables.get(name)
        if not plan.keep and table is None:
            continue
        levels = plan.levels.ravel()
        estimates = chunk_estimates.run(
            drawn.sorted_values,
            np.int32(runs),
            estimator,
            levels,
            np.asarray(plan.n, plan.dtype),
            drawn.sorted_censored,
            at_every_level=plan.at_every_level,
        )
        if plan.keep:
            by_run = np.moveaxis(np.asarray(estimates), -1, 0)[:runs]
            extras[Extra(name, "estimates")] = Kept(by_run.copy())
        if table is not None:
            sums = interval_sums.run(estimates, levels, target, table.astype(plan.dtype))
            extras[Extra(name, "intervals")] = Tally.from_sums(sums)
    return extras


def _score(
    name: str, procedure: Entry, samples: Recorded, target: np.ndarray, keep: bool
) -> Tallies:
    """The tally of a procedure's estimates, of whether its intervals cover, and of their widths."""
    described: dict[str, Any] = {} if samples.censored is None else {"censored": samples.censored}
    result = procedure(samples.values, **described)
    chosen_k = getattr(result, "k", np.nan)
    if isinstance(result, HasInterval):
        result = result.gamma, *result.confidence_interval(0.95)
    runs = len(samples.values)
    has_interval = isinstance(result, tuple)
    unknown = np.full(runs, np.nan)
    parts = result if has_interval else (result, unknown, unknown)
    if len(parts) != 3 or any(np.shape(part) != (runs,) for part in parts):
        raise ValueError(
            f"given samples of shape {samples.values.shape}, procedure {name!r} must return one "
            "estimate for each row, a tuple (estimate, low, high) of such, or a Fit"
        )
    estimate, low, high = np.asarray(parts, np.float64)
    # A run whose estimate has an undefined interval counts as a miss.
    covers = np.where(np.isfinite(estimate), (low <= target) & (target <= high), np.nan)
    with np.errstate(invalid="ignore"):
        width = high - low
    figures = np.stack([estimate, covers if has_interval else unknown, width])
    tallies: Tallies = {name: Tally.of(figures)}
    if keep:
        is_defined = np.isfinite(estimate)
        tallies[Extra(name, "estimates")] = Kept(np.where(is_defined, estimate, np.nan))
        tallies[Extra(name, "chosen_k")] = Kept(np.where(is_defined, chosen_k, np.nan))
    return tallies
