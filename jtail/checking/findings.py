"""Checks of an estimator's mechanics on small samples, and of its theory on large ones."""

import contextlib
import functools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jtail.contract.properties import (
    estimates_gamma,
    free_parameters,
    specialise,
    with_true_second_order,
)
from jtail.data.per_sample import SecondOrder
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.models import Frechet, Pareto
from jtail.numerics.types import Real, Result
from jtail.runtime.jobs import host_job
from jtail.simulation.simulate import simulate
from jtail.theory.asymptotics import Asymptotics, asymptotics


class Finding(NamedTuple):
    """The outcome of one check. A `"note"` is worth knowing, and is no fault."""

    status: Literal["ok", "note", "FAIL"]
    text: str


def judged(passed: object, text: str) -> Finding:
    return Finding("ok" if passed else "FAIL", text)


_SMALL_N = 200
_FEW_RUNS = 32
_K = 60


def _same(actual: Result, expected: Result) -> bool:
    return bool(np.allclose(actual, expected, rtol=1e-6, atol=1e-9, equal_nan=True))


class SmallSamples:
    """An estimator on a few samples from a Fréchet law."""

    def __init__(self, estimator: Estimator, gamma: float, seed: int) -> None:
        self._estimator = estimator
        self._model = Frechet(gamma)
        self._seed = seed
        self._x = self._model.order_statistics(_SMALL_N, _FEW_RUNS, seed=seed)

    def agreement(self) -> Finding:
        estimator = self._estimator
        paths = self._estimator(self._x)
        if not np.isfinite(paths[:, _K - 1]).any():
            return Finding(
                "FAIL", f"it has no value on any of {_FEW_RUNS} samples, at k = {_K} of {_SMALL_N}"
            )
        if not _same(np.array([estimator(row, _K) for row in self._x[:4]]), paths[:4, _K - 1]):
            return Finding(
                "FAIL", "a sample's estimate changes with the samples or levels beside it"
            )
        size: dict[str, Any] = {
            "n": _SMALL_N,
            "runs": _FEW_RUNS,
            "replicates": 1,
            "seed": self._seed,
        }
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
        direction = x * np.random.default_rng(self._seed).normal(size=_SMALL_N)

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


_N = 16_000
_RUNS = 800
_LEVELS = np.array([125, 1000])
_RHO = -1.0
_BETA = 0.5
_ERRORS = 3.5


def _mean(values: Result) -> tuple[np.ndarray, np.ndarray]:
    """Over the runs with an estimate, and its standard error."""
    defined = np.ma.masked_invalid(values)
    mean = defined.mean(0)
    stderr = defined.std(0) / np.sqrt(defined.count(0))
    return mean.filled(np.nan), stderr.filled(np.nan)


def _compared(what: str, expected: Real, values: Result, allowance: Real = 0) -> Finding:
    """The mean at the higher level may be off by chance, and by as much as it moves with k."""
    (early, mean), (_, stderr) = _mean(values)
    tolerance = _ERRORS * stderr + abs(mean - early) + allowance
    return judged(
        abs(mean - expected) <= tolerance,
        f"{what} {expected:.4g}; simulated {mean:.4g} ± {stderr:.2g} at k = {_LEVELS[1]}",
    )


class LargeSamples:
    """An estimator on Pareto samples, and on the same ones bent each way by a second order."""

    def __init__(self, estimator: Estimator, gamma: float, seed: int) -> None:
        self._estimator = estimator
        self._gamma = gamma
        self._seed = seed

    def _given_second_order(self, beta: float) -> Estimator:
        """Theory takes the second order as known, if the estimator has any use for it."""
        with contextlib.suppress(TypeError):
            return self._estimator.bind(second_order=SecondOrder(_RHO, beta))
        return self._estimator

    @functools.cached_property
    def _periods(self) -> Result:
        """Only as much of each sample is drawn as the estimator reads."""
        top = requirements(self._given_second_order(0.0)).n_top_for(_LEVELS)
        return Pareto(1.0).order_statistics(_N, _RUNS, top=min(top or _N, _N), seed=self._seed)

    def _estimates(self, beta: float) -> Result:
        estimator = self._given_second_order(beta)
        t = self._periods
        x = np.exp(self._gamma * (np.log(t) + beta * t**_RHO / _RHO))
        if requirements(estimator).shifts:  # Put the origin at 0, so that the shift adds no bias.
            x[:, int(_N * (0.999 - estimator.params.get("q", 0.5))) :] *= 1e-9
        return estimator(x, _LEVELS, n=_N)

    @functools.cached_property
    def _on_pareto(self) -> Result:
        return self._estimates(0.0)

    @functools.cached_property
    def _theory(self) -> Asymptotics:
        estimator = with_true_second_order(self._estimator)
        return asymptotics(estimator, self._gamma, _RHO, n=_N, k=_LEVELS[1], offset=0)

    def consistency(self) -> Finding:
        try:
            target = float(self._estimator.target(Pareto(self._gamma)))
        except ValueError:
            return Finding("note", "not checked: a Pareto law gives it no target")
        if estimates_gamma(self._estimator):
            return _compared("the true gamma is", target, self._on_pareto, target / 100)
        # A scale or a probability can be very skewed.
        with np.errstate(invalid="ignore", divide="ignore"):
            logs = np.log(self._on_pareto / target)
        return _compared("ln(estimate/target) should be", 0, logs, 0.1)

    def _without_theory(self) -> Finding | None:
        if not estimates_gamma(self._estimator):
            return Finding("note", "not checked: it does not estimate gamma itself")
        if requirements(self._estimator).median:
            return Finding("note", f"not checked: {self._theory.note}")
        return None

    def variance(self) -> Finding:
        if excuse := self._without_theory():
            return excuse
        squares = (self._on_pareto - _mean(self._on_pareto)[0]) ** 2 * _LEVELS
        finding = _compared(
            "theory gives", self._theory.variance, squares, self._theory.variance / 20
        )
        if not self._theory.exact:
            return Finding("FAIL", f"{finding.text}. It is not exact: {self._theory.note}")
        if np.isinf(self._theory.variance):
            return Finding("FAIL", f"it is infinite at gamma = {self._gamma:g}; try a lower gamma=")
        return finding

    def bias(self) -> Finding:
        if excuse := self._without_theory():
            return excuse
        if not np.isfinite(self._theory.variance):
            return Finding("note", "not checked: theory gives no variance")
        a = self._gamma * _BETA * (_N / _LEVELS) ** _RHO
        factors = (self._estimates(_BETA) - self._estimates(-_BETA)) / (2 * a)
        allowance = 0.02 + 0.03 * np.abs(self._theory.bias)
        return _compared("theory gives", self._theory.bias, factors, allowance)
