"""Small immutable pytrees."""

import dataclasses
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a record's field as part of its structure and not as data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class SecondOrder(NamedTuple):
    """The second-order parameters of a tail, in A(t) = γ β₂ t^ρ.

    Given to an estimator, each field is one number, or one for each sample of the batch.

    Attributes
    ----------
    rho
        The shape ρ < 0: how fast the tail approaches a Pareto tail.
    beta
        The scale β₂. It has nothing to do with the β of `harmonic_moment`.
    """

    rho: Any
    beta: Any


class PerSample(NamedTuple):
    """An argument that has one value for each sample of a batch."""

    value: Any


def is_per_sample(node: Any) -> bool:
    """Whether a pytree node lines up with the batch, and not with a parameter grid."""
    return isinstance(node, SecondOrder | PerSample)
