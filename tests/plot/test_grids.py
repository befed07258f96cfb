"""Grids in plots, and results as tables in a notebook."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jtail
from jtail import models
from tests.support import P

ORDERS = np.linspace(-1, 0.45, 16)
MOP = jtail.mean_of_order_p.bind(p=ORDERS)
HOSTILE = "<script>alert(1)</script>"


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    entries = {HOSTILE: jtail.hill, "mop": MOP}
    return jtail.simulate(models.Burr(1, -1), entries, n=200, runs=512, sampling="quasi")


def test_a_grid_has_a_colour_bar_and_no_colour_twice(study):
    means, errors, bar = study.plot().axes
    assert bar.get_ylabel() == "p"
    assert_allclose(bar.get_ylim(), [-1, 0.45])
    assert len({str(line.get_color()) for line in errors.lines}) == 17
    assert [text.get_text() for text in errors.get_legend().get_texts()] == [HOSTILE, "mop"]
    assert means.get_legend() is None


def test_a_heat_map_marks_the_optimum(study):
    rmse = study["mop"].rmse
    row, column = np.unravel_index(rmse.argmin(), rmse.shape)
    (star,) = study.heat_map().axes[0].lines
    assert_allclose(star.get_xydata(), [[column + 1, ORDERS[row]]])
    with pytest.raises(ValueError, match="needs a grid of one parameter"):
        study.heat_map(HOSTILE)


@pytest.mark.slow
def test_theory_lies_on_the_simulation(study):
    simulated, predicted, _ = study.plot(HOSTILE, theory=True).axes[1].lines
    k, rmse = predicted.get_data()
    assert_allclose(rmse, np.interp(k, *simulated.get_data()), rtol=0.03)


def test_the_paths_of_a_grid_have_one_band():
    ax = jtail.plot.paths(P, MOP)
    assert (len(ax.lines), len(ax.collections)) == (16, 1)
    assert ax.figure.axes[1].get_ylabel() == "p"


def test_a_study_and_a_fit_are_tables_with_their_text_escaped(study):
    assert "&lt;script&gt;" in study._repr_html_()
    assert "<script>" not in study._repr_html_()
    fit = jtail.fit(P, 50)
    assert f"<td>{fit.gamma:.4g}</td>" in fit._repr_html_()
    assert "Small sample" in jtail.fit(P, 10)._repr_html_()


@pytest.mark.slow
def test_batches_sweeps_and_asymptotics_are_tables():
    assert "<td>1, 2</td>" in jtail.fit(np.tile(P, (2, 3, 1)), 50)._repr_html_()
    table = jtail.sweep({HOSTILE: models.Pareto(1)}, jtail.hill, n=[20, 30], runs=8)
    assert "<script>" not in table._repr_html_()
    assert "n = 30" in table._repr_html_()
    html = jtail.asymptotics(jtail.mean_of_order_p.bind(p=[0, 1]), 0.25, -1)._repr_html_()
    assert "<td>0.07031</td>" in html
    jax.jit(lambda gamma: jtail.asymptotics(jtail.hill, gamma)._repr_html_())(1.0)
