"""The papers' experiments at their quick size. The notebooks' test reruns them, much smaller."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jtail
from jtail import models
from jtail.cli.main import main
from jtail.studies import STUDIES, published
from tests.support import quick_if


def figures(report):
    for name in report.figures:
        plt.close(report.figure(name))
    return [name.removeprefix("figure-") for name in report.figures]


def test_the_command_lists_the_studies(capsys):
    assert main(["study"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(STUDIES)
    assert main(["study", "hill-1975"]) == 1
    assert "choose from gomes-caeiro-2014" in capsys.readouterr().err


def test_gomes_caeiro_2014_from_the_command_line(tmp_path, capsys):
    assert main(["study", "gomes-caeiro-2014", "--out", str(tmp_path)]) == 0
    assert "ℓ ≥ 4" in capsys.readouterr().out
    folder = tmp_path / "gomes-caeiro-2014" / "quick"
    cells = pd.concat(map(pd.read_csv, folder.glob("table-*.csv")))
    assert len(cells) == 56
    assert (cells.reproduces == "published").all()
    assert sorted(path.name for path in folder.glob("*.png")) == ["figure-1.png", "figure-2.png"]


@pytest.mark.parametrize(
    ("name", "count", "last_figure"),
    [
        quick_if(False, "caeiro-gomes-2011", 68, 10),
        quick_if(False, "caeiro-gomes-pestana-2005", 21, 9),
    ],
)
def test_a_quick_subset_of_the_published_cells(name, count, last_figure):
    report = jtail.reproduce(name, progress=False)
    cells = pd.concat(t.data for t in report.tables.values()).query("reproduces != 'not checked'")
    assert len(cells) == count
    assert (cells.reproduces != "neither").all()
    assert figures(report) == [str(j + 1) for j in range(last_figure)]


def test_a_cell_out_of_tolerance_is_marked():
    summary = pd.DataFrame({"mean": [0.419 + 0.02], "mean_ci": [0]}, index=["hill"])
    found = published.cells(models.GeneralizedPareto(0.25), 100, summary, ["mean"])
    assert published.compare("gomes-caeiro-2014", [found]).reproduces.item() == "neither"
