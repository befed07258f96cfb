"""What a release promises: its public names, and files that it wrote.

`python -m tests.released FOLDER`, run on a released commit, records them in that folder.
Those of 5d81554 are in `tests/fixtures/released/` itself, and each later release has a subfolder.
"""

import argparse
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import jtail
from jtail import models
from jtail.cli.main import parser
from tests.support import interrupted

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
}


def _arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{p.name}{'' if p.kind is p.KEYWORD_ONLY else f' at {place}'}"
        for place, p in enumerate(parameters)
    ] + [f"{p.name} is optional" for p in parameters if p.default is not p.empty]


def _members(name, value):
    yield name
    if callable(value):
        own = not inspect.isclass(value) or issubclass(value, models.Model | tuple)
        yield from (f"{name}({argument})" for argument in _arguments(value) if own)
    if inspect.isclass(value):
        for member in {*dir(value), *getattr(value, "__annotations__", ())}:
            if not member.startswith("_"):
                yield from _members(f"{name}.{member}", getattr(value, member, None))


def _flags(command, grammar):
    for action in grammar._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _flags(f"{command} {name}", inner)
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{command} {flag}"
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def public_surface():
    """Every public name, argument and flag, as a line of text."""
    found = set(_flags("jtail", parser()))
    for module in (jtail, jtail.models, jtail.plot):
        for name in module.__all__:
            found.update(_members(f"{module.__name__}.{name}", getattr(module, name)))
    returned = [
        inspect.get_annotations(function, eval_str=True)["return"]
        for function in (jtail.optimize_amse, jtail.tune, jtail.reproduce, jtail.pareto_pwm_fit)
    ]
    returned += [inspect.get_annotations(jtail.Study.__getitem__)["return"]]
    returned += [
        inspect.get_annotations(function, eval_str=True)["return"]
        for function in (jtail.check, jtail.truncation_test)
    ]
    for kind in [*returned, type(jtail.second_order)]:
        found.update(_members(kind.__name__, kind))
    return sorted(found)


def _record_files(run, name, settings, folder, stops):
    """Save 2 and 3 replicates, and a checkpoint that ends at the task where `stops` holds."""
    for replicates in (2, 3):
        run(**settings, replicates=replicates).save(folder / f"{name}-{replicates}.jtail")
    with interrupted(stops):
        run(**settings, replicates=3, checkpoint=folder / f"{name}-stopped.jtail")


def record(folder):
    (folder / "surface.json").write_text(json.dumps(public_surface(), indent=0))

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
