"""What a release promises: its public names, and files that it wrote.

`python -m tests.released FOLDER`, run on a released commit, records them in that folder.
"""

import argparse
import inspect
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import jtail
from jtail import models
from jtail.cli.main import parser
from jtail.simulation.plan import Plan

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
    for kind in [*returned, type(jtail.second_order)]:
        found.update(_members(kind.__name__, kind))
    return sorted(found)


def record(folder):
    (folder / "surface.json").write_text(json.dumps(public_surface(), indent=0))
    run = Plan.run

    def stopping(plan, task):
        if task == plan.tasks + 1:
            raise KeyboardInterrupt
        return run(plan, task)

    for name, settings in STUDIES.items():
        for replicates in (2, 3):
            jtail.simulate(**settings, replicates=replicates).save(
                folder / f"{name}-{replicates}.jtail"
            )
        with mock.patch.object(Plan, "run", stopping):
            try:
                jtail.simulate(
                    **settings, replicates=3, checkpoint=folder / f"{name}-stopped.jtail"
                )
            except KeyboardInterrupt:
                continue


if __name__ == "__main__":
    record(Path(sys.argv[1]))
