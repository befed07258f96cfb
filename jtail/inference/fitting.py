"""Fitting a tail to data, in one call."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.sorting import rows
from jtail.backend.types import Data, Real, Seed, Tree, Whole
from jtail.contract.estimator import Estimator
from jtail.contract.paths import SampleSource, estimate
from jtail.contract.survey import needs
from jtail.contract.tail import Tail
from jtail.data import checks
from jtail.data.batch import Batch
from jtail.data.on_host import Work
from jtail.data.per_sample import PerSample
from jtail.data.sample import Sample
from jtail.data.tracing import known
from jtail.estimators.power_means import hill
from jtail.estimators.reduced_bias import resolve
from jtail.inference import averaging
from jtail.inference.blocks import blocks
from jtail.inference.plug_in import expansion
from jtail.inference.result import Fit
from jtail.inference.selection import FEWEST_POSITIVES, Rule, make_rule, single_estimator

_DEFAULT_METHOD = "averaging the local index over bias scenarios"
_LOWEST_LEVEL = 5
_FLIPS: dict[str, Any] = {"upper": None, "lower": lambda x: -x, "absolute": abs}


def fit(
    x: Data,
    k: Whole = None,
    *,
    estimator: Estimator | None = None,
    tail: str = "upper",
    n: int | None = None,
    seed: Seed = 0,
    axis: int = -1,
    nan_policy: str = "omit",
) -> Fit:
    """Estimate the tail of one sample or of a batch, with intervals.

    With neither `k` nor `estimator`, it averages over the ways in which a tail may approach
    a Pareto tail. That method assumes γ > 0. It is deterministic, unchanged by units, and
    gives c·γ for x^c.

    Parameters
    ----------
    x, axis
        The samples, as for any `Estimator`.
    k
        A level, one level for each sample, or the name of a `select_k` rule. With an
        estimator alone, the rule is `"amse"`.
    estimator
        Any estimator of γ. With `k` alone, it is Hill's.
    tail
        `"upper"`, `"lower"` for the negative values, or `"absolute"`.
    n
        The size of the whole sample, if `x` holds only its most extreme values.
    seed
        For a bootstrap rule.
    nan_policy
        By default missing values are left out, and counted in `Fit.missing`.

    Returns
    -------
    Fit
        If a lone sample has no estimate, that is an error that says why. In a batch, or
        under `jit`, its γ is NaN, and its notes say why.

    Examples
    --------
    >>> fit = jtail.fit(models.StudentT(df=2).sample(5000, seed=0))
    >>> low, high = fit.confidence_interval(0.95)
    >>> bool(low < 0.5 < high)
    True
    >>> print(fit.sf(fit.isf(1e-4)).round(10))
    0.0001
    """
    checks.one_of(_FLIPS)("tail", tail)
    batch = Batch(x, axis, nan_policy, n, _FLIPS[tail])
    default = k is None and estimator is None
    if default:
        method, fields = _DEFAULT_METHOD, batch.map(_by_averaging)
    else:
        estimator = single_estimator(hill if estimator is None else estimator, "fit")
        method, depth = f"{estimator} at the level given", None
        level: Whole
        if k is None or isinstance(k, str):
            level = make_rule(k or "amse", estimator, seed)
            method = f"{estimator} at the level chosen by {level.method!r}"
            batch.prefer_float64(level)
        else:
            level = PerSample(checks.levels(k, batch.length))
            if batch.is_read_in_parts:
                depth = needs(estimator).depth_for(level.value)
        work = Work(depth, passes=getattr(level, "passes", 1))
        fields = batch.map(_by_estimator, estimator, level, work=work)
    if tail == "lower":
        fields["threshold"] = -fields["threshold"]
    found = Fit(**fields, method=method, tail=tail, _log_scale=default)
    if (gamma := known(found.gamma)).size and np.isnan(gamma).all():
        if not batch.shape:
            raise ValueError(found._on_host()._failure())
        warnings.warn(
            f"none of the {gamma.size} samples, of {batch.length} values each, has a fit; their "
            "notes say why. If the samples are the columns, pass axis=0",
            stacklevel=2,
        )
    return jax.tree.map(batch.restore, found)


def _fields(sample: Sample, k: Array, gamma: Array, stderr: Array, drift: Real, rho: Real) -> Tree:
    threshold = jnp.where(jnp.isnan(gamma), jnp.nan, rows(sample.values, k[None])[0])
    return {
        "gamma": gamma,
        "stderr": stderr,
        "k": k,
        "threshold": threshold,
        "n": sample.size,
        "missing": sample.missing,
        "_drift": drift + jnp.zeros_like(gamma),
        "_rho": rho + jnp.zeros_like(gamma),
        "_values": jnp.where(sample.present, sample.values, -jnp.inf),
    }


def _by_averaging(sample: Sample) -> Tree:
    scenarios = jax.tree.map(lambda a: jnp.asarray(a, sample.dtype), averaging.scenarios())
    found, held = blocks(sample), sample.held_positives
    average = averaging.average(found, scenarios)
    k = jnp.clip(jnp.round(average.level), _LOWEST_LEVEL, jnp.floor(0.9 * held))
    drift, rho = averaging.drift(average, jnp.log(k / found.size), scenarios)
    usable = (held >= FEWEST_POSITIVES) & found.filled.any(0)
    gamma = jnp.where(usable, jnp.exp(average.log_gamma), jnp.nan)
    k = jnp.where(usable, k, 0).astype(jnp.int32)
    return _fields(sample, k, gamma, gamma * average.log_stderr, drift, rho)


def _by_estimator(sample: Sample, estimator: Estimator, level: Rule | PerSample) -> Tree:
    k = level.level(sample) if isinstance(level, Rule) else level.value.astype(jnp.int32)
    gamma = estimate(estimator, sample, k[None])[0]
    rho = -jnp.ones_like(gamma)
    if needs(estimator).second_order:
        given = estimator.params.get("second_order")
        rho *= -resolve(Tail(SampleSource(sample), sample.dtype), given).rho
    variance = expansion(estimator, gamma, rho, heavy=False).variance
    stderr = jnp.sqrt(jnp.where(gamma == 0, variance.round(12), variance) / k.astype(gamma.dtype))
    return _fields(sample, k, gamma, stderr, 0, -1)
