"""The three ways to give one estimator its level: outright, by a threshold, or by a rule."""

from jtail.backend.types import Real, Whole
from jtail.data.batch import Batch
from jtail.data.chunking import Work
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import PerSample
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.inference.estimate import Estimate, Observations, observations
from jtail.inference.single_estimator.tail import by_estimator
from jtail.inference.threshold import ties
from jtail.inference.threshold.selection import LevelSearch

Fitted = tuple[Estimate, Observations]


def at_level(batch: Batch, estimator: Estimator, k: Whole) -> Fitted:
    """At one level, or at one for each sample."""
    # A fit keeps the whole sample, for its notes and its plots, unless that is too large to load.
    keeps_only_the_top = batch.rows.is_read_in_parts and batch.design.is_plain
    n_top = requirements(estimator).n_top_for(k) if keeps_only_the_top else None
    return batch.map(_at_level, estimator, PerSample(k), work=Work(n_top))


def over_threshold(batch: Batch, estimator: Estimator, threshold: Real) -> Fitted:
    """On the values beyond one threshold, or beyond one for each sample."""
    return batch.map(_over_threshold, estimator, PerSample(threshold))


def by_rule(batch: Batch, search: LevelSearch) -> Fitted:
    """At the level that a rule chooses for each sample."""
    batch = batch.written_out(f"the rule {search.method!r}").in_float64(search)
    return batch.map(_by_rule, search, work=Work(passes=search.passes))


def _at_level(sample: EmpiricalTail, estimator: Estimator, k: PerSample) -> Fitted:
    return by_estimator(sample, estimator, k.value), observations(sample, sample.as_level(k.value))


def _over_threshold(sample: EmpiricalTail, estimator: Estimator, threshold: PerSample) -> Fitted:
    moved, k = ties.over_threshold(sample, threshold.value)
    return by_estimator(moved, estimator, k), observations(sample, sample.as_level(k))


def _by_rule(sample: EmpiricalTail, search: LevelSearch) -> Fitted:
    moved, k = ties.clear_of_ties(sample, search.level(sample))
    return by_estimator(moved, search.estimator, k), observations(sample, sample.as_level(k))
