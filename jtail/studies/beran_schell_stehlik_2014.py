"""Beran, Schell and Stehlík (2014): Figures 1 to 6."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jtail import models
from jtail.drawing.charts import Chart, Panel, family
from jtail.estimators.power_means import harmonic_moment
from jtail.models.base import Model
from jtail.numerics.types import Result
from jtail.simulation.curves import mean_and_error
from jtail.simulation.sensitivity import sensitivity
from jtail.studies.lab import Lab, Report, Table
from jtail.theory.asymptotics import asymptotics
from jtail.tuning.amse import optimize_amse
from jtail.tuning.robust import robust_beta

BETAS = np.array([0.8, 0.9, 1.0, 1.2, 1.5, 2.0])
RHOS = np.array([-0.25, -0.5, -0.75, -1, -2, -4])
GAMMAS = np.linspace(0.1, 2, 39)
HARMONIC = harmonic_moment.bind(beta=BETAS)
NOTES = [
    "The paper prints no tables; these hold the numbers behind its Figures 1d, 4 and 6.",
    "eff is Hill's mean square error over the estimator's; eff₀ is the reverse, at optimal levels.",
    "Figure 6 takes γ = 0.5 from the paper's text; its caption says 1.",
]


def _figure_1(lab: Lab, runs: int) -> tuple[Chart, Table]:
    efficiency = asymptotics(harmonic_moment.bind(beta=BETAS[:, None]), GAMMAS).efficiency() ** 2
    best = optimize_amse(harmonic_moment, GAMMAS, RHOS[:, None])

    model = models.Frechet(0.5)
    k = np.array([50, 75, 100, 125])
    beta = np.linspace(1.1, 4, 30)
    estimators = {"hill": harmonic_moment.bind(beta=1), "robust": harmonic_moment.bind(beta=beta)}
    study = lab.simulate(model, estimators, n=200, k=k, runs=runs, replicates=1)
    simulated = (study["hill"].rmse / study["robust"].rmse) ** 2
    clean = model.sample((runs, 199), lab.seed)
    bound = sensitivity(clean, k, estimator=estimators["robust"]).mean(0)
    trade = {f"k = {level}": (bound[:, j], simulated[:, j]) for j, level in enumerate(k)}
    panels = [
        Panel("γ", "eff(β, 1)", family("β", BETAS, GAMMAS, efficiency), "a. Exact Pareto tail"),
        Panel("γ", "β", family("ρ", RHOS, GAMMAS, best.params["beta"]), "b. The optimal β", (0, 1)),
        Panel("γ", "eff₀", family("ρ", RHOS, GAMMAS, best.efficiency**-2), "c. At the optimal β"),
        Panel("B", "eff(β, 1)", trade, "d. Fréchet(0.5), n = 200, β from 1.1 to 4"),
    ]
    columns = {"beta": beta[:, None], "k": k, "B": bound, "eff": simulated}
    data = pd.DataFrame(
        {name: np.broadcast_to(v, bound.shape).ravel() for name, v in columns.items()}
    )
    layout = data.iloc[data.index // len(k) % 5 == 0].pivot(index="beta", columns="k").round(3)
    table = Table("figure-1d", "Worst effect B of one outlier, and efficiency", data, layout)
    return Chart("figure-1", "Efficiency of the harmonic moment estimator", panels), table


def _figure_2(lab: Lab, runs: int) -> Chart:
    n = 1000
    gamma = 0.5
    multiples = np.geomspace(5, 1e100, 41)
    expected_maximum = math.gamma(1 - gamma) * math.exp(
        math.lgamma(n + 1) - math.lgamma(n + 1 - gamma)
    )
    clean = models.Pareto(gamma).sample((runs, n - 1), lab.seed)
    change = sensitivity(clean, [20, 100], outlier=multiples * expected_maximum, estimator=HARMONIC)
    mean = change.mean(0)
    robust = BETAS > 1

    def panel(title: str, shown: Any, level: int) -> Panel:
        curves = family("β", BETAS[shown], np.log10(multiples), mean[shown, :, level])
        return Panel("log₁₀(outlier / expected maximum)", "mean ΔH", curves, title, log_y=True)

    panels = [
        panel("a. k = 20", ..., 0),
        panel("b. k = 100", ..., 1),
        panel("c. k = 100", robust, 1),
    ]
    return Chart("figure-2", "Sensitivity to one outlier: Pareto(0.5), n = 1000", panels, 3)


def _figure_3() -> Chart:
    panels = []
    for letter, wanted in zip("ab", (0.9, 0.8), strict=True):
        curves = family("ρ", RHOS, GAMMAS, robust_beta(GAMMAS, wanted, RHOS[:, None]))
        panels.append(Panel("γ", "β", curves, f"{letter}. Efficiency {wanted}", (1, 5)))
    return Chart(
        "figure-3", "The most robust β that keeps an efficiency, at optimal levels", panels
    )


def _histogram(x: Result, title: str) -> Panel:
    """Counts from 0 to 15, with all larger values in the last bin."""
    counts, edges = np.histogram(x.clip(max=15), np.linspace(0, 15, 31))
    curves = {"": (edges, np.append(counts, 0))}
    return Panel("x (the last bin holds all beyond)", "count", curves, title, steps=True)


def _contamination(
    lab: Lab, runs: int, clean: Model, outliers: Model
) -> tuple[list[Panel], pd.DataFrame]:
    """The mean and MSE with and without 20 outliers, and the RMSE at k = 50."""
    dirty = models.Contaminated(clean, outliers, count=20)
    panels = []
    rmse = {}
    for title, (model, n) in {"clean": (clean, 200), "20 outliers added": (dirty, 220)}.items():
        outcome = lab.simulate(model, {"H": HARMONIC}, n=n, runs=runs, replicates=1)["H"]
        panels += [p._replace(title=title) for p in mean_and_error({"H": outcome}, squared=True)]
        rmse[title] = outcome.rmse[:, 49]
    return panels, pd.DataFrame({"model": repr(clean), "beta": BETAS} | rmse)


def _one_sample(clean: Model, outliers: Model, seed: int) -> dict[str, Result]:
    x = models.Contaminated(clean, outliers, count=20).sample(220, seed)
    return {"clean": x[:200], "20 outliers added": x}


def run(lab: Lab) -> Report:
    runs = lab.choose(250, 1000)
    pareto = models.Pareto(0.5)
    frechet = models.Frechet(0.5)
    first, trade = _figure_1(lab, runs)

    x = np.linspace(1, 6, 200)
    light, heavy = (x ** (-1 - 1 / gamma) / gamma for gamma in (0.5, 1.0))
    densities = {
        "γ = 0.5": (x, light),
        "γ = 1": (x, heavy),
        "10% mixed": (x, 0.9 * light + 0.1 * heavy),
    }
    fourth, pareto_rmse = _contamination(lab, runs, pareto, models.Pareto(1.0))
    fourth.append(Panel("x", "density", densities))

    samples = _one_sample(pareto, models.Pareto(2.0), lab.seed)
    fifth = [_histogram(sample, title) for title, sample in samples.items()]
    for title, sample in samples.items():
        paths = family("β", BETAS, np.arange(1, len(sample)), HARMONIC(sample))
        fifth.append(Panel("k", "estimate", paths, title, (0, 2), [0.5]))

    samples = _one_sample(frechet, models.Frechet(2.0), lab.seed)
    sixth, frechet_rmse = _contamination(lab, runs, frechet, models.Frechet(2.0))
    sixth = [_histogram(sample, title) for title, sample in samples.items()] + sixth
    return Report(
        [trade, Table("contamination", "RMSE at k = 50", pd.concat([pareto_rmse, frechet_rmse]))],
        [
            first,
            _figure_2(lab, runs),
            _figure_3(),
            Chart("figure-4", "Pareto(0.5), with outliers from Pareto(1)", fourth),
            Chart("figure-5", "One Pareto(0.5) sample, with outliers from Pareto(2)", fifth),
            Chart("figure-6", "Fréchet(0.5), with outliers from Fréchet(2)", sixth),
        ],
        NOTES,
    )
