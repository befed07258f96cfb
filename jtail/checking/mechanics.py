"""Checks that need only a few small samples."""

from typing import Any

import jax
import numpy as np

from jtail.backend.settings import host_job
from jtail.backend.types import Result
from jtail.checking.findings import Finding
from jtail.contract.properties import estimates_gamma, free_parameters, specialise
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.models import Frechet
from jtail.simulation.simulate import simulate

_N = 200
_RUNS = 32
_K = 60


def _same(actual: Result, expected: Result) -> bool:
    return bool(np.allclose(actual, expected, rtol=1e-6, atol=1e-9, equal_nan=True))


class SmallSamples:
    """An estimator on a few samples from a Fréchet law."""

    def __init__(self, estimator: Estimator, gamma: float, seed: int) -> None:
        self._estimator = estimator
        self._model = Frechet(gamma)
        self._seed = seed
        self._x = self._model.order_statistics(_N, _RUNS, seed=seed)

    def agreement(self) -> Finding:
        estimator = self._estimator
        paths = self._estimator(self._x)
        if not np.isfinite(paths[:, _K - 1]).any():
            return Finding(
                "FAIL", f"it has no value on any of {_RUNS} samples, at k = {_K} of {_N}"
            )
        if not _same(np.array([estimator(row, _K) for row in self._x[:4]]), paths[:4, _K - 1]):
            return Finding(
                "FAIL", "a sample's estimate changes with the samples or levels beside it"
            )
        size: dict[str, Any] = {"n": _N, "runs": _RUNS, "replicates": 1, "seed": self._seed}
        study = simulate(self._model, {"e": estimator}, **size, target=0.0, progress=False)
        means = np.ma.masked_invalid(paths).mean(0).filled(np.nan)
        if not _same(study["e"].mean[_K // 2 :], means[_K // 2 :]):
            return Finding("FAIL", "the simulation differs from the array call on the same samples")
        return Finding("ok", "one sample, a batch and the simulation give the same estimates")

    def _ratios(self, changed: Result) -> Result:
        ratios = (self._estimator(changed) / self._estimator(self._x))[:, _K - 1]
        return ratios[~np.isnan(ratios)]

    def units(self) -> Finding:
        ratios = self._ratios(self._x * 1.25)
        if _same(ratios, np.ones(1)):
            return Finding("ok", "it is invariant to scale")
        if estimates_gamma(self._estimator):
            return Finding("FAIL", "it changes with the units of the data, and gamma does not")
        scales = _same(ratios, np.full(1, 1.25))
        return Finding("note", "it is in the data's units" if scales else "it depends on the units")

    def shifts(self) -> Finding:
        if _same(self._ratios(self._x + 1), np.ones(1)):
            return Finding("ok", "it is invariant to shifts")
        return Finding(
            "note",
            "it depends on the origin"
            + ("; see jtail.port" if estimates_gamma(self._estimator) else ""),
        )

    def gradients(self) -> Finding:
        start = free_parameters(self._estimator)
        x = self._x[np.isfinite(self._estimator(self._x)[:, _K - 1]).argmax()]
        direction = x * np.random.default_rng(self._seed).normal(size=_N)

        def moved(steps: Result) -> Result:
            params = {name: value + steps[j] for j, (name, value) in enumerate(start.items(), 1)}
            return self._estimator(x + steps[0] * direction, _K, **params)

        axes = np.eye(1 + len(start))
        zero = np.zeros(1 + len(start))
        with host_job():
            slopes = np.asarray(jax.jit(jax.grad(moved))(zero))
        for name, slope, axis in zip(["the data", *start], slopes, axes, strict=True):
            difference = (moved(1e-7 * axis) - moved(-1e-7 * axis)) / 2e-7
            if not np.isclose(slope, difference, rtol=1e-3, atol=1e-6 * np.abs(moved(zero))):
                return Finding(
                    "FAIL",
                    f"in {name}, autodiff gives {slope:.4g} and a finite difference "
                    f"{difference:.4g}. For a root, use tail.root",
                )
            if slope == 0 and moved(0.05 * axis) != moved(zero):
                return Finding(
                    "FAIL", f"it moves in steps with {name}, so no gradient can guide it"
                )
        return Finding("ok", f"finite and right in {', '.join(['the data', *start])}")

    def cost(self) -> Finding:
        needed = requirements(specialise(self._estimator))
        if needed.passes:
            return Finding(
                "note", "a path costs O(n²): it has no running sums, so choose levels with k="
            )
        return Finding("ok", f"a path costs {'O(n log n)' if needed.median else 'O(n)'}")
