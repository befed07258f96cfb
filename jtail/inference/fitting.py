"""Fitting a tail to data, in one call."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jtail.backend.types import Data, Real, Seed, Tree, Whole
from jtail.data import checks
from jtail.data.batch import Batch
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.on_host import Work
from jtail.data.per_sample import PerSample
from jtail.data.tracing import known
from jtail.estimators.power_means import hill
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, has_excess_scale, suited
from jtail.inference import prior, thresholds
from jtail.inference.averaged_tail import by_averaging
from jtail.inference.classical_tail import by_estimator
from jtail.inference.clusters import inflation
from jtail.inference.curve import Estimate
from jtail.inference.extremal_index import for_return_levels
from jtail.inference.notes import FLIPS, failure
from jtail.inference.prior import Catalogue
from jtail.inference.result import Fit, Held
from jtail.inference.selection import Rule, make_rule, single_estimator

_AVERAGING = {
    "any": "averaging over heavy, tapered, light and bounded laws",
    "heavy": "averaging over heavy-tailed laws",
}
_LAW_VALUES = 2**16
"""What the catalogue holds for each sample, as a number of ranks."""


def fit(
    x: Data,
    k: Whole = None,
    *,
    estimator: Estimator | None = None,
    assume: str = "any",
    threshold: Real = None,
    tail: str = "upper",
    n: int | None = None,
    censored: Data = None,
    counts: Data = None,
    dependent: bool = False,
    seed: Seed = 0,
    axis: int = -1,
    nan_policy: str = "omit",
) -> Fit:
    """Estimate the tail of one sample or of a batch, with intervals.

    By default it weighs heavy, tapered, light and bounded laws by how well they fit. That
    method is deterministic, and unchanged by units. With `k`, `threshold` or `estimator`, it
    takes one estimator at one level.

    Parameters
    ----------
    x, axis
        The samples, as for any `Estimator`.
    k
        A level, one level for each sample, or the name of a `select_k` rule. With an
        estimator alone, the rule is `"amse"`.
    estimator
        Any estimator of γ. With `k` or `threshold` alone, it is Hill's.
    assume
        `"heavy"` keeps the default method to γ > 0, where it gives c·γ for x^c. That estimates
        γ more sharply if the tail is known to be heavy.
    threshold
        In place of `k`: use the values beyond this one, or beyond one for each sample.
    tail
        `"upper"`, `"lower"` for the negative values, or `"absolute"`.
    n
        The size of the whole sample, if `x` holds only its most extreme values.
    censored
        A mask like `x`: true where the real value is at least as extreme as the one given, as it
        is at a policy limit.
    counts
        How many times each value occurs, for a frequency table.
    dependent
        Whether `x` is a series in time order whose extremes may cluster. Intervals then allow for
        that, and return levels use the extremal index.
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
    >>> fit = jtail.fit(models.Frechet(0.5).sample(5000, seed=0))
    >>> low, high = fit.confidence_interval(0.95)
    >>> bool(low < 0.5 < high)
    True
    >>> print(fit.sf(fit.isf(1e-4)).round(10))
    0.0001
    """
    checks.one_of(FLIPS)("tail", tail)
    checks.one_of(_AVERAGING)("assume", assume)
    marks = {"censored": censored, "counts": counts, "dependent": dependent}
    batch, sign = Batch(x, axis, nan_policy, n, FLIPS[tail], **marks), -1 if tail == "lower" else 1
    if k is None and estimator is None and threshold is None:
        method, heavy = _AVERAGING[assume], assume == "heavy"
        fields = batch.map(_by_averaging, prior.assuming(assume), work=Work(extra=_LAW_VALUES))
    else:
        estimator = single_estimator(hill if estimator is None else estimator, "fit")
        heavy = not has_excess_scale(estimator)
        if assume == "heavy" and not heavy:
            raise ValueError(f"{estimator} may give gamma <= 0; leave out assume='heavy', or it")
        _require_suited(estimator, batch)
        where, fields = _at_a_level(batch, estimator, k, threshold, sign, seed)
        method = f"{estimator} {where}"
    fields["threshold"] = sign * fields["threshold"] if sign < 0 else fields["threshold"]
    over = threshold is not None
    method += ", for censored data" * (censored is not None) + ", allowing for clusters" * dependent
    in_order = not (dependent or batch.is_read_in_parts) and counts is None
    fields["_series"] = batch.array.copy() if in_order else None
    found = Fit(**fields, method=method, tail=tail, _assumes_heavy=heavy, _over_threshold=over)
    if (gamma := known(found.gamma)).size and np.isnan(gamma).all():
        if not batch.shape:
            raise ValueError(failure(found._on_host()))
        warnings.warn(
            f"none of the {gamma.size} samples, of {batch.length} values each, has a fit; their "
            "notes say why. If the samples are the columns, pass axis=0",
            stacklevel=2,
        )
    return jax.tree.map(batch.restore, found)


def _require_suited(estimator: Estimator, batch: Batch) -> None:
    suited(estimator, batch)
    declared = estimator._declaration
    if batch.marks.censored is not None and declared.tail_model and declared.censoring != "own":
        raise ValueError(
            f"the quantiles of {estimator.name} are not valid under censoring; those of hill and "
            "generalized_pareto_ml are"
        )


def _at_a_level(
    batch: Batch, estimator: Estimator, k: Whole, threshold: Real, sign: int, seed: Seed
) -> tuple[str, Tree]:
    """Where the estimator is taken, in words, and the fields of its fit."""
    if threshold is not None:
        if k is not None:
            raise ValueError("give k or threshold, not both: each sets the other")
        checks.finite("threshold", threshold)
        given = PerSample(checks.real("threshold", threshold) * float(sign))
        return "over the threshold given", batch.map(_over_threshold, estimator, given)
    if k is None or isinstance(k, str):
        rule = make_rule(k or "amse", estimator, seed)
        batch.expand_table(f"the rule {rule.method!r}")
        batch.prefer_float64(rule)
        fields = batch.map(_by_rule, rule, work=Work(passes=rule.passes))
        return f"at the level chosen by {rule.method!r}", fields
    k = checks.levels(k, batch.most_values)
    work = Work(
        requirements(estimator).n_top_for(k) if batch.is_read_in_parts and not batch.marks else None
    )
    return "at the level given", batch.map(_at_level, estimator, PerSample(k), work=work)


def _fields(sample: EmpiricalTail, found: Estimate) -> Tree:
    failed = jnp.isnan(found.gamma)
    slack = jnp.ones_like(found.gamma)
    if sample.series is not None:
        slack = inflation(sample, found.k[None].astype(jnp.int32)).threshold
    # A table's sizes stay floats only where no integer type is wide enough.
    whole = (
        jnp.int32 if sample.ranks is None else jnp.int64 if sample.dtype == np.float64 else float
    )
    before, through = sample.rank_range
    return {
        "gamma": found.gamma,
        "stderr": jnp.where(failed, jnp.nan, found.stderr),
        "k": found.k.astype(whole),
        "threshold": jnp.where(failed, jnp.nan, found.threshold),
        "n": sample.size if sample.ranks is None else sample.size.astype(whole),
        "missing": sample.missing if sample.ranks is None else sample.missing.astype(whole),
        "extremal_index": for_return_levels(sample),
        "_model": found.model,
        "_data": Held(
            jnp.where(sample.present, sample.values, -jnp.inf),
            None if sample.ranks is None else through - before,
            None if sample.censored is None else sample.censored.astype(sample.dtype),
            None if sample.ranks is None and sample.censored is None else sample.mass(through),
            found.mass,
            slack,
        ),
    }


def _by_averaging(sample: EmpiricalTail, laws: Catalogue) -> Tree:
    return _fields(sample, by_averaging(sample, laws))


def _at_level(sample: EmpiricalTail, estimator: Estimator, k: PerSample) -> Tree:
    return _fields(sample, by_estimator(sample, estimator, k.value))


def _over_threshold(sample: EmpiricalTail, estimator: Estimator, threshold: PerSample) -> Tree:
    moved, k = thresholds.over(sample, threshold.value)
    return _fields(sample, by_estimator(moved, estimator, k))


def _by_rule(sample: EmpiricalTail, rule: Rule) -> Tree:
    moved, k = thresholds.clear_of_ties(sample, rule.level(sample))
    return _fields(sample, by_estimator(moved, rule.estimator, k))
