"""A bounded store of compiled programs.

JAX keeps every program that a jitted function has compiled. Each holds some megabytes and dozens of
memory maps, and a process that runs out of maps dies. So every program gets a jitted function of
its own, and dropping that function frees it.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled

from jtail.backend import limits
from jtail.backend.types import Tree
from jtail.backend.waiting import COMPILING, waiting

_FIRST_CAPACITY = 128
_LARGEST_CAPACITY = 1024
_FEWEST_KEPT = 16
_SHARE_OF_MAPS = 0.5


class _Place(NamedTuple):
    device: jax.Device
    x64: bool


class Program:
    """A jitted function that compiles once, however many threads ask at the same time."""

    def __init__(self, jitted: Callable[..., Tree]) -> None:
        self._jitted: Any = jitted
        self._first_call = threading.RLock()
        self._has_run = False
        self._by_device: dict[_Place, Compiled] = {}

    def __call__(self, *leaves: Tree) -> Tree:
        if self._has_run:
            return self._jitted(*leaves)
        with waiting(COMPILING), self._first_call:
            result = self._jitted(*leaves)
        self._has_run = True
        return result

    def on(self, device: jax.Device, *leaves: Tree) -> Tree:
        """Run it on the default device, which is one of several that share the work."""
        place = _Place(device, jax.enable_x64.value)
        if place not in self._by_device:
            with waiting(COMPILING), self._first_call:
                if place not in self._by_device:
                    self._by_device[place] = self._compiled_for(place, leaves)
        return self._by_device[place](*leaves)

    def _compiled_for(self, place: _Place, leaves: Tree) -> Compiled:
        from jtail.backend.copies import copy_to

        device = place.device
        alike = [
            program
            for other, program in self._by_device.items()
            if other.device.device_kind == device.device_kind and other.x64 == place.x64
        ]
        copied = copy_to(device, alike[0], leaves) if alike else None
        return copied or self._jitted.lower(*leaves).compile()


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
