"""What a rule for k is."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jtail.backend.types import ByLevel, BySample, Key, Real
from jtail.data.empirical.tail import EmpiricalTail
from jtail.evaluation.estimator import Estimator


class Resampling(NamedTuple):
    """What a bootstrap draws."""

    key: Key
    resamples: int


class Rule(NamedTuple):
    """A way to choose k, and what it needs."""

    level: Callable[[EmpiricalTail, Estimator, Resampling], BySample]
    """A real level for each sample, or NaN where it finds none."""
    resamples: bool = False
    only_for_hill: bool = False
    needs_a_variance: bool = False


def best_level(losses: ByLevel, eligible: Real = True) -> BySample:
    """The level at which a loss is least; NaN if none is eligible."""
    losses = jnp.where(eligible & jnp.isfinite(losses), losses, jnp.inf)
    return jnp.where(jnp.isfinite(losses.min(0)), losses.argmin(0) + 1, jnp.nan)
