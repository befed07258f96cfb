"""What follows from an estimator's declaration, and from those of the estimators inside it."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jtail.contract.declaration import (
    BUILT_IN,
    BoundDeclaration,
    FromModel,
    arguments_of,
    declaration_of,
    true_gamma,
)
from jtail.data import checks
from jtail.data.grid import WholeParameter
from jtail.data.per_sample import is_per_sample
from jtail.numerics.portable import is_traced
from jtail.numerics.types import Tree

Bound = TypeVar("Bound", bound=BoundDeclaration)


def inner_of(estimator: Bound) -> Bound | None:
    """The estimator inside a combinator."""
    return arguments_of(estimator).get("estimator")


def layers_of(estimator: Bound) -> list[Bound]:
    """The estimator, and those inside it."""
    inner = inner_of(estimator)
    return [estimator] if inner is None else [estimator, *layers_of(inner)]


def is_same_formula(one: BoundDeclaration, other: BoundDeclaration) -> bool:
    """Whether they differ in their parameters at most."""
    return declaration_of(one) is declaration_of(other)


def specialise(estimator: Bound) -> Bound:
    """An equal estimator, in the quickest form that its known parameters allow."""
    inner = inner_of(estimator)
    if inner is not None and (quicker_inner := specialise(inner)) is not inner:
        estimator = estimator.bind(estimator=quicker_inner)
    specialised = declaration_of(estimator).specialised
    if specialised is None:
        return estimator
    return specialised(**arguments_of(estimator)) or estimator


def for_model(estimator: Bound, model: object) -> Bound:
    """The estimator with a value for each parameter that was given `from_model`."""
    values: dict[str, Tree] = {}
    for name, argument in arguments_of(estimator).items():
        if isinstance(argument, FromModel):
            values[name] = argument.function(model)
        elif isinstance(argument, BoundDeclaration):
            values[name] = for_model(argument, model)
    return estimator.bind(**values)


def has_fixed_second_order(estimator: BoundDeclaration) -> bool:
    """Whether it was given values of ρ and β₂."""
    return any(map(is_per_sample, jax.tree.leaves(estimator, is_leaf=is_per_sample)))


def with_true_second_order(estimator: Bound) -> Bound:
    """The estimator without fixed values of ρ and β₂, so that theory gives it the true ones."""
    return jax.tree.map(
        lambda node: None if is_per_sample(node) else node, estimator, is_leaf=is_per_sample
    )


def is_built_in(estimator: BoundDeclaration) -> bool:
    """Whether it and all those inside it are the package's own."""
    is_own = BUILT_IN.get(estimator.name) is declaration_of(estimator)
    parts = [a for a in arguments_of(estimator).values() if isinstance(a, BoundDeclaration)]
    return is_own and all(map(is_built_in, parts))


def estimates_gamma(estimator: BoundDeclaration) -> bool:
    """Whether its target is γ."""
    targets = (declaration_of(layer).target for layer in layers_of(estimator))
    return next(target for target in targets if target is not None) is true_gamma


def layer_of_gamma(estimator: Bound) -> Bound:
    """The outermost estimator of γ in it, or else itself."""
    return next((layer for layer in layers_of(estimator) if estimates_gamma(layer)), estimator)


def has_excess_scale(estimator: BoundDeclaration) -> bool:
    """Whether it, or one inside it, declares the scale of the excesses."""
    return any(declaration_of(layer).excess_scale for layer in layers_of(estimator))


def holds_for_any_gamma(estimator: BoundDeclaration) -> bool:
    """Whether the estimator innermost declares that scale, and so holds for γ ≤ 0 too."""
    return declaration_of(layers_of(estimator)[-1]).excess_scale is not None


def free_parameters(estimator: BoundDeclaration) -> dict[str, Tree]:
    """The parameters to optimise, each at its bound value or else at its declared start."""
    free: dict[str, Tree] = {}
    for layer in reversed(layers_of(estimator)):
        declaration = declaration_of(layer)
        arguments = arguments_of(layer).items()
        bound = {
            name: value
            for name, value in arguments
            if isinstance(value, np.ndarray | jax.Array)
            or (name in declaration.pytrees and value is not None)
        }
        if chooses_parameters(layer):
            free.clear()
        for name, value in (dict(declaration.start) | bound).items():
            if name not in declaration.fixed:
                is_whole = name in declaration.pytrees
                free[name] = (
                    WholeParameter.of(name, value).value if is_whole else checks.real(name, value)
                )
    return free


def whole_parameters(estimator: BoundDeclaration) -> set[str]:
    """The names of those that it, or one inside it, declares as `pytrees`."""
    return {name for layer in layers_of(estimator) for name in declaration_of(layer).pytrees}


def single_numbers(estimator: BoundDeclaration) -> dict[str, Tree]:
    """Its `params` but those."""
    whole = whole_parameters(estimator)
    return {name: value for name, value in estimator.params.items() if name not in whole}


def grid_of(estimator: BoundDeclaration) -> dict[str, np.ndarray]:
    """The parameters that vary over its grid, each with the grid's shape."""
    return {
        name: np.broadcast_to(value, estimator.shape)
        for name, value in single_numbers(estimator).items()
        if isinstance(value, np.ndarray) and value.ndim
    }


def closes_over_a_tracer(estimator: BoundDeclaration) -> bool:
    """Whether its formula, or one inside it, does."""
    return any(is_traced(list(declaration_of(layer).captured())) for layer in layers_of(estimator))


def traced_like(value: Any, estimator: BoundDeclaration) -> Any:
    """The value, made traced if the formula closes over a tracer, so that JAX's rules apply."""
    for layer in layers_of(estimator):
        for captured in declaration_of(layer).captured():
            if is_traced(captured) and not is_traced(value):
                return jnp.asarray(value) + jnp.where(False, captured.ravel()[0], 0)
    return value


def chooses_parameters(estimator: BoundDeclaration) -> bool:
    """Whether it sets the free parameters of the estimator inside it."""
    return declaration_of(estimator).chosen is not None
