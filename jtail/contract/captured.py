"""What a formula reads besides its arguments: the globals and closed-over values that it names.

JAX bakes such values into a program. So they are part of what tells one program from another, and a
formula whose global has changed is compiled again.
"""

import contextlib
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_MOST_BYTES = 2**16
_DEEPEST = 4


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _named_by(function: FunctionType) -> Iterator[Any]:
    for name in _names(function.__code__):
        if name in function.__globals__:
            yield function.__globals__[name]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It may not be assigned yet.
            yield cell.cell_contents


def captured_by(value: Any, home: str, depth: int = _DEEPEST) -> Iterator[Any]:
    """The numbers and arrays in a value, and in those functions of module `home` that it names."""
    if isinstance(value, int | float | str | np.ndarray | np.generic | jax.Array):
        yield value
    elif depth and isinstance(value, FunctionType) and value.__module__ == home:
        yield value.__code__
        for named in _named_by(value):
            yield from captured_by(named, home, depth - 1)
    elif depth and isinstance(value, list | tuple | dict) and len(value) <= 100:
        for item in value.values() if isinstance(value, dict) else value:
            yield from captured_by(item, home, depth - 1)


class _Same:
    """Equal to another only if both hold the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def fingerprint(value: Any) -> Hashable:
    """Something that differs once a captured value has changed."""
    if isinstance(value, np.ndarray | np.generic) and value.nbytes <= _MOST_BYTES:
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, np.ndarray | jax.Array):
        return _Same(value)
    return repr(value) if isinstance(value, float) else value  # NaN differs from itself.
