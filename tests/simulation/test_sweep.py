import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jtail
from jtail import models
from jtail.evaluation.dry_run import requirements
from jtail.simulation import schedule
from tests.support import ESTIMATORS, assert_same_study, interrupted

LAWS = {"50% & $more_|x|": models.Burr(1, -1), "ρ = −2": models.Burr(0.5, -2)}
PAIR = {"hill": jtail.hill, "[m]_p": jtail.mean_of_order_p.bind(p=[-1, 0.2])}
SETTINGS = {"laws": LAWS, "estimators": PAIR, "n": [60, 25], "runs": 600, "replicates": 2}


def sweep(**changes):
    return jtail.sweep(**SETTINGS | {"progress": False} | changes)


def assert_same_sweep(found, expected):
    assert list(found) == list(expected)
    for cell in expected:
        assert_same_study(found[cell], expected[cell])


def test_each_cell_is_what_simulate_gives():
    table = sweep()
    assert len({study.seed for study in table.values()}) == 4
    for (law, n), study in table.items():
        alone = jtail.simulate(LAWS[law], PAIR, n=n, runs=600, replicates=2, seed=study.seed)
        assert_same_study(study, alone)
        assert table[LAWS[law], n] is study
    rows = table.summary()
    assert list(rows.columns[:4]) == ["law", "n", "estimator", "p"]
    assert rows.rmse[-3:].tolist() == alone.summary().rmse.tolist()
    assert (len(rows), rows.seed.iloc[-1]) == (12, alone.seed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_sharing_a_program_changes_no_bit(name):
    law = models.Contaminated(models.StudentT(2), 50.0, count=1)
    options = {"estimators": ESTIMATORS[name], "runs": 40, "replicates": 1, "target": 0.5}
    study = jtail.sweep([law], n=[30, 77], **options)[law, 30]
    assert study._plan.padding == (0 if requirements(ESTIMATORS[name]).vmap_scalar else 47)
    assert_same_study(study, jtail.simulate(law, n=30, seed=study.seed, **options))


def test_laws_and_sizes_share_their_programs(compilations):
    laws = [models.Burr(gamma, rho) for gamma in (0.5, 1) for rho in (-0.5, -1, -2)]
    sweep(laws=laws[:1], n=1000, runs=600)
    compilations.clear()
    assert len(sweep(laws=laws, n=[100, 200, 500, 1000], runs=600)) == 24
    assert not compilations


def test_levels_procedures_and_a_law_that_numpy_draws():
    law = models.from_sampler(lambda rng, n: rng.pareto(2, n), gamma=0.5, library="numpy")
    entries = {"hill": jtail.hill, "size": lambda x: np.full(len(x), x.shape[1])}
    rows = sweep(
        laws=[law, LAWS["ρ = −2"]], estimators=entries, k=lambda n: n // 5, runs=8
    ).summary()
    assert rows.k[::2].tolist() == [12, 5] * 2
    assert rows["mean"][1::2].tolist() == [60, 25] * 2


def test_save_load_extend_and_resume(tmp_path, monkeypatch):
    path = tmp_path / "table"
    monkeypatch.setattr(schedule, "_next_save", lambda start: 0.0)

    with interrupted(lambda plan, task: (plan.n, task) == (25, 1)):
        sweep(checkpoint=path)
    with pytest.raises(ValueError, match=r"unfinished.*to sweep"):
        jtail.load(path)
    assert_same_sweep(sweep(checkpoint=path), sweep())
    assert_same_sweep(jtail.load(path).extend(1), sweep(replicates=3))
    assert_same_sweep(sweep(checkpoint=path, n=[60, 25, 30]), sweep(n=[60, 25, 30]))
    before = path.read_bytes()
    for change, message in (({}, "leaves out"), ({"n": [60, 25, 30], "seed": 1}, "settings: seed")):
        with pytest.raises(ValueError, match=message):
            sweep(checkpoint=path, **change)
    with pytest.raises(ValueError, match="holds a sweep"):
        jtail.simulate(models.Pareto(1), jtail.hill, n=9, checkpoint=path)
    assert path.read_bytes() == before
    sweep().save(path)
    assert jtail.load(path).summary().equals(sweep().summary())


@pytest.mark.slow
def test_on_an_executor():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same_sweep(sweep(executor=pool), sweep())


def test_tables_and_the_plot():
    table = sweep()
    value = f"{table['ρ = −2', 25].summary().reff.iloc[2]:.2f}"
    markdown = table.to_markdown("reff", digits=2).splitlines()
    assert markdown[0] == "| law | estimator | n = 60 | n = 25 |"
    assert markdown[2] == r"| 50% \& \$more\_\|x\| | hill | 1.00 | 1.00 |"
    assert markdown[-1].endswith(f" {value} |")
    latex = table.to_latex("reff", digits=2).splitlines()
    assert latex[4] == r"50\% \& \$more\_\textbar{}x\textbar{} & hill & 1.00 & 1.00 \\"
    assert latex[5].startswith(r" & {[}m]\_p, p = -1 &")
    assert latex[8].startswith(r"$\rho$ = $-$2 &")
    figure = table.plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == list(LAWS)
    plt.close(figure)


def test_seeds_of_ones_own():
    assert [study.seed for study in sweep(seed=lambda law, n: n).values()] == [60, 25] * 2


def test_one_progress_bar(capsys):
    sweep(progress=True)
    assert "/4.80k" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": []}, "at least one sample size"),
        ({"n": [9, 9]}, "none twice"),
        ({"laws": []}, "at least one model"),
        ({"laws": [models.Pareto(1)] * 2}, "repeat"),
        ({"k": 30}, "n - 1 = 24"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        sweep(**change)
