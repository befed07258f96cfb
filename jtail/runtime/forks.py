"""Refusing to compute in a forked child, where JAX would wait for ever.

A fork copies JAX's locks and queues, but not the threads that serve them. `import jtail` loads this
file, so it must not import JAX.
"""

import os
import sys


def _jax_has_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX's public functions would start it.
    return bridge is not None and bridge.backends_are_initialized()


def _after_fork() -> None:
    global _is_stranded
    _is_stranded = _jax_has_started()


# If jtail is first imported after the fork, the sign is a JAX that has started and has no thread.
_is_stranded = (
    _jax_has_started() and sys.platform == "linux" and len(os.listdir("/proc/self/task")) == 1
)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_own_threads() -> None:
    """Raise if this process was forked from one in which JAX had started."""
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot work in such a child. "
            'Start workers with spawn, as in multiprocessing.get_context("spawn").Pool()'
        )
