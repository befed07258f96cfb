"""The extremal index θ: one over the mean size of a cluster of extremes."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend.records import record, static
from jtail.backend.types import Data, Real, Result, Whole
from jtail.data import checks
from jtail.data.batch import Batch
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.on_host import Work
from jtail.inference.clusters import usual_level

_LEVEL_POWER = 2 / 3


def _gaps(x: Array, threshold: Array) -> tuple[Array, Array]:
    """At each time: how long since the last exceedance, and whether it is one that follows one."""
    time, exceeds = jnp.arange(len(x), dtype=jnp.int32)[:, None], x > threshold
    last = lax.cummax(jnp.where(exceeds, time, -1))
    last = jnp.pad(last[:-1], ((1, 0), (0, 0)), constant_values=-1)
    return (time - last).astype(x.dtype), exceeds & (last >= 0)


def _intervals(x: Array, threshold: Array) -> Array:
    gaps, counted = _gaps(x, threshold)
    first, second = (jnp.where(counted, a, 0).sum(0) for a in (gaps - 1, (gaps - 1) * (gaps - 2)))
    theta = 2 * first**2 / (counted.sum(0) * jnp.where(second > 0, second, 1))
    return jnp.where(counted.any(0), jnp.where(second > 0, theta, 1), jnp.nan)


def _k_gaps(x: Array, threshold: Array, run: Array) -> Array:
    gaps, counted = _gaps(x, threshold)
    gaps, count = jnp.where(counted, gaps - run, 0).clip(0), counted.sum(0, dtype=x.dtype)
    long = (gaps > 0).sum(0, dtype=x.dtype)
    time = (count + 1) / (~jnp.isnan(x)).sum(0) * gaps.sum(0)
    both = count + long + time
    return 4 * long / (both + jnp.sqrt((both**2 - 8 * long * time).clip(0)))


def _sliding(sample: EmpiricalTail, x: Array, block: int, logarithmic: bool) -> Array:
    def over_windows(a: Array, start: float, combine: Callable[..., Array]) -> Array:
        return lax.reduce_window(a, np.array(start, a.dtype), combine, (block, 1), (1, 1), "VALID")

    seen = ~jnp.isnan(x)
    maxima = over_windows(jnp.where(seen, x, -jnp.inf), -np.inf, lax.max)
    above = sample.entries_above(maxima).astype(x.dtype) / sample.size
    sizes = over_windows(seen.astype(x.dtype), 0, lax.add)
    start, time = jnp.arange(len(sizes))[:, None], jnp.arange(len(x))[:, None]
    counted = (sizes > 0) & (start + block - 1 <= jnp.where(seen, time, -1).max(0))
    lengths = jnp.where(counted, sizes * (-jnp.log1p(-above) if logarithmic else above), 0)
    return counted.sum(0) / lengths.sum(0)


METHODS = "intervals", "kgaps", "sliding", "berghaus_bucher"


@record
class Method:
    """An estimator of θ."""

    name: str = static(default="intervals")
    run: Real = 1.0
    block: int = static(default=0)

    def __call__(self, sample: EmpiricalTail, k: Array) -> Array:
        """Its values at levels k of shape (levels, width or 1)."""
        assert sample.series is not None
        sample = lax.stop_gradient(sample)
        x = lax.stop_gradient(sample.series.values)  # type: ignore[union-attr]

        def at(threshold: Array) -> Array:
            return (
                _intervals(x, threshold)
                if self.name == "intervals"
                else _k_gaps(x, threshold, self.run)
            )

        if self.block:
            theta = _sliding(sample, x, self.block, self.name == "sliding")[None]
        else:
            theta = lax.map(at, sample.value_at(k + 1))
        return jnp.where((k >= 1) & (k < sample.n_entries), jnp.minimum(theta, 1), jnp.nan)


def for_return_levels(sample: EmpiricalTail) -> Array:
    """The θ that `fit` uses: 1 unless the data are dependent."""
    if sample.series is None:
        return jnp.ones(sample.n_entries.shape, sample.dtype)
    return jnp.nan_to_num(Method()(sample, usual_level(sample, _LEVEL_POWER))[0], nan=1)


def _estimates(sample: EmpiricalTail, method: Method, levels: Array) -> Array:
    return method(sample, levels[:, None])


def extremal_index(
    x: Data,
    k: Whole = None,
    *,
    method: str = "intervals",
    run: int = 1,
    block: int | None = None,
    axis: int = -1,
    nan_policy: str = "omit",
) -> Result:
    """Estimate the extremal index θ of a series in time order. It is 1 if extremes do not cluster.

    Parameters
    ----------
    x, axis, nan_policy
        The series, as for any `Estimator`. A missing value keeps its place in time.
    k
        A level or levels: the values above X_{k+1} are extreme. By default ⌊n^{2/3}⌋.
    method
        `"intervals"` and `"kgaps"` use the times between those values. `"sliding"` and
        `"berghaus_bucher"` use the maxima of sliding blocks, through −ln F and 1 − F, and are the
        same at every level.
    run
        For `"kgaps"`: K, the longest gap within a cluster. Too small a K makes θ too large.
    block
        For the sliding blocks: their length, by default ⌈√n⌉.

    Returns
    -------
    array
        Of shape `(*batch, *k.shape)`, and at most 1. It is NaN with fewer than two extremes.

    References
    ----------
    Ferro and Segers (2003); Süveges and Davison (2010); Northrop (2015);
    Berghaus and Bücher (2018).

    Examples
    --------
    >>> x = models.MovingMaxima(models.Frechet(0.5), 4).sample(20_000, seed=0)
    >>> print(jtail.extremal_index(x, 800, method="kgaps").round(2))
    0.25
    """
    checks.one_of(METHODS)("method", method)
    batch, sliding = Batch(x, axis, nan_policy, dependent=True), method in METHODS[2:]
    n = batch.length or 0
    if (block is not None and not sliding) or (run != 1 and method != "kgaps"):
        raise ValueError(
            f"run= is for 'kgaps' and block= for the sliding blocks, not for {method!r}"
        )
    block = math.ceil(n**0.5) if block is None else checks.count("block", block)
    if block > n:
        raise ValueError(f"block must be at most n = {n}; got {block}")
    chosen = Method(method, float(checks.count("run", run, 0)), block * sliding)
    k = checks.levels(int(n**_LEVEL_POWER) if k is None else k, n)
    return batch.restore(batch.map_levels(_estimates, chosen, k, (), Work()))
