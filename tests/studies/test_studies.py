import dataclasses

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from jtail import models
from jtail.cli.main import main
from jtail.plot.charts import draw
from jtail.studies import STUDIES, lab, published, tsourti_panaretos_2001


def figures(report):
    for chart in report.charts:
        plt.close(draw(chart))
    return [chart.name.removeprefix("figure-") for chart in report.charts]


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
    ("name", "count", "last_figure"), [("caeiro-gomes-2011", 68, 10), ("caeiro-gomes-pestana-2005", 21, 9)]
)
def test_a_quick_subset_of_the_published_cells(name, count, last_figure):
    report = lab.run(name, lab.Lab(progress=False))
    cells = pd.concat(table.data for table in report.tables).query("reproduces != 'not checked'")
    assert len(cells) == count
    assert (cells.reproduces != "neither").all()
    assert figures(report) == [str(j + 1) for j in range(last_figure)]


def test_a_cell_out_of_tolerance_is_marked():
    summary = pd.DataFrame({"mean": [0.419 + 0.02], "mean_ci": [0]}, index=["hill"])
    found = published.cells(models.GeneralizedPareto(0.25), 100, summary, ["mean"])
    assert published.compare("gomes-caeiro-2014", [found]).reproduces.item() == "neither"


def test_beran_schell_stehlik_2014():
    report = lab.run("beran-schell-stehlik-2014", lab.Lab(progress=False))
    assert figures(report) == list("123456")
    frechet = report.tables[1].data.tail(6).set_index("beta")
    assert frechet["20 outliers added"][2.0] < frechet["20 outliers added"][1.0]
    assert frechet["clean"][2.0] > frechet["clean"][1.0]


def test_tsourti_panaretos_2001(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Small(lab.Lab):
        """One size and one model of each class, to compile once."""

        def simulate(self, model, estimators, **options):
            return super().simulate(model, estimators, n=32, runs=256, replicates=1)

    assert len(tsourti_panaretos_2001.laws()) == 12
    few = [models.Frechet(2), models.Exponential(), models.Uniform()]
    monkeypatch.setattr(tsourti_panaretos_2001, "laws", lambda: few)
    report = lab.run("tsourti-panaretos-2001", Small(progress=False))
    errors, _, claims = (table.data for table in report.tables)
    assert len(errors) == 24 * 3 * 2
    assert not claims.set_index("claim").holds["w_estimator suits γ > 1"]
    assert len(figures(report)) == 3
