"""Saying beforehand that a request will be slow."""

import math
import warnings

from jtail.backend.types import AnyArray
from jtail.contract.declaration import BoundDeclaration
from jtail.evaluation.dry_run import requirements

_TERMS_IN_A_SECOND = 1e9
_SECONDS_OF_SILENCE = 10


def long_wait(terms: float) -> str | None:
    """How long so many terms take on a CPU, in words, if that is worth a warning."""
    seconds = terms / _TERMS_IN_A_SECOND
    if seconds <= _SECONDS_OF_SILENCE:
        return None
    return f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"


def warn_if_slow(estimator: BoundDeclaration, samples: int, n: int, k: AnyArray | None) -> None:
    """Warn if an estimator that has no running sums is asked for very many terms."""
    needed = requirements(estimator)
    if not needed.passes:
        return
    n_top = min((k is not None and needed.n_top_for(k)) or n, n)
    levels = n_top - 1 if k is None or needed.averages else k.size
    terms = samples * math.prod(estimator.shape) * levels * n_top * needed.passes
    time = long_wait(terms)
    if time and levels > 1:
        warnings.warn(
            f"{estimator.name} has no running sums, so each level costs O(k): these {levels:,} "
            f"levels of {samples:,} samples will take some {time} on a CPU. Ask for a few levels "
            "with k=, or write its formula with the Tail's named statistics, which cost O(1)",
            stacklevel=3,
        )
