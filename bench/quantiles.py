"""Far quantiles of the default fit, on real columns and on laws.

A long column is a population. Samples of n values are drawn from it with replacement, and each
estimates a quantile that lies beyond the sample but well inside the column. A case's ratio is the
RMSE of the quantile's logarithm, over that of Weissman's estimator with Hill's at k = √n.
"""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jtail
from bench import columns
from bench.accuracy import geometric_mean
from bench.timing import Figure
from jtail.inference.model_averaging import prior

SIZES = 300, 2000
HEAVY = {
    "Pareto(0.5)": (stats.pareto(2), 0.5),
    "Pareto(1)": (stats.pareto(1), 1),
    "Fréchet(0.5)": (stats.invweibull(2), 0.5),
    "Burr(1, -0.5)": (stats.burr12(0.5, 2), 1),
    "Burr(0.5, -2)": (stats.burr12(4, 0.5), 0.5),
    "log-logistic(1/3)": (stats.fisk(3), 1 / 3),
    "generalized Pareto(0.25)": (stats.genpareto(0.25), 0.25),
    "generalized Pareto(0.5)": (stats.genpareto(0.5), 0.5),
    "Student(4)": (stats.t(4), 0.25),
    "Student(2)": (stats.t(2), 0.5),
    "half-Cauchy": (stats.halfcauchy(), 1),
    "inverse gamma(3)": (stats.invgamma(3), 1 / 3),
    "F(4, 4)": (stats.f(4, 4), 0.5),
}
LIGHT = {
    "exponential": (stats.expon(), 0),
    "normal": (stats.norm(), 0),
    "normal + 10": (stats.norm(10), 0),
    "lognormal(1)": (stats.lognorm(1), 0),
    "lognormal(0.5)": (stats.lognorm(0.5), 0),
    "gamma(2)": (stats.gamma(2), 0),
    "Weibull(0.5)": (stats.weibull_min(0.5), 0),
    "Weibull(2)": (stats.weibull_min(2), 0),
    "Gumbel": (stats.gumbel_r(), 0),
    "logistic": (stats.logistic(), 0),
    "uniform": (stats.uniform(), -1),
    "beta(2, 3)": (stats.beta(2, 3), -1 / 3),
    "beta(2, 2)": (stats.beta(2, 2), -0.5),
    "generalized Pareto(-0.25)": (stats.genpareto(-0.25), -0.25),
}
TARGETS = {
    "backtest": "≤ 0.70, goal 0.60",
    "further columns": "",
    "held-out columns": "≤ 0.80, goal 0.60",
    "heavy laws": "≤ 0.90, goal 0.70",
    "light and bounded laws": "≤ 0.65, goal 0.50",
}


class Case(NamedTuple):
    group: str
    name: str
    samples: np.ndarray
    s: float
    quantile: float
    gamma: float = math.nan


def cases(runs: int) -> Iterator[Case]:
    real = columns.BACKTEST, columns.FURTHER, columns.HELD_OUT
    for group, loaders in zip(TARGETS, real, strict=False):
        for i, (name, load) in enumerate(loaders.items()):
            column = load()
            for n in SIZES:
                if n * (s := max(0.1 / n, 15 / len(column))) <= 1:
                    samples = np.random.default_rng([i, n]).choice(column, (runs, n))
                    yield Case(group, name, samples, s, np.quantile(column, 1 - s))
    rng = np.random.default_rng(777)
    for group, laws in zip(list(TARGETS)[3:], (HEAVY, LIGHT), strict=True):
        for name, (law, gamma) in laws.items():
            for n in SIZES:
                samples = law.rvs((runs, n), random_state=rng)
                yield Case(group, name, samples, 0.1 / n, law.isf(0.1 / n), gamma)


def weissman(x: np.ndarray, s: float) -> np.ndarray:
    n, top = x.shape[1], -np.sort(-x)
    k = np.minimum(int(n**0.5), (x > 0).sum(1, keepdims=True) - 1)
    threshold = np.take_along_axis(top, k, 1)
    hill = np.log(np.maximum(top, threshold) / threshold).sum(1, keepdims=True) / k
    return (threshold * (k / (n * s)) ** hill)[:, 0]


def score(case: Case) -> dict[str, Any]:
    fit = jtail.fit(case.samples)
    estimate, (low, high), ends = (
        fit.isf(case.s),
        fit.isf_interval(case.s),
        fit.confidence_interval(),
    )
    ours, theirs = (
        np.sqrt(np.nanmean(np.log(found / case.quantile) ** 2))
        for found in (estimate, weissman(case.samples, case.s))
    )
    return {
        "group": case.group,
        "name": case.name,
        "n": case.samples.shape[1],
        "ratio": ours / theirs,
        "coverage": np.mean((low <= case.quantile) & (case.quantile <= high)),
        "width": np.nanmedian(np.log(high / low)),
        "gamma_coverage": np.mean((ends[0] <= case.gamma) & (case.gamma <= ends[1])),
        "heavy": fit.heavy_probability,
        "estimate": estimate,
    }


def run() -> Iterator[Figure]:
    table = pd.DataFrame(map(score, cases(200)))
    shown = table.drop(columns="estimate").assign(heavy=table.heavy.map(np.nanmean))
    Path("results").mkdir(exist_ok=True)
    shown.to_csv("results/quantiles.csv", index=False)
    for group, rows in table.groupby("group", sort=False):
        yield Figure(f"{group}: ratio", geometric_mean(rows.ratio), "", TARGETS[group])
        yield Figure(f"{group}: worst, {rows.name[rows.ratio.idxmax()]}", rows.ratio.max(), "")
        yield Figure(f"{group}: coverage", rows.coverage.mean(), "", "≥ 0.90")
        yield Figure(f"{group}: ln(high/low)", geometric_mean(rows.width), "")
        if "laws" in group:
            yield Figure(f"{group}: coverage of γ", rows.gamma_coverage.mean(), "")
    stated = table[table.group.str.contains("laws")].explode("heavy")
    bins = pd.cut(stated.heavy.astype(float), [0, 0.1, 0.3, 0.5, 0.7, 0.9, 1], include_lowest=True)
    for span, share in (stated.group == "heavy laws").groupby(bins, observed=True).mean().items():
        yield Figure(f"heavy, of the laws' samples with a probability in {span}", share, "")


def _reweighed(families: tuple[str, ...], factor: float) -> prior.Prior:
    weights = {f: w * (factor if f in families else 1) for f, w in prior.ANY.families.items()}
    return prior.ANY._replace(families=weights)


def sensitivity() -> Iterator[Figure]:
    """How far the backtest's quantiles move when a part of the prior is doubled or halved."""
    usual, backtest = prior.ANY, [case for case in cases(48) if case.group == "backtest"]

    def under(changed: prior.Prior) -> pd.DataFrame:
        laws = prior.catalogue(changed)
        with mock.patch.object(prior, "assuming", return_value=laws):
            return pd.DataFrame(map(score, backtest))

    base = under(usual)
    yield Figure("the usual prior: ratio", geometric_mean(base.ratio), "")
    for factor in (0.5, 2):
        odds = {f: 1 / (1 + (1 / getattr(usual, f) - 1) / factor) for f in ("shifted", "rough")}
        changes = {f: usual._replace(**{f: value}) for f, value in odds.items()}
        for field in ("body_sd", "fading", "random_walk_sd", "intercept_sd"):
            scaled = jax.tree.map(partial(np.multiply, factor), getattr(usual, field))
            changes[field] = usual._replace(**{field: scaled})
        changes["heavy families"] = _reweighed(("pareto", "burr", "spliced"), factor)
        for name, changed in changes.items():
            found = under(changed)
            moved = np.abs(np.log(np.concatenate(found.estimate) / np.concatenate(base.estimate)))
            rest = f"ratio; quantiles move {np.nanmean(moved):.1%} on average"
            yield Figure(f"{name} × {factor}", geometric_mean(found.ratio), rest)
