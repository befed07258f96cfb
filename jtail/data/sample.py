"""A block of sorted samples."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import log_ratio
from jtail.backend.records import record
from jtail.backend.sorting import count_positive
from jtail.backend.types import Real


@record
class Sample:
    """The largest values of several samples.

    Order statistics run down the first axis and samples along the last, where a CPU's
    vector lanes and a GPU's threads can share them.
    """

    values: Real
    """(depth, width): X_1 ≥ X_2 ≥ …. Entries from `count` on are padding."""
    count: Real
    """(width,): how many entries are data. It is 0 for a spoiled sample."""
    size: Real
    """(width,): n, the size of the whole sample."""
    positives: Real
    """(width,): how many values of the whole sample are positive."""
    missing: Real = None
    """(width,): how many missing values were left out, if the data are a caller's."""
    lift: Real = None
    """Added to ln X_1, to stand for a largest value beyond the range of floats."""

    @classmethod
    def of(cls, values: Array, count: Real, size: Real) -> "Sample":
        """From all the values at hand. If those are positive, so are any left out."""
        count, size = (jnp.broadcast_to(a, values.shape[1:]) for a in (count, size))
        held = jnp.minimum(count_positive(values), count)
        return cls(values, count, size, jnp.where(held == count, size, held).astype(size.dtype))

    @property
    def dtype(self) -> Any:
        """The precision of the values."""
        return self.values.dtype

    @property
    def levels(self) -> Array:
        """(depth − 1, 1): every level k."""
        return jnp.arange(1, len(self.values), dtype=jnp.int32)[:, None]

    @property
    def present(self) -> Array:
        """Which entries are data."""
        return jnp.arange(len(self.values), dtype=jnp.int32)[:, None] < self.count[None]

    @property
    def positive(self) -> Array:
        """Which entries are data that have a logarithm."""
        return jnp.arange(len(self.values), dtype=jnp.int32)[:, None] < self.held_positives[None]

    @property
    def held_positives(self) -> Array:
        """How many of the values at hand are positive."""
        return jnp.where(self.positives < self.count, self.positives, self.count).astype(jnp.int32)

    @property
    def log_spacings(self) -> Array:
        """d_k = ln(X_k/X_{k+1}) at every level, and 0 where it is undefined."""
        usable = self.positive[1:]
        upper, lower = self.values[:-1], self.values[1:]
        spacings = log_ratio(jnp.where(usable, upper, 1), jnp.where(usable, lower, 1))
        return spacings if self.lift is None else spacings.at[0].add(self.lift)

    @property
    def logs(self) -> Array:
        """ln(X_i/X_2) wherever X_i is positive."""
        positive = jnp.where(self.positive, self.values, 1)
        logs = log_ratio(positive, jnp.where(self.held_positives > 1, self.values[1:2], 1))
        return logs if self.lift is None else logs.at[0].add(self.lift)

    @property
    def unit(self) -> Array:
        """(1, width): a unit in which no excess overflows when squared."""
        top = jnp.abs(jnp.where(self.present[:2], self.values[:2], 0)).max(0, keepdims=True)
        return lax.stop_gradient(jnp.where(top > 0, top, 1))

    @property
    def scaled(self) -> Array:
        """The values in that unit, and 0 for padding."""
        return jnp.where(self.present, self.values, 0) / self.unit

    @property
    def spacings(self) -> Array:
        """X_k − X_{k+1} at every level in that unit, and 0 where it is undefined."""
        return jnp.where(self.present[1:], self.values[:-1] - self.values[1:], 0) / self.unit
