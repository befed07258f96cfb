"""Whether an estimator suits a request: censored data, weights, or very many levels."""

import math
import warnings

import jax.numpy as jnp
from jax import Array

from jtail.contract.declaration import (
    BoundDeclaration,
    Declaration,
    arguments_of,
    declaration_of,
    true_gamma,
)
from jtail.contract.properties import Bound, estimates_gamma, layers_of
from jtail.contract.tail import HasFormula, Tail
from jtail.evaluation.dry_run import requirements
from jtail.numerics.types import AnyArray


def _per_uncensored(tail: Tail, *, estimator: HasFormula, alike: bool = True) -> Array:
    """Einmahl, Fils-Villetard and Guillou (2008): divide by the share that is not censored."""
    share, is_alike = tail.uncensored()
    return jnp.where(is_alike | (not alike), estimator.on(tail) / share, jnp.nan)


_PER_UNCENSORED = Declaration(_per_uncensored, true_gamma, {}, (), (), {}, censoring="own")


def allows_for_censoring(estimator: BoundDeclaration) -> bool:
    """Whether its own formula does, so that its estimate needs no division."""
    return declaration_of(estimator).censoring == "own"


def adapt_to_censoring(given: Bound, capped: bool = False) -> Bound:
    """The form of an estimator for censored data, or an error if it has none."""
    kind = declaration_of(given).censoring
    if kind == "own":
        return given
    if kind == "inner":
        return given.bind(estimator=adapt_to_censoring(arguments_of(given)["estimator"], capped))
    fails_at_a_cap = capped and kind == "random"
    if kind == "none" or not estimates_gamma(given) or fails_at_a_cap:
        what = "a cap" if fails_at_a_cap else "censoring"
        raise ValueError(
            f"{given.name} is not valid under {what}; hill and generalized_pareto_ml are"
        )
    return type(given)(_PER_UNCENSORED, {"estimator": given, "alike": kind == "random"})


def require_valid_quantiles(estimator: BoundDeclaration) -> None:
    """Raise if it extrapolates with a model of its own, which knows nothing of censoring."""
    if declaration_of(estimator).tail_model and not allows_for_censoring(estimator):
        raise ValueError(
            f"the quantiles of {estimator.name} are not valid under censoring; those of hill and "
            "generalized_pareto_ml are"
        )


def _why_not_with_weights(estimator: BoundDeclaration) -> str | None:
    needed = requirements(estimator)
    declares_a_limit = any(declaration_of(layer).limit for layer in layers_of(estimator))
    if needed.estimates_second_order:
        return "it estimates rho and beta from rows that count alike (give second_order= values)"
    if needed.averages:
        return "it averages over levels, as if the rows counted alike"
    if needed.arrays == 1 or needed.single_spacings or (declares_a_limit and not needed.arrays):
        return "it reads single rows, as if they counted alike"
    if needed.size and not needed.exceedance:
        return "it reads tail.n, which counts rows, and not tail.exceedance"
    return None


def require_valid_with_weights(estimator: BoundDeclaration) -> None:
    """Raise unless the formula means the same for a population as for a sample."""
    reason = _why_not_with_weights(estimator)
    if reason is not None:
        raise ValueError(
            f"{estimator.name} is not valid with weights: {reason}. hill, mean_of_order_p, moment "
            "and generalized_pareto_ml are, and so is the default fit"
        )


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
