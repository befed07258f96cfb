"""Whole columns at once, with pyarrow. A short file never gets here, nor waits for that import."""

import contextlib
import re

import numpy as np

from jtail.io.numbers import MARKS
from jtail.io.sheet import Cell, Column


def as_arrow(column: Column) -> Column:
    import pyarrow

    return pyarrow.chunked_array([column]) if isinstance(column, np.ndarray) else column


def stored_numbers(column: Column) -> np.ndarray | None:
    """The values of a column that holds numbers as such."""
    if isinstance(column, np.ndarray):
        return column.astype(float) if column.dtype.kind in "iuf" else None
    from pyarrow import types

    if not any(f(column.type) for f in (types.is_integer, types.is_floating, types.is_decimal)):
        return None
    return column.cast("float64", safe=False).to_numpy()


def with_a_mark(text: Column, most: int) -> list[int]:
    """The first places that hold a point or a comma."""
    from pyarrow import compute

    marked = compute.or_(*(compute.match_substring(text, mark) for mark in ".,"))
    return compute.indices_nonzero(marked)[:most].to_pylist() if len(text) else []


def distinct(column: Column) -> tuple[np.ndarray, list[Cell]]:
    """Each cell's place in a list of the distinct ones."""
    packed = as_arrow(column).combine_chunks().dictionary_encode(null_encoding="encode")
    cells = packed.dictionary.to_pylist()
    if packed.indices.null_count:
        cells.append(None)
    return packed.indices.fill_null(len(cells) - 1).to_numpy(), cells


def plain_numbers(text: Column, convention: str, model: str) -> np.ndarray:
    """The numbers that are written with just what stands around the model's. The rest are NaN."""
    import pyarrow
    from pyarrow import compute

    mark, group = MARKS[convention]
    around = re.fullmatch(r"([^\d(.,+-]*)-?[\d.,' ]*\d([^\d%)-]*)", model.strip())
    if "%" in model or (around and "\\" in model):
        return np.full(len(text), np.nan)
    before, after = around.groups() if around else ("", "")
    digits = rf"-?(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d+)?(?:[eE][-+]?\d\d?)?"
    pattern = rf"^ *\Q{before}\E(?P<digits>{digits})\Q{after}\E *$"

    def of_chunk(chunk: Column) -> Column:
        if convention == "point" and not before + after:
            with contextlib.suppress(pyarrow.ArrowInvalid):
                return chunk.cast("float64")
        written = compute.struct_field(compute.extract_regex(chunk, pattern), "digits")
        written = compute.replace_substring(
            compute.replace_substring(written, group, ""), mark, "."
        )
        return written.cast("float64")

    return pyarrow.chunked_array(list(map(of_chunk, text.chunks)), "float64").to_numpy()
