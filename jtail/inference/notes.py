"""What a reader of a fit should know before trusting it."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from jtail.data.batch import Batch
from jtail.estimators.classical import moment
from jtail.estimators.power_means import hill, mean_of_order_p
from jtail.inference.blocks import Blocks, blocks

_SMALL_SAMPLE, _SMALL_LEVEL = 200, 20
_TIED_SHARE = 0.2
_OUTLIER_SCORE = 3.5


def _light_tail(found: Blocks) -> str | None:
    """A law with γ = 0 whose local index fits the top two thirds of the data, if there is one."""
    keep = found.filled & (found.position < np.log(2 / 3))
    y, weights, s = found.log_index[keep], 1 / found.variance[keep], np.exp(found.position[keep])
    z, half_z = -special.ndtri(s), -special.ndtri(s / 2)
    shapes = {
        "lognormal": np.log(s) + z**2 / 2,
        "normal": np.log(s / half_z) + half_z**2 / 2,
        "Weibull": -np.log(-np.log(s)),
    }
    for name, shape in shapes.items() if len(y) > 2 else ():
        trend, rest = (v - np.average(v, weights=weights) for v in (shape, y - shape))
        flatter = -(weights * trend) @ rest / np.sqrt(weights @ trend**2)  # standard normal
        if flatter < 2.75 and special.chdtrc(len(y) - 1, weights @ rest**2) > 0.001:
            return name
    return None


def _doubt(positive: np.ndarray, k: int) -> str | None:
    level = min(max(k, round(len(positive) ** 0.6)), len(positive) - 1)
    estimate = moment(positive, level)
    if not estimate > 1.645 / np.sqrt(level):
        return f"the moment estimate at k = {level}, {estimate:.2f}, is not clearly above 0"
    law = _light_tail(Batch(positive, -1, "omit").map(blocks))
    return law and f"a {law} tail, whose gamma is 0, fits the top two thirds of the data"


def _outliers(positive: np.ndarray, k: int) -> str | None:
    for level in sorted({k, min(k, 50)}):
        plain = hill(positive, level)
        if plain > 0:
            # At pγ = −1 the robust estimate differs from Hill's with variance γ²/(3k).
            robust = mean_of_order_p(positive, level, p=-1 / plain)
            if plain - robust > _OUTLIER_SCORE * robust / np.sqrt(3 * level):
                return (
                    f"at k = {level}, Hill's estimate is {plain:.3g} and a robust one {robust:.3g}"
                )
    return None


def diagnose(values: np.ndarray, k: int, gamma: float, stderr: float) -> Iterator[str]:
    """The notes on one sample that has an estimate. Its values are in descending order."""
    positive, top = values[values > 0], values[: k + 1]
    if gamma < 0 or not top[-1] > 0:
        yield "Quantiles beyond the threshold are NaN: they need gamma >= 0 and a threshold > 0."
    if not np.isfinite(stderr):
        yield "There is no standard error: the estimator has no known normal limit at this gamma."
    if k < _SMALL_LEVEL or (len(positive) < _SMALL_SAMPLE and len(positive) > k + 2):
        yield (
            f"Small sample: the estimate rests on about {k} of {len(positive)} positive values, "
            "so the interval is rough."
        )
    distinct = len(np.unique(top))
    if distinct < (1 - _TIED_SHARE) * len(top):
        yield (
            f"Ties: the top {len(top)} values hold only {distinct} distinct ones. Rounded or "
            "capped data can bias the estimate; no noise was added."
        )
    if len(positive) > max(k, 2):
        if doubt := _doubt(positive, k):
            yield f"The tail may not be heavy: {doubt}."
        if outliers := _outliers(positive, k):
            yield f"Possible outliers: {outliers}. Inspect the largest values."
