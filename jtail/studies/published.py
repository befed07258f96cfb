"""Simulated figures beside the papers' own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources

import numpy as np
import pandas as pd

from jtail import models
from jtail.models.base import Model
from jtail.studies.lab import Lab, Table

_KEYS = ["model", "n", "estimator", "quantity"]
_NAMES = {models.StudentT: "student_t", models.GeneralizedPareto: "generalized_pareto"}


def cells(model: Model, n: int, figures: pd.DataFrame, quantities: Iterable[str]) -> pd.DataFrame:
    """A study's summary as one row for each cell, under the names of published.csv."""
    family = _NAMES.get(type(model), type(model).__name__.lower())
    arguments = "; ".join(f"{name}={value:g}" for name, value in model.arguments().items())
    common = {"model": f"{family}({arguments})", "n": n, "estimator": figures.index}
    return pd.concat(
        pd.DataFrame(
            common
            | {"quantity": q, "jtail": figures[q].to_numpy(), "ci": figures[f"{q}_ci"].to_numpy()}
        )
        for q in quantities
    )


def of_sweep(
    laws: Sequence[Model], figures: pd.DataFrame, quantities: Sequence[str]
) -> Iterator[pd.DataFrame]:
    """The same for each study of a sweep."""
    for law in laws:
        for n, rows in figures[figures.law == repr(law)].groupby("n"):
            yield cells(law, n, rows.set_index("estimator"), quantities)


def compare(study: str, simulated: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Add the published values, and say which of two references each cell reproduces."""
    with resources.files(__package__).joinpath("published.csv").open(encoding="utf-8") as file:
        known = pd.read_csv(file, comment="#")
    table = known[known.study == study].drop(columns="study").merge(pd.concat(simulated), on=_KEYS)

    def near(reference: pd.Series) -> pd.Series:
        tolerance = table.quantity.map({"mean": 0.015, "rmse": 0.004}).fillna(0.05 * reference)
        return (table.jtail - reference).abs() <= tolerance

    table["reproduces"] = np.select(
        [table.recomputed.isna(), near(table.published), near(table.recomputed)],
        ["not checked", "published", "recomputed"],
        "neither",
    )
    return table


def tables(compared: pd.DataFrame, titles: Mapping[str, tuple[str, list[str]]]) -> list[Table]:
    """For each name, a table with that title of those quantities."""
    made = []
    for name, (title, quantities) in titles.items():
        data = compared[compared.quantity.isin(quantities)]
        marks = data.reproduces.map({"recomputed": "+", "neither": "!"}).fillna(" ")
        text = data.jtail.map("{:.3f}".format) + data.published.map(" ({:.3f})".format) + marks
        rows = [key for key in ("model", "quantity", "estimator") if data[key].nunique() > 1]
        layout = data.assign(text=text).pivot_table("text", rows, "n", "first", sort=False)
        made.append(Table(name, f"{title}: jtail (published)", data, layout.fillna("")))
    return made


def verdict(compared: pd.DataFrame, lab: Lab) -> list[str]:
    """How many cells reproduce."""
    counts = compared.reproduces.value_counts()
    published, recomputed, neither = (
        counts.get(k, 0) for k in ("published", "recomputed", "neither")
    )
    lines = [
        f"Of {published + recomputed + neither} cells checked, {published} are within tolerance "
        f"of the published value, {recomputed} (+) only of an independent recomputation, and "
        f"{neither} (!) of neither.",
        "The tolerance is 0.015 for a mean, 0.004 for an RMSE and 5% for an efficiency.",
    ]
    return lines + lab.choose(["It is meant for the full size; this smaller run is noisier."], [])
