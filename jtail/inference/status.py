"""Why a sample has no estimate."""

import numpy as np

from jtail.inference.estimate import FEWEST_POSITIVES
from jtail.inference.fitted_tail import FittedTail
from jtail.inference.model_averaging.tail import AveragedTail
from jtail.inference.sides import Side
from jtail.inference.threshold.selection import FAILURE_CAUSES


def why_no_estimate(fitted: FittedTail) -> str:
    """The cause, in words, for one sample on the host."""
    return _fault_of_the_data(fitted) or _fault_of_the_method(fitted)


def _signs(side: Side) -> tuple[str, str]:
    """The sign of the values that this tail uses, and the name of the other tail."""
    return ("negative", "upper") if side.is_mirrored else ("positive", "lower")


def _fault_of_the_data(fitted: FittedTail) -> str | None:
    sample = fitted.sample
    data = fitted.observations
    if not sample.n_entries:
        if data.missing and not data.n:
            return "every value is missing"
        return "the sample holds an infinity or a missing value"

    is_constant = sample.values[0] == sample.values[sample.n_entries - 1]
    if is_constant and 1 < sample.n_held == data.n:
        return "the data are constant, so they have no tail"

    if not sample.held_positives:
        sign, other = _signs(fitted.side)
        return (
            f"no value has the sign that this tail needs: there are 0 {sign} values. For the "
            f"other side, pass tail='{other}'; or shift the data"
        )

    has_bounds = (sample.present & ~sample.is_event).any()
    if has_bounds and (data.k or sample.n_events < FEWEST_POSITIVES):
        return (
            f"too few of the most extreme values are uncensored ({int(sample.n_events)} in all), "
            "or caps censor them unevenly, which only the default fit, hill and "
            "generalized_pareto_ml allow for"
        )
    return None


def _fault_of_the_method(fitted: FittedTail) -> str:
    sample = fitted.sample
    data = fitted.observations
    values = sample.values[: sample.n_entries]
    positives = int(sample.n_above(0.0))
    sign, _ = _signs(fitted.side)
    if data.k:
        return (
            f"the estimator is undefined at k = {data.k}, with {positives} {sign} values "
            f"among {data.n}; ties, or too high a k, can cause that"
        )
    if fitted.threshold_is_given:
        return (
            f"the threshold must have values on both sides, within {values[-1]:g} to {values[0]:g}"
        )
    if positives < FEWEST_POSITIVES:
        return (
            f"the sample is too small: it has {positives} {sign} values, and an automatic "
            f"fit needs {FEWEST_POSITIVES}. Give k= to estimate anyway"
        )
    if isinstance(fitted.estimate.model, AveragedTail) or len(np.unique(values[values > 0])) < 3:
        return f"the {sign} data are constant or take only two values, or nearly, so have no tail"
    return f"the rule for k found no level. {FAILURE_CAUSES}"
