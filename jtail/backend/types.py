"""Names for the kinds of array that pass between the layers.

Where the type follows the caller's, or is a whole pytree, no checker can narrow it, and the name
alone says what the value is.
"""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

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
