"""Compiled functions, and a bounded store of their programs.

JAX keeps every program that a jitted function has compiled. Each holds some megabytes and dozens of
memory maps, and a process that runs out of maps dies. So every program gets a jitted function of
its own, and dropping that function frees it.
"""

import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jtail.numerics.routes import lowering_for
from jtail.numerics.types import Tree
from jtail.runtime import limits
from jtail.runtime.waiting import COMPILING, waiting

_FIRST_CAPACITY = 128
_LARGEST_CAPACITY = 1024
_FEWEST_KEPT = 16
_SHARE_OF_MAPS = 0.5

# Chunks already run side by side, so XLA's own threads only add hand-overs. Its tree
# reductions and library calls keep the sum over runs out of the loop that computes them.
# Barriers stay, so that what lies before one is stored.
_CPU_OPTIONS: dict[str, bool | str | int] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander"
    ),
}

# XLA's older code generator takes half as long, and its loops up to twice as long.
_FOR_SMALL_WORK: dict[str, bool | str | int] = {"xla_cpu_use_fusion_emitters": False}


class Program:
    """A jitted function that compiles once, however many threads ask at the same time."""

    def __init__(self, jitted: Callable[..., Tree]) -> None:
        self._jitted = jitted
        self._first_call = threading.RLock()
        self._has_run = False

    def __call__(self, *leaves: Tree) -> Tree:
        if self._has_run:
            return self._jitted(*leaves)
        with waiting(COMPILING), self._first_call:
            result = self._jitted(*leaves)
        self._has_run = True
        return result


class ProgramCache:
    """The programs used most recently.

    It grows by one whenever a program that it dropped is wanted again. So a loop over many
    programs stops compiling, while a stream of new ones stays at the first capacity.
    """

    def __init__(self, capacity: int = _FIRST_CAPACITY) -> None:
        self.capacity = capacity
        self._programs: OrderedDict[Hashable, Program] = OrderedDict()
        self._dropped: OrderedDict[Hashable, None] = OrderedDict()
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._programs)

    def get(self, signature: Hashable, make: Callable[[], Callable[..., Tree]]) -> Program:
        """The program with this signature. `make` gives its jitted function, if it is new."""
        with self._lock:
            if (program := self._programs.get(signature)) is not None:
                self._programs.move_to_end(signature)
                return program
            if signature in self._dropped:
                del self._dropped[signature]
                self.capacity = min(self.capacity + 1, _LARGEST_CAPACITY)
            self._make_room()
            program = self._programs[signature] = Program(make())
            return program

    def _make_room(self) -> None:
        self._keep(self.capacity - 1)
        while len(self) > _FEWEST_KEPT and limits.share_of_maps_used() > _SHARE_OF_MAPS:
            self._keep(max(3 * len(self) // 4, _FEWEST_KEPT))
            gc.collect()  # JAX's caches refer to a program in cycles.

    def _keep(self, count: int) -> None:
        while len(self._programs) > count:
            signature, _ = self._programs.popitem(last=False)
            self._dropped[signature] = None
        while len(self._dropped) > _LARGEST_CAPACITY:
            self._dropped.popitem(last=False)


PROGRAMS = ProgramCache()


@functools.cache
def _cpu_options(is_small: bool) -> dict[str, bool | str | int]:
    """The compiler's options that the installed XLA knows. They affect speed alone."""

    def accepted(options: dict[str, bool | str | int]) -> bool:
        try:
            jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | _FOR_SMALL_WORK if is_small else _CPU_OPTIONS
    if accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if accepted({name: value})}


class Platform(NamedTuple):
    """What the host compiles a program for."""

    name: str
    device: jax.Device | str | None
    is_small: bool
    """Whether the work is so small that only the time to compile it matters."""


def _array_type(leaf: object) -> tuple[object, object]:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))


def call_compiled(
    function: Callable[..., Tree],
    arguments: Tree,
    options: dict[str, Hashable],
    target: Platform | None,
) -> Tree:
    """Call a function's program, which is compiled if it is new. The options are static.

    For a target, only that platform's routes are traced. With none, the call is as any `jit`'s,
    and may lie inside a caller's transformation.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)

    def make() -> Callable[..., Tree]:
        # The structure holds the formulas. Taking bare leaves keeps it out of JAX's caches.
        def of_leaves(*leaves: Tree) -> Tree:
            # Formulas rely on the usual promotion of ranks and types, whatever a caller sets.
            with (
                jax.numpy_rank_promotion("allow"),
                jax.numpy_dtype_promotion("standard"),
                lowering_for(target.name if target else lowering_for.value),
            ):
                return function(*structure.unflatten(leaves), **options)

        of_leaves.__name__ = function.__name__
        tuned = _cpu_options(target.is_small) if target and target.name == "cpu" else None
        return jax.jit(of_leaves, compiler_options=tuned)

    signature = function, target, structure, *map(_array_type, leaves), *options.items()
    return PROGRAMS.get(signature, make)(*leaves)
