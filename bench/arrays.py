"""Estimators on users' own arrays."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import jax
import numpy as np

import jtail
from bench import baselines
from bench.simulation import GRID
from bench.timing import Figure, race, speed_up


def _data(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).pareto(4, shape) + 1


def _compilations() -> int:
    seen = []

    def listen(event: str, *_: object, **__: object) -> None:
        seen.append(event.endswith("backend_compile_duration"))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    for n in np.geomspace(100, 100_000, 200).astype(int):
        jtail.hill(_data(n))
    jax.monitoring.unregister_event_duration_listener(listen)
    return sum(seen)


def _on_one_thread(work: Callable[[], np.ndarray]) -> np.ndarray:
    with mock.patch("jtail.runtime.jobs.cores", return_value=1):
        return work()


def run() -> Iterator[Figure]:
    x = _data(5000, 1000)

    hill = partial(baselines.in_blocks, lambda top: [baselines.hill(top)], x)
    grid = partial(baselines.in_blocks, partial(baselines.mean_of_order_p, grid=GRID), x)
    np.testing.assert_allclose(jtail.hill(x), hill()[:, 0], atol=1e-12)
    for name, ours, theirs, target in (
        ("Hill path, 5000 × 1000", partial(jtail.hill, x), hill, "≥ 2.5, goal 4"),
        (
            "the same at 16 values of p",
            partial(jtail.mean_of_order_p, x, p=GRID),
            grid,
            "≥ 4.5, goal 6",
        ),
    ):
        times = race({"numpy": theirs, "all": ours, "one": partial(_on_one_thread, ours)})
        yield Figure(name, times["numpy"] / times["all"], "× NumPy", target)
        yield Figure(f"{name}, one thread", times["numpy"] / times["one"], "× NumPy")
    ratio = speed_up(
        lambda: [jtail.hill(row, k=50) for row in x[:500]],
        lambda: [baselines.hill_at(row, 50) for row in x[:500]],
    )
    yield Figure("hill(x, k=50) on one sample of 1000", ratio, "× NumPy", "≥ 0.33, goal 1")
    with jax.enable_x64():
        ours = partial(jax.jit(jtail.hill), jax.numpy.asarray(x))
        yield Figure("Hill path inside a caller's jit", speed_up(ours, hill, 9), "× NumPy", "≥ 0.5")

    long, k = _data(10**7), np.arange(1, 1001)

    def partition() -> np.ndarray:
        return baselines.hill(baselines.descending(np.partition(long, -1001)[-1001:]))

    ratio = speed_up(partial(jtail.hill, long, k), partition)
    yield Figure("k ≤ 1000 from one sample of 10⁷", ratio, "× np.partition", "≥ 0.83")
    yield Figure("200 lengths from 100 to 100,000", _compilations(), "compilations", "≤ 10")

    sizes = {"base": _data(1000, 1000), "n": _data(1000, 10_000), "batch": _data(10_000, 1000)}
    times = race({name: partial(jtail.hill, data) for name, data in sizes.items()}, 9)
    for grown in ("n", "batch"):
        yield Figure(
            f"Hill path with ten times the {grown}",
            times[grown] / times["base"],
            "× the time",
            "≤ 13",
        )
    times = race({"base": partial(jtail.hill, long[: 10**6]), "n": partial(jtail.hill, long)})
    yield Figure(
        "one sample of 10⁷ against one of 10⁶", times["n"] / times["base"], "× the time", "≤ 13"
    )
    tracemalloc.start()
    size = jtail.hill(sizes["batch"]).nbytes
    yield Figure(
        "NumPy's peak memory for 10,000 × 1000",
        tracemalloc.get_traced_memory()[1] / size,
        "× the result",
    )
    tracemalloc.stop()


def penalty() -> Iterator[Figure]:
    """The gradient of a tail index at k = 1000, as a training loop takes it."""

    def whole(w: jax.Array) -> jax.Array:
        return jtail.hill(abs(w), 1000)

    def after_top_k(w: jax.Array) -> jax.Array:
        return jtail.hill(jax.lax.top_k(abs(w), 1001)[0], 1000)

    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype == np.float64):
            w = jax.numpy.asarray(np.random.default_rng(0).standard_t(3, 10**6), dtype)
            ours, theirs = (partial(jax.jit(jax.grad(f)), w) for f in (whole, after_top_k))
            ratio = 1 / speed_up(ours, theirs, 15)
        name = f"jit(grad(hill)) on 10⁶ values, {dtype.__name__}"
        yield Figure(name, ratio, "× the time after lax.top_k", "≤ 2, goal 1.1")
