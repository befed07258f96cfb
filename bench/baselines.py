"""The same work in idiomatic NumPy: sort, log and cumsum, in blocks that stay in the cache."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

_BLOCK = 32


def descending(x: np.ndarray) -> np.ndarray:
    return np.sort(x)[..., ::-1]


def hill(top: np.ndarray) -> np.ndarray:
    logs = np.log(top)
    return logs[..., :-1].cumsum(-1) / np.arange(1, top.shape[-1]) - logs[..., 1:]


def mean_of_order_p(top: np.ndarray, grid: np.ndarray) -> Iterator[np.ndarray]:
    logs, k = np.log(top), np.arange(1, top.shape[-1])
    for p in grid:
        powers = np.exp(p * logs)
        yield (1 - k * powers[..., 1:] / powers[..., :-1].cumsum(-1)) / p


def ten_estimators(top: np.ndarray) -> Iterator[np.ndarray]:
    k, threshold, logs = np.arange(1, top.shape[-1]), top[:, 1:], np.log(top)

    def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, square = (v.cumsum(1) / k for v in (values[:, :-1], values[:, :-1] ** 2))
        return mean - values[:, 1:], square - 2 * mean * values[:, 1:] + values[:, 1:] ** 2

    (m1, m2), (e1, e2) = moments(logs), moments(top)
    negative, ratio = 1 - 0.5 / (1 - m1**2 / m2), m2 / (2 * m1)
    yield from (m1, m1 + negative, ratio, ratio + negative, 1 - 0.5 / (1 - e1**2 / e2))
    upper, middle, lower = (top[:, j * (k // 4) - 1] for j in (1, 2, 4))
    yield np.log2((upper - middle) / (middle - lower))
    g = np.log(threshold * m1)
    yield np.pad((g.cumsum(1) / k)[:, :-1] - g[:, 1:], ((0, 0), (0, 1)), constant_values=np.nan)
    q = -np.log(k)
    centre = q.cumsum() / k
    covariance = (q * logs[:, :-1]).cumsum(1) / k - centre * (m1 + logs[:, 1:])
    yield covariance / ((q**2).cumsum() / k - centre**2)
    a0, a1 = e1 + threshold, ((k - 1) * top[:, :-1]).cumsum(1) / (k * (k - 1))
    yield 1 - a1 / (a0 - a1)
    yield 1 - (2 * a1 - threshold) / (e1 - 2 * a1 + threshold)


def study(
    estimators: Callable[[np.ndarray], Iterable[np.ndarray]], n: int, runs: int
) -> np.ndarray:
    """The bias and RMSE of each estimator at every level, for generalized Pareto(0.25)."""
    rng, sums = np.random.default_rng(0), 0.0
    with np.errstate(all="ignore"):
        for _ in range(runs // _BLOCK):
            top = descending(4 * np.expm1(rng.standard_exponential((_BLOCK, n)) / 4))
            errors = (path - 0.25 for path in estimators(top))
            sums = sums + np.array([(e.sum(0), np.einsum("rk,rk->k", e, e)) for e in errors])
        bias, square = np.moveaxis(sums / runs, 1, 0)
        return np.array([bias, np.sqrt(square)])
