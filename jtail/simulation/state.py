"""What is known of a study so far: its header, and the tallies of its finished tasks."""

import collections
import functools
import importlib.metadata
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

import jtail
from jtail.contract.properties import grid_of
from jtail.numerics.types import Json
from jtail.simulation import specs
from jtail.simulation.plan import Chunking, Plan
from jtail.simulation.tally import Tallies, pool

_SETTING_DEFAULTS: dict[str, Json] = {
    "runs": 1000,
    "k": None,
    "seed": 0,
    "dtype": "float64",
    "sampling": "plain",
    "keep": False,
    "intervals": False,
    "earlier_seeds": [],
}
"""What a stored header means if it lacks a setting. Every new setting needs an entry."""
SAMPLE_SETTINGS = "n", "runs", "k", "seed", "dtype", "sampling", "keep", "intervals"
"""Those that a header holds just as `make_plan` takes them."""
_MAY_DIFFER = {"seed", "earlier_seeds", "block_runs", "task_runs"}
"""The last two suit a machine, and change no sample."""


class State(NamedTuple):
    """A study so far. It is replaced whole, so an interruption never finds it half updated."""

    header: dict[str, Json]
    replicates: tuple[Tallies, ...]
    """The tallies of each replicate. The last may be unfinished."""
    done: int
    """How many tasks they hold."""

    @property
    def settings(self) -> dict[str, Json]:
        return _SETTING_DEFAULTS | self.header["settings"]

    @property
    def chunking(self) -> Chunking:
        return Chunking(self.settings["block_runs"], self.settings["task_runs"])

    @property
    def tasks(self) -> int:
        """Tasks in a replicate."""
        return math.ceil(self.settings["runs"] / self.settings["task_runs"])

    @property
    def finished(self) -> bool:
        return self.done >= max(self.header["replicates"], 1) * self.tasks

    @property
    def seeds(self) -> list[tuple[int, int]]:
        """Each seed in turn, with the number of replicates that it gave."""
        earlier = [(seed, count) for seed, count in self.settings["earlier_seeds"]]
        rest = len(self.replicates) - sum(count for _, count in earlier)
        return [*earlier, (self.settings["seed"], rest)]

    def as_it_stands(self) -> "State":
        """A finished study of the replicates that are whole."""
        whole = self.done // self.tasks
        return State(
            self.header | {"replicates": whole}, self.replicates[:whole], whole * self.tasks
        )

    def with_task(self, tallies: Tallies) -> "State":
        """The state after its next task."""
        header = self.header
        if not self.done:
            header = header | {"fingerprint": fingerprint(tallies)}
        if self.done % self.tasks == 0:
            return State(header, (*self.replicates, tallies), self.done + 1)
        *finished, current = self.replicates
        return State(header, (*finished, pool(current, tallies)), self.done + 1)


CellName = tuple[str, int]
"""The name of a law, and a sample size."""
LONE: CellName = "", 0
"""A study is a sweep of this one cell."""
Cells = dict[CellName, State]


def fingerprint(first_task: Tallies) -> dict[str, float]:
    """A number for each estimator that shows a change of code, yet not of rounding."""
    return {
        name: float(np.mean(np.tanh(np.arcsinh(tally.mean) / 50)))
        for name, tally in first_task.items()
        if isinstance(name, str)
    }


def _settings(plan: Plan, stored: Mapping[str, Json]) -> dict[str, Json]:
    """The plan as a header holds it; see `specs.encode` for `stored`."""
    stored_estimators = stored.get("estimators", {})
    return {
        "model": specs.encode(plan.model, stored.get("model")),
        **{name: specs.encode(getattr(plan, name)) for name in SAMPLE_SETTINGS},
        "seed": int(plan.seed[0]) << 32 | int(plan.seed[1]),
        "dtype": plan.dtype.name,
        "earlier_seeds": [list(part) for part in plan.earlier_seeds],
        "block_runs": plan.chunking.chunk_runs,
        "task_runs": plan.chunking.task_runs,
        "estimators": {
            name: specs.encode(estimator, stored_estimators.get(name))
            for name, estimator in plan.estimators.items()
        },
        "targets": {name: specs.encode(target) for name, target in plan.targets.items()},
    }


def changed_settings(plan: Plan, state: State) -> list[str]:
    """The names of the settings in which a plan differs from a study's."""
    stored = state.settings
    return [name for name, value in _settings(plan, stored).items() if value != stored.get(name)]


def first_state(plan: Plan, device: str) -> State:
    """A study with no task done."""
    grids = {
        name: {parameter: values.tolist() for parameter, values in grid_of(estimator).items()}
        for name, estimator in plan.declared.items()
    }
    header = {
        "settings": _settings(plan, {}),
        "model": repr(plan.model),
        "grids": grids,
        "versions": {"jtail": jtail.__version__} | _versions(),
        "device": device,
    }
    return State(header, (), 0)


@functools.cache
def _versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}


def require_alike(states: Sequence[State], where: str) -> None:
    """Raise unless some studies differ in their seeds, and in nothing else that matters."""
    first = states[0].settings
    for state in states[1:]:
        settings = state.settings
        changed = [
            name for name in first if name not in _MAY_DIFFER and settings[name] != first[name]
        ]
        if changed:
            raise ValueError(
                f"these studies differ{where} in more than their seeds: {', '.join(changed)}"
            )
    counts = collections.Counter(seed for state in states for seed, _ in state.seeds)
    seed, count = counts.most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"the seed {seed} occurs {count} times{where}, so its samples would count more than "
            "once; give each job a seed of its own"
        )
