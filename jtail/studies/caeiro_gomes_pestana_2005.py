"""Caeiro, Gomes and Pestana (2005): Table 1, Figures 1 to 9."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jtail import models
from jtail.data.per_sample import SecondOrder
from jtail.drawing.charts import Chart, Panel
from jtail.estimators.power_means import hill
from jtail.estimators.reduced_bias import corrected_hill, weighted_hill
from jtail.estimators.second_order import second_order
from jtail.models.base import Model
from jtail.numerics.types import Whole
from jtail.simulation.curves import mean_and_error
from jtail.studies import published
from jtail.studies.lab import Lab, Report
from jtail.theory.asymptotics import asymptotics

INDICATORS = ["reff_at_baseline", "reff", "bri_at_baseline", "bri"]
TITLES = {
    "table-1-reff": ("Table 1. Efficiency, at Hill's optimal level and at its own", INDICATORS[:2]),
    "table-1-bri": ("Table 1. Bias reduction, at the same two levels", INDICATORS[2:]),
}
NOTES = [
    "Only reff is checked. The bias indicators divide by a mean that is nearly 0, so no two "
    "simulations agree on the large ones.",
    "The paper does not say how it treats Student's negative values. Here ρ and β₂ come from "
    "the positive ones.",
]


def high_level(n: Whole) -> Any:
    """The paper's level for the second order."""
    return jnp.minimum(n - 1, jnp.floor(2 * n**0.995 / jnp.log(jnp.log(n))))


def _estimators(model: Model) -> dict[str, Any]:
    rule = second_order.bind(k=high_level, tau=0 if model.second_order.rho >= -1 else 1)
    corrected = corrected_hill.bind(second_order=rule)
    return {
        "hill": hill,
        "weighted_hill": weighted_hill.bind(second_order=rule),
        "corrected_hill": corrected,
        "corrected_hill(form=exponential)": corrected.bind(form="exponential"),
        "β₂ at the same level": corrected.bind(same_level=True),
        "true ρ and β₂": corrected_hill.bind(second_order=model.positive_second_order),
    }


def _figure_1(seed: int) -> Chart:
    model = models.Frechet(1.0)
    k = np.arange(20, 10_000, 20)
    x = model.sample(10_000, seed)
    estimators = _estimators(model)
    plain = hill(x, k)
    (rho, beta) = second_order(x, k, tau=0)
    paths = {
        "ρ and β₂ at level k": plain * (1 - beta * (len(x) / k) ** rho / (1 - rho)),
        "β₂ at level k": estimators["β₂ at the same level"](x, k),
        "both at a high level": estimators["corrected_hill"](x, k),
    }
    panels = [
        Panel("k", "estimate", {"hill": (k, plain), "corrected": (k, path)}, title, (0.8, 1.2), [1])
        for title, path in paths.items()
    ]
    return Chart("figure-1", "One Fréchet(1) sample of 10,000", panels, columns=3)


def _figure_2() -> Chart:
    rho = np.linspace(-2, -0.1, 96)
    known = SecondOrder(-1.0, 1.0)
    external = asymptotics(corrected_hill.bind(second_order=known), 1.0, rho).variance
    internal = asymptotics(corrected_hill.bind(same_level=True), 1.0, rho).variance
    curves = {
        "both at a high level": (-rho, external**0.5),
        "β₂ at level k": (-rho, internal**0.5),
        # The σ of Feuerverger and Hall is the square of the one before.
        "all at level k (Feuerverger and Hall)": (-rho, internal),
    }
    return Chart(
        "figure-2", "Standard deviations at γ = 1", [Panel("|ρ|", "σ", curves, ylim=(0, 10))]
    )


def run(lab: Lab) -> Report:
    size = {"runs": lab.choose(2000, 5000), "replicates": lab.choose(2, 10)}
    laws = [models.Frechet(1), models.Burr(1, -1), models.StudentT(2), models.Burr(1, -0.5)]
    laws += [models.StudentT(4), models.Burr(1, -2), models.StudentT(1)]
    sizes = lab.choose([1000], [200, 500, 1000])
    count = lab.choose(50, 100)

    def levels(n: int) -> np.ndarray:  # weighted_hill costs O(n) for each
        return np.arange(n // count, n, n // count)

    cells: list[pd.DataFrame] = []
    charts = [_figure_1(lab.seed), _figure_2()]
    for number, law in enumerate(laws, start=3):  # Each law has estimators of its own.
        table = lab.sweep([law], _estimators(law), n=sizes, k=levels, **size)
        cells += published.of_sweep([law], table.indicators(), INDICATORS)
        panels = mean_and_error(table[law, 1000], True)
        charts.append(Chart(f"figure-{number}", f"{law}, n = 1000", panels))
    compared = published.compare("caeiro-gomes-pestana-2005", cells)
    notes = published.verdict(compared, lab) + NOTES
    return Report(published.tables(compared, TITLES), charts, notes)
