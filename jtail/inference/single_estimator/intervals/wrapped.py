"""What every other interval shares."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jtail.backend.records import record
from jtail.backend.types import Scalar, WithBounds
from jtail.contract.tail_models import ParetoTail, depths_of_bounds


@record
class WithOtherBounds:
    """A `TailModel` with another's estimates. A subclass gives the bounds."""

    model: ParetoTail

    @property
    def k(self) -> Array:
        return self.model.k

    @property
    def heavy_probability(self) -> Array:
        return self.model.heavy_probability

    @property
    def bounded_probability(self) -> Array:
        return self.model.bounded_probability

    @property
    def endpoint(self) -> Array:
        return self.model.endpoint

    @property
    def scale_of_excesses(self) -> Array:
        return self.model.scale_of_excesses

    def notes(self) -> Iterator[str]:
        yield from self.model.notes()

    def gamma_interval(self, z: Scalar) -> Array:
        raise NotImplementedError

    def value(self, t: Scalar, z: Scalar) -> WithBounds:
        return jnp.append(self.model.value(t, z)[0], self.bounds_of_value(t, z))

    def mean_beyond(self, t: Scalar, z: Scalar) -> WithBounds:
        return jnp.append(self.model.mean_beyond(t, z)[0], self.bounds_of_mean(t, z))

    def depth_of(self, x: Scalar, z: Scalar) -> WithBounds:
        return jnp.append(self.model.depth_of(x, z)[0], depths_of_bounds(self, x, z))

    def bounds_of_value(self, t: Scalar, z: Scalar) -> Array:
        raise NotImplementedError

    def bounds_of_mean(self, t: Scalar, z: Scalar) -> Array:
        raise NotImplementedError
