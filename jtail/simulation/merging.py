"""Pooling studies that differ only in their seeds."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, overload

from jtail.simulation.state import State
from jtail.simulation.study import Study, plan_of, require_same_code, state_of
from jtail.simulation.sweep_result import Sweep

_MAY_DIFFER = {"seed", "earlier_seeds", "block_runs", "task_runs"}
"""The last two suit a machine, and change no sample."""


def _require_alike(states: Sequence[State], where: str) -> None:
    first = states[0].settings
    for state in states[1:]:
        settings = state.settings
        changed = [
            name for name in first if name not in _MAY_DIFFER and settings[name] != first[name]
        ]
        if changed:
            raise ValueError(
                f"these studies differ{where} in more than their seeds: {', '.join(changed)}"
            )
    counts = collections.Counter(seed for state in states for seed, _ in state.seeds)
    seed, count = counts.most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"the seed {seed} occurs {count} times{where}, so its samples would count more than "
            "once; give each job a seed of its own"
        )


def _merged(studies: Sequence[Study], where: str = "") -> Study:
    states = [state_of(study) for study in studies]
    _require_alike(states, where)
    # A file only names the caller's own code. If one study still has it, check the rest by it.
    plan = next((plan for study in studies if (plan := plan_of(study)) is not None), None)
    for study in studies:
        if plan is not None and plan_of(study) is not plan:
            require_same_code(study, plan.model, plan.estimators)

    *earlier, (last_seed, _) = (part for state in states for part in state.seeds)
    replicates = tuple(replicate for state in states for replicate in state.replicates)
    first = states[0]
    seeds = {"seed": last_seed, "earlier_seeds": [list(part) for part in earlier]}
    header = first.header | {
        "settings": first.settings | seeds,
        "replicates": len(replicates),
        "precision": None,
    }
    return Study(State(header, replicates, done=len(replicates) * first.tasks), plan)


@overload
def merge(results: Iterable[Study]) -> Study: ...
@overload
def merge(results: Iterable[Sweep]) -> Sweep: ...
def merge(results: Iterable[Any]) -> Study | Sweep:
    """Pool studies, or sweeps, that differ only in their seeds, as those of a job array do.

    The result holds all their replicates, in order. It can be saved, added to and extended.
    The same seed twice is refused, and so is any other difference but the number of replicates.

    Examples
    --------
    >>> law = models.Pareto(0.5)
    >>> jobs = [jtail.simulate(law, jtail.hill, n=50, replicates=2, seed=job) for job in (1, 2)]
    >>> jtail.merge(jobs).replicates
    4
    """
    listed = [] if isinstance(results, Study | Sweep) else list(results)
    if listed and all(isinstance(result, Study) for result in listed):
        return _merged(listed)
    if not listed or not all(isinstance(result, Sweep) for result in listed):
        raise TypeError(
            "merge takes a list of studies, or a list of sweeps; jtail.load reads files"
        )
    for other in listed[1:]:
        if unshared := sorted(set(other) ^ set(listed[0])):
            law, n = unshared[0]
            raise ValueError(f"these sweeps differ in their cells: not all have {law} at n = {n}")
    return Sweep(
        {
            (law, n): _merged([sweep[law, n] for sweep in listed], f" for {law} at n = {n}")
            for law, n in listed[0]
        }
    )
