"""From a file to the numbers of each group, accounting for every row that is dropped."""

import collections
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jtail.io import layout as layouts
from jtail.io import numbers
from jtail.io.files import open_sheet
from jtail.io.layout import Row, cell_at, label
from jtail.io.options import Options, quoted

_HEAD = 500
_MOST_GROUPS = 1000
_FOOTER = 5
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class _Dropped:
    """The lines left out, by reason."""

    def __init__(self) -> None:
        self._found: dict[str, list[int]] = {}

    def note(self, reason: str, lines: Iterable[int]) -> None:
        for line in lines:
            self._found.setdefault(reason, [0, line])[0] += 1

    def remarks(self) -> list[str]:
        return [
            f"dropped {count} row{'s' * (count > 1)} {reason} "
            f"({'the first on ' * (count > 1)}line {first})"
            for reason, (count, first) in self._found.items()
        ]


def _not_empty(rows: Iterable[Row], dropped: _Dropped) -> Iterable[Row]:
    blank: list[int] = []  # Blank lines at the very end are not rows.
    for line, row in rows:
        if any(cell is not None and str(cell).strip() for cell in row):
            dropped.note("with no cells filled", blank)
            blank = []
            yield line, row
        else:
            blank.append(line)
            if len(row) and not isinstance(row[0], str):  # a stored null
                dropped.note("with no value", [blank.pop()])


def _require_aligned(line: int, row: Sequence[Any], width: int, delimiter: str | None) -> None:
    """Cells in the wrong place would put one column's number under another's name."""
    too_long = len(row) > width and any(map(label, row[width:]))
    too_short = delimiter == " " and len(row) < width
    if (too_long or too_short) and any(map(numbers.looks_numeric, row)):
        raise ValueError(
            f"line {line} has {len(row)} cells where {width} are expected; put quotation marks "
            "around a cell that holds the delimiter, or give --delimiter or --header"
        )


def _summaries(values: np.ndarray, last_rows: list[Row]) -> list[int]:
    """The places of closing rows such as a total, which would pass for the largest value."""
    offset = len(values) - len(last_rows)
    found = []
    for place, (_, row) in enumerate(last_rows, start=offset):
        named = any(_SUMMARY.fullmatch(label(cell)) for cell in row)
        adds_up = (
            place > 20
            and values[place]
            and np.isclose(values[place], np.nansum(values[:place]), 1e-6, 0)
        )
        if not np.isnan(values[place]) and (named or adds_up):
            found.append(place)
    return found


def read_groups(options: Options) -> tuple[str, dict[Any, np.ndarray], list[str]]:
    """The column's name, its values by group (None without --by), and remarks for the user."""
    remarks: list[str] = []
    sheet, dropped = open_sheet(options, remarks), _Dropped()
    rows = iter(_not_empty(sheet.rows, dropped))
    head = list(itertools.islice(rows, _HEAD))
    layout = layouts.find_layout(head, sheet.names, options)
    has_header = sheet.names is None and any(layout.names)
    dropped.note("above the table", (line for line, _ in head[: layout.start - has_header]))
    if sheet.names is None and not has_header and options.header is None:
        remarks.append("found no header, so the first numbers are data; if not, give --header")
    head = head[layout.start :]
    if not head:
        raise ValueError("the input holds no rows of data")
    by = None if options.by is None else layouts.find_column(layout, options.by, "--by")
    if options.column is None:
        column = layouts.only_numeric_column(layout, head, by)
    else:
        column = layouts.find_column(layout, options.column, "--column")
    if column == by:
        raise ValueError("--by and --column name the same column")
    name, width = layouts.describe(layout, column), len(layout.names)

    lines, cells, labels, last_rows = [], [], [], collections.deque[Row](maxlen=_FOOTER)
    for line, row in itertools.chain(head, rows):
        if len(row) != width:
            _require_aligned(line, row, width, sheet.delimiter)
        lines.append(line)
        cells.append(cell_at(row, column))
        labels.append(None if by is None else label(cell_at(row, by)) or "(blank)")
        last_rows.append((line, row))

    values, invalid, unit = numbers.parse(cells, lines, options.decimal, sheet.delimiter)
    if np.isnan(values).all():
        raise ValueError(f"{quoted(name)} holds no numbers; check --column and --decimal")
    if np.isinf(values).any():
        raise ValueError(
            f"line {lines[np.isinf(values).argmax()]} holds an infinite value; remove it"
        )
    if unit == "%":
        remarks.append("read the percentages as fractions: 5% is 0.05")
    end = np.flatnonzero(~np.isnan(values))[-1]
    for j in invalid:
        text = label(cells[j])
        is_aside = text == name or text.startswith("# ") or (j > end and len(text.split()) > 1)
        if not (is_aside or options.skip_invalid):
            raise ValueError(
                f"line {lines[j]}: {quoted(text)} is not a number; mend it, or give --skip-invalid "
                "to drop such rows"
            )
    absent = np.isnan(values)
    absent[invalid] = False
    summaries = _summaries(values, list(last_rows))
    values[summaries] = np.nan
    dropped.note("with no value", (lines[j] for j in np.flatnonzero(absent)))
    dropped.note("with text in place of a number", (lines[j] for j in invalid))
    dropped.note("with a total or a mean", (lines[j] for j in summaries))
    return name, _grouped(values, labels), remarks + dropped.remarks()


def _grouped(values: np.ndarray, labels: list[Any]) -> dict[Any, np.ndarray]:
    places: dict[Any, list[int]] = {}
    for j in np.flatnonzero(~np.isnan(values)).tolist():
        places.setdefault(labels[j], []).append(j)
    if len(places) > _MOST_GROUPS:
        raise ValueError(f"--by makes {len(places)} groups, and the limit is {_MOST_GROUPS}")
    return {group: values[members] for group, members in places.items()}
