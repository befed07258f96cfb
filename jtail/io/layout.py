"""Finding the header of a table, and a column in it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from jtail.io.numbers import is_missing, looks_numeric
from jtail.io.options import Options, quoted

Row = tuple[int, Sequence[Any]]
_DEEPEST_HEADER = 40
_SPOILED_NUMBER = re.compile(r"^[#<>~]\S|\d[.,]\d")  # such as #DIV/0!, <5 or about 3.5


class Layout(NamedTuple):
    """Where the data are."""

    names: list[str]
    """One for each column; empty if it has none."""
    numeric: list[int]
    """The columns that mostly hold numbers."""
    start: int
    """How many rows come before the data."""


def label(cell: Any) -> str:
    """A cell as a name. A workbook stores 2020 as 2020.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = (
        ""
        if cell is None
        else cell.decode(errors="replace")
        if isinstance(cell, bytes)
        else str(cell)
    )
    return " ".join(unicodedata.normalize("NFC", text).split())


def cell_at(row: Sequence[Any], column: int) -> Any:
    """A row may stop short."""
    return row[column] if column < len(row) else None


def _is_text(cell: Any) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


def _filled(row: Sequence[Any]) -> int:
    return sum(bool(label(cell)) for cell in row)


def _numeric_columns(rows: list[Row]) -> list[int]:
    found = []
    for j in range(max(len(row) for _, row in rows)):
        cells = [cell_at(row, j) for _, row in rows]
        numbers = sum(map(looks_numeric, cells))
        if numbers and numbers >= sum(map(_is_text, cells)):
            found.append(j)
    return found


def _header(rows: list[Row], numeric: list[int], wanted: list[str]) -> int | None:
    """The place of the row of names, below any title and above the numbers."""
    usual = sorted(_filled(row) for _, row in rows)[len(rows) // 2]
    top = {j: row for j, (_, row) in enumerate(rows[:_DEEPEST_HEADER]) if _filled(row) >= usual - 1}
    names = {label(name).casefold() for name in wanted if not (name.isdigit() and int(name) < 1000)}
    for place, row in top.items():
        if names and names <= {label(cell).casefold() for cell in row}:
            return place

    def count(test: Any, row: Sequence[Any]) -> int:
        return sum(test(cell_at(row, j)) for j in numeric)

    # Words after a blank line end a preamble, even one with numbers in it, such as "Year, 2020".
    after_gap = [j for j in top if 0 < j < 10 and rows[j][0] > rows[j - 1][0] + 1]
    in_words = [j for j in after_gap if not any(c.isdigit() for c in "".join(map(label, top[j])))]
    first = next((j for j in in_words if count(_is_text, top[j]) == len(numeric)), 0)
    candidates = []
    for place, row in top.items():
        numbers, full = count(looks_numeric, row), _filled(row) >= usual
        if place >= first and count(_is_text, row) and (full or not numbers):
            is_name = not any(_SPOILED_NUMBER.search(label(cell_at(row, j))) for j in numeric)
            candidates.append((not numbers, _filled(row), is_name, place))
        if place >= first and numbers and (full or candidates):
            break
    return max(candidates)[-1] if candidates else None


def find_layout(rows: list[Row], names: list[str] | None, options: Options) -> Layout:
    """The layout, from the first rows that are not empty."""
    if not rows:
        raise ValueError("the input holds no data")
    numeric = _numeric_columns(rows)
    if names is not None:
        return Layout(list(map(label, names)), numeric, 0)
    if options.header is None:
        place = _header(rows, numeric, [name for name in (options.column, options.by) if name])
    elif options.header == 0:
        place = None
    elif (
        place := next((j for j, row in enumerate(rows) if row[0] == options.header), None)
    ) is None:
        raise ValueError(f"--header names line {options.header}, which is empty or too far down")
    if place is None:
        start = next((j for j, (_, row) in enumerate(rows) if any(map(looks_numeric, row))), 0)
        widths = sorted(len(row) for _, row in rows[start:])
        return Layout([""] * widths[len(widths) // 2], numeric, start)
    found, below = list(map(label, rows[place][1])), rows[place + 1 :]
    # R writes no name above its row labels.
    longer = below and all(len(row) == len(found) + 1 and label(row[-1]) for _, row in below)
    if longer and _counts_or_names(below):
        found.insert(0, "")
    return Layout(found, _numeric_columns(below) if below else [], place + 1)


def _counts_or_names(rows: list[Row]) -> bool:
    """Whether the first column only labels the rows."""
    first = [label(row[0]) for _, row in rows]
    counting = any(first == [str(j + start) for j in range(len(first))] for start in (0, 1))
    return counting or not any(map(looks_numeric, first))


def describe(layout: Layout, column: int) -> str:
    """A column's name, or else its number."""
    return (cell_at(layout.names, column)) or f"column {column + 1}"


def find_column(layout: Layout, wanted: str, option: str) -> int:
    """By its exact name, then in any letter case, then by its number from 1."""
    name = label(wanted)
    for fold in (str, str.casefold):
        matches = [j for j, known in enumerate(layout.names) if fold(known) == fold(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            numbers = " or ".join(str(j + 1) for j in matches)
            raise ValueError(f"several columns are named {quoted(name)}; give {option} {numbers}")
    if name.isdecimal() and 1 <= int(name) <= len(layout.names):
        return int(name) - 1
    listed = _listed(layout, range(len(layout.names)))
    raise ValueError(f"there is no column {quoted(name)}; give {option} one of {listed}")


def _listed(layout: Layout, columns: Sequence[int]) -> str:
    shown = [
        quoted(name) if (name := cell_at(layout.names, j)) else str(j + 1) for j in columns[:15]
    ]
    return ", ".join(shown) + (", ..." if len(columns) > 15 else "")


def only_numeric_column(layout: Layout, rows: list[Row], by: int | None) -> int:
    """The column to fit when none is named."""
    columns = [j for j in layout.numeric if j != by and j < len(layout.names)]
    unnamed_index = any(layout.names) and not layout.names[0] and _counts_or_names(rows)
    if len(columns) > 1 and columns[0] == 0 and unnamed_index:
        columns = columns[1:]
    if not columns:
        raise ValueError(
            "no column holds numbers; if the columns were split wrongly, give --delimiter"
        )
    if len(columns) > 1:
        raise ValueError(
            f"several columns hold numbers; give --column one of {_listed(layout, columns)}"
        )
    return columns[0]
