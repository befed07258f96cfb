"""The cells of one column, wherever the sheet holds them, as numbers, labels or flags."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jtail.io import arrow, numbers
from jtail.io.layout import label
from jtail.io.messages import Message, Option, ReadError, quoted
from jtail.io.sheet import Cell, Column, cell_of

_WITNESSES = 2000
_TELLING = re.compile(r"\d[.,](\d\d?|\d{4,})\b")
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), False
)


class ParsedColumn(NamedTuple):
    values: np.ndarray
    """NaN where there is none."""
    invalid: list[int]
    """The places of the cells that are neither numbers nor missing."""
    unit: str


class Cells:
    """First those of the loose rows, and then those that were read in bulk."""

    def __init__(self, loose: list[Cell], bulk: Column, lines: np.ndarray) -> None:
        self._loose = loose
        self._bulk = bulk
        self._lines = lines

    def __getitem__(self, place: int) -> Cell:
        count = len(self._loose)
        return self._loose[place] if place < count else cell_of(self._bulk, place - count)

    def _witnesses(self, text: Column | None) -> list[int]:
        """The places of the cells that can tell the decimal mark."""
        count = len(self._loose)
        told = any(isinstance(cell, str) and _TELLING.search(cell) for cell in self._loose)
        further = [] if text is None or told else arrow.with_a_mark(text, _WITNESSES)
        return [*range(count), *(count + j for j in further)]

    def _bare(self, places: list[int], unit: tuple[str, str] | None) -> list[Cell]:
        return [numbers.without_unit(self[j], unit) for j in places]

    def numbers(
        self, convention: str | None, delimiter: str | None, remarks: list[Message]
    ) -> ParsedColumn:
        count = len(self._loose)
        bulk = arrow.stored_numbers(self._bulk)
        text = arrow.as_arrow(self._bulk).cast("string") if bulk is None else None
        unit = numbers.loose_unit(self._loose[:500])
        places = list(range(count))
        if convention is None:
            witnesses = self._witnesses(text)
            cells = self._bare(witnesses, unit)
            convention = numbers.decimal_mark(cells, self._lines[witnesses], delimiter, remarks)
        if bulk is None:  # What Arrow leaves is read one cell at a time.
            read = (
                numbers.read_number(numbers.without_unit(c, unit), convention) for c in self._loose
            )
            model = next(itertools.compress(self._loose, read), "")
            bulk = arrow.plain_numbers(text, convention, str(model))
            places += (count + np.flatnonzero(np.isnan(bulk))).tolist()
        values = np.concatenate([np.empty(count), bulk])
        cells = self._bare(places, unit)
        values[places], invalid, known = numbers.parse(cells, self._lines[places], convention)
        for j, cell in zip(places, cells, strict=True):
            if unit and cell == self[j] and abs(values[j]) > 0:
                raise ReadError(
                    f"the column mixes units: most cells are in {quoted(''.join(unit))}, and line "
                    f"{self._lines[j]} holds {quoted(cell)}; convert them to one",
                    line=int(self._lines[j]),
                )
        return ParsedColumn(values, [places[j] for j in invalid], "".join(unit) if unit else known)

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's place in a list of the distinct labels."""
        codes_by_label: dict[str, int] = {}

        def code(cell: Cell) -> int:
            return codes_by_label.setdefault(
                label(cell).strip('"') or "(blank)", len(codes_by_label)
            )

        codes = np.array(list(map(code, self._loose)), np.int32)
        if len(self._bulk):
            places, distinct = arrow.distinct(self._bulk)
            codes = np.concatenate([codes, np.array(list(map(code, distinct)), np.int32)[places]])
        return codes, list(codes_by_label)

    def flags(self, used: np.ndarray, name: str) -> np.ndarray:
        """True or false, for the cells that are used. Blank is false if nothing else is."""
        codes, labels = self.labels()
        meanings = [_FLAGS.get(text.lower().removesuffix(".0")) for text in labels]
        if False not in meanings and "(blank)" in labels:
            meanings[labels.index("(blank)")] = False
        is_unknown = used & np.array([meaning is None for meaning in meanings])[codes]
        if is_unknown.any():
            place = int(is_unknown.argmax())
            line = int(self._lines[place])
            raise ReadError(
                f"line {line}: {quoted(name)} holds {quoted(labels[codes[place]])}, and ",
                Option("censored"),
                " needs 1 or 0, true or false, or yes or no",
                line=line,
            )
        return np.array(list(map(bool, meanings)))[codes]
