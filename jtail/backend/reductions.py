"""Sums over the runs of a chunk, or down its ranks, that store no array of what they add."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.loops import scan
from jtail.backend.routes import by_platform
from jtail.backend.running import add, take
from jtail.backend.types import Tree


class Sums(NamedTuple):
    """The finite values of a chunk of runs. Sums about a typical value keep float32 accurate."""

    centre: Array
    defined: Array
    first: Array
    second: Array


def first_run(values: Array, typical: Array) -> Array:
    """A centre: the first run's value, or `typical` if it has none."""
    return jnp.where(jnp.isfinite(values[..., 0]), values[..., 0], typical)


def _in_three_sums(values: Array, centre: Array) -> Sums:
    defined = jnp.isfinite(values)
    error = jnp.where(defined, values - centre[..., None], 0)
    count = defined.astype(values.dtype).sum(-1)
    return Sums(centre, count, error.sum(-1), (error * error).sum(-1))


def _pooled(left: list[Tree], right: list[Tree]) -> list[Tree]:
    def sums(count: Array, first: Array, second: Array) -> Tree:
        lone = count < 0
        defined = jnp.isfinite(first)
        error = jnp.where(defined, first, 0)
        of_lone = defined.astype(count.dtype), error, error * error
        return jax.tree.map(lambda a, b: jnp.where(lone, a, b), of_lone, (count, first, second))

    return [add(sums(*a), sums(*b)) for a, b in zip(left, right, strict=True)]


def in_one_kernel(parts: Sequence[Array], centre: Array) -> list[Sums]:
    """One variadic reduction, which is one kernel on a GPU.

    A lone value enters with a count of −1, and is squared inside. Were its square an operand too,
    XLA would expect to compute the value twice, and store it instead.
    """
    errors = [values - centre[..., None] for values in parts]
    if errors[0].shape[-1] == 1:  # XLA would take the reduction for a reshape.
        return [_in_three_sums(values, centre) for values in parts]
    lone = [(jnp.full_like(e, -1), e, jnp.zeros_like(e)) for e in errors]
    zeros = jax.tree.map(lambda a: jnp.zeros((), a.dtype), lone)
    return [Sums(centre, *sums) for sums in lax.reduce(lone, zeros, _pooled, (centre.ndim,))]


def over_runs(values: Array, typical: Array) -> Sums:
    """Sum along the last axis, about the first run's value."""
    centre = first_run(values, typical)
    return by_platform(
        cpu=lambda: _in_three_sums(values, centre),
        default=lambda: in_one_kernel([values], centre)[0],
    )


def down_ranks(terms: Callable[[Tree], Tree], inputs: Tree, sums: int) -> Tree:
    """The totals of `terms(piece)` down the first axis, where each rank adds to `sums` numbers.

    The inputs are taken a piece at a time, padded with zeros, so that memory stays bounded.
    """
    length = len(jax.tree.leaves(inputs)[0])

    def in_pieces(terms_at_once: int, least: int = 1) -> Tree:
        size = min(max(terms_at_once // sums, least), length)
        pieces = jax.tree.map(
            lambda a: jnp.pad(a, ((0, -length % size), (0, 0))).reshape(
                -(-length // size), size, 1, a.shape[1]
            ),
            inputs,
        )
        partial = jax.checkpoint(lambda piece: jax.tree.map(lambda a: a.sum(0), terms(piece)))
        if size == length:
            return partial(take(pieces, 0))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(partial, take(pieces, 0)))
        return scan(lambda old, piece: (add(old, partial(piece)), None), zeros, pieces)[0]

    # A CPU vectorises along one row, or down a few narrow ones.
    return by_platform(
        cpu=lambda: in_pieces(512 * (sums < 64)),
        default=lambda: in_pieces(2**27, -(-length // 64)),
    )


@jax.custom_batching.custom_vmap
def over_batches(largest: Array) -> Array:
    """The largest over every `vmap` around the caller, so that a loop on it stays one loop."""
    return largest


@over_batches.def_vmap
def _over_one_more(_: int, batched: list[bool], largest: Array) -> tuple[Array, bool]:
    return over_batches(largest.max(0) if batched[0] else largest), False
