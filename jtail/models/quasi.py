"""Randomised quasi-Monte Carlo: exponentials that are spread evenly over the runs of a replicate.

A sorted sample is a function of n independent exponentials, one for each rank, and an estimator
depends almost wholly on their sums over short stretches of ranks. So those sums come from a
scrambled Sobol point, coarse stretches first:

- the sum over an octave is a gamma variable;
- the share of a stretch's sum that falls in its upper half is a beta variable;
- the sum over a last piece is shared among its ranks as plain exponentials would share it.

These parts are independent (Lukacs 1955), so each run has exactly the law of a plain one.
"""

import functools
import itertools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.models import sum_quantiles
from jtail.numerics import random
from jtail.numerics.elementary import moderate_exp
from jtail.numerics.routes import by_platform, stored_on_cpu
from jtail.numerics.types import AnyArray, DType

# A piece is no longer than these shares of the ranks above it, and of those below it.
_SHARE_OF_RANKS_ABOVE = 1 / 16
_SHARE_OF_RANKS_BELOW = 1 / 2


class Stretch(NamedTuple):
    """The ranks start + 1 … stop, from the top."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def halves(self) -> tuple["Stretch", "Stretch"]:
        middle = self.start + self.length // 2
        return Stretch(self.start, middle), Stretch(middle, self.stop)


class Cuts(NamedTuple):
    """All the stretches of a sample."""

    octaves: tuple[Stretch, ...]
    halved: tuple[Stretch, ...]
    """The stretches that are cut in two: octaves first, then their halves, and so on."""
    pieces: tuple[Stretch, ...]
    """Those that are not, from the top down."""


def _powers_of_two(most: int) -> list[int]:
    return [2**power for power in range(most.bit_length())]


def _octaves(n: int) -> list[Stretch]:
    from_top = [0, *_powers_of_two(2 * n // 3)]
    from_bottom = [n - length for length in _powers_of_two((n - from_top[-1]) // 2)]
    edges = [*from_top, *reversed(from_bottom), n]
    return [Stretch(*ends) for ends in itertools.pairwise(edges)]


def _is_short(stretch: Stretch, n: int) -> bool:
    above = stretch.start * _SHARE_OF_RANKS_ABOVE
    below = (n - stretch.stop) * _SHARE_OF_RANKS_BELOW
    return stretch.length <= max(min(above, below), 1)


@functools.lru_cache(maxsize=64)
def cuts(n: int) -> Cuts:
    """The stretches of a sample of n.

    The ranks are first cut into octaves, whose lengths double from each end of the sample. Each is
    then halved until its pieces are short beside their distance from either end. The cuts depend
    on n alone, so a run is the same however many of its values are wanted.
    """
    octaves = _octaves(n)
    halved: list[Stretch] = []
    pieces: list[Stretch] = []
    generation = octaves
    while generation:
        pieces += [stretch for stretch in generation if _is_short(stretch, n)]
        long = [stretch for stretch in generation if not _is_short(stretch, n)]
        halved += long
        generation = [half for stretch in long for half in stretch.halves]
    return Cuts(tuple(octaves), tuple(halved), tuple(sorted(pieces)))


Sampling = Literal["plain", "quasi"]
SAMPLINGS = ("plain", "quasi")

_SOBOL_STREAM = np.uint32(2**32 - 1)


class Design(NamedTuple):
    """The stretches that cover the ranks wanted, as arrays for the device.

    A variable is the sum over an octave, or the split of a stretch between its halves.
    """

    dimensions: AnyArray
    """(variables,): the coordinate of the Sobol point from which each comes."""
    directions: AnyArray
    """(bits, variables): Sobol's direction numbers for it."""
    tables: AnyArray
    """(terms, variables, pieces of a table): its quantile function."""
    mean_sums: AnyArray
    """(variables,): the length of an octave, or 0 for a split."""
    lineages: AnyArray
    """(generations, pieces): the rows of `_factors` whose product is each piece's sum."""
    edges: AnyArray
    """(pieces + 1,): the number of ranks above each piece, and above the end of the last."""
    piece_of_rank: AnyArray
    """(ranks,), down to the end of the last piece."""


def _variables(n: int, ranks: int) -> list[tuple[int, Stretch]]:
    """The Sobol dimension and the stretch of each variable that the top ranks need."""
    octaves, halved, _ = cuts(n)
    return [(j, stretch) for j, stretch in enumerate(octaves + halved) if stretch.start < ranks]


@functools.lru_cache(maxsize=16)
def design(n: int, ranks: int, dtype: np.dtype) -> Design:
    """The design for the top ranks of a sample of n. Any ranks beyond n are padding."""
    octaves, _, all_pieces = cuts(n)
    pieces = [piece for piece in all_pieces if piece.start < ranks]
    if ranks > n:
        pieces.append(Stretch(n, ranks))
    variables = _variables(n, pieces[-1].stop)
    count = len(variables)

    # `_factors` holds a row for each sum or upper share, then each lower share, then ones.
    tables = []
    mean_sums = np.zeros(count, dtype)
    lineage: dict[Stretch, list[int]] = {}
    for row, (dimension, stretch) in enumerate(variables):
        if dimension < len(octaves):
            tables.append(sum_quantiles.log_sum_table(stretch.length))
            mean_sums[row] = stretch.length
            lineage[stretch] = [row]
        else:
            upper, lower = stretch.halves
            tables.append(sum_quantiles.log_odds_table(upper.length, lower.length))
            lineage[upper] = [*lineage[stretch], row]
            lineage[lower] = [*lineage[stretch], count + row]
    depth = max(map(len, lineage.values()))
    lineages = np.full((depth, len(pieces)), 2 * count, np.int32)
    for column, piece in enumerate(pieces):
        rows = lineage.get(piece, [])
        lineages[: len(rows), column] = rows

    dimensions = np.array([dimension for dimension, _ in variables], np.uint32)
    lengths = [piece.length for piece in pieces]
    return Design(
        dimensions=dimensions,
        directions=random.sobol_directions(dimensions),
        tables=np.stack(tables, axis=1).astype(dtype),
        mean_sums=mean_sums,
        lineages=lineages,
        edges=np.cumsum([0, *lengths], dtype=np.int32),
        piece_of_rank=np.repeat(np.arange(len(pieces), dtype=np.int32), lengths),
    )


def _take(array: Array, rows: AnyArray) -> Array:
    return array.at[rows].get(mode="promise_in_bounds")


def _factors(design: Design, key: Array, runs: Array, dtype: DType) -> Array:
    logits = random.sobol_logits(key, runs, design.dimensions, design.directions, dtype)
    logs = sum_quantiles.look_up(design.tables, stored_on_cpu(logits))
    ratios = stored_on_cpu(moderate_exp(stored_on_cpu(logs)))
    mean_sums = design.mean_sums[:, None]
    lower_shares = 1 / (1 + ratios)
    sums_or_upper_shares = ratios * jnp.where(mean_sums > 0, mean_sums, lower_shares)
    factors = jnp.concatenate([sums_or_upper_shares, lower_shares, jnp.ones_like(ratios[:1])])
    return stored_on_cpu(factors)


def _sums_over_pieces(values: Array, design: Design) -> Array:
    """For values whose mean is 1."""
    lengths = jnp.diff(design.edges)[:, None]

    def in_turn() -> Array:
        return jax.ops.segment_sum(
            values, design.piece_of_rank, len(lengths), True, mode="promise_in_bounds"
        )

    def by_running_totals() -> Array:
        # A GPU would add up a segment in an order of chance. Less their mean, the running
        # totals stay small, so that their differences keep their digits.
        totals = jnp.pad(lax.cumsum(values - 1), ((1, 0), (0, 0)))
        sums = jnp.diff(_take(totals, design.edges), axis=0) + lengths
        return jnp.where(lengths > 1, jnp.abs(sums), _take(values, design.edges[:-1]))

    return by_platform(cpu=in_turn, default=by_running_totals)


def exponentials(key: Array, runs: Array, ranks: int, dtype: DType, design: Design | None) -> Array:
    """Draw standard exponentials, as (ranks, runs): quasi-random, or plain with no design."""
    if design is None:
        return random.exponentials(key, runs, ranks, dtype)
    factors = _factors(design, random.substream(key, _SOBOL_STREAM), runs, dtype)
    sums = functools.reduce(jnp.multiply, (_take(factors, rows) for rows in design.lineages))
    plain = random.exponentials(key, runs, len(design.piece_of_rank), dtype)
    plain = stored_on_cpu(plain)
    scales = stored_on_cpu(sums / _sums_over_pieces(plain, design))
    return plain[:ranks] * _take(scales, design.piece_of_rank[:ranks])
