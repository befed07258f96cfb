"""Compiling a function, for the host or for use inside a caller's transformation."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax

from jtail.backend import program_cache
from jtail.backend.routes import cpu_by_default, default_platform, lowering_for
from jtail.backend.settings import debug_checks_off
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

# XLA's older code generator takes half as long, and its loops up to twice as long.
_FOR_SMALL_WORK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}

_shared_device: ContextVar[jax.Device | None] = ContextVar("shared_device", default=None)


@functools.cache
def _cpu_options(is_small: bool) -> dict[str, Any]:
    """Those of the options that the installed XLA knows. They affect speed alone."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | _FOR_SMALL_WORK if is_small else _CPU_OPTIONS
    if accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if accepted({name: value})}


def _with_standard_promotion(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Formulas rely on the usual promotion of ranks and types, whatever a caller sets."""

    @functools.wraps(function)
    def promoting(*args: Tree, **options: Any) -> Tree:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return promoting


def _jit(
    function: Callable[..., Tree], platform: str | None, is_small: bool = False
) -> Callable[..., Tree]:
    """`jax.jit`. On a known platform it traces that one's routes alone, with tuned options."""
    if platform is None:
        return jax.jit(function)

    @functools.wraps(function)
    def routed(*args: Tree) -> Tree:
        with lowering_for(platform):
            return function(*args)

    return jax.jit(routed, compiler_options=_cpu_options(is_small) if platform == "cpu" else None)


def host_program(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function compiled for the host, whose programs are freed with it."""
    return program_cache.Program(_jit(_with_standard_promotion(function), default_platform()))


@contextlib.contextmanager
def on_one_of(devices: Sequence[jax.Device], turn: int) -> Iterator[None]:
    """Run the host's kernels on the device whose turn it is. Those of one kind share programs."""
    device = devices[turn % len(devices)]
    token = _shared_device.set(device if len(devices) > 1 else None)
    try:
        with jax.default_device(device):
            yield
    finally:
        _shared_device.reset(token)


def _array_type(leaf: Any) -> tuple[Any, ...]:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))


class Kernel:
    """A jitted function with two entrances. Its keywords are static.

    Call it as any jitted function, inside other transformations too. `run` is for the host.
    Its programs live in the bounded `ProgramCache`.
    """

    def __init__(self, function: Callable[..., Tree]) -> None:
        self.function = _with_standard_promotion(function)

    def __call__(self, *args: Tree, **options: Any) -> Tree:
        with debug_checks_off():
            return self._call(None, args, options)

    def run(self, *args: Tree, **options: Any) -> Tree:
        """Call the function on concrete arguments, in a `host_job`."""
        return self._call(default_platform(), args, options)

    def run_small(self, *args: Tree, **options: Any) -> Tree:
        """The same for work so small that only the time to compile it matters."""
        with cpu_by_default():
            return self._call(default_platform(), args, options, is_small=True)

    def _call(
        self, platform: str | None, args: Tree, options: dict[str, Any], is_small: bool = False
    ) -> Tree:
        structure: Any
        leaves, structure = jax.tree.flatten(args)

        def make() -> Callable[..., Tree]:
            # The structure holds the formulas. Taking bare leaves keeps it out of JAX's caches.
            def of_leaves(*leaves: Tree) -> Tree:
                return self.function(*structure.unflatten(leaves), **options)

            of_leaves.__name__ = self.function.__name__
            return _jit(of_leaves, platform, is_small)

        signature = (
            self,
            platform,
            is_small,
            structure,
            *map(_array_type, leaves),
            *options.items(),
        )
        program = program_cache.PROGRAMS.get(signature, make)
        device = _shared_device.get()
        if platform is None or device is None:
            return program(*leaves)
        return program.on(device, *leaves)


def kernel(function: Callable[..., Tree]) -> Kernel:
    """Make a function a `Kernel`."""
    return Kernel(function)
