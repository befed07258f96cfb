"""What a study may hold beside its tallies: the estimates themselves, and figures of intervals."""

from typing import Literal, NamedTuple

import numpy as np


class Extra(NamedTuple):
    """The key under which a replicate holds such a thing, for the estimator of that name."""

    name: str
    kind: Literal["estimates", "chosen_k", "intervals"]


class Kept:
    """A number or an array for each run. Chunks are joined only when they are read."""

    def __init__(self, *chunks: np.ndarray) -> None:
        self.chunks = chunks

    def __add__(self, other: "Kept") -> "Kept":
        return Kept(*self.chunks, *other.chunks)

    def joined(self) -> np.ndarray:
        """With the runs along the first axis."""
        return np.concatenate(self.chunks)
