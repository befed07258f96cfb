"""The types that pass between the layers: arrays with their shapes, and small immutable pytrees.

Shapes are in jaxtyping's notation. Ranks and levels run down the first axis, and samples along the
last. An axis marked # may have length 1, to be shared by all.
"""

import dataclasses
import sys
from collections.abc import Iterable
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Protocol,
    TypeAlias,
    TypeVar,
    dataclass_transform,
    runtime_checkable,
)

import jax
import numpy as np
import numpy.typing as npt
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
Real: TypeAlias = Float[Array, "..."] | Float[np.ndarray, "..."] | float
"""A real number or an array of them, concrete or traced."""
Whole: TypeAlias = Shaped[Array, "..."] | Shaped[np.ndarray, "..."] | np.integer | int
"""A whole number or an array of them, such as the levels k."""


@runtime_checkable
class Exportable(Protocol):
    """An array of another library, such as PyTorch."""

    def __dlpack__(self) -> object: ...


Numbers: TypeAlias = npt.ArrayLike | Array
"""What a caller may give for a `Real` or a `Whole`: a list will do too."""
Data: TypeAlias = Numbers | Exportable | Iterable[Numbers]
"""Observations: a list, a NumPy, pandas, JAX or array-API array, or a stream of chunks."""
Result: TypeAlias = Shaped[Array, "..."] | Shaped[np.ndarray, "..."]
"""An array of the same library as the caller's `Data`. It is typed as the two usual ones."""
Seed: TypeAlias = int | AnyArray
"""An int, a JAX key, or the two 32-bit words of one."""
DType: TypeAlias = np.dtype | type
"""A precision: float32 or float64."""
Tree: TypeAlias = Any
"""A pytree of arrays."""
Json: TypeAlias = Any
"""Plain data that `json` can write."""


T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a record's field as part of its structure and not as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
