"""Names for the arrays that pass between the layers, with their shapes in jaxtyping's notation.

Ranks and levels run down the first axis, and samples along the last. An axis marked # may have
length 1, to be shared by all.
"""

import sys
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
from jax import Array

if TYPE_CHECKING or "jaxtyping" in sys.modules:
    from jaxtyping import Bool as Bool
    from jaxtyping import Float as Float
    from jaxtyping import Int as Int
    from jaxtyping import Shaped as Shaped
else:
    # Importing jaxtyping would slow every start. Whoever checks shapes has imported it already.
    Bool = Float = Int = Shaped = Annotated

Scalar = Float[Array, ""]
"""One number."""
BySample = Float[Array, "*samples"]
"""A number for each sample."""
CountBySample = Shaped[Array, "*samples"]
"""A count for each sample. A frequency table's is a float, since it can outgrow 32 bits."""
ByEntry = Float[Array, "entries *#samples"]
"""A number for each entry of each sorted sample."""
EntryMask = Bool[Array, "entries *#samples"]
ByLevel = Float[Array, "#levels *#samples"]
"""A number for each level k of each sample."""
LevelMask = Bool[Array, "#levels *#samples"]
Levels = Shaped[Array, "#levels *#samples"]
"""Levels k, or ranks."""
ByTime = Float[Array, "time samples"]
"""The samples in time order."""
Key = Shaped[Array, "2"]
"""The two 32-bit words of a random key."""

WithBounds = Float[Array, "3"]
"""An estimate, and then the lower and upper ends of its interval."""


AnyArray: TypeAlias = np.ndarray | Array
"""An array on the host or on a device."""
Data: TypeAlias = Any
"""Observations: a list, or a NumPy, pandas, JAX or array-API array."""
Result: TypeAlias = Any
"""An array of the same library as the caller's `Data`."""
Real: TypeAlias = Any
"""A real number or an array of them, concrete or traced."""
Whole: TypeAlias = Any
"""A whole number or an array of them, such as the levels k."""
Seed: TypeAlias = int | AnyArray
"""An int, a JAX key, or the two 32-bit words of one."""
DType: TypeAlias = np.dtype[Any] | type
"""A precision: float32 or float64."""
Tree: TypeAlias = Any
"""A pytree of arrays."""
Json: TypeAlias = Any
"""Plain data that `json` can write."""
