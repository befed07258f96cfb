"""Running totals down the first axis, one step at a time or in parallel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jtail.core import compiled, loops

Combine = Callable[[Any, Any], Any]

_RADIX = 32
_WIDE_FOR_GPU = 2**15
_LONGEST_FLOAT32_RUN = 4096  # rounding errors grow with the length of a sequential sum


def is_sequential(length: int, width: int, dtype: Any) -> bool:
    """Whether one step at a time is best: on a CPU, or with enough samples to fill a GPU."""
    wide = compiled.on_cpu() or width >= _WIDE_FOR_GPU
    accurate = dtype == jnp.float64 or length <= _LONGEST_FLOAT32_RUN
    return length <= _RADIX or (wide and accurate)


def _scan(advance: Combine, empty: Any, steps: Any) -> Any:
    return loops.scan(lambda total, step: (advance(total, step),) * 2, empty, steps)[1]


def empty_total(leaf: Callable[[Any], Any], steps: Any) -> Any:
    """The total of no steps: zeros, shaped as the total of one."""
    shapes = jax.eval_shape(lambda: leaf(jax.tree.map(lambda a: a[0], steps)))
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


def accumulate(
    merge: Combine,
    steps: Any,
    leaf: Callable[[Any], Any] = lambda step: step,
    advance: Combine | None = None,
) -> Any:
    """The totals of steps 1 … k, for every k.

    `steps` is a pytree of (length, width or 1) arrays. `leaf` makes a total of one step.
    `merge` joins the totals of two adjacent stretches; it is associative, and zeros on its
    left change nothing. `advance(total, step)` may shorten `merge(total, leaf(step))`.
    """
    advance = advance or (lambda total, step: merge(total, leaf(step)))
    arrays = jax.tree.leaves(steps)
    length, width = len(arrays[0]), max(a.shape[1] for a in arrays)
    if is_sequential(length, width, arrays[0].dtype):
        return _scan(advance, empty_total(leaf, steps), steps)

    # Cut the axis into stretches that run side by side; then join each to all before it.
    def fold(a: jax.Array) -> jax.Array:
        a = jnp.pad(a, ((0, -length % _RADIX), (0, 0)), mode="edge")
        return a.reshape(-1, _RADIX, a.shape[1]).swapaxes(0, 1)

    stretches = jax.tree.map(fold, steps)
    within = _scan(advance, empty_total(leaf, stretches), stretches)
    ends = accumulate(merge, jax.tree.map(lambda a: a[-1], within))
    before = jax.tree.map(lambda a: jnp.pad(a[:-1], ((1, 0), (0, 0)))[:, None], ends)
    totals = merge(before, jax.tree.map(lambda a: a.swapaxes(0, 1), within))
    return jax.tree.map(lambda a: a.reshape(-1, a.shape[2])[:length], totals)


def add(left: Any, right: Any) -> Any:
    """Add two pytrees."""
    return jax.tree.map(jnp.add, left, right)


def cumsum(steps: Any) -> Any:
    """Cumulative sums down the first axis. `jnp.cumsum` is several times slower on a CPU."""
    return accumulate(add, steps)
