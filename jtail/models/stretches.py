"""Cutting the ranks of a sample into stretches, for quasi-random sampling.

The ranks are first cut into octaves, whose lengths double from each end of the sample. Each octave
is then halved again and again, until its pieces are short beside their distance from either end.
The cuts depend on n alone, so a run is the same however many of its values are wanted.
"""

import functools
import itertools
from typing import NamedTuple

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
    """The stretches of a sample of n."""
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
