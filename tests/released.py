"""What each release leaves for later ones to pass: files that it wrote, and its manual's examples.

`python -m tests.released FOLDER`, run on a released commit, writes them to that folder.
Those of 5d81554 are in `tests/fixtures/released/` itself, and each later release has a subfolder.
"""

import json
import sys
from pathlib import Path

import numpy as np

import jtail
from jtail import models
from tests.support import interrupted, manual_examples


def hill_with_interval(samples):
    """A procedure, written in NumPy so that no release changes it."""
    top = np.log(np.sort(samples)[:, -11:])
    gamma = top[:, 1:].mean(1) - top[:, 0]
    return gamma, 0.6 * gamma, 1.8 * gamma


STUDIES = {
    "burr": {
        "model": models.Burr(0.5, -1),
        "estimators": {
            "hill": jtail.hill,
            "mop": jtail.mean_of_order_p.bind(p=[-1, 0.5]),
            "corrected": jtail.corrected_hill,
        },
        "n": 40,
        "runs": 1500,
        "seed": 11,
    },
    "student": {
        "model": models.Contaminated(models.StudentT(3), 50.0, fraction=0.01),
        "estimators": {"moment": jtail.averaged(jtail.moment), "far": jtail.weissman_scale()},
        "n": 300,
        "k": [10, 40],
        "runs": 1200,
        "seed": 2**40,
        "dtype": np.float32,
    },
    "kept": {
        "model": models.Burr(0.5, -1),
        "estimators": {"hill": jtail.hill, "own": hill_with_interval},
        "n": 40,
        "k": [5, 12],
        "runs": 600,
        "seed": 3,
        "keep": True,
        "intervals": True,
    },
}

SWEEPS = {
    "plain": {
        "laws": {"burr": models.Burr(0.5, -1), "armax": models.ARMAX(0.5, 0.6)},
        "estimators": {
            "hill": jtail.hill,
            "lehmer": jtail.lehmer.bind(p=[1, 2]),
            "corrected": jtail.corrected_hill.bind(second_order=jtail.second_order.bind(tau=0)),
        },
        "n": [24, 40],
        "runs": 1100,
        "seed": 5,
    },
    "censored": {
        "laws": [models.Censored(models.Frechet(0.5), models.Pareto(1.5))],
        "estimators": [jtail.hill, jtail.moment],
        "n": [60, 90],
        "k": [12, 30],
        "runs": 1100,
        "seed": 2**33,
    },
    "kept": {
        "laws": [models.Burr(0.5, -1)],
        "estimators": [jtail.hill],
        "n": [24, 40],
        "k": [5, 12],
        "runs": 600,
        "seed": 4,
        "sampling": "quasi",
        "keep": True,
        "intervals": True,
    },
}


def _record_files(run, name, settings, folder, stops):
    """Save 2 and 3 replicates, and a checkpoint that ends at the task where `stops` holds."""
    for replicates in (2, 3):
        run(**settings, replicates=replicates).save(folder / f"{name}-{replicates}.jtail")
    with interrupted(stops):
        run(**settings, replicates=3, checkpoint=folder / f"{name}-stopped.jtail")


def record(folder):
    (folder / "examples.json").write_text(json.dumps(manual_examples(), indent=1) + "\n")
    jobs = [jtail.simulate(**STUDIES["burr"] | {"seed": seed}, replicates=1) for seed in (1, 2)]
    jtail.merge(jobs).save(folder / "merged-2.jtail")
    jtail.merge(jobs).extend(1).save(folder / "merged-3.jtail")

    def in_second_replicate(plan, task):
        return task == plan.tasks + 1

    for name, settings in STUDIES.items():
        _record_files(jtail.simulate, name, settings, folder, in_second_replicate)
    for name, settings in SWEEPS.items():

        def in_second_cell(plan, task, n=settings["n"][1]):
            return plan.n == n and in_second_replicate(plan, task)

        _record_files(jtail.sweep, f"sweep-{name}", settings, folder, in_second_cell)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
