"""The generalized Pareto likelihood beside SciPy, and Pareto k beside ArviZ."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import jtail
from bench.timing import Figure, race
from jtail import models

_SAMPLES, _LOOPED, _K = 10_000, 200, 100


def _likelihood() -> Iterator[Figure]:
    x = models.GeneralizedPareto(0.25).sample((_SAMPLES, 1000))
    top = np.sort(x[:_LOOPED])[:, -_K - 1 :]
    excesses = top[:, 1:] - top[:, :1]

    def loop() -> list[tuple[float, ...]]:
        return [stats.genpareto.fit(row, floc=0) for row in excesses]

    best = race({"ours": lambda: jtail.generalized_pareto_ml(x, _K), "scipy": loop}, 2)
    ratio = best["scipy"] / _LOOPED / (best["ours"] / _SAMPLES)
    yield Figure("generalized_pareto_ml, 10,000 samples at k = 100", ratio, "× SciPy", "≥ 100")
    fit = jtail.fit(x[:_LOOPED], _K, estimator=jtail.generalized_pareto_ml)
    losses = [
        stats.genpareto.nnlf((gamma, 0, scale), row) - stats.genpareto.nnlf(theirs, row)
        for row, gamma, scale, theirs in zip(excesses, fit.gamma, fit.scale, loop(), strict=True)
    ]
    yield Figure("the most that SciPy's log-likelihood exceeds it", max(losses), "", "≤ 1e-12")


def _pareto_k() -> Iterator[Figure]:
    with warnings.catch_warnings(action="ignore"):
        from arviz.stats.stats import _gpdfit, psislw

    logs = np.log(models.Pareto(0.5).sample((1000, 4000)))

    def fits_alone() -> list[float]:
        top = np.exp(np.sort(logs)[:, -191:])
        return [_gpdfit(row[1:] - row[0])[0] for row in top]

    contestants = {"psislw": lambda: psislw(logs)[1], "fits": fits_alone}
    np.testing.assert_allclose(jtail.pareto_k(logs, log=True), psislw(logs)[1], 1e-8)
    best = race(contestants | {"ours": lambda: jtail.pareto_k(logs, log=True)}, 3)
    yield Figure("pareto_k, 1000 sets of 4000", best["psislw"] / best["ours"], "× ArviZ's psislw")
    yield Figure("the same", best["fits"] / best["ours"], "× its fit alone, with no smoothing")


def run() -> Iterator[Figure]:
    yield from _likelihood()
    yield from _pareto_k()
