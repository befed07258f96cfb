"""A second interpreter with four devices. If it aborts, one test fails and the run goes on."""

import multiprocessing
import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import pytest

_pool = None


def _start():
    import jax

    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_numpy_rank_promotion", "raise")


def in_child(function, *arguments):
    global _pool
    context = multiprocessing.get_context("spawn")
    _pool = _pool or ProcessPoolExecutor(1, context, _start)
    try:
        return _pool.submit(function, *arguments).result()
    except BrokenExecutor:
        _pool = None
        pytest.fail("the interpreter died")


def abort():
    os.abort()
