"""The form that an estimator takes on censored data."""

import jax.numpy as jnp
from jax import Array

from jtail.contract.declaration import (
    BoundDeclaration,
    Declaration,
    arguments_of,
    declaration_of,
    true_gamma,
)
from jtail.contract.properties import Bound, estimates_gamma
from jtail.contract.tail import HasFormula, Tail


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
