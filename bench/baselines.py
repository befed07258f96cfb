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


def _second_order(logs: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ρ by the default rule, and c(k) at every level, from ln X and its cumulative sums."""
    n = logs.shape[-1]
    low, high, k = int(n**0.995), int(n**0.999), np.arange(1, n)
    head, rest, u = logs[:, : low - 1], logs[:, low - 1 : high], logs[:, low : high + 1]
    squares, window = head * head, k[low - 1 : high]
    a = sums[:, low - 1 : high] / window
    b = (squares.sum(1, keepdims=True) + (rest * rest).cumsum(1)) / window
    c = (np.einsum("rk,rk->r", squares, head)[:, None] + (rest * rest * rest).cumsum(1)) / window
    m2, m3 = (b - 2 * a * u + u * u) / 2, (c - 3 * b * u + (3 * a - u) * u * u) / 6
    roots = np.stack([a - u, np.sqrt(m2), np.cbrt(m3)])
    m = np.stack([np.log(roots), roots], 1)
    t = (m[0] - m[1]) / (m[1] - m[2])
    both = -np.abs(3 * (t - 1) / (t - 3))
    spread = ((both - np.median(both, -1, keepdims=True)) ** 2).sum(-1)
    rho = np.where(spread[1] < spread[0], both[1, :, -1], both[0, :, -1])[:, None]
    weights = np.exp(-rho * np.log(k / high))
    inner, spacings = weights[:, :high], k[:high] * (logs[:, :high] - logs[:, 1 : high + 1])
    w, weighted = inner.mean(1), inner * spacings
    d0, d1, d2 = spacings.sum(1), weighted.sum(1), np.einsum("rk,rk->r", inner, weighted)
    return rho, weights * ((w * d0 - d1) / (w * d1 - d2))[:, None]


def corrected_hill(top: np.ndarray) -> Iterator[np.ndarray]:
    logs = np.log(top)
    sums = logs[:, :-1].cumsum(1)
    rho, drift = _second_order(logs, sums)
    yield (sums / np.arange(1, top.shape[-1]) - logs[:, 1:]) * (1 - drift * (1 / (1 - rho)))


def partially_reduced_bias(top: np.ndarray, grid: np.ndarray) -> Iterator[np.ndarray]:
    logs = np.log(top)
    rho, drift = _second_order(logs, logs[:, :-1].cumsum(1))
    phi = 1 - rho / 2 - np.sqrt(rho**2 - 4 * rho + 2) / 2
    factor = 1 - drift * ((1 - phi) / (1 - rho - phi))
    for path in mean_of_order_p(top, grid):
        yield path * factor


def hill_at(x: np.ndarray, k: int) -> np.ndarray:
    logs = np.log(np.sort(x)[-k - 1 :])
    return logs[1:].mean() - logs[0]


def in_blocks(paths: Callable[[np.ndarray], Iterable[np.ndarray]], x: np.ndarray) -> np.ndarray:
    """(samples, paths, levels)."""
    result = np.empty((len(x), len(list(paths(x[:1]))), x.shape[1] - 1))
    for start in range(0, len(x), _BLOCK):
        for j, path in enumerate(paths(descending(x[start : start + _BLOCK]))):
            result[start : start + _BLOCK, j] = path
    return result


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
