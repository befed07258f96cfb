"""The way in for a caller's samples: their labels come off, and a `Batch` of arrays is left."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jtail.data import checks
from jtail.data.batch import Batch, make_batch
from jtail.data.described import Description, with_an_edge_for_each_count
from jtail.data.rows import read_rows
from jtail.labels.dates import Dates, dates_of, seconds_of
from jtail.labels.groups import Groups, read_groups, ungrouped
from jtail.labels.names import Labels, NamedAxes, is_pandas, is_xarray, read_labels
from jtail.numerics.types import AnyArray, Data, Result, Whole
from jtail.runtime.forks import require_own_threads

if TYPE_CHECKING:
    import pandas as pd


class Samples(NamedTuple):
    """A call's samples as arrays, beside what labelled them."""

    batch: Batch
    labels: Labels
    along: "pd.Index | None"
    """The index along each of the caller's samples."""
    groups: Groups | None

    @property
    def padding(self) -> np.ndarray | int:
        """How many of each sample's missing values only fill its group up."""
        is_skipped = self.batch.design.counts is not None or self.batch.design.is_weighted
        return 0 if self.groups is None or is_skipped else self.groups.padding

    def dates(self) -> Dates | None:
        """Each sample's dates, if the caller's index holds any."""
        times = seconds_of(self.along)
        if times is None:
            return None
        if self.groups is not None:
            times = np.asarray(self.groups.gathered(times, np.nan))
        return dates_of(times, self.batch.shape)

    def restore(self, result: AnyArray, name: str = "", points: object = None) -> Result:
        """Give a result the caller's array type, and its labels; see `Labels.attach`."""
        return self.labels.attach(self.batch.rows.restore(result), name, points)


def read_samples(
    x: Data,
    axis: NamedAxes,
    nan_policy: str,
    n: Whole | None = None,
    change: Callable[..., AnyArray] | None = None,
    by: object = None,
    **described: Any,
) -> Samples:
    """Check the arguments that describe a call's samples. `described` makes a `Description`."""
    require_own_threads()
    description = Description(**described)
    x, by = ungrouped(x, by, description.by_row)
    numbered, labels, along = read_labels(x, axis, is_grouped=by is not None)
    description = _lined_up(description, x, along)
    checks.one_of((False, True))("binned", description.binned)
    if description.binned:
        x, counts = with_an_edge_for_each_count(x, description.counts, numbered)
        description = description._replace(counts=counts)
    rows = read_rows(x, numbered, nan_policy, change)
    if by is None:
        return Samples(make_batch(rows, n, description), labels, along, None)

    if n is not None:
        raise ValueError("by= cannot go with n=: n is the size of one sample; fit each group apart")
    if rows.length is None:
        raise ValueError("by= needs the data as an array, not a stream")
    groups = read_groups(by, along, rows.length)
    labels = labels.with_one_more(groups.dimension, rows.shape)
    return Samples(make_batch(rows, n, description, groups.split), labels, along, groups)


def _lined_up(description: Description, x: Data, along: "pd.Index | None") -> Description:
    """Weights follow their labels, as in pandas. `along` is the index along x's samples.

    Counts and masks go by position. The index of `value_counts()`, for one, holds values, and may
    have x's labels by chance.
    """
    weights = _in_the_order_of(x, along, description.weights)
    description = description._replace(weights=weights)
    for name in description.by_row:
        if _reordered_axes(x, along, getattr(description, name)):
            warnings.warn(
                f"{name} has the labels of x in another order, and is matched to x by position. "
                "Put both in one order, or pass it as a NumPy array if the positions are right",
                stacklevel=4,
            )
    return description


def _in_the_order_of(x: Any, along: Any, entries: Any) -> Any:
    if is_xarray(entries) and is_xarray(x):
        return entries.reindex_like(x).broadcast_like(x).transpose(*x.dims)
    for axis, index in _reordered_axes(x, along, entries).items():
        if index.is_unique:
            entries = entries.reindex(index, axis=axis)
    return entries


def _reordered_axes(x: Any, along: Any, entries: Any) -> dict[Any, Any]:
    """The axes of `entries` that have x's labels in another order, each with x's index."""
    if is_xarray(entries) and is_xarray(x):
        shared = entries.indexes.keys() & x.indexes.keys()
        pairs = {name: (entries.indexes[name], x.indexes[name]) for name in shared}
    elif is_pandas(entries) and is_pandas(x) and entries.ndim == x.ndim == 2:
        pairs = {axis: (entries.axes[axis], x.axes[axis]) for axis in (0, 1)}
    elif is_pandas(entries) and entries.ndim == 1:
        pairs = {} if along is None else {0: (entries.index, along)}
    else:
        pairs = {}
    return {axis: index for axis, (own, index) in pairs.items() if _is_shuffled(own, index)}


def _is_shuffled(own: "pd.Index", index: "pd.Index") -> bool:
    return len(own) == len(index) and not own.equals(index) and bool(index.isin(own).all())
