"""Running plans' tasks in order, and saving their states now and then."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jtail.data import checks
from jtail.evaluation.cost import warn_if_slow
from jtail.simulation.plan import Plan
from jtail.simulation.precision import is_reached
from jtail.simulation.state import State, changed_settings, fingerprint, first_state
from jtail.simulation.workers import Task, Workers

_SECONDS_BETWEEN_CHECKPOINTS = 5.0

Save = Callable[[Sequence[State]], None]


class Job(NamedTuple):
    """A study's plan, and how far it has come."""

    plan: Plan
    state: State

    @property
    def remaining(self) -> range:
        return range(self.state.done, self.state.header["replicates"] * self.plan.tasks)


def require_same(plan: Plan, state: State, origin: str, workers: Workers) -> None:
    changed = changed_settings(plan, state)
    if not changed and state.done:
        tolerance = 1e-9 if plan.dtype == np.float64 else 1e-5
        stored = state.header["fingerprint"]
        with workers.results([plan], [Task(job=0, number=0)]) as results:
            (first_task,) = results
        changed = [
            f"the code of the model or of {name!r}"
            for name, value in fingerprint(first_task).items()
            if not np.isclose(value, stored[name], rtol=tolerance, atol=0, equal_nan=True)
        ]
    if changed:
        raise ValueError(
            f"{origin} comes from different settings: {', '.join(changed)}. It was left "
            "untouched; use the same settings, or start afresh"
        )


def prepare(
    plan: Plan,
    replicates: int,
    state: State | None,
    origin: str,
    workers: Workers,
    precision: float | None = None,
) -> Job:
    """The job of taking a study from `state`, or from the start, up to this many replicates.

    Given a precision, it ends sooner if that is reached.
    """
    if precision is not None:
        checks.probability("precision", precision)
        precision = float(precision)
    replicates = checks.count("replicates", replicates)
    # A study goes on as it began, on whatever machine.
    chunking = plan.chunking_for(workers.machine_for(plan)) if state is None else state.chunking
    plan = dataclasses.replace(plan, chunking=chunking)
    plan.require_memory(replicates)
    for estimator in plan.declared.values():
        warn_if_slow(estimator, plan.runs * replicates, plan.n, plan.k)

    if state is None:
        state = first_state(plan, workers.machine_for(plan).device)
    else:
        require_same(plan, state, origin, workers)
    if len(state.replicates) > replicates:
        raise ValueError(
            f"{origin} already holds {len(state.replicates)} replicates; ask for at least as many"
        )
    state = state._replace(header=state.header | {"replicates": replicates, "precision": precision})
    return Job(plan, _ended_if_precise(state))


def _ended_if_precise(state: State) -> State:
    return state.as_it_stands() if is_reached(state) else state


def _next_save(start: float) -> float:
    """When to save again, so that saving takes at most a twentieth of the time."""
    return start + max(_SECONDS_BETWEEN_CHECKPOINTS, 20 * (time.monotonic() - start))


class _Checkpoints:
    """Saves the states when they have changed, and no more often than is worth it."""

    def __init__(self, save: Save | None, states: Sequence[State]) -> None:
        self._save = save
        self._states = states
        self._tasks_saved = self._tasks_done() or None  # A new study has no file yet.
        if any(state.header["precision"] is not None for state in states):
            self._tasks_saved = None  # A study may have ended with no further task.
        self._due = 0.0

    def _tasks_done(self) -> int:
        return sum(state.done for state in self._states)

    def save(self) -> None:
        if self._save is None or self._tasks_done() == self._tasks_saved:
            return
        self._tasks_saved = self._tasks_done()
        start = time.monotonic()
        self._save(self._states)
        self._due = _next_save(start)

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()


def _remaining_tasks(jobs: Sequence[Job], states: Sequence[State]) -> Iterator[Task]:
    """It reads the states as they change, and moves on from a study that has ended early."""
    for place, job in enumerate(jobs):
        for number in job.remaining:
            if states[place].finished:
                break
            yield Task(place, number)


def run_jobs(
    jobs: Sequence[Job], workers: Workers, save: Save | None, progress: bool | None
) -> list[State]:
    """Finish the jobs as one stream of tasks."""
    from jtail.backend.progress import progress_bar  # Only a study pays for importing tqdm.

    plans = [job.plan for job in jobs]
    states = [job.state for job in jobs]
    checkpoints = _Checkpoints(save, states)
    checkpoints.save()  # A path that cannot be written fails now, before any work.
    total = sum(job.plan.runs_before(job.remaining.stop) for job in jobs)
    done = sum(job.plan.runs_before(job.state.done) for job in jobs)
    to_send, sent = itertools.tee(_remaining_tasks(jobs, states))
    with (
        progress_bar(total, done, "run", progress) as bar,
        workers.results(plans, to_send) as results,
    ):
        try:
            for tallies, task in zip(results, sent, strict=True):
                if states[task.job].finished:  # It was under way when the precision was reached.
                    continue
                state = _ended_if_precise(states[task.job].with_task(tallies))
                states[task.job] = state
                end = jobs[task.job].remaining.stop if state.finished else state.done
                plan = plans[task.job]
                bar.update(plan.runs_before(end) - plan.runs_before(task.number))
                checkpoints.save_if_due()
        finally:
            checkpoints.save()
    return states
