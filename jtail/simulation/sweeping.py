"""A whole table: a study for each law and each sample size."""

import collections
import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jtail.backend import sizing
from jtail.backend.types import DType, Real, Seed, Whole
from jtail.data import checks
from jtail.data.tracing import require_concrete
from jtail.evaluation.dry_run import requirements
from jtail.models.base import Model, require_model
from jtail.simulation import storage
from jtail.simulation.engine import Job, prepare, run_jobs
from jtail.simulation.plan import Entries, make_plan
from jtail.simulation.sweep_result import Sweep
from jtail.simulation.workers import Submitter, Workers

Laws = Model | Sequence[Model] | Mapping[str, Model]


def sweep(
    laws: Laws,
    estimators: Entries,
    *,
    n: int | Sequence[int],
    runs: int = 1000,
    replicates: int = 10,
    seed: Seed | Callable[[str, int], Seed] = 0,
    k: Whole | Callable[[int], Whole] = None,
    dtype: DType = np.float64,
    target: Real = None,
    threads: int | None = None,
    executor: Submitter | None = None,
    checkpoint: storage.Place | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Run `simulate` for every law at every sample size, as one job.

    Laws of one family share their compiled programs, and so do small sizes.

    Parameters
    ----------
    laws
        A list of models, or a dict of name: model.
    estimators
        A list of estimators, or a dict of name: estimator, as in `simulate`.
    n
        The sample sizes.
    seed
        Each cell has a seed of its own, made from this one, the law's name and n. So cells are
        independent, and a further law or size changes no other cell. To choose them yourself,
        as for common random numbers, give a function of that name and n.
    k
        The levels, or a function that gives them for each n; by default all.
    runs, replicates, dtype, target, threads, executor, progress
        As in `simulate`.
    checkpoint
        One file for the whole table. The same call resumes it, and may add laws, sizes or
        replicates.

    Examples
    --------
    >>> laws = {"light": models.Burr(0.25, -1), "heavy": models.Burr(1, -1)}
    >>> table = jtail.sweep(laws, [jtail.hill, jtail.t_hill], n=[50, 200], runs=500)
    >>> table.summary().shape[0], table["heavy", 200]["hill"].rmse.shape
    (8, (199,))
    """
    require_concrete((laws, seed), "sweep cannot be traced; for gradients, use jtail.tune")
    seed_of, sizes = seed if callable(seed) else partial(_cell_seed, seed), _sizes(n)
    plans = {
        (name, size): make_plan(
            *(law, estimators, size, runs, k(size) if callable(k) else k),
            *(seed_of(name, size), dtype, target),
        )
        for name, law in named_laws(laws).items()
        for size in sizes
    }
    workers, origin = Workers(threads, executor), f"the checkpoint {checkpoint}"
    with storage.locked(checkpoint):
        kept = storage.read_cells(checkpoint) if checkpoint and os.path.exists(checkpoint) else {}
        for name, size in sorted(kept.keys() - plans.keys()):
            raise ValueError(
                f"{origin} holds {name} at n = {size}, which this call leaves out. It was left "
                "untouched; ask for all its cells, or start afresh"
            )
        jobs = [
            prepare(p, replicates, kept.get(cell), origin, workers) for cell, p in plans.items()
        ]

        def write(states: Sequence[storage.State]) -> None:
            if checkpoint is not None:
                storage.write(dict(zip(plans, states, strict=True)), checkpoint)

        shared = _sharing_programs(jobs) if workers.machine.pads_exactly else jobs
        return Sweep(dict(zip(plans, run_jobs(shared, workers, write, progress), strict=True)))


def named_laws(laws: Laws) -> dict[str, Model]:
    """The laws by name. A list's are named as they print."""
    if not isinstance(laws, Mapping):
        listed = laws if isinstance(laws, Sequence) else [laws]
        names = [repr(require_model(law, "a law")) for law in listed]
        if len(set(names)) < len(names):
            raise ValueError(f"the laws' names {names} repeat; give a dict of name: model")
        laws = dict(zip(names, listed, strict=True))
    if not laws or not all(isinstance(name, str) for name in laws):
        raise ValueError("laws must hold at least one model, with strings for names")
    return {name: require_model(law, f"the law {name!r}") for name, law in laws.items()}


def _sizes(n: int | Sequence[int]) -> list[int]:
    sizes = [checks.count("n", size, 2) for size in np.ravel(n).tolist()]
    if not sizes or len(set(sizes)) < len(sizes):
        raise ValueError(f"n must hold at least one sample size, and none twice; got {sizes}")
    return sizes


def _cell_seed(seed: Seed, name: str, n: int) -> int:
    """53 bits, which survive a float, as in a row of a DataFrame."""
    words = np.asarray(checks.seed_words(seed)).tolist()
    digest = hashlib.sha256(json.dumps([words, name, n]).encode()).digest()
    return int.from_bytes(digest[:8]) >> 11


def _sharing_programs(jobs: Sequence[Job]) -> list[Job]:
    """Pad the short samples of each family to a longer one's n_top, where that saves time."""

    def family(job: Job) -> object:
        return jax.tree.structure(job.plan.model), job.plan.cut.block_runs, job.plan.dense

    work: dict[object, dict[int, int]] = collections.defaultdict(collections.Counter)
    for job in jobs:
        plan = job.plan
        # A sum over a whole array of ranks is rounded differently once that array is padded.
        exact = not any(
            w.vmap_scalar or w.arrays for w in map(requirements, plan.declared.values())
        )
        if exact and plan.model._any_size and plan.model._traceable and plan.n_top == plan.n:
            runs = len(job.remaining) * plan.cut.task_runs
            work[family(job)][plan.n_top] += runs * plan.cost_of_a_rank
    depths = {kind: sizing.shared_lengths(each) for kind, each in work.items()}

    def padded(job: Job) -> Job:
        n_top = depths.get(family(job), {}).get(job.plan.n_top, job.plan.n_top)
        return job._replace(plan=dataclasses.replace(job.plan, padding=n_top - job.plan.n_top))

    return list(map(padded, jobs))
