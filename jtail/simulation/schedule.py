"""Running the tasks of some studies in order, until they are complete or precise enough."""

import dataclasses
import itertools
import operator
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jtail.data import checks
from jtail.evaluation.sources import best_place
from jtail.evaluation.suitability import warn_if_slow
from jtail.runtime.files import Place
from jtail.simulation import storage
from jtail.simulation.outcome import Outcome, outcomes_of
from jtail.simulation.plan import Plan
from jtail.simulation.state import CellName, State, changed_settings, fingerprint, first_state
from jtail.simulation.workers import Task, Workers

FEWEST_REPLICATES = 8
"""The spread of fewer is too often small by luck."""


def _of_outcome(outcome: Outcome) -> np.ndarray:
    """The relative error of the least RMSE, for each point of the grid that has a best level."""
    rmse, error = np.reshape([outcome.rmse, outcome.mc_error("rmse")], (2, outcome.target.size, -1))
    best = best_place(rmse, outcome.eligible(), -1)
    at = np.flatnonzero(best >= 0), best[best >= 0]
    return error[at] / np.where(rmse[at] > 0, rmse[at], 1)


def relative_error(state: State) -> float:
    """The largest over the estimators and their grids; NaN if it is unknown."""
    errors = np.concatenate([_of_outcome(outcome) for outcome in outcomes_of(state).values()])
    return float(errors.max()) if errors.size else np.nan


def _allowance(replicates: int) -> float:
    """An error is itself estimated, and a rule that looks often would stop at a lucky one.

    This factor gives its upper 90% bound, by the chi-squared law.
    """
    from scipy.special import chdtri

    return float(np.sqrt((replicates - 1) / chdtri(replicates - 1, 0.9)))


def is_reached(state: State) -> bool:
    """Whether a study that was given a precision may stop now.

    It looks only at whole replicates, and ever less often, so the workers play no part.
    """
    wanted = state.header.get("precision")
    count = len(state.replicates)
    if wanted is None or count < FEWEST_REPLICATES or state.done % state.tasks:
        return False
    interval = 2 ** max(count.bit_length() - 5, 0)
    return count % interval == 0 and _allowance(count) * relative_error(state) < wanted


def warn_if_short(state: State, what: str) -> None:
    """Say so if it ran out of replicates first."""
    wanted = state.header.get("precision")
    if wanted is None or (reached := relative_error(state)) < wanted:
        return
    count = len(state.replicates)
    found = "its error cannot be measured"
    if np.isfinite(reached):
        needed = count * (reached / wanted) ** 2
        found = f"it has {reached:.2g}, and would need about {needed:,.0f}"
    warnings.warn(
        f"{what} fell short of precision={wanted:g} in {count} replicates: {found}. Raise "
        'replicates or runs, or use sampling="quasi"',
        stacklevel=4,
    )


_SECONDS_BETWEEN_CHECKPOINTS = 5.0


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


def _remaining_tasks(jobs: Sequence[Job], states: Sequence[State]) -> Iterator[Task]:
    """The tasks still to do. It watches the states, and leaves a study that has ended early."""
    for place, job in enumerate(jobs):
        for number in job.remaining:
            if states[place].finished:
                break
            yield Task(place, number)


def finish(
    jobs: Mapping[CellName, Job],
    workers: Workers,
    progress: bool | None,
    checkpoint: Place | None = None,
) -> dict[CellName, Job]:
    """Finish the jobs as one stream of tasks."""
    from jtail.runtime.progress import progress_bar  # Only a study pays for importing tqdm.

    listed = list(jobs.values())
    states = [job.state for job in listed]
    saved = list(states)
    due = 0.0

    def save() -> None:
        nonlocal due
        if checkpoint is not None:
            saved[:] = states
            start = time.monotonic()
            storage.write(dict(zip(jobs, states, strict=True)), checkpoint)
            due = _next_save(start)

    # A new study has no file yet, and one with a precision may end with no further task.
    if not any(state.done for state in states) or states[0].header["precision"] is not None:
        save()  # A path that cannot be written fails now, before any work.
    total = sum(job.plan.runs_before(job.remaining.stop) for job in listed)
    done = sum(job.plan.runs_before(job.state.done) for job in listed)
    to_send, sent = itertools.tee(_remaining_tasks(listed, states))
    with (
        progress_bar(total, done, "run", progress) as bar,
        workers.results([job.plan for job in listed], to_send) as results,
    ):
        try:
            for tallies, task in zip(results, sent, strict=True):
                if states[task.job].finished:  # It was under way when the precision was reached.
                    continue
                job = listed[task.job]
                states[task.job] = state = _ended_if_precise(states[task.job].with_task(tallies))
                end = job.remaining.stop if state.finished else state.done
                bar.update(job.plan.runs_before(end) - job.plan.runs_before(task.number))
                if time.monotonic() >= due:
                    save()
        finally:
            if any(map(operator.is_not, states, saved)):
                save()
    return {cell: Job(jobs[cell].plan, state) for cell, state in zip(jobs, states, strict=True)}
