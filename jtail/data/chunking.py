"""Planning the work on host data: the shape of the chunks that a batch is cut into."""

from collections.abc import Callable
from typing import NamedTuple

from jtail.backend import sizing


class Work(NamedTuple):
    """What a function does with each sample, for sizing its chunks."""

    n_top: int | None = None
    """How many order statistics it needs; None for all."""
    weight: int = 1
    """How many numbers it works on at once, for each of them."""
    passes: int = 1
    """How many times over."""
    trim: int | None = None
    """The unpadded length of the results' axis before the samples'."""
    host_function: Callable | None = None
    """A form of the function for host data. It leaves the levels first, as a loop gives them."""
    is_light: bool = False
    """Whether it takes only a few operations for each number."""
    is_portable: bool = False
    """Whether NumPy can run it on one sample; see `backend.portable`."""


class ChunkPlan(NamedTuple):
    """The shape of every chunk of a batch. Few shapes are used, since each one compiles."""

    samples: int
    """In the whole batch."""
    width: int
    """Samples in a chunk."""
    n_top: int
    """Order statistics that are wanted."""
    length: int
    """The same, padded."""
    held: int
    """Entries of each sample that the kernel is given."""


def plan_chunks(samples: int, entries: int | None, work: Work, sorted_by_numpy: bool) -> ChunkPlan:
    """The plan for so many samples. `entries` is the length of each, or None for a stream."""
    entries = entries or 2**62
    n_top = min(work.n_top or entries, entries)
    length = sizing.padded(n_top, samples * work.passes)
    held = length if sorted_by_numpy else sizing.padded(entries, samples * work.passes)
    return ChunkPlan(samples, sizing.host_rows(samples, held, work.weight), n_top, length, held)
