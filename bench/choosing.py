"""One sweep over every estimator of γ, each at its best level."""

import warnings
from collections.abc import Iterator

import numpy as np

import jtail
from bench.timing import Figure
from jtail import models
from jtail.contract.declaration import declaration_of
from jtail.contract.properties import estimates_gamma

LAWS = {
    "Fréchet(0.5)": models.Frechet(0.5),
    "Burr(1, -0.5)": models.Burr(1.0, -0.5),
    "Student(4)": models.StudentT(4),
    "1% outliers": models.Contaminated(models.Frechet(0.5), 1e4, count=10),
    "exponential": models.Exponential(),
    "GPD(-0.25)": models.GeneralizedPareto(-0.25),
}
SETTINGS = {"p": 0.3, "beta": 1.5, "trim": 10}


def estimators() -> dict[str, jtail.Estimator]:
    found = {}
    for name in jtail.__all__:
        if isinstance(e := getattr(jtail, name), jtail.Estimator) and estimates_gamma(e):
            own = {p: value for p, value in SETTINGS.items() if p in declaration_of(e).parameters}
            found[name] = e.bind(**own)
    chosen = {
        "lehmer": jtail.lehmer.bind(p=2),
        "partially_reduced_bias": jtail.partially_reduced_bias,
    }
    return found | chosen | {"port": jtail.port(jtail.hill), "averaged": jtail.averaged(jtail.hill)}


def run() -> Iterator[Figure]:
    levels = np.geomspace(12, 960, 20).round()
    with warnings.catch_warnings(action="ignore"):
        table = jtail.sweep(LAWS, estimators(), n=1000, runs=500, replicates=2, k=levels).summary()
    rmse = table.reset_index().pivot(index="estimator", columns="law", values="rmse")[list(LAWS)]
    rmse.to_csv("results/choosing.csv")
    print(rmse.round(3).to_string())
    for law in LAWS:
        yield Figure(f"{law}: the least RMSE is {rmse[law].idxmin()}'s", rmse[law].min(), "")
