"""Running compiled code from the host: precision, XLA's options and threads."""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# Blocks already run side by side, so XLA's own threads only add hand-overs. Its tree
# reductions and library calls keep the sum over runs out of the loop that computes them.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def on_cpu() -> bool:
    """Whether computations go to a CPU. Routes and block sizes follow from it."""
    return jax.default_backend() == "cpu"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def host_job(x64: bool = True) -> Iterator[None]:
    """Compute at once, even inside a caller's `jit`, with float64 at hand in this thread."""
    with jax.enable_x64(x64), jax.core.eval_context():
        yield


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those of the options that the installed XLA knows. They affect speed alone."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if on_cpu() else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return known


class Kernel:
    """A jitted function with two entrances.

    Call it as any jitted function, inside other transformations too. `run` is for the
    host: it uses the tuned compiler options, and compiles once however many threads ask.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...] = ()) -> None:
        @functools.wraps(function)
        def broadcasting(*args: Any, **options: Any) -> Any:
            with jax.numpy_rank_promotion("allow"):  # formulas rely on it, whatever a caller sets
                return function(*args, **options)

        self.function, self._static = broadcasting, static
        self._nested = jax.jit(self.function, static_argnames=static)
        self._lock = threading.Lock()
        self._seen: set[int] = set()

    @functools.cached_property
    def _tuned(self) -> Callable[..., Any]:
        options = _compiler_options()
        return jax.jit(self.function, static_argnames=self._static, compiler_options=options)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._nested(*args, **options)

    def run(self, *args: Any, **options: Any) -> Any:
        """Call the function on concrete arguments. Keywords are the static ones."""
        leaves, structure = jax.tree.flatten(args)
        signature = hash((structure, *map(np.shape, leaves), *options.items()))
        with contextlib.nullcontext() if signature in self._seen else self._lock:
            result = self._tuned(*args, **options)
        self._seen.add(signature)
        return result


def kernel(*static: str) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a function a `Kernel`, naming its static keywords."""
    return functools.partial(Kernel, static=static)


def in_order(
    executor: Executor, function: Callable[[Any], T], items: Iterable[Any], ahead: int
) -> Iterator[T]:
    """Map on an executor, with at most `ahead` results waiting, so memory is bounded."""
    pending: deque[Future[T]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@functools.cache
def _warm_allocator() -> None:
    """Free one large array, after which glibc reuses blocks up to that size.

    Until then it returns XLA's buffers to the system after each call, and pays for new pages.
    """
    np.empty(30 * 2**20, np.uint8)


def side_by_side(function: Callable[[Any], T], items: range, x64: bool = True) -> list[T]:
    """Map over blocks of work on every core, each as a `host_job`."""

    def job(item: int) -> T:
        with host_job(x64):
            return function(item)

    # Spare threads keep the cores busy while others wait for XLA to pick up their work.
    workers = min(3 * cores() // 2, len(items))
    if workers <= 1:
        return [job(item) for item in items]
    _warm_allocator()
    with ThreadPoolExecutor(workers) as pool:
        return list(in_order(pool, job, items, 4 * workers))
