"""Sums over the runs of a chunk, or down its ranks, that store no array of what they add."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.numerics.loops import scan
from jtail.numerics.routes import by_platform, nominal
from jtail.numerics.running import add, take
from jtail.numerics.types import Tree


class Sums(NamedTuple):
    """The finite values of a chunk of runs. Sums about a typical value keep float32 accurate."""

    centre: Array
    defined: Array
    first: Array
    second: Array


def _in_three_sums(values: Array, typical: Array) -> Sums:
    centre = jnp.where(jnp.isfinite(values[..., 0]), values[..., 0], typical)
    defined = jnp.isfinite(values)
    error = jnp.where(defined, values - centre[..., None], 0)
    count = defined.astype(values.dtype).sum(-1)
    return Sums(centre, count, error.sum(-1), (error * error).sum(-1))


def stacked_over_runs(values: Callable[[], Array], typical: Array) -> Array:
    """`over_runs` for one step of a CPU's loop, in one array, since each costs a call to store.

    Masks cost more than the sums themselves, so it first tries without them.
    """
    unmasked = values()
    centre = unmasked[..., 0]
    error = unmasked - centre[..., None]
    first = error.sum(-1)
    second = (error * error).sum(-1)

    def if_all_defined() -> Array:
        return jnp.stack(Sums(centre, jnp.full_like(centre, error.shape[-1]), first, second), -1)

    def with_masks() -> Array:
        return jnp.stack(_in_three_sums(values(), typical), -1)

    return lax.cond(over_batches(~jnp.isfinite(second).all()), with_masks, if_all_defined)


def _pooled(left: Sums, right: Sums) -> Sums:
    """The sums of both, about the centre of one. A value that is not finite counts for nothing."""
    left_count = jnp.where(jnp.isfinite(left.centre), left.defined, 0)
    right_count = jnp.where(jnp.isfinite(right.centre), right.defined, 0)
    centre = jnp.where(left_count > 0, left.centre, right.centre)
    shift = jnp.where(right_count > 0, right.centre - centre, 0)
    shifted = right.first + right_count * shift
    return Sums(
        centre=centre,
        defined=left_count + right_count,
        first=left.first + shifted,
        second=left.second + right.second + shift * (right.first + shifted),
    )


def _in_one_kernel(values: Array) -> Sums:
    """One reduction, which each value enters as its own centre. So it is computed only once."""
    zeros = jnp.zeros_like(values)
    each = Sums(centre=values, defined=jnp.ones_like(values), first=zeros, second=zeros)
    empty = jax.tree.map(lambda a: jnp.zeros((), a.dtype), each)
    return lax.reduce(each, empty, _pooled, (values.ndim - 1,))


def over_runs(values: Array, typical: Array) -> Sums:
    """Sum along the last axis, about one run's value, or about `typical`."""
    if values.shape[-1] == 1:  # XLA would take the one reduction for a reshape.
        return _in_three_sums(values, typical)
    return by_platform(
        cpu=lambda: _in_three_sums(values, typical), default=lambda: _in_one_kernel(values)
    )


def column_sums(terms: Array) -> Array:
    """Sum each column, as (1, width). On a CPU, XLA does that faster as a product of matrices."""

    def by_adding() -> Array:
        return terms.sum(0, keepdims=True)

    if nominal(terms.shape[1]) == 1:
        return by_adding()
    ones = jnp.ones((1, len(terms)), terms.dtype)
    return by_platform(cpu=lambda: ones @ terms, default=by_adding)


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
