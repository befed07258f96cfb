"""Signs that data are capped or clustered, when the caller has not said so."""

import math
from collections.abc import Iterator

import numpy as np

from jtail.inference.observed import Observed

_NEIGHBOURS = 20
_RARE = 0.004
_SORTED = 0.98
_EXCESS_OF_SHORT_GAPS = 1.5


def _at_least(count: int, trials: int, chance: float) -> float:
    """A binomial tail."""
    j = np.arange(1, trials + 1)
    logs = np.cumsum(np.r_[0, np.log((trials - j + 1) / j * chance / (1 - chance))])
    return float(np.exp(logs[count:] + trials * np.log1p(-chance)).sum())


def cap(data: Observed) -> Iterator[str]:
    """A pile at the maximum, which the ties at the next values down do not explain."""
    ranks = [0]
    while len(ranks) <= _NEIGHBOURS and ranks[-1] < data.size:
        ranks.append(data.above(np.nextafter(data.at(ranks[-1] + 1), -np.inf)).size)
    if len(ranks) < 4 or (data.censored is not None and data.censored[0]):
        return
    pile, *others = np.diff(ranks)
    usual = max(others[:3])
    surprising = pile > 2 * usual and (pile - usual) ** 2 > 7 * (pile + usual)
    if pile >= 3 and (surprising or max(others) == 1):
        yield (
            f"{pile:,.0f} values equal the most extreme, {data.values[0]:.10g}. If that is a cap, "
            "they are censored and this fit is far too light: pass censored= (or --cap)."
        )


def clusters(series: np.ndarray, data: Observed) -> Iterator[str]:
    """More short gaps between extremes than a shuffled series would have."""
    x = series if len(series) == data.size else series[~np.isnan(series)]
    stride = len(x) // 10_000 + 1
    steps = x[1::stride] - x[:-1:stride]
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if len(x) < 100 or max(rises, falls) >= _SORTED * (rises + falls):
        return
    gaps = np.diff(np.flatnonzero(x > data.at(int(len(x) ** (2 / 3)) + 1)))
    rate = (len(gaps) + 1) / len(x)
    for short in sorted({1, math.ceil(0.2 / rate)}):
        count, chance = int((gaps <= short).sum()), 1 - (1 - rate) ** short
        expected = chance * len(gaps)
        if count > _EXCESS_OF_SHORT_GAPS * expected and _at_least(count, len(gaps), chance) < _RARE:
            yield (
                f"Extremes cluster: {count} of the top {len(gaps) + 1} come within {short} of "
                f"another, where {expected:.0f} would by chance. If this is a series in time, the "
                "intervals are too narrow: pass dependent=True (or --dependent)."
            )
            return
