"""What a caller says of the values beyond their size: censored, counted, or in time order."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend import limits
from jtail.backend.largest import largest
from jtail.backend.records import record, static
from jtail.backend.running import cumsum
from jtail.backend.types import AnyArray, ByTime, Data, Tree, Whole
from jtail.data import arrays, checks
from jtail.data.empirical.censored import PILE, CensoredTable, CensoredTail
from jtail.data.empirical.counted import CountedTail
from jtail.data.empirical.tail import EmpiricalTail, Series
from jtail.data.rows import Rows
from jtail.data.tracing import is_traced, known, on_host

_MOST_WRITTEN_OUT = 20_000_000
_MASK_VALUES = {"True", "False", "0", "1", "0.0", "1.0"}
_FORMS: dict[tuple[str, ...], type[EmpiricalTail]] = {
    (): EmpiricalTail,
    ("censored",): CensoredTail,
    ("ranks",): CountedTail,
    ("censored", "ranks"): CensoredTable,
}
"""The form of the tail that has these further fields."""


@record
class SamplingDesign:
    """Arrays shaped as the samples, with their values along the last axis."""

    censored: AnyArray | None = None
    counts: AnyArray | None = None
    given: AnyArray | None = None
    """Which entries are the caller's, in a chunk that is padded."""
    dependent: bool = static(default=False)
    written_out: bool = static(default=False)
    """Whether the table is to be written out, a value to an entry."""

    @property
    def is_plain(self) -> bool:
        return not self.dependent and self.is_exact and self.counts is None

    @property
    def is_exact(self) -> bool:
        """Whether no value is only a lower bound."""
        return self.censored is None

    @property
    def is_table(self) -> bool:
        return self.counts is not None and not self.written_out

    @property
    def needs_every_entry(self) -> bool:
        """Whether the top of a sample cannot be read without the rest."""
        return self.is_table or not self.is_exact

    @property
    def qualifiers(self) -> list[str]:
        """What a method's name must add, for such data."""
        words = []
        if not self.is_exact:
            words.append("for censored data")
        if self.dependent:
            words.append("allowing for clusters")
        return words

    @property
    def largest_total(self) -> int | None:
        """How many values the largest table stands for, if that is known."""
        if self.counts is None or not known(self.counts).size:
            return None
        return int(on_host(self.counts).sum(-1).max())

    def entries(self, rows: Rows) -> int | None:
        """How many entries a sample has, once it is sorted."""
        return max(self.largest_total or 0, 2) if self.written_out else rows.length

    def every_level(self) -> np.ndarray:
        if self.largest_total is None:
            raise ValueError("with traced counts, the number of levels is unknown; give k=")
        limits.require_memory(64 * self.largest_total, "every level of this table", "Give k=")
        return np.arange(1, self.largest_total)

    def require_writable(self, reason: str, traced: bool) -> None:
        """Raise unless the table can be written out."""
        if traced or (self.largest_total or 0) > _MOST_WRITTEN_OUT:
            raise ValueError(
                f"{reason} needs every value of the table written out, which is done only on the "
                f"host and for up to {_MOST_WRITTEN_OUT:,} values. The default fit, and hill, "
                "moment or generalized_pareto_ml at a given k, read it row by row"
            )

    def is_capped(self, rows: Rows) -> bool:
        """Whether, as far as can be seen now, censored values pile up at a sample's maximum."""
        if self.censored is None or is_traced(rows.array, self):
            return False
        x = rows.changed(on_host(rows.array))
        at_top = self.censored & (x == np.fmax.reduce(x, -1, keepdims=True))
        piles = at_top if self.counts is None else at_top * self.counts
        return bool((piles.sum(-1) >= PILE).any())

    def chunk(
        self, rows: Rows, part: slice, width: int, length: int
    ) -> tuple[np.ndarray, "SamplingDesign"]:
        """Some of the host's rows and their design, padded to a shape."""
        x, design = jax.tree.map(lambda a: a.reshape(-1, a.shape[-1])[part], (rows.array, self))
        rows.inspect(x, 0, part.start)
        design = dataclasses.replace(design, given=np.ones(x.shape, bool))
        repeats = design.counts.astype(int) if self.written_out else None

        def padded(a: np.ndarray) -> np.ndarray:
            out = np.zeros((width, length), a.dtype if a.dtype == bool else rows.dtype)
            for j, row in enumerate(a):
                row = row if repeats is None else row.repeat(repeats[j])
                out[j, : len(row)] = row
            return out

        if self.written_out:
            design = dataclasses.replace(design, counts=None, written_out=False)
        return jax.tree.map(padded, (rows.changed(x), design))

    def weights(self, x: Array) -> tuple[Array, Array]:
        """How many values each entry stands for, and which rows have a count that is impossible."""
        if self.counts is None:
            given = jnp.ones_like(x, bool) if self.given is None else self.given
            return jnp.asarray(given, jnp.int32), jnp.zeros(x.shape[:-1], bool)
        counts = jnp.asarray(lax.stop_gradient(self.counts), x.dtype)
        return counts, ~((counts >= 0) & (counts % 1 == 0)).all(-1)

    def sort(self, values: ByTime, weights: Array, n_top: int, **fields: Tree) -> EmpiricalTail:
        """The tail of columns in which −inf is no value. `fields` are its counts."""
        censored = None if self.censored is None else jnp.asarray(self.censored).T
        if self.dependent:
            is_event = jnp.ones(values.shape, bool) if censored is None else ~censored
            fields["series"] = Series(jnp.where(weights > 0, values, jnp.nan), is_event)
        if censored is None and self.counts is None:
            return EmpiricalTail(largest(values, n_top), **fields)

        # The last key comes first. A censored value lies above an event that it ties with.
        keys = (-values,) if censored is None else (~censored, -values)
        order = jnp.lexsort(lax.stop_gradient(keys), 0)
        further: dict[str, Any] = {}
        if censored is not None:
            further["censored"] = jnp.take_along_axis(censored, order, 0)
        if self.counts is not None:
            further["ranks"] = cumsum(jnp.take_along_axis(weights, order, 0))
        form = _FORMS[tuple(further)]
        return form(jnp.take_along_axis(values, order, 0), **fields, **further)


def _mask(censored: Any) -> AnyArray:
    if is_traced(censored):
        return censored.astype(bool)
    mask = on_host(censored)
    if mask.dtype != bool and not set(map(str, set(mask.flat))) <= _MASK_VALUES:
        raise TypeError(
            "censored must be a mask of True and False, or of 1 and 0, with none missing. For a "
            "cap, pass censored=x >= cap"
        )
    return mask.astype(bool)


def _counts(counts: Data) -> AnyArray:
    try:
        counts = arrays.read(counts).array
    except TypeError:
        raise TypeError("counts must be an array of whole numbers") from None
    if is_traced(counts):
        return counts
    counts = on_host(counts).astype(np.float64)
    if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))).any():
        place = ", ".join(map(str, np.argwhere(np.atleast_1d(bad))[0]))
        raise ValueError(
            f"counts must be whole numbers, none negative or missing; counts[{place}] is "
            f"{counts[bad].flat[0]:g}"
        )
    return counts


def read_design(
    rows: Rows, n: Whole | None, censored: Data | None, counts: Data | None, dependent: bool
) -> SamplingDesign:
    """Check what a caller says of the values, and arrange it as the rows are."""
    checks.one_of((False, True))("dependent", dependent)
    if rows.stream is not None:
        raise ValueError("censored, counts and dependent need the data as an array, not a stream")
    if dependent and (counts is not None or n is not None):
        raise ValueError(
            "dependent=True needs the whole series in time order, which counts= and n= rule out"
        )
    design = SamplingDesign(
        censored=None if censored is None else rows.aligned("censored", _mask(censored)),
        counts=None if counts is None else rows.aligned("counts", _counts(counts)),
        dependent=bool(dependent),
    )
    total = rows.length if counts is None else design.largest_total
    if counts is not None and total is not None and not 2 <= total < 2**53:
        raise ValueError(f"counts must add up to at least 2, and to less than 2**53; got {total}")
    if isinstance(n, int) and total is not None and n < total:
        raise ValueError(f"n = {n} is less than the {total} values given")
    return design
