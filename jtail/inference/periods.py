"""Return periods: how many observations one of their units holds."""

import numpy as np

from jtail.data import checks
from jtail.inference.fitted_tail import FittedTail
from jtail.inference.questions import Answer
from jtail.labels import dates
from jtail.numerics.types import Numbers, Real

_CLOSE = 0.04  # 252 trading days pass for the 261 weekdays of a year.
_DAYS_IN_A_YEAR = 365, 365.2425, 365.25


def _by_the_dates(fitted: FittedTail, unit: str) -> np.ndarray:
    """Each sample's rows in a unit of time. A missing value counts, since its time passed too."""
    seconds = dates.SECONDS[dates.singular(unit)]
    if fitted.sample.is_weighted:
        raise ValueError(
            "unit= is not valid with weights. Give per=, such as the total of yearly frequencies"
        )
    if fitted.dates is None:
        raise ValueError(
            "unit= needs data with dates, such as a pandas Series with a DatetimeIndex. Without "
            "them give per=, the number of observations in a unit: 365.25 for days in a year"
        )
    rows = np.asarray(fitted.observations.n) + np.asarray(fitted.observations.missing)
    per = seconds * rows / np.asarray(fitted.dates.duration)
    if np.isnan(per).all():
        raise ValueError("the dates are all the same, so they give no rate; give per=")
    return per


def observations_per(fitted: FittedTail, per: Numbers | None, unit: str | None) -> Real:
    """One unit's observations: `per`, or 1, or for each sample those that its dates give."""
    if unit is None:
        per = 1.0 if per is None else per
        checks.positive("per", per)
        return checks.real("per", per)
    if per is not None:
        raise TypeError("give unit or per, not both: each says how long a period is")
    return _by_the_dates(fitted, unit)


def unit_in_words(fitted: FittedTail, per: float | None, unit: str | None) -> str:
    """What one sample's return periods count, in the plural."""
    if unit is not None:
        return f"{dates.singular(unit)}s"
    if per is None or per == 1:
        return "observations"
    if fitted.dates is not None and not fitted.sample.is_weighted and fitted.dates.duration > 0:
        for name in dates.SECONDS:
            if abs(per / _by_the_dates(fitted, name) - 1) < _CLOSE:
                return f"{name}s"
    return "years" if per in _DAYS_IN_A_YEAR else f"spans of {per:g} observations"


def return_level(
    fitted: FittedTail, period: Numbers, per: Numbers | None, unit: str | None, level: Real = 0.95
) -> Answer:
    """The value that is exceeded once in a period, with its interval at a confidence level."""
    rate = observations_per(fitted, per, unit)
    shares = None
    if unit is not None:  # Each sample may have a rate of its own.
        highest = float(np.nanmax(rate))
        shares = None if np.all(rate == highest) else np.asarray(rate) / highest
        rate = highest
    observations = checks.real("period", period) * rate
    checks.between(1)("period × per", observations)
    return fitted.return_level(1 / observations, level, shares)


def return_period(
    fitted: FittedTail, x: Numbers, per: Numbers | None, unit: str | None, level: Real = 0.95
) -> Answer:
    """The inverse of `return_level`."""
    rate = observations_per(fitted, per, unit)
    waits = fitted.mean_wait(x, level)
    if unit is not None:
        rate = np.reshape(rate, np.shape(rate) + (1,) * np.ndim(x))
    return Answer(*(wait / rate for wait in waits))
