"""The flags for weights, buckets, dates and the test of fit."""

import json

import numpy as np
import pandas as pd
import pytest

import jtail
from jtail.cli.main import main

X = jtail.models.Pareto(0.5).sample(2000, seed=0).round(5)
WEIGHTS = np.random.default_rng(0).uniform(500, 3000, 2000).round(1)


@pytest.fixture
def run(tmp_path, capsys):
    def on_table(columns, *flags, status=0):
        pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
        assert main(["fit", str(tmp_path / "data.csv"), *flags]) == status
        return capsys.readouterr()

    return on_table


def only_fit(printed):
    (fit,) = json.loads(printed.out)["fits"]
    return fit


def test_weights(run):
    table = {"income": X, "w": WEIGHTS}
    fit = only_fit(run(table, "--weights", "w", "--k", "50", "--json"))
    assert fit["gamma"] == pytest.approx(jtail.hill(X, 50, weights=WEIGHTS))
    assert "for weights, give --weights" in run(table, "--counts", "w", status=1).err


@pytest.mark.parametrize("last", ["inf", "+Inf", ">32"])
def test_buckets(run, last):
    edges = np.r_[1, 2, 4, 8, 16, 32, np.inf]
    counts = np.histogram(X, np.r_[0, edges])[0]
    table = {"upper": [*edges[:-1], last], "count": counts}
    fit = only_fit(run(table, "--counts", "count", "--binned", "--threshold", "2", "--json"))
    assert fit["gamma"] == jtail.fit(edges, counts=counts, binned=True, threshold=2).gamma
    assert "needs --counts" in run(table, "--binned", status=1).err


@pytest.mark.slow
def test_the_unit_of_a_return_period(run, tmp_path):
    table = {"day": pd.date_range("2000", periods=2000).strftime("%d/%m/%Y"), "rain": X}
    flags = "--k", "100", "--return-period", "100"
    assert "return level for 100 observations" in run(table, *flags).out
    plot = tmp_path / "plot.svg"
    assert "for 100 years" in run(table, *flags, "--unit", "year", "--plot", str(plot)).out
    assert "return period (years)" in plot.read_text()
    assert "return level of rain" in plot.read_text()
    (level,) = only_fit(run(table, *flags, "--unit", "year", "--json"))["return_levels"]
    assert level["level"] == pytest.approx(jtail.fit(X, 100).isf(1 / 36525))
    assert "name one with --dates" in run({"rain": X}, *flags, "--unit", "year", status=1).err
    assert "not both" in run(table, *flags, "--unit", "year", "--per", "2", status=1).err


@pytest.mark.slow
def test_the_test_of_fit_and_a_hint_at_the_other_probability(run):
    printed = run({"x": X}, "--k", "100", "--goodness-of-fit", "--exceedance", "0.99", "--json")
    assert (
        only_fit(printed)["goodness_of_fit"]["pvalue"] == jtail.fit(X, 100).goodness_of_fit().pvalue
    )
    assert "give --exceedance 0.01" in printed.err
    assert "are tied" in run({"x": X.round()}, "--k", "400", "--goodness-of-fit").out
