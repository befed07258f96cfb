"""One block of runs: from sorted samples to sums, with no array of estimates if possible."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.core import running
from jtail.core.compiled import kernel
from jtail.core.grid import map_grid
from jtail.core.loops import scan
from jtail.core.paths import SampleSource, has_recurrence, steps
from jtail.core.sample import Sample
from jtail.core.tail import Tail
from jtail.core.tape import Recorder, Replay
from jtail.simulation.tally import Sums


def _stream(estimator: Any, target: Array, sample: Sample) -> Sums:
    """Walk down the levels once, updating every statistic and summing over runs in each step.

    A first pass records the formula's questions. Those with a recurrence are then answered
    inside the loop, and the compiler drops their recorded paths. The rest are read from theirs.
    """
    recorder: Any = Recorder(SampleSource(sample))
    estimator.on(Tail(recorder, sample.dtype))
    tape, moves, unit = recorder.tape, steps(sample), sample.unit[0]
    # Once a threshold has no logarithm no later one has, so a NaN can do the masking for free.
    moves = moves._replace(log_spacing=jnp.where(sample.positive[1:], moves.log_spacing, jnp.nan))
    live = {j: e.arguments[0] for j, e in enumerate(tape) if any(map(has_recurrence, e.arguments))}
    paths = {j: e.answer for j, e in enumerate(tape) if j not in live}

    def step(totals: Any, level: Array) -> tuple[Any, Sums]:
        def pick(array: Array) -> Array:
            varies = jnp.ndim(array) == 2
            return lax.dynamic_index_in_dim(array, level, keepdims=False) if varies else array

        move, answers = jax.tree.map(pick, (moves, paths))
        totals = {j: statistic.advance(totals[j], move) for j, statistic in live.items()}
        for j, statistic in live.items():
            answers[j] = statistic.in_units(statistic.read(totals[j], move.k), unit)
        replay: Any = Replay(answers[j] for j in range(len(tape)))
        estimates = jnp.broadcast_to(estimator.on(Tail(replay, sample.dtype)), unit.shape)
        return totals, Sums.of(estimates, level + 1 < sample.count, target)

    empty = {j: running.empty_total(statistic.leaf, moves) for j, statistic in live.items()}
    return scan(step, empty, jnp.arange(len(moves.k), dtype=jnp.int32))[1]


def _from_paths(estimator: Any, target: Array, sample: Sample, levels: Any) -> Sums:
    source = SampleSource(sample, None if levels is None else levels[:, None])
    return Sums.of(estimator.on(Tail(source, sample.dtype)), source.exists, target)


def as_sample(values: Array, wanted: Any, n: int) -> Sample:
    """Drawn values, of which the first `wanted` runs count. One that overflowed is spoiled."""
    depth, width = values.shape
    good = (jnp.arange(width) < wanted) & jnp.isfinite(values[0]) & jnp.isfinite(values[-1])
    return Sample.of(values, jnp.where(good, depth, 0).astype(jnp.int32), jnp.array(float(n)))


@kernel("n")
def block_sums(values: Array, wanted: Any, contestants: Any, levels: Any, *, n: int) -> Any:
    """The `Sums` of each (estimator, target), shaped (*grid, levels); None is every level."""
    sample = as_sample(values, wanted, n)
    depth, width = values.shape

    def sums(contestant: tuple[Any, Array]) -> Sums:
        if levels is None and running.is_sequential(depth, width, values.dtype):
            return _stream(*contestant, sample)
        return _from_paths(*contestant, sample, levels)

    return [map_grid(sums, contestant) for contestant in contestants]
