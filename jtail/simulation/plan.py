"""A simulation cut into tasks. The cut depends on the settings alone, never on the workers."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from jtail.backend import limits
from jtail.backend.settings import host_job
from jtail.backend.sizing import Machine
from jtail.backend.threads import local_devices, warm_allocator
from jtail.backend.types import DType, Real, Result, Seed, Whole
from jtail.contract.properties import specialise
from jtail.contract.tail import SecondOrderSource
from jtail.data import checks
from jtail.data.arrays import cast
from jtail.data.grid import POINTS_AT_ONCE, require_shared_second_order
from jtail.data.tracing import require_concrete
from jtail.evaluation.censoring import adapt_to_censoring
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.models.base import Chunk, Model, require_model
from jtail.simulation.chunk import chunk_sums
from jtail.simulation.tally import Tally

Tallies = dict[str, Tally]
"""For each name. A procedure's has a last axis of three: estimate, coverage and width."""

Entry = Estimator | Callable[..., Any]
"""An estimator, or a whole procedure on samples."""
Entries = Entry | Sequence[Entry] | Mapping[str, Entry]

_ESTIMATES_PER_TASK = 2**29


@runtime_checkable
class HasInterval(Protocol):
    """What a procedure such as `jtail.fit` returns."""

    gamma: Result

    def confidence_interval(self, confidence_level: float) -> tuple[Result, Result]: ...


class Cut(NamedTuple):
    """How a replicate's runs are grouped. Sums are rounded by chunk and pooled by task."""

    block_runs: int
    task_runs: int


_UNCUT = Cut(1, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Everything that fixes the numbers of a replicate."""

    model: Model
    estimators: Mapping[str, Entry]
    targets: Mapping[str, np.ndarray]
    n: int
    runs: int
    k: np.ndarray | None
    seed: np.ndarray
    dtype: np.dtype[Any]
    cut: Cut = _UNCUT
    """Set by the engine, from `cut_for` or from the study that is being continued."""
    padding: int = 0
    """Further ranks to draw and ignore, so as to share the programs of a larger n."""

    @functools.cached_property
    def declared(self) -> dict[str, Estimator]:
        """The estimators, as opposed to the procedures."""
        entries = self.estimators.items()
        return {name: specialise(e) for name, e in entries if isinstance(e, Estimator)}

    @property
    def levels(self) -> np.ndarray:
        return np.arange(1, self.n) if self.k is None else self.k

    @functools.cached_property
    def n_top(self) -> int:
        """How many order statistics to draw."""
        if self.k is None or len(self.declared) < len(self.estimators) or self.model._is_censored:
            return self.n
        needed = [requirements(estimator) for estimator in self.declared.values()]
        depths = [self.n if w.positives else w.n_top_for(self.k) or self.n for w in needed]
        return min(max(depths), self.n)

    @property
    def dense(self) -> bool:
        """Whether the levels are so many that it is quicker to compute all."""
        return self.k is None or 2 * self.k.size > self.n_top

    @functools.cached_property
    def grid_sizes(self) -> list[int]:
        return [math.prod(estimator.shape) for estimator in self.declared.values()] or [1]

    @property
    def cost_of_a_rank(self) -> int:
        """Roughly, as a multiple of drawing a value. A mean with no recurrence is far dearer."""
        paths = sum(requirements(estimator).paths for estimator in self.declared.values())
        return 1 + sum(self.grid_sizes) // 6 + paths * min(self.levels.size, 100) // 4

    def cut_for(self, machine: Machine) -> Cut:
        """Chunks that suit the machine, and tasks so small that even one replicate is shared."""
        # A walk down the levels holds one level of a grid at a time; any other route holds all.
        sizes = zip(self.declared.values(), self.grid_sizes, strict=False)
        held = [
            size for estimator, size in sizes if requirements(estimator).paths or not self.dense
        ]
        grid, walked = (min(max(s, default=1), POINTS_AT_ONCE) for s in (held, self.grid_sizes))
        width = machine.runs_in_a_chunk(self.n_top, grid, walked, self.runs, self.dtype)
        most = _ESTIMATES_PER_TASK // (width * self.n_top * sum(self.grid_sizes))
        return Cut(width, width * max(min(self.runs // (16 * width), most), 1))

    @property
    def tasks(self) -> int:
        """Tasks in a replicate."""
        return -(-self.runs // self.cut.task_runs)

    def runs_before(self, task: int) -> int:
        """How many runs the tasks before this one hold."""
        replicate, place = divmod(task, self.tasks)
        return replicate * self.runs + place * self.cut.task_runs

    def require_memory(self, replicates: int) -> None:
        levels = self.n - 1 if self.k is None else self.k.size
        limits.require_memory(
            48 * replicates * sum(self.grid_sizes) * levels + 96 * self.n_top,
            f"a study of {replicates:,} replicates × {sum(self.grid_sizes):,} × {levels:,} levels",
            "Ask for fewer levels with k=, or for fewer replicates of more runs",
        )

    def run(self, task: int) -> Tallies:
        """Do one task, on one of this process's devices."""
        replicate, place = divmod(task, self.tasks)
        start = place * self.cut.task_runs
        devices = local_devices()
        warm_allocator()
        x64 = self.dtype == np.float64
        with host_job(x64), jax.default_device(devices[task % len(devices)]):
            firsts = range(start, min(start + self.cut.task_runs, self.runs), self.cut.block_runs)
            return functools.reduce(pool, (self._block(replicate, first) for first in firsts))

    @functools.cached_property
    def estimators_and_targets(self) -> list[Any]:
        suited = adapt_to_censoring if self.model._is_censored else lambda e: e
        pairs = [(suited(e), self.targets[name]) for name, e in self.declared.items()]
        return cast(pairs, self.dtype)

    def _draw(self, chunk: Chunk) -> tuple[Real, Real, tuple[Real, Real]]:
        """The sorted values, which of them are censored, and the same two for procedures."""
        model = self.model
        if not (model._is_censored or model._in_time_order):
            values = model._on_host(chunk, self.n, self.n_top + self.padding, self.dtype)
            return values, None, (values, None)
        values, mask = recorded = model._recorded(chunk, self.n, self.dtype)
        if mask is None:
            return -np.sort(-values, 0)[: self.n_top], None, recorded
        order = np.lexsort((~mask, -values), axis=0)
        return np.take_along_axis(values, order, 0), np.take_along_axis(mask, order, 0), recorded

    def _block(self, replicate: int, first: int) -> Tallies:
        width = self.cut.block_runs
        chunk = Chunk(self.seed, np.uint32(replicate), np.uint32(first), width)
        values, censored, recorded = self._draw(chunk)
        wanted, size = min(width, self.runs - first), np.asarray(self.n, self.dtype)
        levels = None if self.dense else self.levels.ravel()
        sums = chunk_sums.run(
            values, np.int32(wanted), self.estimators_and_targets, levels, size, censored
        )
        tallies = dict(zip(self.declared, map(Tally.from_sums, sums), strict=True))
        if self.dense:
            index = slice(self.n - 1) if self.k is None else self.k.ravel() - 1
            tallies = jax.tree.map(lambda a: a[..., index], tallies)
        for name in self.estimators.keys() - self.declared.keys():
            samples, mask = jax.tree.map(lambda a: np.asarray(a).T[:wanted, : self.n], recorded)
            procedure = self.estimators[name]
            procedure = procedure if mask is None else functools.partial(procedure, censored=mask)
            tallies[name] = _score(name, procedure, samples, self.targets[name])
        return tallies


def pool(left: Tallies, right: Tallies) -> Tallies:
    """The tallies of both sets of runs."""
    return {name: left[name] + right[name] for name in left}


def _score(name: str, procedure: Entry, samples: np.ndarray, target: np.ndarray) -> Tally:
    result = procedure(samples)
    if isinstance(result, HasInterval):
        result = result.gamma, *result.confidence_interval(0.95)
    parts = result if isinstance(result, tuple) else (result, *[np.full(len(samples), np.nan)] * 2)
    if len(parts) != 3 or any(np.shape(part) != samples.shape[:1] for part in parts):
        raise ValueError(
            f"given samples of shape {samples.shape}, procedure {name!r} must return one "
            "estimate for each row, a tuple (estimate, low, high) of such, or a Fit"
        )
    estimate, low, high = np.asarray(parts, np.float64)
    # With an estimate but no interval, a run counts as a miss.
    covers = np.where(np.isfinite(estimate), (low <= target) & (target <= high), np.nan)
    with np.errstate(invalid="ignore"):
        width = high - low
    return Tally.of(np.stack([estimate, covers if parts is result else low, width]))


def make_plan(
    model: Model,
    estimators: Entries,
    n: Whole,
    runs: int,
    k: Whole,
    seed: Seed,
    dtype: DType,
    target: Real,
) -> Plan:
    """Check the arguments of `simulate`."""
    model, estimators = require_model(model), _named(estimators)
    require_concrete(
        (model, estimators, k, seed),
        "simulate cannot be traced; for gradients of a risk, use jtail.tune",
    )
    n, runs = checks.count("n", n, 2), checks.count("runs", runs)
    model._check_size(n)
    if runs > 2**31:
        raise ValueError("a replicate holds at most 2**31 runs; ask for more replicates")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64; got {dtype}")
    chosen = target if isinstance(target, Mapping) else dict.fromkeys(estimators, target)
    for name in chosen.keys() - estimators.keys():
        raise ValueError(f"target names {name!r}, which is not among {list(estimators)}")
    targets = {name: _target(name, e, model, chosen.get(name)) for name, e in estimators.items()}
    k = None if k is None else checks.levels(k, n)
    seed = np.asarray(checks.seed_words(seed))
    return Plan(model, estimators, targets, n, runs, k, seed, np.dtype(dtype))


def _named(estimators: Entries) -> dict[str, Entry]:
    if not isinstance(estimators, Mapping):
        listed: Any = estimators if isinstance(estimators, list | tuple) else [estimators]
        names = [e.name if isinstance(e, Estimator) else getattr(e, "__name__", "") for e in listed]
        if len(set(names)) < len(names):
            raise ValueError(f"the names {names} repeat; give a dict of name: estimator")
        estimators = dict(zip(names, listed, strict=True))
    if not estimators or not all(isinstance(name, str) for name in estimators):
        raise ValueError("estimators must hold at least one estimator, with strings for names")
    named = {}
    for name, estimator in estimators.items():
        if isinstance(estimator, SecondOrderSource):
            raise TypeError("to simulate ρ or β₂, use jtail.second_order_rho or second_order_beta")
        if isinstance(estimator, Estimator) or not callable(estimator):
            estimator = jax.tree.map(np.asarray, require_estimator(estimator, repr(name)))
            require_shared_second_order(estimator)
        named[name] = estimator
    return named


def _target(name: str, estimator: Any, model: Model, given: Any) -> np.ndarray:
    declared = isinstance(estimator, Estimator)
    if given is None:
        given = estimator.target(model) if declared else model.gamma
    checks.finite("target", given)
    try:
        return np.broadcast_to(np.asarray(given, np.float64), estimator.shape if declared else ())
    except ValueError:
        raise ValueError(f"the target of {name!r} does not fit the shape of its grid") from None
