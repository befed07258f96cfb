"""Timing contestants side by side."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax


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


def race(contestants: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each one's best time. They are warmed first, then take turns, to share any noise."""
    times = [{name: seconds(f) for name, f in contestants.items()} for _ in range(rounds + 1)]
    return {name: min(turn[name] for turn in times[1:]) for name in contestants}


def speed_up(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int = 5) -> float:
    """Their best time over ours."""
    best = race({"ours": ours, "theirs": theirs}, rounds)
    return best["theirs"] / best["ours"]
