"""What a reader of a fit should know before trusting it. Each function takes one sample's fit."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jtail.contract.tail_models import ParetoTail
from jtail.inference.averaged_tail import AveragedTail
from jtail.inference.selection import FAILURE_CAUSES, FEWEST_POSITIVES

if TYPE_CHECKING:
    from jtail.inference.result import Fit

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
    data = fit._data
    if not len(data):
        if fit.missing and not fit.n:
            return "every value is missing"
        return "the sample holds an infinity or a missing value"
    if len(data) > 1 and data[0] == data[-1] and len(data) == fit.n:
        return "the data are constant, so they have no tail"
    positive = data[data > 0]
    sign, other = ("negative", "upper") if fit.tail == "lower" else ("positive", "lower")
    if not len(positive):
        return (
            f"no value has the sign that this tail needs: there are 0 {sign} values. For the "
            f"other side, pass tail='{other}'; or shift the data"
        )
    if fit.k:
        return (
            f"the estimator is undefined at k = {fit.k}, with {len(positive)} {sign} values "
            f"among {fit.n}; ties, or too high a k, can cause that"
        )
    if fit._over_threshold:
        return f"the threshold must have values on both sides, within {data[-1]:g} to {data[0]:g}"
    if len(positive) < FEWEST_POSITIVES:
        return (
            f"the sample is too small: it has {len(positive)} {sign} values, and an automatic "
            f"fit needs {FEWEST_POSITIVES}. Give k= to estimate anyway"
        )
    if isinstance(fit._model, AveragedTail) or len(np.unique(positive)) < 3:
        return f"the {sign} data are constant or take only two values, or nearly, so have no tail"
    return f"the rule for k found no level. {FAILURE_CAUSES}"


def _outliers(positive: np.ndarray, k: int) -> str | None:
    for wanted in sorted({k, min(k, 50)}):
        level = int((positive > positive[wanted]).sum())  # It ends a run of ties.
        if level < 2:
            continue
        threshold = positive[level - 1 : level + 1].mean() if level < wanted else positive[level]
        excesses = np.log(positive[:level] / threshold)
        # At pγ = −1 the robust estimate differs from Hill's with variance γ²/(3k).
        plain = excesses.mean()
        robust = plain * (1 / np.exp(-excesses / plain).mean() - 1)
        if plain - robust > _OUTLIER_SCORE * robust / np.sqrt(3 * level):
            return f"at k = {level}, Hill's estimate is {plain:.3g} and a robust one {robust:.3g}"
    return None


def _doubt(fit: "Fit") -> str | None:
    from jtail.inference.fitting import fit as default_fit

    if not isinstance(fit._model, AveragedTail) or fit._assumes_heavy:
        try:
            fit = default_fit(fit._data, n=int(fit.n))
        except ValueError:
            return None
    heavy = float(fit.heavy_probability)
    if heavy >= _CLEARLY_HEAVY:
        return None
    how = "ends or turns lighter" if heavy <= 0.5 else "may turn lighter"
    return f"it {how} among the largest values; the probability of a heavy one is {_percent(heavy)}"


def _about_the_model(fit: "Fit") -> Iterator[str]:
    if fit._assumes_heavy and (fit.gamma < 0 or not fit._data[fit.k - 1] > 0):
        yield (
            "Quantiles beyond the threshold are NaN: this estimator's need gamma >= 0 and a "
            "threshold > 0. Those of moment and generalized_pareto_pwm do not."
        )
    if isinstance(fit._model, ParetoTail):
        yield from fit._model.notes()


def diagnose(fit: "Fit") -> Iterator[str]:
    """The notes on a sample that has an estimate."""
    values, k = fit._data, int(fit.k)
    positive, top = values[values > 0], values[: k + 1]
    yield from _about_the_model(fit)
    if k < _SMALL_LEVEL or k + 2 < len(positive) < _SMALL_SAMPLE:
        yield (
            f"Small sample: {k} of {len(positive)} positive values lie beyond the threshold, so "
            "the interval is rough."
        )
    distinct = len(np.unique(top))
    if distinct < (1 - _TIED_SHARE) * len(top):
        yield (
            f"Ties: the top {len(top)} values hold only {distinct} distinct ones. Rounded or "
            "capped data can bias the estimate; no noise was added."
        )
    if len(positive) <= max(k, 2):
        return
    far = len(positive) == fit.n and positive[k] < (1 + _FAR_FROM_ZERO) * positive[-1]
    if far:
        yield (
            "The data lie far from 0 beside their spread, which hides gamma from methods on "
            "logarithms. A shift leaves generalized_pareto_pwm and port(hill) unchanged."
        )
    if doubt := _doubt(fit):
        yield f"The tail may not be heavy: {doubt}."
    if not far and (outliers := _outliers(positive, k)):
        yield f"Possible outliers: {outliers}. Inspect the largest values."
