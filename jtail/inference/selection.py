"""Choosing the level k from the data."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.records import record, static
from jtail.backend.sorting import first_to_reach
from jtail.backend.types import Data, Real, Result, Seed
from jtail.data import checks
from jtail.data.batch import Batch
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.on_host import Work
from jtail.data.tracing import known
from jtail.estimators.combinators import of_gamma
from jtail.estimators.power_means import hill
from jtail.evaluation.censoring import as_if_uncensored
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, require_estimator
from jtail.evaluation.sources import estimate
from jtail.inference.bootstrap import danielsson_level, gomes_level
from jtail.inference.path_rules import ks_level, samsee_level, stability_level
from jtail.inference.plug_in import amse_level

RULES: dict[str, Callable[..., Array]] = {
    "amse": amse_level,
    "double_bootstrap": danielsson_level,
    "gomes_bootstrap": gomes_level,
    "samsee": samsee_level,
    "stability": stability_level,
    "ks": ks_level,
}
FEWEST_POSITIVES = 20
RESAMPLES = 500
FAILURE_CAUSES = (
    f"It needs at least {FEWEST_POSITIVES} positive values, none missing, few ties, and an "
    "estimator with a finite variance at their gamma"
)


@record
class Rule:
    """A rule for k, ready to run on a block of samples."""

    estimator: Estimator
    key: Real
    method: str = static()
    resamples: int = static()

    @property
    def passes(self) -> int:
        """How many times it goes over a sample."""
        return self.resamples if "bootstrap" in self.method else 1

    def level(self, sample: EmpiricalTail) -> Array:
        """The level for each sample, or 0 where the rule fails."""
        if sample.censored is not None:
            events = self.level(as_if_uncensored(sample))
            return jnp.where(events > 0, first_to_reach(sample.events, events[None] + 1)[0], 0)
        raw = RULES[self.method](sample, self.estimator, self.key, self.resamples)
        held = sample.held_positives
        k = jnp.clip(jnp.nan_to_num(raw), 1, held - 1).astype(jnp.int32)
        value = estimate(self.estimator, sample, k[None])[0]
        found = jnp.isfinite(raw) & jnp.isfinite(value) & (value != 0) & (held >= FEWEST_POSITIVES)
        return jnp.where(found, k, 0)


def single_estimator(estimator: Any, caller: str) -> Estimator:
    """Return an estimator of γ with no grid."""
    if of_gamma(require_estimator(estimator), caller).shape:
        raise ValueError(f"{caller} takes one value of each parameter; loop or vmap over the grid")
    return estimator


def make_rule(method: str, estimator: Estimator, seed: Seed, resamples: int = RESAMPLES) -> Rule:
    """Check that the rule applies to the estimator."""
    checks.one_of(RULES)("the rule for k", method)
    if method in ("double_bootstrap", "samsee") and estimator._declaration is not hill._declaration:
        raise ValueError(
            f"{method!r} is derived for Hill's estimator alone; for {estimator.name}, use "
            "'amse', 'gomes_bootstrap', 'stability' or 'ks'"
        )
    if method == "amse" and requirements(estimator).median:
        raise ValueError("'amse' needs a variance, which a median lacks; use 'stability' or 'ks'")
    return Rule(estimator, checks.seed_words(seed), method, checks.count("resamples", resamples))


def _levels(sample: EmpiricalTail, rule: Rule) -> Array:
    return rule.level(sample)


def select_k(
    x: Data,
    method: str = "amse",
    *,
    estimator: Estimator = hill,
    seed: Seed = 0,
    resamples: int = RESAMPLES,
    axis: int = -1,
    nan_policy: str = "propagate",
) -> Result:
    """Choose the level k for each sample, from its positive values.

    Parameters
    ----------
    x, axis, nan_policy
        The samples, as for any `Estimator`.
    method
        `"amse"` plugs estimates of ρ and β₂ into the optimal level (Hall 1982).
        `"double_bootstrap"` is that of Danielsson et al. (2001), for Hill's estimator, and
        `"gomes_bootstrap"` that of Gomes, Figueiredo and Neves (2012), for any. `"samsee"`
        is the rule of Schneider et al. (2021), for Hill's. `"stability"` finds the flattest
        stretch of the path. `"ks"` minimises the Kolmogorov–Smirnov distance to a Pareto law
        (Clauset et al. 2009).
    estimator
        The estimator of γ that will use the level.
    seed, resamples
        For the bootstraps.

    Returns
    -------
    array
        Integers with the batch's shape. If the rule fails on a lone sample, that is an error.
        In a batch the level is then 0, with a warning unless under `jit`.

    Examples
    --------
    >>> x = models.Burr(1.0, -1.0).sample(2000, seed=0)
    >>> bool(100 < jtail.select_k(x, method="amse") < 300)  # the optimum is 200
    True
    """
    rule = make_rule(method, single_estimator(estimator, "select_k"), seed, resamples)
    batch = Batch(x, axis, nan_policy)
    batch.prefer_float64(rule)
    k = batch.map(_levels, rule, work=Work(passes=rule.passes))
    if failures := int(np.sum(known(k) == 0)):
        if not batch.shape:
            raise ValueError(f"the rule {method!r} found no level. {FAILURE_CAUSES}")
        warnings.warn(
            f"the rule {method!r} found no level for {failures} of the samples, which get k = 0. "
            f"{FAILURE_CAUSES}",
            stacklevel=2,
        )
    return batch.restore(k)
