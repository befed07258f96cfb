"""The command line's reader, for Python."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jtail.io.columns import read_table
from jtail.io.options import Options, Source


def _in_python(message: str) -> str:
    """A message, with each flag as the argument of the same name."""

    def argument(found: re.Match[str]) -> str:
        name, value = found[1].replace("-", "_"), found[2]
        if name == "skip_invalid":
            return "skip_invalid=True"
        return f"{name}={value or ''}" if not value or value[-1].isdigit() else f"{name}={value!r}"

    values = r"(?:[ =](point|comma|none|space|keep|drop|-?\d[\d.e+]*(?<!\.)|,$))?"
    return re.sub(rf"--([a-z]+(?:-[a-z]+)?){values}", argument, message)


def read(
    path: Source,
    column: str | int | None = None,
    *,
    by: str | int | None = None,
    counts: str | int | None = None,
    censored: str | int | None = None,
    dependent: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    last_line: int | None = None,
    sheet: str | None = None,
    missing: float | str | Sequence[float] = (),
    totals: str | None = None,
    skip_invalid: bool = False,
) -> Any:
    """Read a column of numbers from a file as people save it, just as `jtail fit` does.

    Titles, comments, units, totals and missing values are dropped, and a warning says so. Where
    the file is ambiguous, a `ValueError` names the line and the argument that settles it.

    Parameters
    ----------
    path
        A path or an open file: CSV, TSV, plain columns, xlsx, Parquet or .npy, perhaps compressed.
    column
        A name, or a number from 1. It is needed if several columns hold numbers.
    by
        A column of labels, which becomes the first level of the index.
    counts, censored
        Further columns: how often each value occurs, and whether it is censored.
    dependent
        Keep missing values in their place, as NaN, for a series in time.
    decimal, delimiter, encoding, sheet
        `"point"` or `"comma"`; one character, `"tab"`, `"space"` or `"none"`; such as `"cp1250"`;
        the sheet of a workbook.
    header, last_line
        The line of the names, or 0 for none, and the table's last line.
    missing
        Codes for a missing value, such as −9999; `"none"` says that there are none.
    totals
        `"drop"` drops rows that only look like totals too, and `"keep"` keeps every row.
    skip_invalid
        Drop cells that are not numbers.

    Returns
    -------
    pandas.Series
        The values, indexed by their line in the file. Its `attrs` hold the `"remarks"` and
        `"warnings"`. With `counts` or `censored` it is a DataFrame whose columns are `x` and those,
        so that `jtail.fit(**table)` fits it.

    Examples
    --------
    >>> import io
    >>> jtail.read(io.StringIO("claim;paid\\nA;1.200,50 €\\nB;310,00 €\\n")).tolist()
    [1200.5, 310.0]
    """
    for name, value, choices in (
        ("decimal", decimal, ("point", "comma")),
        ("totals", totals, ("keep", "drop")),
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{name} must be {choices[0]!r} or {choices[1]!r}; got {value!r}")
    first, second, third, fourth = (
        c if c is None else str(c) for c in (column, by, counts, censored)
    )
    how = decimal, delimiter, encoding, header, last_line, sheet
    codes = list(map(str, np.ravel(missing)))
    try:
        table = read_table(
            Options(path, first, second, third, fourth, *how, codes, totals, skip_invalid)
        )
    except ValueError as error:
        raise ValueError(_in_python(str(error))) from None
    index = pd.Index(table.lines, name="line", copy=False)
    if table.groups is not None:
        labels = pd.Categorical.from_codes(*table.groups).remove_unused_categories()
        index = pd.MultiIndex.from_arrays([labels, index], names=[second, "line"])
    marks = {"counts": table.counts, "censored": table.censored}
    found = pd.Series(table.values, index, name=table.name, copy=False)
    if counts is not None or censored is not None:
        found = pd.DataFrame({"x": found} | {n: a for n, a in marks.items() if a is not None})
    if not dependent and (absent := np.isnan(table.values)).any():
        found = found[~absent]
    told = {kind: list(map(_in_python, getattr(table, kind))) for kind in ("remarks", "warnings")}
    found.attrs.update(told)
    for message in filter(None, ["; ".join(told["remarks"]), *told["warnings"]]):
        warnings.warn(message, stacklevel=2)
    return found
