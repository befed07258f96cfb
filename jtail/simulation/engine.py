"""Running a plan's tasks in order, on threads or on an executor, with checkpoints."""

import dataclasses
import functools
import importlib.metadata
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import jtail
from jtail.backend.types import DType, Real, Seed, Whole
from jtail.data import checks
from jtail.evaluation.cost import warn_if_slow
from jtail.models.base import Model
from jtail.simulation import specs, storage
from jtail.simulation.plan import Cut, Entries, Plan, Tallies, make_plan, pool
from jtail.simulation.storage import State
from jtail.simulation.study import Study
from jtail.simulation.workers import Submitter, Task, Workers

_SECONDS_BETWEEN_CHECKPOINTS = 5.0


def simulate(
    model: Model,
    estimators: Entries,
    *,
    n: int,
    runs: int = 1000,
    replicates: int = 10,
    seed: Seed = 0,
    k: Whole = None,
    dtype: DType = np.float64,
    target: Real = None,
    threads: int | None = None,
    executor: Submitter | None = None,
    checkpoint: storage.Place | None = None,
    progress: bool | None = None,
) -> Study:
    """Run estimators on the same simulated samples, at every level and parameter.

    Memory does not depend on `runs`. On one kind of device the settings fix the result bit
    for bit, however many threads, devices or workers share the work.

    Parameters
    ----------
    model
        A law from `jtail.models`.
    estimators
        A dict of name: estimator, a list of them, or one. An entry may also be a whole
        procedure such as `jtail.fit`. It is given a NumPy array with one sorted sample to a
        row, and returns a `Fit`, the estimates, or a tuple (estimate, low, high). A process's
        rows are in time order, and a censored model's come with `censored=`.
    n
        The size of a sample.
    runs, replicates
        Each replicate has `runs` samples. Intervals come from the spread of the replicates.
    seed
        An int or a JAX key.
    k
        The levels; by default all. Only as many top values are drawn as they need.
    dtype
        float64 or float32. Chunks are pooled in float64 in either case.
    target
        The true value, or a dict of them by name. By default each estimator finds its own
        in the model (γ, a scale, a quantile, ρ), and a procedure's is γ.
    threads
        How many chunks run side by side; by default enough to keep every core or device busy.
    executor
        A Dask client, or any `concurrent.futures.Executor`, to run the tasks on.
    checkpoint
        A file to save to every few seconds, and to resume from if it exists.
    progress
        Whether to show a bar. By default it appears after two seconds.

    Examples
    --------
    >>> mop = jtail.mean_of_order_p.bind(p=[-1.0, 0.2])
    >>> study = jtail.simulate(
    ...     models.Burr(1.0, -0.5), {"hill": jtail.hill, "mop": mop}, n=200, runs=500
    ... )
    >>> study["mop"].rmse.shape
    (2, 199)
    >>> study.summary(baseline="hill")[["p", "reff"]].round(1)
                 p  reff
    estimator
    hill       NaN   1.0
    mop       -1.0   0.7
    mop        0.2   1.1
    """
    plan = make_plan(model, estimators, n, runs, k, seed, dtype, target)
    workers = Workers(threads, executor)
    with storage.locked(checkpoint):
        state, save = None, None
        if checkpoint is not None:
            state = storage.read(checkpoint) if os.path.exists(checkpoint) else None
            save = functools.partial(_save_one, checkpoint)
        job = prepare(plan, replicates, state, f"the checkpoint {checkpoint}", workers)
        return run_jobs([job], workers, save, progress)[0]


def _save_one(path: storage.Place, states: Sequence[State]) -> None:
    storage.write(states[0], path)


def _header(plan: Plan, device: str) -> dict[str, Any]:
    settings = {
        "model": plan.model,
        "n": plan.n,
        "runs": plan.runs,
        "k": plan.k,
        "seed": int(plan.seed[0]) << 32 | int(plan.seed[1]),
        "dtype": plan.dtype.name,
        **plan.cut._asdict(),
    }
    encoded = {name: specs.encode(value) for name, value in settings.items()}
    for field in ("estimators", "targets"):
        encoded[field] = {name: specs.encode(value) for name, value in getattr(plan, field).items()}
    grids = {
        name: {
            parameter: np.broadcast_to(value, estimator.shape).tolist()
            for parameter, value in estimator.params.items()
            if isinstance(value, np.ndarray) and value.ndim
        }
        for name, estimator in plan.declared.items()
    }
    return {
        "settings": encoded,
        "model": repr(plan.model),
        "grids": grids,
        "versions": {"jtail": jtail.__version__} | _versions(),
        "device": device,
    }


@functools.cache
def _versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}


def _fingerprint(first_task: Tallies) -> dict[str, float]:
    """A number for each estimator that shows a change of code, yet not of rounding."""
    return {
        name: float(np.mean(np.tanh(np.arcsinh(t.mean) / 50))) for name, t in first_task.items()
    }


def _require_same(plan: Plan, header: dict[str, Any], state: State, origin: str) -> None:
    then, now = state.header["settings"], header["settings"]
    changed = [name for name in now if now[name] != then.get(name)]
    if not changed and state.done:
        tolerance = 1e-9 if plan.dtype == np.float64 else 1e-5
        changed = [
            f"the code of the model or of {name!r}"
            for name, value in _fingerprint(plan.run(0)).items()
            if not np.isclose(value, state.header["fingerprint"][name], tolerance, 0, True)
        ]
    if changed:
        raise ValueError(
            f"{origin} comes from different settings: {', '.join(changed)}. It was left "
            "untouched; use the same settings, or start afresh"
        )


def _with_task(state: State, tallies: Tallies, tasks: int) -> State:
    header = state.header if state.done else state.header | {"fingerprint": _fingerprint(tallies)}
    if state.done % tasks == 0:
        return State(header, (*state.replicates, tallies), state.done + 1)
    *finished, current = state.replicates
    return State(header, (*finished, pool(current, tallies)), state.done + 1)


def _next_save(start: float) -> float:
    """When to save again, so that saving takes at most a twentieth of the time."""
    return start + max(_SECONDS_BETWEEN_CHECKPOINTS, 20 * (time.monotonic() - start))


class Job(NamedTuple):
    """A study's plan, and how far it has come."""

    plan: Plan
    state: State

    @property
    def remaining(self) -> range:
        return range(self.state.done, self.state.header["replicates"] * self.plan.tasks)


def prepare(plan: Plan, replicates: int, state: State | None, origin: str, workers: Workers) -> Job:
    """The job of taking a study from `state`, or from the start, up to this many replicates."""
    replicates = checks.count("replicates", replicates)
    plan.require_memory(replicates)
    for estimator in plan.declared.values():
        warn_if_slow(estimator, plan.runs * replicates, plan.n, plan.k)
    if state is None:
        cut, device = plan.cut_for(workers.machine), workers.machine.device
    else:  # It goes on as it began, on whatever machine.
        cut = Cut(*(state.header["settings"][field] for field in Cut._fields))
        device = state.header["device"]
    plan = dataclasses.replace(plan, cut=cut)
    header = _header(plan, device)
    state = state or State(header, (), 0)
    _require_same(plan, header, state, origin)
    if len(state.replicates) > replicates:
        raise ValueError(
            f"{origin} already holds {len(state.replicates)} replicates; ask for at least as many"
        )
    return Job(plan, state._replace(header=state.header | {"replicates": replicates}))


def run_jobs(
    jobs: Sequence[Job],
    workers: Workers,
    write: Callable[[Sequence[State]], None] | None,
    progress: bool | None,
) -> list[Study]:
    """Finish the jobs as one stream of tasks, and `write` their states now and then."""
    from tqdm.auto import tqdm

    plans, states = [job.plan for job in jobs], [job.state for job in jobs]
    saved, due = sum(state.done for state in states) or None, 0.0

    def save() -> None:
        nonlocal saved, due
        if write is not None and (done := sum(state.done for state in states)) != saved:
            saved, start = done, time.monotonic()
            write(states)
            due = _next_save(start)

    def tasks() -> Iterator[Task]:
        return ((j, task) for j, job in enumerate(jobs) for task in job.remaining)

    save()  # A path that cannot be written fails now, before any work.
    bar = tqdm(
        total=sum(job.plan.runs_before(job.remaining.stop) for job in jobs),
        initial=sum(job.plan.runs_before(job.state.done) for job in jobs),
        unit="run",
        unit_scale=True,
        leave=False,
        delay=0 if progress else 2,
        disable=progress is False,
    )
    with bar, workers.results(plans, tasks()) as results:
        try:
            for (j, task), tallies in zip(tasks(), results, strict=True):
                states[j] = _with_task(states[j], tallies, plans[j].tasks)
                bar.update(plans[j].runs_before(task + 1) - plans[j].runs_before(task))
                if time.monotonic() >= due:
                    save()
        finally:
            save()
    return [Study(state, plan) for state, plan in zip(states, plans, strict=True)]
