"""The cells of one column, wherever the sheet holds them, as numbers, labels or flags."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jtail.io import arrow, numbers
from jtail.io.layout import label
from jtail.io.options import quoted
from jtail.io.sheet import Cell, Column, cell_of

_WITNESSES = 2000
_TELLING = re.compile(r"\d[.,](\d\d?|\d{4,})\b")
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), False
)


class Numbers(NamedTuple):
    values: np.ndarray
    """NaN where there is none."""
    invalid: list[int]
    """The places of the cells that are neither numbers nor missing."""
    unit: str


class Cells:
    """First those of the loose rows, and then those that were read in bulk."""

    def __init__(self, loose: list[Cell], bulk: Column, lines: np.ndarray) -> None:
        self._loose, self._bulk, self._lines = loose, bulk, lines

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

    def numbers(self, convention: str | None, delimiter: str | None, remarks: list[str]) -> Numbers:
        count, found = len(self._loose), arrow.stored_numbers(self._bulk)
        text = arrow.as_arrow(self._bulk).cast("string") if found is None else None
        unit, places = numbers.loose_unit(self._loose[:500]), list(range(count))
        if convention is None:
            witnesses = self._witnesses(text)
            cells = self._bare(witnesses, unit)
            convention = numbers.decimal_mark(cells, self._lines[witnesses], delimiter, remarks)
        if found is None:  # What Arrow leaves is read one cell at a time.
            read = (
                numbers.read_number(numbers.without_unit(c, unit), convention) for c in self._loose
            )
            model = next(itertools.compress(self._loose, read), "")
            found = arrow.plain_numbers(text, convention, str(model))
            places += (count + np.flatnonzero(np.isnan(found))).tolist()
        values, cells = np.concatenate([np.empty(count), found]), self._bare(places, unit)
        values[places], invalid, known = numbers.parse(cells, self._lines[places], convention)
        for j, cell in zip(places, cells, strict=True):
            if unit and cell == self[j] and abs(values[j]) > 0:
                raise ValueError(
                    f"the column mixes units: most cells are in {quoted(''.join(unit))}, and line "
                    f"{self._lines[j]} holds {quoted(cell)}; convert them to one"
                )
        return Numbers(values, [places[j] for j in invalid], "".join(unit) if unit else known)

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's place in a list of the distinct labels."""
        found: dict[str, int] = {}

        def code(cell: Cell) -> int:
            return found.setdefault(label(cell).strip('"') or "(blank)", len(found))

        codes = np.array(list(map(code, self._loose)), np.int32)
        if len(self._bulk):
            places, distinct = arrow.distinct(self._bulk)
            codes = np.concatenate([codes, np.array(list(map(code, distinct)), np.int32)[places]])
        return codes, list(found)

    def flags(self, used: np.ndarray, name: str) -> np.ndarray:
        """True or false, for the cells that are used. Blank is false if nothing else is."""
        codes, labels = self.labels()
        meanings = [_FLAGS.get(text.lower().removesuffix(".0")) for text in labels]
        if False not in meanings and "(blank)" in labels:
            meanings[labels.index("(blank)")] = False
        if (unknown := used & np.array([m is None for m in meanings])[codes]).any():
            place = int(unknown.argmax())
            raise ValueError(
                f"line {self._lines[place]}: {quoted(name)} holds {quoted(labels[codes[place]])}, "
                "and --censored needs 1 or 0, true or false, or yes or no"
            )
        return np.array(list(map(bool, meanings)))[codes]
