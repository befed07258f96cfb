"""Checks of arguments. A traced value cannot be checked, and passes."""

import math
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jtail.data import foreign
from jtail.numerics.portable import fetched, is_traced, known
from jtail.numerics.types import AnyArray, Data, Numbers, Real

Check = Callable[[str, object], None]


def real(name: str, value: Data) -> Any:
    """Return a JAX array as it is, and other real numbers as a float64 NumPy array."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jax.numpy.asarray(value)
    value = foreign.taken_in(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype == object and all(type(v) in (int, float) for v in np.ravel(array)):
        array = array.astype(np.float64)  # Python's integers can outgrow NumPy's.
    if array.dtype.kind not in "iuf" and array.dtype != jax.numpy.bfloat16:
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}")
    return array if isinstance(array, jax.Array) else array.astype(np.float64)


def between(low: float = -math.inf, high: float = math.inf, ends: str = "()") -> Check:
    """A check that every value lies in an interval; `ends` gives its brackets."""

    def check(name: str, value: Any) -> None:
        value = known(real(name, value))
        above = value >= low if ends[0] == "[" else value > low
        below = value <= high if ends[1] == "]" else value < high
        if not np.all(above & below):
            bad = value[~(above & below)].flat[0]
            raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}; got {bad:g}")

    return check


finite = between()
positive = between(0)
negative = between(high=0)
probability = between(0, 1)


def number(name: str, value: Any) -> Real:
    """Return one number, as a float unless it is traced."""
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; make a model for each value")
    return value if is_traced(value) else float(value)


def one_of(choices: Collection[object]) -> Check:
    """A check that a value is among `choices`."""

    def check(name: str, value: object) -> None:
        if not isinstance(value, str | bool | int | None) or value not in choices:
            listed = ", ".join(map(repr, choices))
            raise ValueError(f"{name} must be one of {listed}; got {value!r}")

    return check


def count(name: str, value: Any, least: int = 1, most: int = 2**53) -> int:
    """Return a whole number from `least` to `most`. 1e6 counts as whole.

    By default it ends where floats stop counting exactly.
    """
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}; got {value!r}")
    return int(value)


def levels(k: Numbers, n: int | None) -> Any:
    """Return levels k as integers, given the sample size n if it is known."""
    if type(k) is int and 1 <= k < min(n or 0, 2**31):
        return np.array(k, np.int32)
    valid = f"from 1 to n - 1 = {n - 1}" if n else "from 1 to n - 1"
    if isinstance(k, tuple) and hasattr(k, "_fields"):
        raise TypeError("here k must be plain levels; fraction and per_sample suit calls on data")
    k = real("k", k)
    if is_traced(k):
        if k.dtype.kind not in "iu":
            raise TypeError(f"a traced k must have an integer dtype, with values {valid}")
        return k
    k = fetched(k)
    good = (k == np.floor(k)) & (k >= 1) & (k < (n or math.inf))
    if k.size == 0 or not good.all():
        got = f"{k[~good].flat[0]:g}" if k.size else "no level"
        raise ValueError(f"k must be a whole number {valid}; got {got}")
    return k.astype(np.int32 if k.max() < 2**31 else np.float64)


def seed_words(seed: Any) -> AnyArray:
    """Two 32-bit words from an int or a JAX key. `jax.random.key(s)` gives those of s."""
    if isinstance(seed, jax.Array) and jax.numpy.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and seed.shape in ((2,), (4,)):
        return seed[-2:]
    if is_traced(seed) and seed.shape == () and seed.dtype.kind in "iu":
        return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**64:
        raise ValueError(f"seed must be an int from 0 to 2**64 - 1, or one JAX key; got {seed!r}")
    return np.array(divmod(int(seed), 2**32), np.uint32)
