"""JAX's settings while jtail works: precision, and the caller's debugging checks."""

from typing import Any

import jax

from jtail.backend.forks import require_own_threads
from jtail.backend.routes import cpu_by_default
from jtail.backend.waiting import WORKING, waiting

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
