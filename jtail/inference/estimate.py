"""What a method of fitting gives for each sample."""

from typing import NamedTuple

import jax.numpy as jnp

from jtail.backend.types import BySample, CountBySample
from jtail.contract.tail_models import TailModel
from jtail.data.empirical.tail import EmpiricalTail
from jtail.inference.dependence.extremal_index import for_return_levels
from jtail.inference.dependence.inflation import variance_inflation

FEWEST_POSITIVES = 20
"""With fewer positive values, no method chooses its own threshold."""


class Estimate(NamedTuple):
    """The tail beyond a threshold. Its size does not depend on the sample's."""

    gamma: BySample
    """NaN if there is no estimate."""
    stderr: BySample
    threshold: BySample
    mass: BySample
    """n times the probability of exceeding the threshold."""
    model: TailModel

    chosen: dict[str, BySample] | None = None
    """The parameters that the estimator set from the sample."""

    def with_failures_masked(self) -> "Estimate":
        """With no standard error and no threshold where there is no γ."""
        failed = jnp.isnan(self.gamma)
        return self._replace(
            stderr=jnp.where(failed, jnp.nan, self.stderr),
            threshold=jnp.where(failed, jnp.nan, self.threshold),
        )


class Observations(NamedTuple):
    """What a fit keeps of the data."""

    sample: EmpiricalTail
    k: CountBySample
    n: CountBySample
    missing: CountBySample
    extremal_index: BySample
    count_inflation: BySample
    """What clusters multiply the variance of a count of exceedances by."""


def observations(sample: EmpiricalTail, k: CountBySample) -> Observations:
    """Those of samples that are fitted at the levels k."""
    assert sample.missing is not None
    return Observations(
        sample=sample.for_keeping(),
        k=sample.as_count(k),
        n=sample.as_count(sample.size),
        missing=sample.as_count(sample.missing),
        extremal_index=for_return_levels(sample),
        count_inflation=variance_inflation(sample, k[None]).of_count,
    )
