"""Saying beforehand that a request will be slow."""

import math
import warnings
from typing import TYPE_CHECKING

from jtail.backend.types import Whole
from jtail.contract.survey import needs

if TYPE_CHECKING:
    from jtail.contract.estimator import Estimator

_TERMS_IN_A_SECOND = 1e9
_SECONDS_OF_SILENCE = 10


def warn_if_slow(estimator: "Estimator", samples: int, n: int, k: Whole) -> None:
    """Warn if an estimator that has no running sums is asked for very many terms."""
    wants = needs(estimator)
    if not wants.passes:
        return
    depth = min((k is not None and wants.depth_for(k)) or n, n)
    levels = depth - 1 if k is None or wants.averages else k.size
    terms = samples * math.prod(estimator.shape) * levels * depth * wants.passes
    if (seconds := terms / _TERMS_IN_A_SECOND) > _SECONDS_OF_SILENCE and levels > 1:
        time = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        warnings.warn(
            f"{estimator.name} has no running sums, so each level costs O(k): these {levels:,} "
            f"levels of {samples:,} samples will take some {time} on a CPU. Ask for a few levels "
            "with k=, or write its formula with the Tail's named statistics, which cost O(1)",
            stacklevel=3,
        )
