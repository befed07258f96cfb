"""Monte Carlo studies: of one law and sample size, or a whole table of them."""

import collections
import dataclasses
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from jtail.data import checks
from jtail.data.per_sample import Fraction
from jtail.evaluation.dry_run import requirements
from jtail.models.base import Model
from jtail.models.quasi import Sampling
from jtail.numerics.portable import require_concrete
from jtail.numerics.types import DType, Numbers, Seed
from jtail.runtime import sizing
from jtail.runtime.files import Place, locked
from jtail.simulation import storage
from jtail.simulation.plan import (
    Entries,
    GivenLaws,
    Plan,
    Targets,
    make_plan,
    named_laws,
    require_memory_to_keep,
)
from jtail.simulation.schedule import Job, finish, prepare, warn_if_short
from jtail.simulation.state import LONE, CellName, Cells
from jtail.simulation.study import Study
from jtail.simulation.sweeps import Sweep
from jtail.simulation.workers import Submitter, Workers


def simulate(
    model: Model,
    estimators: Entries,
    *,
    n: int,
    runs: int = 1000,
    replicates: int = 10,
    sampling: Sampling = "plain",
    precision: float | None = None,
    keep: bool = False,
    intervals: bool = False,
    seed: Seed = 0,
    k: Numbers | Fraction | None = None,
    dtype: DType = np.float64,
    target: Targets = None,
    threads: int | None = None,
    executor: Submitter | None = None,
    checkpoint: Place | None = None,
    progress: bool | None = None,
) -> Study:
    """Run estimators on the same simulated samples, at every level and parameter.

    Memory does not depend on `runs`, unless the estimates are kept. The settings fix the
    result, however many threads, devices or workers share the work: on one kind of CPU, bit for
    bit.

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
    sampling
        `"plain"` draws independent runs. `"quasi"` spreads the runs of a replicate evenly, which
        gives the same precision from far fewer. Each run keeps its exact law, and replicates
        stay independent. It needs a model with a quantile function, and does best when `runs`
        is a power of two.
    precision
        Add replicates until each RMSE at its best level has a relative Monte Carlo error below
        this. It takes at least 8, and at most `replicates`. A study that falls short warns.
    keep
        Keep every estimate, for `Outcome.estimates`, `quantile`, `mae` and `chosen_k`.
    intervals
        Give each declared estimator of γ the `coverage` and `width` of its usual 95% interval, at
        every level.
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
    plan = make_plan(model, estimators, n, runs, k, seed, dtype, target, sampling, keep, intervals)
    workers = Workers(threads, executor)
    return _run({LONE: plan}, replicates, precision, workers, checkpoint, progress)[LONE]


def sweep(
    laws: GivenLaws,
    estimators: Entries,
    *,
    n: int | Sequence[int],
    runs: int = 1000,
    replicates: int = 10,
    sampling: Sampling = "plain",
    precision: float | None = None,
    keep: bool = False,
    intervals: bool = False,
    seed: Seed | Callable[[str, int], Seed] = 0,
    k: Numbers | Fraction | Callable[[int], Numbers] | None = None,
    dtype: DType = np.float64,
    target: Targets = None,
    threads: int | None = None,
    executor: Submitter | None = None,
    checkpoint: Place | None = None,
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
        The levels, a `fraction` of n, or a function that gives them for each n; by default all.
    runs, replicates, sampling, dtype, target, threads, executor, progress
        As in `simulate`.
    precision, keep, intervals
        As in `simulate`, for each cell.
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
    seed_of = seed if callable(seed) else partial(_cell_seed, seed)
    sizes = _sizes(n)
    plans = {}
    for (name, law), size in itertools.product(named_laws(laws).items(), sizes):
        own = size, runs, k(size) if callable(k) else k, seed_of(name, size)
        plans[name, size] = make_plan(
            law, estimators, *own, dtype, target, sampling, keep, intervals
        )
    workers = Workers(threads, executor)
    return Sweep(_run(plans, replicates, precision, workers, checkpoint, progress))


def _run(
    plans: Mapping[CellName, Plan],
    replicates: int,
    precision: float | None,
    workers: Workers,
    checkpoint: Place | None,
    progress: bool | None,
) -> dict[CellName, Study]:
    """The study of each plan, from the start or from where the checkpoint left it."""
    with locked(checkpoint):
        stored = _stored_cells(checkpoint, plans)
        origin = f"the checkpoint {checkpoint}"
        jobs = {
            cell: prepare(plan, replicates, stored.get(cell), origin, workers, precision)
            for cell, plan in plans.items()
        }
        require_memory_to_keep(list(plans.values()), replicates)
        if len(jobs) > 1 and workers.machine_for(next(iter(plans.values()))).pads_exactly:
            jobs = _sharing_programs(jobs)
        jobs = finish(jobs, workers, progress, checkpoint)
    for cell, job in jobs.items():
        warn_if_short(job.state, "the study" if cell == LONE else "{} at n = {}".format(*cell))
    return {cell: Study(job.state, job.plan) for cell, job in jobs.items()}


def _stored_cells(checkpoint: Place | None, wanted: Collection[CellName]) -> Cells:
    """Read a checkpoint's cells, if it exists. Raise if saving would lose one not wanted."""
    if not checkpoint or not os.path.exists(checkpoint):
        return {}
    stored = storage.read(checkpoint)
    if (LONE in stored) != (LONE in wanted):
        kinds = "one study, not a sweep" if LONE in stored else "a sweep, not one study"
        raise ValueError(f"{checkpoint} holds {kinds}; it was left untouched")
    if left_out := sorted(cell for cell in stored if cell not in wanted):
        name, size = left_out[0]
        raise ValueError(
            f"the checkpoint {checkpoint} holds {name} at n = {size}, which this call leaves out. "
            "It was left untouched; ask for all its cells, or start afresh"
        )
    return stored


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


def _family(plan: Plan) -> Hashable:
    """Plans of one family differ in their programs by the number of ranks alone."""
    return jax.tree.structure(plan.model), plan.chunking.chunk_runs, plan.at_every_level


def _can_be_padded(plan: Plan) -> bool:
    # A sum over a whole array of ranks is rounded differently once that array is padded.
    needed = map(requirements, plan.declared.values())
    keeps_its_bits = not any(need.vmap_scalar or need.arrays for need in needed)
    return (
        keeps_its_bits and plan.model.any_size and plan.model.is_traceable and plan.n_top == plan.n
    )


def _sharing_programs(jobs: Mapping[CellName, Job]) -> dict[CellName, Job]:
    """Pad the short samples of each family to a longer one's length, where that saves time."""
    work: dict[Hashable, dict[int, int]] = collections.defaultdict(collections.Counter)
    for job in jobs.values():
        if _can_be_padded(job.plan):
            runs = len(job.remaining) * job.plan.chunking.task_runs
            work[_family(job.plan)][job.plan.n_top] += runs * job.plan.cost_of_a_rank
    lengths = {family: sizing.shared_lengths(by_length) for family, by_length in work.items()}

    def padded(job: Job) -> Job:
        n_top = job.plan.n_top
        length = lengths.get(_family(job.plan), {}).get(n_top, n_top)
        return job._replace(plan=dataclasses.replace(job.plan, padding=length - n_top))

    return {cell: padded(job) for cell, job in jobs.items()}
