"""Running compiled code from the host: precision, JAX's checks and XLA's options."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jtail.backend.routes import default_platform, lowering_for
from jtail.backend.types import Tree

# Chunks already run side by side, so XLA's own threads only add hand-overs. Its tree
# reductions and library calls keep the sum over runs out of the loop that computes them.
# Barriers stay, so that what lies before one is stored.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
}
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
        self._settings = [check(off) for check, off in _CHECKS if check.value]

    def __enter__(self) -> None:
        for setting in self._settings:
            setting.__enter__()

    def __exit__(self, *error: object) -> None:
        for setting in reversed(self._settings):
            setting.__exit__(None, None, None)


class host_job(debug_checks_off):
    """Compute at once, even inside a caller's `jit` or mesh, with float64 in this thread."""

    def __init__(self, x64: bool = True) -> None:
        super().__init__()
        self._settings += [jax.enable_x64(x64), jax.core.eval_context()]

    def __enter__(self) -> None:
        super().__enter__()
        if not jax.sharding.get_abstract_mesh().empty:
            self._settings.append(jax.set_mesh(None))
            self._settings[-1].__enter__()


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those of the options that the installed XLA knows. They affect speed alone."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


class Kernel:
    """A jitted function with two entrances.

    Call it as any jitted function, inside other transformations too. `run` is for the
    host: it uses the tuned compiler options, and compiles once however many threads ask.
    """

    def __init__(self, function: Callable[..., Tree], static: tuple[str, ...] = ()) -> None:
        @functools.wraps(function)
        def promoting(*args: Tree, **options: Any) -> Tree:
            # Formulas rely on both, whatever a caller sets.
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return function(*args, **options)

        self.function, self._static = promoting, static
        self._nested = jax.jit(self.function, static_argnames=static)
        self._tuned: dict[str, Callable[..., Tree]] = {}
        self._lock = threading.Lock()
        self._seen: set[int] = set()

    def _for(self, platform: str) -> Callable[..., Tree]:
        @functools.wraps(self.function)
        def routed(*args: Tree, **options: Any) -> Tree:
            with lowering_for(platform):
                return self.function(*args, **options)

        options = _cpu_options() if platform == "cpu" else None
        return jax.jit(routed, static_argnames=self._static, compiler_options=options)

    def __call__(self, *args: Tree, **options: Any) -> Tree:
        with debug_checks_off():
            return self._nested(*args, **options)

    def run(self, *args: Tree, **options: Any) -> Tree:
        """Call the function on concrete arguments, in a `host_job`. Keywords are static."""
        platform = default_platform()
        if threading.active_count() == 1 and platform in self._tuned:
            return self._tuned[platform](*args, **options)
        leaves, structure = jax.tree.flatten(args)
        signature = hash((platform, structure, *map(np.shape, leaves), *options.items()))
        if signature in self._seen:
            return self._tuned[platform](*args, **options)
        with self._lock:
            if platform not in self._tuned:
                self._tuned[platform] = self._for(platform)
            result = self._tuned[platform](*args, **options)
        self._seen.add(signature)
        return result


def kernel(*static: str) -> Callable[[Callable[..., Tree]], Kernel]:
    """Make a function a `Kernel`, naming its static keywords."""
    return functools.partial(Kernel, static=static)
