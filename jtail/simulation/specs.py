"""Models and estimators as plain JSON, from which the built-in ones can be made again."""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping

import jax
import numpy as np

import jtail
from jtail import estimators, models
from jtail.contract.declaration import BUILT_IN, Declaration, arguments_of, declaration_of
from jtail.data.per_sample import SecondOrder
from jtail.estimators.second_order import SecondOrderRule
from jtail.evaluation.estimator import Estimator
from jtail.numerics.types import Json, Tree


def encode(value: object, stored: Json = None) -> Json:
    """A description that holds every parameter exactly. Users' code is only named.

    Given a `stored` description to be compared with, it leaves out the parameters that this one
    lacks, wherever they have their defaults. So a new parameter does not disown an older file.
    """

    def encoded(arguments: Mapping[str, object]) -> dict[str, Json]:
        return _encode_arguments(arguments, _defaults(value), stored)

    if isinstance(value, Estimator):
        kind = "estimator" if BUILT_IN.get(value.name) is declaration_of(value) else "custom"
        return {kind: value.name, "arguments": encoded(arguments_of(value))}
    if isinstance(value, models.Model):
        if getattr(models, type(value).__name__, None) is not type(value):
            return {"custom": repr(value)}
        return {"model": type(value).__name__, "arguments": encoded(value.arguments())}
    if isinstance(value, SecondOrder):
        return {"second_order": "fixed", "arguments": encoded(value._asdict())}
    if isinstance(value, SecondOrderRule):
        return {"second_order": "rule", "arguments": encoded(vars(value))}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, list | tuple):
        is_alike = isinstance(stored, list) and len(stored) == len(value)
        return list(map(encode, value, stored if is_alike else [None] * len(value)))
    if value is None or isinstance(value, str | int | float):
        return value
    leaves = jax.tree.leaves(value)
    if (
        leaves and not callable(value) and all(isinstance(leaf, np.ndarray) for leaf in leaves)
    ):  # a network's weights
        return {"custom": "pytree", "leaves": encode(leaves)}
    return {"custom": getattr(value, "__name__", type(value).__name__)}


def _defaults(value: object) -> dict[str, object]:
    """The default arguments of an estimator's formula, or else of the value's class."""
    if isinstance(value, Estimator):
        parameters = declaration_of(value).parameters
    else:
        parameters = dict(inspect.signature(type(value)).parameters)
    return {name: p.default for name, p in parameters.items() if p.default is not p.empty}


def _encode_arguments(
    arguments: Mapping[str, object], defaults: dict[str, object], stored: Json
) -> dict[str, Json]:
    stored_arguments = stored.get("arguments") if isinstance(stored, dict) else None
    encoded = {}
    for name, value in sorted(arguments.items()):
        if stored_arguments is None or name in stored_arguments:
            encoded[name] = encode(value, stored_arguments and stored_arguments[name])
        elif name not in defaults or encode(value) != encode(defaults[name]):
            encoded[name] = encode(value)
    return encoded


def decode(spec: Json) -> Tree:
    """Make again what `encode` described. It runs no code but jtail's own."""
    if isinstance(spec, list):
        return [decode(item) for item in spec]
    if not isinstance(spec, dict):
        return spec
    if "custom" in spec:
        raise ValueError(
            f"{spec['custom']} is your own code, which a file does not hold; pass it again, "
            "as in study.extend(replicates, model=..., estimators=...)"
        )
    arguments = {name: decode(value) for name, value in spec["arguments"].items()}
    if "estimator" in spec:
        unbound = Estimator(_declaration(spec["estimator"]), {})
        return unbound.bind(**_defaults(unbound) | arguments)
    if "model" in spec:
        return {name: getattr(models, name) for name in models.__all__}[spec["model"]](**arguments)
    fixed = spec["second_order"] == "fixed"
    return SecondOrder(**arguments) if fixed else SecondOrderRule(**arguments)


def _declaration(name: str) -> Declaration:
    """A module declares its estimators when it is imported."""
    getattr(jtail, name, None)
    for family in pkgutil.iter_modules(estimators.__path__):
        importlib.import_module(f"{estimators.__name__}.{family.name}")
    return BUILT_IN[name]
