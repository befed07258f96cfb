"""Jobs on the host: their settings, and sharing them among threads and devices."""

import contextlib
import functools
import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jtail.runtime.forks import require_own_threads
from jtail.runtime.limits import cores
from jtail.runtime.waiting import WORKING, silence, waiting


def chosen_device() -> jax.Device | str | None:
    """What a caller gave to `jax.default_device`, in this thread."""
    return jax.default_device.value


def default_platform() -> str:
    """The platform on which this thread's host data are computed."""
    device = chosen_device()
    return device.platform if isinstance(device, jax.Device) else device or jax.default_backend()


def cpu_by_default() -> contextlib.AbstractContextManager[object]:
    """Work on the CPU, unless the caller has chosen a device or has left JAX no CPU."""
    if chosen_device() is None and jax.default_backend() != "cpu":
        with contextlib.suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


_CHECKS: tuple[tuple[Any, object], ...] = (
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
)


class debug_checks_off:
    """Lift a caller's debugging checks: jtail pads with NaN, and moves its arguments on purpose."""

    def __init__(self) -> None:
        require_own_threads()
        self._settings = [check(off) for check, off in _CHECKS if check.value]

    def __enter__(self) -> None:
        for setting in self._settings:
            setting.__enter__()

    def __exit__(self, *error: object) -> None:
        for setting in reversed(self._settings):
            setting.__exit__(None, None, None)


class host_job(debug_checks_off):
    """Compute at once, even inside a caller's `jit` or mesh, with float64 in this thread.

    Only CPUs and GPUs have float64 in hardware, so no other device is given such work.
    """

    def __init__(self, x64: bool = True) -> None:
        super().__init__()
        self._settings += [jax.enable_x64(x64), jax.core.eval_context(), waiting(WORKING)]
        if x64 and jax.default_backend() not in ("cpu", "gpu"):
            self._settings.append(cpu_by_default())

    def __enter__(self) -> None:
        super().__enter__()
        if not jax.sharding.get_abstract_mesh().empty:
            self._settings.append(jax.set_mesh(None))
            self._settings[-1].__enter__()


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

    if len(items) == 1:
        return [job(items[0])]
    # Spare threads keep the cores busy while others wait for XLA to pick up their work.
    workers = min(3 * cores() // 2, len(items))
    if workers == 1:
        with waiting(WORKING):
            return _with_progress(map(job, items), len(items), label)
    warm_allocator()
    with waiting(WORKING), ThreadPoolExecutor(workers) as pool:
        results = in_order(pool, on_this_device(job), items, lambda: 4 * workers)
        return _with_progress(results, len(items), label)
