"""Timing contestants side by side."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax

ROUNDS = 5


class Figure(NamedTuple):
    """One measurement."""

    name: str
    value: float
    unit: str
    target: str = ""

    def __str__(self) -> str:
        target = f"  (target {self.target})" if self.target else ""
        return f"  {self.name:62} {self.value:8.3g} {self.unit}{target}"


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(contestants: Mapping[str, Callable[[], Any]], rounds: int = ROUNDS) -> dict[str, float]:
    """Each one's median time. They are warmed first, then take turns, to share any noise."""
    times = [{name: seconds(f) for name, f in contestants.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(turn[name] for turn in times[1:]) for name in contestants}


def speed_up(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int = ROUNDS) -> float:
    """Their median time over ours."""
    best = race({"ours": ours, "theirs": theirs}, rounds)
    return best["theirs"] / best["ours"]
