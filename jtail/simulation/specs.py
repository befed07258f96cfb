"""Models and estimators as plain JSON, from which the built-in ones can be made again."""

import importlib
import pkgutil
from typing import Any

import jax
import numpy as np

from jtail import estimators, models
from jtail.backend.types import Json, Tree
from jtail.contract.declaration import BUILT_IN, Declaration
from jtail.data.per_sample import SecondOrder
from jtail.estimators.second_order import SecondOrderRule
from jtail.evaluation.estimator import Estimator


def encode(value: object) -> Json:
    """A description that holds every parameter exactly. Users' code is only named."""
    if isinstance(value, Estimator):
        kind = "estimator" if BUILT_IN.get(value.name) is value._declaration else "custom"
        return {kind: value.name, "arguments": _encode_all(value._params)}
    if isinstance(value, models.Model):
        if getattr(models, type(value).__name__, None) is not type(value):
            return {"custom": repr(value)}
        return {"model": type(value).__name__, "arguments": _encode_all(value._arguments())}
    if isinstance(value, SecondOrder):
        return {"second_order": "fixed", "arguments": _encode_all(value._asdict())}
    if isinstance(value, SecondOrderRule):
        return {"second_order": "rule", "arguments": _encode_all(vars(value))}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return {"custom": getattr(value, "__name__", type(value).__name__)}


def _encode_all(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: encode(value) for name, value in sorted(arguments.items())}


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
        return Estimator(_declarations()[spec["estimator"]], {}).bind(**arguments)
    if "model" in spec:
        return {name: getattr(models, name) for name in models.__all__}[spec["model"]](**arguments)
    fixed = spec["second_order"] == "fixed"
    return SecondOrder(**arguments) if fixed else SecondOrderRule(**arguments)


def _declarations() -> dict[str, Declaration]:
    for family in pkgutil.iter_modules(estimators.__path__):
        importlib.import_module(f"{estimators.__name__}.{family.name}")  # It declares its own.
    return BUILT_IN
