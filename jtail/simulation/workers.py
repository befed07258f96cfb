"""Where a study's tasks run: on this process's threads, or on an executor."""

import contextlib
import dataclasses
import functools
import math
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np

from jtail.data import checks
from jtail.numerics.types import Tree
from jtail.runtime import jobs
from jtail.runtime.sizing import Machine
from jtail.runtime.waiting import silence
from jtail.simulation.plan import Plan
from jtail.simulation.tally import Tallies
from jtail.simulation.tasks import run_task


class Task(NamedTuple):
    """One of a job's tasks."""

    job: int
    number: int


class _Parcel(NamedTuple):
    """A pickled plan. Its estimators go separately, so a worker compiles once for many plans."""

    estimators: bytes
    rest: bytes


_SECONDS_BETWEEN_COUNTS = 0.5


@runtime_checkable
class Submitter(Protocol):
    """A `concurrent.futures.Executor`, or anything that submits as one does."""

    def submit(self, function: Callable[..., object], /, *args: Tree) -> Future[Any]: ...


@runtime_checkable
class Cluster(Submitter, Protocol):
    """A Dask client."""

    def nthreads(self) -> dict[str, int]: ...
    def get_executor(self, *, pure: bool) -> Executor: ...


def _require_spawning(executor: Submitter) -> None:
    if isinstance(executor, ProcessPoolExecutor):
        context: Any = executor._mp_context
        if context.get_start_method() == "fork" and not executor._processes:
            raise ValueError(
                "this pool forks its workers, and JAX hangs after a fork. Make it spawn them: "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))"
            )


class Workers:
    """This process's threads, or an executor's workers."""

    def __init__(self, count: int | None, executor: Submitter | None) -> None:
        if executor is not None and not isinstance(executor, Submitter):
            raise TypeError(f"executor must be a Dask client or an Executor; got {executor!r}")
        self._count = None if count is None else checks.count("threads", count)
        self._given = executor
        self._executor = executor
        if executor is not None:
            _require_spawning(executor)
        if isinstance(executor, Cluster):
            self._executor = executor.get_executor(pure=False)
        self._last_counted = -math.inf
        self._cluster_threads = 0
        self._machines: dict[bool, Machine] = {}

    def machine_for(self, plan: Plan) -> Machine:
        """What the workers would compute it on, which need not be what this process has."""
        x64 = plan.dtype == np.float64
        if self._executor is None:
            return Machine.here(x64)
        if x64 not in self._machines:
            self._machines[x64] = self._executor.submit(Machine.here, x64).result()
        return self._machines[x64]

    def _ahead(self) -> int:
        """Tasks in flight. A cluster is shown more than it can do, so that it can grow."""
        if not isinstance(self._given, Cluster):
            return 4 * getattr(self._given, "_max_workers", 32)
        if time.monotonic() > self._last_counted + _SECONDS_BETWEEN_COUNTS:
            self._last_counted = time.monotonic()
            self._cluster_threads = sum(self._given.nthreads().values())
        return max(8 * self._cluster_threads, 64)

    @contextlib.contextmanager
    def results(self, plans: Sequence[Plan], tasks: Iterable[Task]) -> Iterator[Iterator[Tallies]]:
        """The tasks' tallies, in order."""

        def run(task: Task) -> Tallies:
            return run_task(plans[task.job], task.number)

        with contextlib.ExitStack() as stack:
            results: Any
            if self._executor is None:
                count = self._count or jobs.device_threads()
                pool = stack.enter_context(ThreadPoolExecutor(count))
                job = jobs.on_this_device(run)
                results = jobs.in_order(pool, job, tasks, lambda: 4 * count)
            else:
                parcels = [_pack(plan) for plan in plans]
                sent = ((parcels[task.job], task.number) for task in tasks)
                executor = cast(Executor, self._executor)
                results = jobs.in_order(executor, _run_remotely, sent, self._ahead)
            yield stack.enter_context(contextlib.closing(results))


def _pack(plan: Plan) -> _Parcel:
    import cloudpickle

    rest = dataclasses.replace(plan, estimators={})
    return _Parcel(cloudpickle.dumps(plan.estimators), cloudpickle.dumps(rest))


_unpickled = functools.lru_cache(maxsize=8)(pickle.loads)


@functools.lru_cache(maxsize=4)
def _unpack(parcel: _Parcel) -> Plan:
    return dataclasses.replace(pickle.loads(parcel.rest), estimators=_unpickled(parcel.estimators))


def _run_remotely(sent: tuple[_Parcel, int]) -> Tallies:
    parcel, number = sent
    with silence():  # The client shows the progress.
        return run_task(_unpack(parcel), number)
