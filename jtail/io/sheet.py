"""A table as a file holds it: its first rows cell by cell, and the rest a column at a time."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Cell = Any
"""Text, a number or None."""
Row = tuple[int, Sequence[Cell]]
"""The number of a line, and its cells."""
Column = Any
"""An Arrow array. A short file has none, and so never waits for that import."""

HEAD = 5000


class Rest(NamedTuple):
    """What follows a sheet's head."""

    lines: np.ndarray
    columns: list[Column]
    """The cells on those lines."""
    loose: list[Row]
    """The other rows: those of another width, and those that may be comments."""


class Sheet:
    """A table that is all head. Those of larger files read the rest when asked."""

    names: list[str] | None = None
    """The columns' names, if the format itself gives them."""
    delimiter: str | None = None
    numbers: Sequence[int] = range(1, 2**31)
    hidden = 0
    """Each column's number in the file, and how many columns of a wide one are left out."""

    def __init__(self, head: list[Row]) -> None:
        self.head = head

    def rest(self, columns: list[int], width: int) -> Rest:
        """Read these columns below the head, from the rows of this width."""
        return Rest(np.empty(0, np.int32), [()] * len(columns), [])

    def row(self, line: int) -> Sequence[Cell]:
        """The cells of one of the rest's lines, as far as they are at hand."""
        return ()


def label(cell: Cell) -> str:
    """A cell as a name. A workbook stores 2020 as 2020.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    elif isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    text = "" if cell is None else str(cell)
    return " ".join(unicodedata.normalize("NFC", text).split())


def cell_at(row: Sequence[Cell], column: int) -> Cell:
    """A row may stop short."""
    return row[column] if column < len(row) else None
