"""Saying beforehand that a request will be slow."""

import math
import warnings
from typing import TYPE_CHECKING

from jtail.backend.types import Whole
from jtail.evaluation.dry_run import requirements

if TYPE_CHECKING:
    from jtail.evaluation.estimator import Estimator

_TERMS_IN_A_SECOND = 1e9
_SECONDS_OF_SILENCE = 10


def warn_if_slow(estimator: "Estimator", samples: int, n: int, k: Whole) -> None:
    """Warn if an estimator that has no running sums is asked for very many terms."""
    needed = requirements(estimator)
    if not needed.passes:
        return
    n_top = min((k is not None and needed.n_top_for(k)) or n, n)
    levels = n_top - 1 if k is None or needed.averages else k.size
    terms = samples * math.prod(estimator.shape) * levels * n_top * needed.passes
    if (seconds := terms / _TERMS_IN_A_SECOND) > _SECONDS_OF_SILENCE and levels > 1:
        time = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        warnings.warn(
            f"{estimator.name} has no running sums, so each level costs O(k): these {levels:,} "
            f"levels of {samples:,} samples will take some {time} on a CPU. Ask for a few levels "
            "with k=, or write its formula with the Tail's named statistics, which cost O(1)",
            stacklevel=3,
        )
