"""Refusing to compute in a forked child, where JAX would wait for ever.

A fork copies JAX's locks and queues, but not the threads that serve them.
"""

import os

_has_computed = False
_is_stranded = False


def _after_fork() -> None:
    global _is_stranded
    _is_stranded = _has_computed


if hasattr(os, "register_at_fork"):  # Windows has no fork.
    os.register_at_fork(after_in_child=_after_fork)


def require_own_threads() -> None:
    """Raise if this process was forked from one in which jtail had run."""
    global _has_computed
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after jtail had run, and JAX cannot work in such a child. "
            'Start workers with spawn, as in multiprocessing.get_context("spawn").Pool()'
        )
    _has_computed = True
