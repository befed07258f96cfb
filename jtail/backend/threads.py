"""Sharing chunks of work among threads and devices."""

import functools
import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jtail.backend.limits import cores
from jtail.backend.routes import chosen_device, default_platform
from jtail.backend.settings import host_job
from jtail.backend.waiting import WORKING, silence, waiting

S = TypeVar("S")
T = TypeVar("T")
_SECONDS_OF_SILENCE = 10


def local_devices() -> list[jax.Device]:
    """The devices for this thread's work: the default one if a caller has set it, else all."""
    chosen = chosen_device()
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def device_threads() -> int:
    """How many threads keep those devices busy."""
    count = len(local_devices())
    return max(3 * cores() // 2, count) if default_platform() == "cpu" else 2 * count


def on_this_device(function: Callable[[S], T]) -> Callable[[S], T]:
    """The function, with this thread's default device in whichever thread calls it."""
    device = chosen_device()

    def job(item: S) -> T:
        with jax.default_device(device):
            return function(item)

    return job


def in_order(
    executor: Executor, function: Callable[[S], T], items: Iterable[S], ahead: Callable[[], int]
) -> Iterator[T]:
    """Map on an executor, with at most `ahead()` results waiting, so memory is bounded."""
    pending: deque[Future[T]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            while len(pending) >= ahead():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@functools.cache
def warm_allocator() -> None:
    """Free one large array, after which glibc reuses allocations up to that size.

    Until then it returns XLA's buffers to the system after each call, and pays for new pages.
    """
    np.empty(30 * 2**20, np.uint8)


def _with_progress(results: Iterable[T], total: int, label: str | None) -> list[T]:
    """Collect results. If the first few show that all will take long, say so and show a bar."""
    results = iter(results)
    collected = list(itertools.islice(results, 1))  # The first one compiles.
    start = time.monotonic()
    for result in results:
        collected.append(result)
        elapsed = time.monotonic() - start
        if label is None or elapsed < 1:
            continue
        if elapsed * total / len(collected) > _SECONDS_OF_SILENCE:
            from tqdm.auto import tqdm

            bar = tqdm(results, label, total, initial=len(collected), unit="chunk", leave=False)
            with silence():
                return collected + list(bar)
    return collected


def thread_map(
    function: Callable[[int], T], items: range, x64: bool = True, label: str | None = None
) -> list[T]:
    """Map over chunks of work on every core, each as a `host_job`.

    Long work with a `label` shows its progress.
    """

    def job(item: int) -> T:
        with host_job(x64):
            return function(item)

    # Spare threads keep the cores busy while others wait for XLA to pick up their work.
    workers = min(3 * cores() // 2, len(items))
    if workers <= 1:
        with waiting(WORKING):
            return _with_progress(map(job, items), len(items), label)
    warm_allocator()
    with waiting(WORKING), ThreadPoolExecutor(workers) as pool:
        results = in_order(pool, on_this_device(job), items, lambda: 4 * workers)
        return _with_progress(results, len(items), label)
