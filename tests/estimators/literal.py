"""The estimators as the papers write them, in mpmath. Nothing here comes from jtail."""

import functools
import math

import numpy as np
from mpmath import exp, expm1, findroot, floor, fsum, log, mp, mpf, sqrt

mp.dps = 30


def mean(values):
    values = list(values)
    return fsum(values) / len(values)


class Literal:
    """Each method is named after an estimator, and takes the level first."""

    def __init__(self, x):
        self.x = [mpf(float(value)) for value in sorted(x, reverse=True)]
        self.logs = [log(value) for value in self.x if value > 0]
        self.n, self.positives = len(self.x), len(self.logs)
        for name in ("v", "m", "mean_of_order_p", "_pwm", "_running_hill", "second_order_rho"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def v(self, k):
        return [value - self.logs[k] for value in self.logs[:k]]

    def m(self, k, j):
        return mean(v**j for v in self.v(k))

    def c(self, k, rho, beta):
        return beta * (mpf(self.positives) / k) ** rho

    def hill(self, k):
        return self.m(k, 1)

    def mean_of_order_p(self, k, p):
        return (1 - 1 / mean(exp(p * v) for v in self.v(k))) / p

    def harmonic_moment(self, k, beta):
        return self.mean_of_order_p(k, 1 - beta)

    def t_hill(self, k):
        return 1 / mean(self.x[k] / value for value in self.x[:k]) - 1

    def second_order_rho(self, k, tau):
        scaled = [self.m(k, j) / math.factorial(j) for j in (1, 2, 3)]
        m = [log(s) / j if tau == 0 else s ** (mpf(tau) / j) for j, s in enumerate(scaled, 1)]
        t = (m[0] - m[1]) / (m[1] - m[2])
        return -abs(3 * (t - 1) / (t - 3))

    def beta_given(self, k, rho):
        u = [i * (self.logs[i - 1] - self.logs[i]) for i in range(1, k + 1)]
        weights = [(mpf(i) / k) ** -rho for i in range(1, k + 1)]
        d0, d1, d2 = (mean(w**j * s for w, s in zip(weights, u, strict=True)) for j in range(3))
        w = mean(weights)
        return (mpf(k) / self.positives) ** rho * (w * d0 - d1) / (w * d1 - d2)

    def second_order_beta(self, k, tau, rho=None):
        return self.beta_given(k, self.second_order_rho(k, tau) if rho is None else mpf(rho))

    def feuerverger_hall(self, k, rho):
        spacings = [i * (self.logs[i - 1] - self.logs[i]) for i in range(1, k + 1)]
        weights = [(mpf(i) / k) ** -mpf(rho) for i in range(1, k + 1)]

        def ratios(b):
            return [u * exp(-b * w) for u, w in zip(spacings, weights, strict=True)]

        def score(b):
            each = ratios(b)
            return mean(r * w for r, w in zip(each, weights, strict=True)) / mean(each) - mean(
                weights
            )

        return mean(ratios(findroot(score, (0, 0.5))))

    def _pilot(self, rho, beta):
        ratio = (1 - rho) ** 2 * mpf(self.positives) ** (-2 * rho) / (-2 * rho * beta**2)
        return self.hill(int(floor(ratio ** (1 / mpf(1 - 2 * rho)))))

    def corrected_hill(self, k, second_order, form="linear", same_level=False):
        rho, beta = second_order
        b = self.c(k, rho, self.beta_given(k, rho) if same_level else beta) / (1 - rho)
        if form == "pilot":
            return self.hill(k) - self._pilot(rho, beta) * b
        return self.hill(k) * (1 - b if form == "linear" else exp(-b))

    def weighted_hill(self, k, second_order):
        rho, c = second_order[0], self.c(k, *second_order)
        psi = [(1 - (mpf(i) / k) ** -rho) / (rho * log(mpf(i) / k)) for i in range(1, k)] + [1]
        return mean(exp(-c * weight) * v for weight, v in zip(psi, self.v(k), strict=True))

    def partially_reduced_bias(self, k, second_order, p=None):
        rho = mpf(second_order[0])
        phi = 1 - rho / 2 - sqrt(rho**2 - 4 * rho + 2) / 2
        h = self.mean_of_order_p(k, phi / self._pilot(*second_order) if p is None else p)
        return h * (1 - self.c(k, *second_order) * (1 - phi) / (1 - rho - phi))

    def reduced_bias_mean_of_order_p(self, k, second_order, p):
        h = self.mean_of_order_p(k, p)
        return h * (1 - self.c(k, *second_order) * (1 - p * h) / (1 - second_order[0] - p * h))

    def _pwm(self, k, origin):
        top = [value - origin for value in self.x[:k]]
        return mean(top), mean(i * value for i, value in enumerate(top)) / (k - 1)

    def pareto_pwm(self, k):
        a0, a1 = self._pwm(k, 0)
        return 1 - a1 / (a0 - a1)

    def pareto_pwm_scale(self, k):
        a0, a1 = self._pwm(k, 0)
        return a0 * a1 / (a0 - a1) * (mpf(k) / self.n) ** self.pareto_pwm(k)

    def generalized_pareto_pwm(self, k):
        a0, a1 = self._pwm(k, self.x[k])
        return 1 - 2 * a1 / (a0 - 2 * a1)

    def generalized_pareto_pwm_scale(self, k):
        a0, a1 = self._pwm(k, self.x[k])
        return 2 * a0 * a1 / (a0 - 4 * a1) * (mpf(k) / self.n) ** self.generalized_pareto_pwm(k)

    def generalized_pareto_pwm_excess_scale(self, k):
        a0, a1 = self._pwm(k, self.x[k])
        return 2 * a0 * a1 / (a0 - 2 * a1)

    def pickands(self, k):
        top, middle, bottom = (self.x[j * (k // 4) - 1] for j in (1, 2, 4))
        return log((top - middle) / (middle - bottom), 2)

    def moment(self, k):
        return self.m(k, 1) + 1 - 0.5 / (1 - self.m(k, 1) ** 2 / self.m(k, 2))

    def moment_ratio(self, k):
        return self.m(k, 2) / (2 * self.m(k, 1))

    def peng(self, k):
        return self.moment_ratio(k) + self.moment(k) - self.hill(k)

    def w_estimator(self, k):
        l1, l2 = (mean((value - self.x[k]) ** j for value in self.x[:k]) for j in (1, 2))
        return 1 - 0.5 / (1 - l1**2 / l2)

    def qq(self, k):
        q = [-log(mpf(i) / (k + 1)) for i in range(1, k + 1)]
        centre = mean(q)
        covariance = mean((a - centre) * y for a, y in zip(q, self.logs[:k], strict=True))
        return covariance / mean((a - centre) ** 2 for a in q)

    def _running_hill(self):
        total, path = 0, []
        for i, (upper, lower) in enumerate(zip(self.logs, self.logs[1:], strict=False), 1):
            total += upper
            path.append(total / i - lower)
        return path

    def adapted_hill(self, k):
        g = [log(self.x[i + 1] * h) for i, h in enumerate(self._running_hill()[: k + 1])]
        return mean(g[:k]) - g[k]

    def mixed_moment(self, k):
        shortfall = mean(1 - self.x[k] / value for value in self.x[:k])
        f = (self.hill(k) - shortfall) / shortfall**2
        return (f - 1) / (1 + 2 * min(f - 1, 0))

    def generalized_jackknife(self, k, rho):
        return (self.hill(k) - (1 - rho) * self.moment_ratio(k)) / rho

    def lehmer(self, k, p):
        return self.m(k, mpf(p)) / (p * self.m(k, mpf(p) - 1))

    def extended_pareto(self, k, rho):
        h, r = self.hill(k), mpf(rho)
        gap = mean(exp(r / h * v) for v in self.v(k)) - 1 / (1 - r)
        return h - h * (1 - 2 * r) * (1 - r) ** 3 / r**4 * gap * r / (1 - r)

    def trimmed_hill(self, k, trim):
        return mean(i * (self.logs[i - 1] - self.logs[i]) for i in range(int(trim) + 1, k + 1))

    def truncated_hill(self, k):
        span = self.v(k)[0]
        ratio = self.hill(k) / span
        if ratio >= 0.5:
            return math.nan
        return span / findroot(lambda z: 1 / z - 1 / expm1(z) - ratio, 1 / ratio - 2 + 1e-3)

    def kernel(self, k, kernel):
        power, area = {"biweight": (2, mpf(8) / 15), "triweight": (3, mpf(16) / 35)}[kernel]
        simple = upper = lower = 0
        for i in range(1, k + 1):
            v, d = mpf(i) / k, self.logs[i - 1] - self.logs[i]
            weight, slope = (1 - v * v) ** power, -2 * power * v * (1 - v * v) ** (power - 1)
            simple += weight / area * v * d
            upper += v ** mpf("0.6") * (mpf("1.6") * weight + v * slope) * d
            lower += v ** mpf("0.6") * weight * d
        return simple - 1 + upper / lower

    def _excesses(self, k):
        return [value - self.x[k] for value in self.x[:k] if value > self.x[k]]

    def generalized_pareto_ml(self, k):
        """A dense search in NumPy for the highest maximum, then its equation in mpmath."""
        y = self._excesses(k)
        rough = np.array(y, float)
        thetas = np.expm1(np.linspace(-2 * math.log(len(y)), 25, 2001) + 1e-3) / rough[0]
        shapes = np.array([np.log1p(theta * rough).mean() for theta in thetas])
        heights = -np.log(shapes / thetas) - shapes - 1
        peaks = 1 + np.flatnonzero((np.diff(heights)[:-1] > 0) & (np.diff(heights)[1:] < 0))
        if not len(peaks) or heights[peaks].max() <= -math.log(rough[0]):
            return -1
        best = peaks[heights[peaks].argmax()]

        def shape(theta):
            return mean(log(1 + theta * value) for value in y)

        def score(theta):
            return ((1 + shape(theta)) * mean(1 / (1 + theta * v) for v in y) - 1) / theta**2

        ends = thetas[best - 1], thetas[best + 1]
        return shape(findroot(score, ends, solver="anderson", tol=1e-32, verify=False))

    def zhang_stephens(self, k):
        y = self._excesses(k)
        m, rough = len(y), np.array(y, np.longdouble)
        points, quartile = 20 + math.isqrt(m), rough[::-1][int(m / 4 + 0.5) - 1]
        j = np.arange(1, points + 1, dtype=np.longdouble)
        thetas = -1 / rough[0] + (np.sqrt(points / (j - 0.5)) - 1) / (3 * quartile)
        shapes = np.array([np.log1p(theta * rough).mean() for theta in thetas])
        heights = m * (-np.log(shapes / thetas) - shapes - 1)
        weights = np.exp(heights - heights.max())
        theta = mpf(float((weights * thetas).sum() / weights.sum()))
        return mean(log(1 + theta * value) for value in y)
