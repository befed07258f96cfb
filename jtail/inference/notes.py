"""What a reader of a fit should know before trusting it. Each function takes one sample's fit."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jtail.contract.tail_models import ParetoTail
from jtail.inference import symptoms
from jtail.inference.averaged_tail import AveragedTail
from jtail.inference.observed import Observed
from jtail.inference.selection import FAILURE_CAUSES, FEWEST_POSITIVES

if TYPE_CHECKING:
    from jtail.inference.result import Fit

FLIPS: dict[str, Any] = {"upper": None, "lower": lambda x: -x, "absolute": abs}
"""What makes each tail an upper one."""
_SMALL_SAMPLE, _SMALL_LEVEL = 200, 15
_TIED_SHARE = 0.2
_OUTLIER_SCORE = 3.5
_CLEARLY_HEAVY = 0.95
_FAR_FROM_ZERO = 0.1


def _percent(probability: float) -> str:
    return (
        "over 99%"
        if probability > 0.99
        else "under 1%"
        if probability < 0.01
        else f"{probability:.0%}"
    )


def verdict(fit: "Fit") -> str:
    """What kind of tail this is, and how sure that is."""
    heavy, bounded = float(fit.heavy_probability), float(fit._summary()["bounded_probability"])
    if np.isnan(heavy):
        return "The kind of tail is not assessed."
    if fit._assumes_heavy:
        return "The tail is assumed to be heavy, like a power law; this method does not test that."
    if fit.gamma > 0:
        return f"The tail looks heavy, like a power law (probability {_percent(heavy)})."
    ending = f"The tail looks bounded, ending near {float(fit.endpoint):.4g}"
    if fit.gamma < 0:
        return f"{ending} (probability {_percent(bounded)}; heavy {_percent(heavy)})."
    if heavy + bounded > 0.5:
        return (
            f"The kind of tail is unclear: heavy with probability {_percent(heavy)}, light "
            f"{_percent(1 - heavy - bounded)}, and bounded {_percent(bounded)}."
        )
    return (
        f"The tail looks light, thinner than a power law with no clear end (probability "
        f"{_percent(1 - heavy - bounded)}; heavy {_percent(heavy)}, bounded {_percent(bounded)})."
    )


def failure(fit: "Fit") -> str:
    """Why there is no estimate."""
    observed = fit._observed
    data, positives = observed.values, observed.above(0).size
    if not len(data):
        if fit.missing and not fit.n:
            return "every value is missing"
        return "the sample holds an infinity or a missing value"
    if observed.size > 1 and data[0] == data[-1] and observed.size == fit.n:
        return "the data are constant, so they have no tail"
    positive = data[data > 0]
    sign, other = ("negative", "upper") if fit.tail == "lower" else ("positive", "lower")
    if not len(positive):
        return (
            f"no value has the sign that this tail needs: there are 0 {sign} values. For the "
            f"other side, pass tail='{other}'; or shift the data"
        )
    if observed.censored is not None and observed.censored.any():
        events = observed.where(~observed.censored).above(0).size
        if fit.k or events < FEWEST_POSITIVES:
            return (
                f"too few of the most extreme values are uncensored ({events} in all), or caps "
                "censor them unevenly, which only the default fit, hill and generalized_pareto_ml "
                "allow for"
            )
    if fit.k:
        return (
            f"the estimator is undefined at k = {fit.k}, with {positives} {sign} values "
            f"among {fit.n}; ties, or too high a k, can cause that"
        )
    if fit._over_threshold:
        return f"the threshold must have values on both sides, within {data[-1]:g} to {data[0]:g}"
    if positives < FEWEST_POSITIVES:
        return (
            f"the sample is too small: it has {positives} {sign} values, and an automatic "
            f"fit needs {FEWEST_POSITIVES}. Give k= to estimate anyway"
        )
    if isinstance(fit._model, AveragedTail) or len(np.unique(positive)) < 3:
        return f"the {sign} data are constant or take only two values, or nearly, so have no tail"
    return f"the rule for k found no level. {FAILURE_CAUSES}"


def _outliers(data: Observed, k: int) -> str | None:
    for wanted in sorted({k, min(k, 50)}):
        top = data.above(threshold := data.at(wanted + 1))  # It ends a run of ties.
        if (level := top.size) < 2:
            continue
        threshold = (threshold + top.values[-1]) / 2 if level < wanted else threshold
        excesses = np.log(top.values / threshold)
        # At pγ = −1 the robust estimate differs from Hill's with variance γ²/(3k).
        plain = top.mean(excesses)
        robust = plain * (1 / top.mean(np.exp(-excesses / plain)) - 1)
        if plain - robust > _OUTLIER_SCORE * robust / np.sqrt(3 * level):
            return f"at k = {level}, Hill's estimate is {plain:.3g} and a robust one {robust:.3g}"
    return None


def _doubt(fit: "Fit") -> str | None:
    from jtail.inference.fitting import fit as default_fit

    if not isinstance(fit._model, AveragedTail) or fit._assumes_heavy:
        try:
            fit = default_fit(fit._observed.values, n=int(fit.n), **fit._observed.options)
        except ValueError:
            return None
    heavy = float(fit.heavy_probability)
    if heavy >= _CLEARLY_HEAVY:
        return None
    how = "ends or turns lighter" if heavy <= 0.5 else "may turn lighter"
    return f"it {how} among the largest values; the probability of a heavy one is {_percent(heavy)}"


def _about_the_model(fit: "Fit") -> Iterator[str]:
    if fit._assumes_heavy and (fit.gamma < 0 or not fit._observed.at(int(fit.k)) > 0):
        yield (
            "Quantiles beyond the threshold are NaN: this estimator's need gamma >= 0 and a "
            "threshold > 0. Those of moment and generalized_pareto_pwm do not."
        )
    if isinstance(fit._model, ParetoTail):
        yield from fit._model.notes()


def diagnose(fit: "Fit") -> Iterator[str]:
    """The notes on a sample that has an estimate."""
    data, k = fit._observed, int(fit.k)
    positive, events = data.above(0), data if data.censored is None else data.where(~data.censored)
    yield from symptoms.cap(data)
    if fit._series is not None:
        series, flip = np.asarray(fit._series, np.float64), FLIPS[fit.tail]
        yield from symptoms.clusters(series if flip is None else flip(series), data)
    yield from _about_the_model(fit)
    if k < _SMALL_LEVEL or k + 2 < positive.size < _SMALL_SAMPLE:
        yield (
            f"Small sample: {k} of {positive.size} positive values lie beyond the threshold, so "
            "the interval is rough."
        )
    top = min(k + 1, events.size)
    distinct = len(np.unique(events.values[: events.entry_of(top) + 1]))
    if distinct < (1 - _TIED_SHARE) * top:
        yield (
            f"Ties: the top {top} values hold only {distinct} distinct ones. Rounded or "
            "capped data can bias the estimate; no noise was added."
        )
    if positive.size <= max(k, 2):
        return
    far = positive.size == fit.n and data.at(k + 1) < (1 + _FAR_FROM_ZERO) * data.values[-1]
    if far:
        yield (
            "The data lie far from 0 beside their spread, which hides gamma from methods on "
            "logarithms. A shift leaves generalized_pareto_pwm and port(hill) unchanged."
        )
    if doubt := _doubt(fit):
        yield f"The tail may not be heavy: {doubt}."
    if not far and events.size == data.size and (outliers := _outliers(positive, k)):
        yield f"Possible outliers: {outliers}. Inspect the largest values."
