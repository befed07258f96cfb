"""Why an answer of theory is not exact, in words."""

from collections.abc import Collection, Iterator

import numpy as np

from jtail.contract.declaration import declaration_of
from jtail.contract.properties import (
    estimates_gamma,
    has_fixed_second_order,
    is_built_in,
    layers_of,
)
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.models.base import Model
from jtail.numerics.portable import known
from jtail.numerics.types import Real
from jtail.theory.audit import REASONS, Caveat
from jtail.theory.on_model import is_extrapolated

_FEWEST_TRUSTED = 50

_CLEAR_OF_ZERO = 6  # standard errors


_TRACED = "under a JAX transformation, the check that a formula of your own is smooth goes unseen"
_ALSO_ON_A_MODEL = Caveat.APPROXIMATE, Caveat.FLAT, Caveat.KINK, Caveat.MEDIAN, Caveat.WHOLE_ARRAY


def _at_some_points(holds: np.ndarray, reason: str) -> Iterator[str]:
    if holds.any():
        yield reason if holds.all() else f"at some points of the grid, {reason}"


def first_order_note(
    estimator: Estimator, caveats: Real, among: Collection[Caveat] = tuple(REASONS)
) -> str:
    """Put each point's `Caveat` into words."""
    seen = known(caveats)
    if requirements(estimator).median:
        return REASONS[Caveat.MEDIAN]
    if not seen.size:
        return "" if is_built_in(estimator) else _TRACED
    return ". ".join(
        note for caveat in among for note in _at_some_points(seen == caveat, REASONS[caveat])
    )


def note_on_model(
    estimator: Estimator,
    model: Model,
    caveats: Real,
    limit_variance: Real,
    n: Real | None,
    k: Real | None,
) -> str:
    """Say why theory on a model is not exact, given what the limit law made of the estimator."""
    notes = [first_order_note(estimator, caveats, _ALSO_ON_A_MODEL)]
    notes += _about_the_estimator(estimator)
    if _estimates_second_order(estimator) and model.second_order is None:
        notes.append(
            f"{model} has no second-order parameters. On an exact Pareto law their estimates are "
            "0/0, and a few wild ones make the true error many times this"
        )
    if model.in_time_order:
        notes.append(f"theory takes the values to be independent, and those of {model} are not")
    if estimates_gamma(estimator) or is_extrapolated(estimator):
        notes += _at_some_points(
            np.isinf(known(limit_variance)),
            "the estimator has no normal limit, since the few largest values decide it, so its "
            "error at a finite k is only approximate",
        )
    if n is not None and k is not None:
        notes += _about_the_level(model, n, k)
    return ". ".join(filter(None, notes))


def _about_the_level(model: Model, n: Real, k: Real) -> Iterator[str]:
    yield from _at_some_points(
        known(k) < _FEWEST_TRUSTED,
        f"k is below {_FEWEST_TRUSTED}, where the delta method is rough",
    )
    # The number of positive values is binomial.
    share = model.marginal().sf(0.0)
    margin = _CLEAR_OF_ZERO * (n * share * (1 - share)) ** 0.5
    yield from _at_some_points(
        known(k > n * share - margin),
        "the threshold may come close to 0, where a formula on logarithms is far from linear",
    )


def _estimates_second_order(estimator: Estimator) -> bool:
    return requirements(estimator).second_order and not has_fixed_second_order(estimator)


def _about_the_estimator(estimator: Estimator) -> Iterator[str]:
    if _estimates_second_order(estimator):
        yield (
            "approximate: rho and beta are estimated at a level near n, where the delta method is "
            "rough. The error may be off by 15% up to the best k, and by more past it"
        )
    if not (estimates_gamma(estimator) or is_extrapolated(estimator)):
        yield "approximate: an estimate of a second-order parameter is far from linear in the data"
    for layer in layers_of(estimator):
        if declaration_of(layer).limit is not None and requirements(layer).arrays != 2:
            yield (
                f"approximate: {layer.name} is stood in for by its limit=, which has the same "
                "normal limit but not the same error at a finite k"
            )
