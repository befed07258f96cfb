"""How much of a tail is censored."""

import jax.numpy as jnp
from jax import Array

from jtail.backend.running import cumsum
from jtail.backend.sorting import first_to_reach, rows
from jtail.data.design import PILE
from jtail.data.empirical.tail import EmpiricalTail

_UNLIKE = 4.5  # standard errors
_PILE_SHARE = 0.02


def _events(sample: EmpiricalTail, k: Array) -> Array:
    """How many of the k largest values are not censored."""
    entry = sample.entry_of(k)
    beyond = jnp.where(rows(sample.censored, entry), 0, sample.values_in(entry + 1) - k)
    return rows(sample.events, entry) - beyond


def uncensored_share(sample: EmpiricalTail, k: Array) -> tuple[Array, Array]:
    """Their share, and whether it is alike throughout, as it is under random censoring.

    Under caps it is not: the top quarter is censored more than the rest, or piles up at one value.
    """
    if sample.censored is None:
        return jnp.ones(k.shape, sample.dtype), jnp.ones(k.shape, bool)
    k = k.astype(sample.dtype)
    quarter = jnp.ceil(k / 4)
    share, top_share = _events(sample, k) / k, _events(sample, quarter) / quarter
    variance = share * (1 - share) * (1 / quarter - 1 / k)
    tied = sample.values_in(sample.entries_above(sample.values[:1], False)).astype(k.dtype)
    pile = tied - _events(sample, jnp.maximum(tied, 1))
    piled = (pile >= PILE) & (pile > _PILE_SHARE * k)
    return share, ~piled & (share - top_share <= _UNLIKE * jnp.sqrt(variance))


def as_if_uncensored(sample: EmpiricalTail) -> EmpiricalTail:
    """A sample with a value for each uncensored one, and the same scaled spacings on average.

    A censored value's scaled spacing is added to that of the nearest uncensored value above it.
    """
    total = cumsum(sample.levels * sample.log_spacings)
    events = sample.events
    count = rows(events, sample.held_positives[None] - 1)[0].astype(jnp.int32)
    reached = rows(total, first_to_reach(events, sample.levels + 1) - 1)
    falls = cumsum(jnp.diff(reached, axis=0, prepend=0) / sample.levels)
    return EmpiricalTail.of(jnp.exp(-jnp.pad(falls, ((1, 0), (0, 0)))), count, count)
