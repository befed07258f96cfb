"""Answering a formula one level at a time, with no array of its statistics."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.statistics import Step
from jtail.contract.tail import HasFormula, Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.evaluation.paths import Recorder, Replay, SampleSource, has_recurrence, steps
from jtail.numerics.fused_scan import FusedScan, Shortcut
from jtail.numerics.reductions import Sums, over_runs
from jtail.numerics.routes import stored_on_cpu
from jtail.numerics.types import Tree


class _Level(NamedTuple):
    """All that the scan reads at one level."""

    move: Step
    k: Array
    answers: list[Array]


class _Together(NamedTuple):
    """Several recurrences as one."""

    parts: dict[int, Any]
    """The statistics, by their places on the tape."""

    def in_parallel(self, steps: _Level) -> Tree:
        return {j: part.in_parallel(steps.move) for j, part in self.parts.items()}

    def leaf(self, step: _Level) -> Tree:
        return {j: part.leaf(step.move) for j, part in self.parts.items()}

    def merge(self, upper: Tree, lower: Tree) -> Tree:
        return {j: part.merge(upper[j], lower[j]) for j, part in self.parts.items()}

    def advance(self, total: Tree, step: _Level) -> Tree:
        return {j: part.advance(total[j], step.move) for j, part in self.parts.items()}

    def shortcut(self, moves: Step, falls: Array) -> Shortcut | None:
        """Combine the quicker forms that some parts offer. None if no part has one."""
        offers = {j: part.shortcut(moves, falls) for j, part in self.parts.items()}
        own = {j: offer for j, offer in offers.items() if offer is not None}
        if not own:
            return None
        return Shortcut(
            usual=_Together(self.parts | {j: offer.usual for j, offer in own.items()}),
            quick=_Together(self.parts | {j: offer.quick for j, offer in own.items()}),
            exact=functools.reduce(operator.and_, (offer.exact for offer in own.values())),
            parallel=_Together(self.parts | {j: offer.parallel for j, offer in own.items()}),
            parallel_holds=jnp.stack([offer.parallel_holds for offer in own.values()]).all(),
        )


def _fused_scan(estimator: HasFormula, sample: EmpiricalTail, on_a_grid: bool = False) -> FusedScan:
    """A scan down the levels, which updates every statistic and gives the estimates in each step.

    A first pass records the formula's questions. Those with a recurrence are then answered
    inside the scan, and the compiler drops their recorded paths. The rest are read from theirs.
    """
    recorder: Any = Recorder(SampleSource(sample))
    estimator.on(Tail(recorder, sample.dtype))
    tape = recorder.tape
    moves = steps(sample)
    unit = sample.unit[0]
    # Once a threshold has no logarithm no later one has, so a NaN can do the masking for free.
    moves = moves._replace(log_spacing=jnp.where(sample.positive[1:], moves.log_spacing, jnp.nan))
    recurrences = {
        j: e.arguments[0] for j, e in enumerate(tape) if any(map(has_recurrence, e.arguments))
    }
    recorded, structure = jax.tree.flatten(
        {j: e.answer for j, e in enumerate(tape) if j not in recurrences}
    )

    def emit(totals: Tree, level: _Level) -> Array:
        here = iter(level.answers)
        answers = jax.tree.unflatten(
            structure, [next(here) if jnp.ndim(a) == 2 else a for a in recorded]
        )
        for j, statistic in recurrences.items():
            answers[j] = statistic.in_units(statistic.read(totals[j], level.move.k), unit)
        replay: Any = Replay(answers[j] for j in range(len(tape)))
        estimates = estimator.on(Tail(replay, sample.dtype))
        exists = level.k < sample.n_entries
        if not on_a_grid:
            return jnp.where(exists, estimates, jnp.nan).astype(sample.dtype)
        # Here the cheapest mask is one that is made once, and added at each point.
        absent = stored_on_cpu(jnp.where(exists, 0, jnp.nan).astype(sample.dtype))
        return (estimates + absent).astype(sample.dtype)

    shape = sample.levels.shape
    varying = [jnp.broadcast_to(a, (shape[0], a.shape[1])) for a in recorded if jnp.ndim(a) == 2]
    together = _Together(recurrences)
    level = _Level(moves, sample.levels, varying)
    return FusedScan(together, level, emit, together.shortcut(moves, sample.falls))


def path(estimator: HasFormula, sample: EmpiricalTail) -> Array:
    """An estimator's values at every level, (levels, width), where no derivative is wanted."""
    return _fused_scan(estimator, sample).values()


def sums_over_runs(
    estimator: HasFormula,
    target: Array,
    sample: EmpiricalTail,
    levels: Array | None,
    shortcuts: bool,
    on_a_grid: bool,
) -> Sums:
    """The `Sums` of an estimator at each level; None is every level.

    Where a shortcut fails, the counts are NaN; see `FusedScan.sums`.
    """
    if levels is None:
        scan = _fused_scan(estimator, sample, on_a_grid)
        return (scan if shortcuts else scan._replace(shortcut=None)).sums(target, on_a_grid)
    source = SampleSource(sample, levels[:, None])
    estimates = estimator.on(Tail(source, sample.dtype))
    return over_runs(jnp.where(source.exists, estimates, jnp.nan), target)
